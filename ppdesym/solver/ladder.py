"""A mean on a base grid, plus its changes on coupled finer grids (multilevel Monte Carlo), refined where it pays."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ppdesym.solver.draws import REPLICATES
from ppdesym.solver.extrapolation import extrapolate
from ppdesym.solver.grid import Grid
from ppdesym.solver.job import Job
from ppdesym.solver.model import Model
from ppdesym.solver.options import MOST_STEPS
from ppdesym.solver.tally import Tally, student

_SPLIT_WORK = 1e5  # from here on, two tasks beat one
_MOST_POINTS = 2**32  # of one Sobol sequence


class Sampler(Protocol):
    """Picklable. Level 0 samples quantities on the base grid; level l, their change over halving number l."""

    @property
    def base(self) -> Grid: ...

    def cost(self, job: Job, level: int) -> float:
        """The work for one path."""

    def block_points(self, model: Model, level: int) -> int: ...

    def sample(self, model: Model, level: int, first: int, count: int) -> np.ndarray:
        """(quantities, lanes), for `count` points of each replicate."""


@dataclass(frozen=True)
class Reading:
    """Each field has an entry for each quantity."""

    value: np.ndarray
    stderr: np.ndarray
    sampling: np.ndarray  # the half-width that sampling alone would give
    bias: np.ndarray
    sure_bias: np.ndarray  # the part of `bias` that more paths would not remove
    variances: np.ndarray  # (levels, quantities): each level's share in the squared half-width

    @property
    def error(self) -> np.ndarray:
        return self.sampling + self.bias


def _tally_block(model: Model, shared: tuple[Sampler, int, int], block: tuple[int, int]) -> Tally:
    (sampler, level, paths), (first, count) = shared, block
    return Tally.of(sampler.sample(model, level, first, count), paths - first * REPLICATES)


class Level:
    def __init__(self, job: Job, sampler: Sampler, number: int) -> None:
        self._job, self._sampler, self._number = job, sampler, number
        self.cost = sampler.cost(job, number)
        self.tally: Tally
        self.paths = 0
        self._floor: np.ndarray | float = 0.0

    def grow(self, paths: int, finish: bool = False) -> None:
        """Bring the level to so many paths. If time runs out, the finished blocks count."""
        first, last = self.paths // REPLICATES, -(-paths // REPLICATES)
        work, size = (paths - self.paths) * self.cost, self._sampler.block_points(self._job.model, self._number)
        if work > _SPLIT_WORK:
            size = min(size, 2 ** max((last - first) // 2, 1).bit_length() // 2)
        edges = range(first - first % size, last, size)
        blocks = ((max(edge, first), min(edge + size, last) - max(edge, first)) for edge in edges)
        # A run stops when its error looks small, and so would favour a spread that is small by luck.
        # The previous stage's spread, shrunk as if the error fell like 1/paths, is a second opinion.
        earlier, earlier_paths = self.tally.stderr if self.paths else 0.0, self.paths
        for tally in self._job.map(_tally_block, (self._sampler, self._number, paths), blocks, work, finish):
            self.tally = self.tally + tally if self.paths else tally
            self.paths = self.tally.paths
            self._floor = 0.8 * earlier * earlier_paths / self.paths

    @property
    def half_width(self) -> np.ndarray:
        tally = self.tally
        return student(tally.replicates) * tally.caution * np.maximum(tally.stderr, self._floor)


class Ladder:
    """With `exact` there is one level and no bias. With `fixed` the value is the base grid's, and the finer levels
    only measure its bias."""

    def __init__(self, job: Job, sampler: Sampler, exact: bool, fixed: bool) -> None:
        self._job, self._sampler, self._exact, self._fixed = job, sampler, exact, fixed
        self.levels: list[Level] = []

    def start(self, paths: int, finer_paths: int) -> None:
        for count in [paths] if self._exact else [paths, finer_paths, finer_paths]:
            self.add_level(count, finish=True)

    def add_level(self, paths: int, finish: bool = False) -> None:
        level = Level(self._job, self._sampler, len(self.levels))
        level.grow(paths, finish)
        self.levels.append(level)

    @property
    def steps(self) -> int:
        return self._sampler.base.steps * 2 ** (0 if self._fixed else len(self.levels) - 1)

    @property
    def work(self) -> float:
        return sum(level.paths * level.cost for level in self.levels)

    @property
    def can_deepen(self) -> bool:
        return not self._exact and self._sampler.base.steps * 2 ** len(self.levels) <= MOST_STEPS

    def read(self) -> Reading:
        means = np.array([level.tally.mean for level in self.levels])
        stderrs = np.array([level.tally.stderr for level in self.levels])
        weights, bias, bias_noise = np.ones_like(means), np.zeros(means.shape[1]), np.zeros(means.shape[1])
        if not self._exact:
            limit = extrapolate(means[1:], stderrs[1:], self._job.model.rough)
            weights[-1], bias, bias_noise = limit.weight, limit.bias, limit.bias_noise
        parts, stderrs = weights * means, weights * stderrs
        variances = (weights * np.array([level.half_width for level in self.levels])) ** 2
        if not self._fixed:
            sure = np.maximum(bias - bias_noise, 0.0)
            return Reading(parts.sum(0), _norm(stderrs), np.sqrt(variances.sum(0)), bias, sure, variances)
        offset, doubt = np.abs(parts[1:].sum(0)), np.sqrt(variances[1:].sum(0)) + bias
        sure = np.maximum(offset - doubt, 0.0)
        return Reading(parts[0], stderrs[0], np.sqrt(variances[0]), offset + doubt, sure, variances)

    def refine(self, quantity: int, tolerance: float, least_paths: int = 256) -> bool:
        """Do the piece of work that lowers this quantity's error most for its cost. False if there is none."""
        reading = self.read()
        variances = reading.variances[:, quantity]
        if self.can_deepen and self._needs_level(reading, quantity, tolerance):
            self.add_level(max(2 ** (self.levels[-1].paths.bit_length() - 2), least_paths))
            return True
        gains = [
            variance / (level.paths * level.cost) if level.paths < _MOST_POINTS * REPLICATES / 2 else -1.0
            for variance, level in zip(variances, self.levels, strict=True)
        ]
        level = self.levels[int(np.argmax(gains))]
        if max(gains) < 0:
            return False
        level.grow(2 * level.paths)
        return True

    def _needs_level(self, reading: Reading, quantity: int, tolerance: float) -> bool:
        sampling = np.sqrt(reading.variances[:, quantity].sum())
        if not self._fixed:
            return bool(reading.sure_bias[quantity] > max(tolerance / 2, sampling))
        # Only the doubt about a fixed grid's bias can shrink.
        means = np.array([level.tally.mean[quantity] for level in self.levels[1:]])
        return bool(reading.bias[quantity] - abs(means.sum()) > 4 * sampling)


def _norm(parts: np.ndarray) -> np.ndarray:
    return np.sqrt((parts**2).sum(axis=0))
