"""The method of images. A step knows nothing of barriers and running extremes; the values beyond them do that work.

Past its extreme, u is continued evenly in the extreme, so that its derivative in the extreme vanishes there. Past a
barrier, u less its value once touched is continued oddly, so that the two agree on the barrier.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ppdesym.solver.methods.lattice.axes import Nodes, Points
from ppdesym.solver.methods.lattice.dynamics import Dynamics

_NEWTON_STEPS = 12
_DEEPEST = 2.0  # in cores beyond a barrier: no step or stencil from inside reaches so far, even on the coarsest lattice
_NUDGE = 1e-6


class Image(NamedTuple):
    """The value at each point in `where` has a term: `sign` times the value at its entry of `points`."""

    where: np.ndarray
    sign: float
    points: Points


def images_of(
    dynamics: Dynamics, moment: int, nodes: Nodes, covariance: np.ndarray, points: Points, rest: np.ndarray
) -> list[Image]:
    """For the points that lie beyond an extreme or a barrier. The first image lists them all."""
    state = nodes.states(points, rest)
    touched = dynamics.touch(moment, state)
    rows = [axis.domain.chart.row for axis in nodes.axes]
    found = nodes.locate(touched, dynamics.sheet(moment, touched))
    passed, crossed = np.abs(touched[rows] - state[rows]) > 0, found.sheet != points.sheet
    beyond = np.flatnonzero(passed.any(axis=0) | crossed)
    if not len(beyond):
        return []
    mirrored = Points(np.where(passed, 2 * found.even - points.even, points.even), found.sheet)
    images = [Image(beyond, 1.0, mirrored[beyond])]
    if len(crossing := np.flatnonzero(crossed)):
        sheet = points.sheet[crossing]

        def overshoot(even: np.ndarray) -> np.ndarray:
            own = nodes.states(Points(even, sheet), rest)
            followed = dynamics.touch(moment, own)
            followed[nodes.sheet_rows] = own[nodes.sheet_rows]
            return dynamics.overshoot(moment, followed)

        cores = np.array([axis.domain.core for axis in nodes.axes])[:, None]
        inside, near = _reflected(overshoot, mirrored.even[:, crossing], covariance, cores)
        images += [
            Image(crossing[near], 1.0, Points(inside, found.sheet[crossing])[near]),
            Image(crossing[near], -1.0, Points(inside, sheet)[near]),
        ]
    return images


def _reflected(
    overshoot: Callable[[np.ndarray], np.ndarray], even: np.ndarray, covariance: np.ndarray, cores: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Mirror images along the conormal, in which the noise is symmetric, and whether each point is near enough."""
    excess, units = overshoot(even), np.eye(len(even))[..., None]
    normal = np.reshape([overshoot(even + _NUDGE * cores * unit) - excess for unit in units], even.shape) / cores
    direction = covariance @ normal
    direction /= np.linalg.norm(direction / cores, axis=0)
    depth, slope = np.zeros_like(excess), (normal * direction).sum(axis=0) / _NUDGE
    for _ in range(_NEWTON_STEPS):
        step = np.clip(depth + excess / slope, 0.0, _DEEPEST) - depth
        depth = depth + step
        if not (moved := np.abs(step) > 1e-9).any():
            break
        earlier, excess = excess, overshoot(even - depth * direction)
        slope = np.where(moved, (earlier - excess) / step, slope)
    near = (np.abs(excess / slope) < 1e-6) & (depth < _DEEPEST)
    return even - 2 * depth * direction, near


def with_images(images: list[Image], values: np.ndarray, terms: list[np.ndarray]) -> np.ndarray:
    """`values` at some points, with those that have images replaced in place. `terms` are the values at the images."""
    if images:
        values[:, images[0].where] = terms[0]
    for image, term in zip(images[1:], terms[1:], strict=True):
        values[:, image.where] += image.sign * term
    return values
