"""A few paths that test what continuity by form leaves open, before a pathwise derivative is trusted."""

from dataclasses import replace

import numpy as np

from ppdesym.solver.paths.reverse import Linearised
from ppdesym.solver.paths.walk import Walk

# A path misfits if a difference departs from the adjoint by this share of their usual size. Any shift carries a few
# paths across a kink; if more do, paths start on one.
_MISFIT, _MOST_MISFITS = 0.02, 0.1
_FLAT = 1e-7  # of what is paid; a smaller change is curvature or rounding
_REACH = 2.5  # times the noise, so that the search for a jump meets rare ones too
_ROUNDS = 7  # each quarters the stretch, to 3e-4 deviations at last; a first sample has a few paths on a wider one
# A cliff's slope is so many times the usual one; a lower jump changes a derivative by far less than the aim.
_STEEP = 8.0
# It is also sharp: many times the mean slope over so many stretches on either side. That ratio is about 1 at a kink,
# 6 to 9 at a square root, and 32 at a jump. A root leaves the adjoint right but noisy, so it counts if bumps are cheap.
_BESIDE, _SHARP_AS_A_ROOT, _SHARPER, _FEW_ENTRIES = 32, 4.0, 12.0, 16


def meets_differences(paths: Linearised, walks: list[Walk], predicted: np.ndarray) -> bool:
    """Whether what each path pays changes as `predicted` from each walk to the next.

    It does not where paths start on a kink or on the edge of their domain, or where a lag moves.
    """
    values = np.array([paths.value(walk) for walk in walks])
    changes = np.diff(values, axis=0)
    allowed = _MISFIT * np.sqrt(np.mean(changes**2)) + _FLAT * np.abs(values).max()
    return bool((np.abs(changes - predicted) <= allowed).all(axis=0).mean() >= 1 - _MOST_MISFITS)


def finds_cliff(paths: Linearised, walk: Walk, entries: int) -> bool:
    """Whether what is paid jumps, or all but jumps, on the line from some lane's noise to its opposite.

    A tight spread and a root are continuous, yet few paths or none would carry their derivative. And a barrier's weight
    falls to 0 only if the path diffuses to the level: not on a window of no length, by a dividend, or with no noise.
    """
    normals, lanes = paths.draw.normals, np.arange(paths.draw.normals.shape[-1])

    def paid(places: np.ndarray) -> np.ndarray:
        return replace(paths, draw=replace(paths.draw, normals=normals * places)).value(walk)

    low, width, slopes = np.full(len(lanes), -_REACH), 2 * _REACH, []
    first, last = paid(low), paid(-low)
    for _ in range(_ROUNDS):
        width /= 4
        values = np.array([first, *(paid(low + k * width) for k in (1, 2, 3)), last])
        changes = np.nan_to_num(np.diff(values, axis=0), posinf=0.0, neginf=0.0)
        odd = np.abs(changes - np.median(changes, axis=0)).argmax(axis=0)
        low, first, last = low + odd * width, values[odd, lanes], values[odd + 1, lanes]
        slopes.append(np.abs(changes[odd, lanes]) / width)
    usual = slopes[0].mean() + _FLAT * np.abs(np.nan_to_num(first)).mean()
    beside = np.abs([paid(low - _BESIDE * width) - first, paid(low + (1 + _BESIDE) * width) - last]).max(axis=0)
    sharp = _SHARP_AS_A_ROOT if entries <= _FEW_ENTRIES else _SHARPER
    return bool(((slopes[-1] > sharp * beside / (_BESIDE * width)) & (slopes[-1] > _STEEP * usual)).any())
