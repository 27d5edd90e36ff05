"""Time grids from the start to the horizon."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ppdesym.runtime.arrays import SAME_TIME

_MOST_PERIODS = 2**14  # of a lag; beyond this, interpolating the delay is cheaper than a grid point in each
_FEW_REPEATS = 512  # grid points that are always worth adding to spare a delay its interpolation
# Two sign changes between neighbours are missed; the search runs for every set of parameters.
_SEARCH_POINTS = 2**13 + 1


class Clock(NamedTuple):
    """The times from which a kernel's `timed` table is made, one for each row."""

    t: np.ndarray
    t_next: np.ndarray
    horizon: float

    @property
    def h(self) -> np.ndarray:
        return self.t_next - self.t

    @property
    def before_horizon(self) -> np.ndarray:
        return (self.t_next < self.horizon).astype(float)


@dataclass(frozen=True, eq=False)
class Grid:
    times: np.ndarray
    refinements: int = 0  # how often a base grid's steps were halved to make this one

    @property
    def steps(self) -> int:
        return len(self.times) - 1

    @cached_property
    def lengths(self) -> np.ndarray:
        return np.diff(self.times)

    def refined(self, halvings: int = 1) -> "Grid":
        if not halvings:
            return self
        inner = self.times[:-1, None] + self.lengths[:, None] * (np.arange(2**halvings) / 2**halvings)
        return Grid(np.append(inner, self.times[-1]), self.refinements + halvings)

    def coarsened(self) -> "Grid":
        return Grid(self.times[::2], self.refinements - 1)

    @staticmethod
    def equal(start: float, horizon: float, steps: int, named: np.ndarray) -> "Grid":
        return Grid(_merge(_breakpoints(start, horizon, named), np.linspace(start, horizon, steps + 1), horizon))

    @staticmethod
    def fitted(start: float, horizon: float, steps: int, named: np.ndarray, lags: tuple[float, ...] = ()) -> "Grid":
        """Each stretch between breakpoints is cut evenly into steps of at most (horizon − start)/steps."""
        breakpoints = _breakpoints(start, horizon, named)
        for lag in lags:
            breakpoints = _repeated(breakpoints, np.concatenate([[0.0], named, breakpoints]), lag)
        gaps = np.diff(breakpoints)
        pieces = np.maximum(np.ceil(gaps * (steps / (horizon - start)) - 1e-6), 1).astype(int)
        owner = np.repeat(np.arange(len(gaps)), pieces)
        position = np.arange(len(owner)) - np.repeat(np.cumsum(pieces) - pieces, pieces)
        return Grid(np.append(breakpoints[owner] + gaps[owner] * position / pieces[owner], horizon))


def sign_changes(curves: Callable[[np.ndarray], list[np.ndarray]], horizon: float) -> np.ndarray:
    """The times in [0, horizon] at which any of the curves turns positive or stops being so, by bisection."""
    with np.errstate(all="ignore"):
        if not curves(np.zeros(1)):
            return np.empty(0)
        times = np.linspace(0, horizon, _SEARCH_POINTS)
        positive = np.vstack([np.reshape(curve, (-1, len(times))) for curve in curves(times)]) > 0
        rows, cells = np.nonzero(np.diff(positive))
        low, high, first = times[cells], times[cells + 1], positive[rows, cells]
        for _ in range(42 if len(rows) else 0):
            middle = (low + high) / 2
            values = np.vstack([np.reshape(curve, (-1, len(middle))) for curve in curves(middle)])
            same = (values[rows, np.arange(len(rows))] > 0) == first
            low, high = np.where(same, middle, low), np.where(same, high, middle)
    return high


def _breakpoints(start: float, horizon: float, named: np.ndarray) -> np.ndarray:
    return _merge(np.array([start, horizon]), named, horizon)


def _merge(kept: np.ndarray, extra: np.ndarray, horizon: float) -> np.ndarray:
    """Add the extra times that lie between the kept ones and are not one time with any other."""
    tolerance = SAME_TIME * horizon
    extra = np.sort(extra[(extra > kept[0]) & (extra < kept[-1])])
    after = np.searchsorted(kept, extra)
    extra = extra[np.minimum(extra - kept[after - 1], kept[after] - extra) > tolerance]
    return np.sort(np.concatenate([kept, extra[np.diff(extra, prepend=-np.inf) > tolerance]]))


def _repeated(breakpoints: np.ndarray, origins: np.ndarray, lag: float) -> np.ndarray:
    """Repeat them with the lag as period, so that a delay reads grid points. If too many, it interpolates."""
    start, horizon = breakpoints[0], breakpoints[-1]
    if lag <= 0 or (horizon - start) / lag > _MOST_PERIODS:
        return breakpoints
    phases = np.unique(np.round((origins - start) % lag / horizon, 13) * horizon)
    if len(phases) > _FEW_REPEATS:
        return breakpoints
    repeats = start + phases[:, None] + lag * np.arange(int((horizon - start) / lag) + 1)
    merged = _merge(breakpoints, repeats.ravel(), horizon)
    return merged if len(merged) <= len(breakpoints) + max(_FEW_REPEATS, 3 * (horizon - start) / lag) else breakpoints
