"""Jumps of the driver in Y or Z. No slope shows them, and they make an error of first order in that of Y and Z."""

import numpy as np

from ppdesym.solver.paths.walk import Walk

CAUSE = "the driver jumps in Y or Z, and on too many paths the solution is too near that jump to tell its side"
_HALVINGS = 24  # each costs a driver call, and halves what a kink can pass off as a jump
_LEAST_JUMP = 1e-5  # of the driver's variation on the way; what is left of a kink is well below this


def jump_between(walk: Walk, index: int, state: np.ndarray, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """For each lane, the size of f's jump on the line between two points, which are rows of Y and then Z.

    Bisection follows the change that the slopes do not explain. A driver that only switches between formulas which
    meet, such as `where(Z > 0, a*Z, b*Z)`, gives 0.
    """
    if walk.layout.continuous:
        return np.zeros(state.shape[1])

    def at(share: np.ndarray) -> np.ndarray:
        """The share of the way, f there, and its slope along the line."""
        point = start + share * (end - start)
        value, rate, tilt = walk.slopes(index, state, point[0], point[1:])
        return np.array([share, value, (np.vstack([rate, tilt]) * (end - start)).sum(axis=0)])

    def unexplained(low: np.ndarray, high: np.ndarray) -> np.ndarray:
        return np.abs(high[1] - low[1] - (high[0] - low[0]) * (low[2] + high[2]) / 2)

    low, high = at(np.zeros(state.shape[1])), at(np.ones(state.shape[1]))
    variation = np.abs([high[1] - low[1], low[2], high[2], 1e-6 * low[1]]).sum(axis=0)
    for _ in range(_HALVINGS):
        middle = at((low[0] + high[0]) / 2)
        first_half = unexplained(low, middle) >= unexplained(middle, high)
        low, high = np.where(first_half, low, middle), np.where(first_half, middle, high)
    jump = unexplained(low, high)
    return np.where(jump > _LEAST_JUMP * variation, jump, 0.0)
