"""The method of images. A step knows nothing of barriers and running extremes; the values beyond them do that work.

Past its extreme, u is continued evenly in the extreme, so that its derivative in the extreme vanishes there. Past a
barrier, u less its value once touched is continued oddly, so that the two agree on the barrier. A boundary is a
barrier whose value once touched is given.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ppdesym.solver.methods.lattice.axes import Nodes, Points
from ppdesym.solver.methods.lattice.dynamics import Dynamics

_NEWTON_STEPS = 12
_DEEPEST = 2.0  # in cores beyond a barrier: no step or stencil from inside reaches so far, even on the coarsest lattice
_NUDGE = _HAIR = 1e-6


class Image(NamedTuple):
    """The value at each point in `where` has a term: `sign` times the value at its entry of `points`."""

    where: np.ndarray
    sign: float
    points: Points


class Images(NamedTuple):
    """The value at each point that lies `beyond` is its `constant` plus its terms."""

    beyond: np.ndarray
    constant: np.ndarray
    terms: list[Image]

    def apply(self, values: np.ndarray, at_images: list[np.ndarray]) -> None:
        values[:, self.beyond] = self.constant
        for image, term in zip(self.terms, at_images, strict=True):
            values[:, image.where] += image.sign * term


def images_of(
    dynamics: Dynamics, moment: int, nodes: Nodes, covariance: np.ndarray, points: Points, rest: np.ndarray
) -> Images:
    state = nodes.states(points, rest)
    touched = dynamics.touch(moment, state)
    rows = [axis.domain.chart.row for axis in nodes.axes]
    found = nodes.locate(touched, dynamics.sheet(moment, touched))
    holds, _, constant = dynamics.boundary(moment, touched)
    passed, ended = np.abs(touched[rows] - state[rows]) > 0, holds == 1
    crossed = (found.sheet != points.sheet) | ended
    beyond = passed.any(axis=0) | crossed
    mirrored = Points(np.where(passed, 2 * found.even - points.even, points.even), found.sheet)
    terms = [Image(going := np.flatnonzero(beyond & ~ended), 1.0, mirrored[going])]
    if len(crossing := np.flatnonzero(crossed)):
        sheet = points.sheet[crossing]

        def overshoot(even: np.ndarray) -> np.ndarray:
            own = nodes.states(Points(even, sheet), rest)
            followed = dynamics.touch(moment, own)
            followed[nodes.sheet_rows] = own[nodes.sheet_rows]
            return dynamics.overshoot(moment, followed)

        cores, outside = np.array([axis.domain.core for axis in nodes.axes])[:, None], mirrored.even[:, crossing]
        inside, near = _reflected(overshoot, outside, covariance, cores)
        flagged, bounded = near & ~ended[crossing], near & ended[crossing]
        terms += [
            Image(crossing[flagged], 1.0, Points(inside, found.sheet[crossing])[flagged]),
            Image(crossing[near], -1.0, Points(inside, sheet)[near]),
        ]
        if bounded.any():
            # A hair beyond the boundary, where the statement that it belongs to holds.
            on_it = Points((outside + inside) / 2 + _HAIR * (outside - inside), sheet)[bounded]
            holds, _, limit = dynamics.boundary(moment, dynamics.touch(moment, nodes.states(on_it, rest)))
            constant[crossing[bounded]] = 2 * np.where(holds == 1, limit, constant[crossing[bounded]])
    where = np.flatnonzero(beyond)
    return Images(where, np.where(ended, constant, 0.0)[where], [term for term in terms if len(term.where)])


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
