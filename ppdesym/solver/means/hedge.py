"""A control variate for where Sobol points gain little: the gains of trading the paths whose drift is known.

A path's move less its expected move has mean 0, whatever amount of it is held. So a poor fit costs variance alone.
Steps keep those expected moves only in the limit, and the rest is measured as part of the step bias.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from weakref import WeakKeyDictionary

import numpy as np

from ppdesym.solver.paths.draws import REPLICATES, Draw, Noise
from ppdesym.solver.paths.grid import Grid
from ppdesym.solver.paths.model import Model
from ppdesym.solver.paths.walk import Walk

FIT_PATHS = 2**15  # half as many leave a tenth more variance
_DATES = 32  # of trading; more leave less variance, but each costs about as much as a step
_MOST_TRADED = 4  # paths; with more, one feature cannot tell how much of each to hold
_BINS = 16  # of the feature, with equal numbers of paths; more follow a kink better, with more noise
_CELLS = 256  # of the table that is read, evenly spaced so that no search is needed
_RIDGE = 1e-3  # as a share of a move's variance over all bins; it holds back a bin in which that path hardly moves

_expected: WeakKeyDictionary[Walk, dict[tuple[int, ...], np.ndarray]] = WeakKeyDictionary()


def traded_rows(walk: Walk) -> list[int]:
    """Those of the paths that f or g can feel and whose mean the compiler knows; none if they are too many."""
    if "step_means" not in walk.model.kernels:
        return []
    felt = [path.rows for path in walk.layout.paths if path.name in walk.layout.relevant_paths]
    known = np.isfinite(walk.expected_moves([0, walk.grid.steps])).all(axis=(0, 1))
    rows = [row for rows in felt for row in range(rows.start, rows.stop) if known[row]]
    return rows if len(rows) <= _MOST_TRADED else []


def trading_grid(base: Grid) -> Grid:
    return base.refined(((_DATES - 1) // base.steps).bit_length())


class Recorded:
    """A draw that notes the traded paths and the leading feature at some grid points, as the state is stepped."""

    def __init__(self, walk: Walk, state: np.ndarray, draw: Draw, rows: list[int], points: list[int]) -> None:
        self._walk, self._state, self._draw, self._rows, self._points = walk, state, draw, rows, points
        self.weights, self.first_normals = draw.weights, draw.first_normals
        self.feature = np.empty((len(points) - 1, state.shape[1]))
        self._paths = np.empty((len(points), len(rows), state.shape[1]))

    def chunks(self) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        ((_, normals, uniforms),) = self._draw.chunks()
        for date, (first, last) in enumerate(pairwise(self._points)):
            self._paths[date], self.feature[date] = self._state[self._rows], self._walk.features(first, self._state)[0]
            yield first, normals[first:last], uniforms[first:last]
        self._paths[-1] = self._state[self._rows]

    def surprises(self) -> np.ndarray:
        """(dates, paths, lanes): where each path went by the next date, less where it was expected."""
        known, key = _expected.setdefault(self._walk, {}), tuple(self._points)
        if key not in known:
            known[key] = self._walk.expected_moves(self._points)
        shift, growth = known[key][:, :, self._rows, None]
        expected = self._paths[:-1] * growth
        expected += shift
        return np.subtract(self._paths[1:], expected, out=expected)


@dataclass(frozen=True)
class Hedge:
    rows: list[int]
    points: np.ndarray  # the dates, then the horizon, as indices of the grid of the fit
    lows: np.ndarray  # for each date, the feature at which the table starts,
    scales: np.ndarray  # and its cells to a unit of the feature
    amounts: np.ndarray  # (paths, dates, cells)

    def _on(self, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
        """The dates that a grid holds, and their indices in it."""
        points, rest = np.divmod(self.points * grid.steps, self.points[-1])
        return np.flatnonzero(rest[:-1] == 0), points[rest == 0]

    def effort(self, grid: Grid) -> float:
        """The cost of a hedged path, as a multiple of a plain one's."""
        return 1 + len(self._on(grid)[0]) / grid.steps

    def record(self, walk: Walk, state: np.ndarray, draw: Draw) -> Recorded:
        return Recorded(walk, state, draw, self.rows, self._on(walk.grid)[1].tolist())

    def gains(self, grid: Grid, recorded: Recorded) -> np.ndarray:
        """(dates, lanes)"""
        dates, surprises = self._on(grid)[0][:, None], recorded.surprises()
        cells = _cells(recorded.feature, self.lows[dates], self.scales[dates])
        cells += dates * _CELLS
        for path, amounts in enumerate(self.amounts):
            surprises[:, path] *= amounts.take(cells, mode="clip")
        return surprises.sum(axis=1)


