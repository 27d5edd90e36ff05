"""Follows each node's best controls from step to step, where they lie inside their ranges.

A parabola through choices far apart can promise what no choice gives. So here it only says where to look next, and the
value is the best that a step really gave.
"""

from collections.abc import Callable

import numpy as np

from ppdesym.solver.methods.lattice.search import Search

_FIRST_ROUNDS = 10  # on a period's last step; after it the optimum moves so little that one round keeps up
_LEAST_RADIUS = 1e-5  # as a share of the range; in a smaller box rounding would bend the parabola

#: (nodes, shares of (controls, trials, nodes)) → the step's values, (trials, channels, nodes)
Evaluate = Callable[[np.ndarray, np.ndarray], np.ndarray]


class LocalSearch:
    """A trust region for each node of a block. All controls are one player's, and all are in shares of their ranges."""

    def __init__(self, search: Search, size: int) -> None:
        self._search, self._local, self._rounds = search, search.local(), _FIRST_ROUNDS
        self._centre, self._radius = np.zeros((2, len(search.spacing), size))
        self._following: np.ndarray = np.zeros(size, dtype=bool)

    def best(self, outcomes: np.ndarray, evaluate: Evaluate) -> tuple[np.ndarray, np.ndarray]:
        """From the outcomes of the search's own trials: the values, and the shares that give channel 0's."""
        search, sign = self._search, self._search.sign
        gains, shares = (sign * outcomes).max(axis=0), search.shares[(sign * outcomes[:, 0]).argmax(axis=0)].T
        proposed = search.best(_finite(outcomes[:, 0]))[1]
        inside = np.count_nonzero((proposed > 0) & (proposed < 1), axis=0) > 0
        fresh, nodes, self._following = inside & ~self._following, np.flatnonzero(inside), inside
        self._centre[:, fresh], self._radius[:, fresh] = proposed[:, fresh], search.spacing[:, None] / 2
        for _ in range(self._rounds if len(nodes) else 0):
            centre = self._centre[:, nodes]
            radius = np.where(search.at_ends[:, None], 1.0, self._radius[:, nodes])
            low, high = np.maximum(centre - radius, 0.0), np.minimum(centre + radius, 1.0)
            trials = low[:, None] + self._local.shares.T[..., None] * (high - low)[:, None]
            found = evaluate(nodes, trials)
            best, place = (sign * found[:, 0]).argmax(axis=0), self._local.best(_finite(found[:, 0]))[1]
            won = (sign * found[:, 0]).max(axis=0) >= gains[0, nodes]
            gains[:, nodes] = np.fmax(gains[:, nodes], (sign * found).max(axis=0))
            shares[:, nodes[won]] = trials[:, best, np.arange(len(nodes))][:, won]
            cramped = won & (((place == 0) & (low > 0)) | ((place == 1) & (high < 1)))
            self._centre[:, nodes] = np.where(won, low + place * (high - low), shares[:, nodes])
            self._radius[:, nodes] = np.clip(np.where(cramped, 2 * radius, radius / 2), _LEAST_RADIUS, 0.5)
        self._rounds = 1
        return sign * gains, shares


def _finite(values: np.ndarray) -> np.ndarray:
    """An end of a range may be infinitely bad, as no consumption is under logarithmic utility."""
    return np.clip(values, -1e100, 1e100)
