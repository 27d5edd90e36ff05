"""Time grids from the start to the horizon."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ppdesym.runtime.arrays import SAME_TIME

_MOST_ECHOES = 2**14
_FEW_ECHOES = 512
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
        return Grid(_merge(_marks(start, horizon, named), np.linspace(start, horizon, steps + 1), horizon))

    @staticmethod
    def fitted(start: float, horizon: float, steps: int, named: np.ndarray, lags: tuple[float, ...] = ()) -> "Grid":
        """Each stretch between named times is cut evenly into steps of at most (horizon − start)/steps."""
        marks = _marks(start, horizon, named)
        for lag in lags:
            marks = _echoed(marks, np.concatenate([[0.0], named, marks]), lag)
        gaps = np.diff(marks)
        pieces = np.maximum(np.ceil(gaps * (steps / (horizon - start)) - 1e-6), 1).astype(int)
        owner = np.repeat(np.arange(len(gaps)), pieces)
        position = np.arange(len(owner)) - np.repeat(np.cumsum(pieces) - pieces, pieces)
        return Grid(np.append(marks[owner] + gaps[owner] * position / pieces[owner], horizon))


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


def _marks(start: float, horizon: float, named: np.ndarray) -> np.ndarray:
    return _merge(np.array([start, horizon]), named, horizon)


def _merge(kept: np.ndarray, extra: np.ndarray, horizon: float) -> np.ndarray:
    """Add the extra times that lie between the kept ones and are not one time with any other."""
    tolerance = SAME_TIME * horizon
    extra = np.sort(extra[(extra > kept[0]) & (extra < kept[-1])])
    after = np.searchsorted(kept, extra)
    extra = extra[np.minimum(extra - kept[after - 1], kept[after] - extra) > tolerance]
    return np.sort(np.concatenate([kept, extra[np.diff(extra, prepend=-np.inf) > tolerance]]))


def _echoed(marks: np.ndarray, origins: np.ndarray, lag: float) -> np.ndarray:
    """Repeat the marks with the lag as period, so that a delay reads grid points. If too many, it interpolates."""
    start, horizon = marks[0], marks[-1]
    if lag <= 0 or (horizon - start) / lag > _MOST_ECHOES:
        return marks
    phases = np.unique(np.round((origins - start) % lag / horizon, 13) * horizon)
    if len(phases) > _FEW_ECHOES:
        return marks
    echoes = start + phases[:, None] + lag * np.arange(int((horizon - start) / lag) + 1)
    echoed = _merge(marks, echoes.ravel(), horizon)
    return echoed if len(echoed) <= len(marks) + max(_FEW_ECHOES, 3 * (horizon - start) / lag) else marks