def _cells(feature: np.ndarray, low: np.ndarray, scale: np.ndarray) -> np.ndarray:
    places = feature - low
    places *= scale
    return np.fmin(np.fmax(places, 0, out=places), _CELLS - 1, out=places).astype(np.intp)


def fit_hedge(model: Model, shared: tuple[Noise, list[int]], grid: Grid) -> Hedge | None:
    """From the last date back, so that the later gains are already taken out of what each date has to explain."""
    (noise, rows), walk = shared, model.walk(grid)
    points = np.append(np.arange(0, grid.steps, grid.steps // _DATES), grid.steps)
    count, blocks = min(noise.block_points(walk, linear=True, stored=True), FIT_PATHS // REPLICATES), []
    for first in range(0, FIT_PATHS // REPLICATES, count):
        state = walk.start(REPLICATES * count)
        recorded = Recorded(walk, state, noise.stored(walk, first, count, linear=True), rows, points.tolist())
        walk.run(state, recorded, linear=True)
        blocks.append((walk.payoff(state), recorded.feature, recorded.surprises()))
    left, features, surprises = (np.concatenate(parts, axis=-1) for parts in zip(*blocks, strict=True))
    if not all(np.abs(part).max() < 1e100 for part in (left, features, surprises)):
        return None
    # Nothing is held in the two outer cells, beyond all paths of the fit. There a path may be only a local martingale,
    # and a heavy tail must stay in sight.
    lows, highs = features.min(axis=1), features.max(axis=1)
    widths = np.maximum(highs - lows, 1e-6 * np.abs(lows) + 1e-100) / (_CELLS - 4)
    hedge = Hedge(rows, points, lows - 1.5 * widths, 1 / widths, np.zeros((len(rows), len(features), _CELLS)))
    for date in reversed(range(len(features))):
        cells = _cells(features[date], hedge.lows[date], hedge.scales[date])
        hedge.amounts[:, date, 1:-1] = _amounts(cells, surprises[date], left)[:, 1:-1]
        left -= (hedge.amounts[:, date].take(cells, axis=1) * surprises[date]).sum(axis=0)
    return hedge


def _amounts(cells: np.ndarray, surprises: np.ndarray, left: np.ndarray) -> np.ndarray:
    """(paths, cells): least squares of what is `left` on the surprises in each bin, joined by straight lines."""
    counts = np.bincount(cells, minlength=_CELLS)
    ranks = (np.cumsum(counts) - counts / 2) * (_BINS / len(cells))
    bins = np.unique(ranks.astype(int)[counts > 0], return_inverse=True)[1][np.cumsum(counts > 0)[cells] - 1]
    sizes = np.sqrt((surprises**2).mean(axis=1, keepdims=True)) + 1e-100
    moves, unexplained = surprises / sizes, left - (np.bincount(cells, left) / np.maximum(np.bincount(cells), 1))[cells]
    moments = np.array([[np.bincount(bins, move * other) for other in (*moves, unexplained)] for move in moves]).T
    ridge = _RIDGE * len(cells) / _BINS * np.eye(len(moves))
    slopes = np.linalg.solve(moments[:, :-1] + ridge, moments[:, -1, :, None])[..., 0].T / sizes
    centres = np.bincount(bins, cells) / np.bincount(bins)
    return np.array([np.interp(np.arange(_CELLS), centres, row) for row in slopes])
