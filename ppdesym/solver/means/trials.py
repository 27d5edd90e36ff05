"""A few paths that test what continuity by form leaves open, before a pathwise derivative is trusted."""

from dataclasses import replace

import numpy as np

from ppdesym.solver.means.samplers import Functional
from ppdesym.solver.paths.draws import Stored
from ppdesym.solver.paths.reverse import Linearised
from ppdesym.solver.paths.walk import Walk

# A path misfits if a difference departs from the adjoint by this share of their usual size. Any shift carries a few
# paths across a kink; if more do, paths start on one.
_MISFIT, _MOST_MISFITS = 0.02, 0.1
_FLAT = 1e-7  # of what is paid; a smaller change is curvature or rounding
_REACH = 2.5  # times the noise, so that the search for a jump meets rare ones too
_ROUNDS = 12  # each quarters a stretch of noise; a slope that is still not resolved is as bad as a jump


def meets_differences(paths: Linearised, walks: list[Walk], predicted: np.ndarray) -> bool:
    """Whether what each path pays changes as `predicted` from each walk to the next.

    It does not where paths start on a kink or on the edge of their domain, or where a lag moves.
    """
    values = np.array([paths.value(walk) for walk in walks])
    changes = np.diff(values, axis=0)
    allowed = _MISFIT * np.sqrt(np.mean(changes**2)) + _FLAT * np.abs(values).max()
    return bool((np.abs(changes - predicted) <= allowed).all(axis=0).mean() >= 1 - _MOST_MISFITS)


def finds_jump(functional: Functional, walk: Walk, draw: Stored) -> bool:
    """Whether the functional jumps on the line from some lane's noise to its opposite.

    A barrier's weight falls to 0 at its level only if the path gets there by diffusion: not on a window of no length,
    nor by a dividend, nor while its noise is switched off.
    """
    lanes, shares = np.arange(draw.normals.shape[-1]), np.arange(5)[:, None] / 4
    low, width, sizes = np.full(len(lanes), -_REACH), 2 * _REACH, []
    for _ in range(_ROUNDS):
        draws = (replace(draw, normals=draw.normals * place) for place in low + width * shares)
        values = np.array([functional(walk, walk.start(len(lanes)), each) for each in draws])
        changes = np.nan_to_num(np.diff(values, axis=0))
        odd = np.abs(changes - np.median(changes, axis=0)).argmax(axis=0)
        low, width = low + odd * width / 4, width / 4
        sizes.append(np.abs(changes[odd, lanes]))
    return bool((sizes[-1] > np.maximum(sizes[-4] / 2, _FLAT * np.median(sizes[0]) + 1e-12 * sizes[0].max())).any())
