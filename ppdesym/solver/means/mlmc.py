"""A mean on a base grid, plus its changes on coupled finer grids (multilevel Monte Carlo), refined where it pays."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ppdesym.solver.job.job import Job
from ppdesym.solver.job.options import MOST_STEPS
from ppdesym.solver.means.extrapolation import extrapolate
from ppdesym.solver.means.tally import Tally, student
from ppdesym.solver.paths.draws import REPLICATES
from ppdesym.solver.paths.grid import Grid
from ppdesym.solver.paths.model import Model

_SPLIT_WORK = 1e5  # from here on, two tasks beat one
_WORTH_MOVING = 0.6  # the share of the cost below which the sum is started from a finer level
# Of the root's work, spent on the base level. More would undo a wrong move sooner, and slow a right one.
_SECOND_CHANCE = 1 / 32
# A change's deviation, as a share of the value's own. Less would cost an ordinary jump in g a further level.
_APART = 0.6
_MOST_POINTS = 2**32  # of one Sobol sequence


class Sampler(Protocol):
    """Picklable. Level 0 samples quantities on the base grid; level l, their change over halving number l."""

    @property
    def base(self) -> Grid: ...

    def cost(self, job: Job, level: int) -> float:
        """The work for one path."""

    def block_points(self, model: Model, level: int) -> int: ...

    def sample(self, model: Model, level: int, first: int, count: int) -> np.ndarray | Tally:
        """(quantities, lanes), for `count` points of each replicate; or their tally, if that is cheaper to make.

        Above level 0, the quantities themselves on the finer grid may follow their changes.
        """


@dataclass(frozen=True)
class Reading:
    """Each field has an entry for each quantity."""

    value: np.ndarray
    stderr: np.ndarray
    sampling: np.ndarray  # the half-width that sampling alone would give
    bias: np.ndarray
    sure_bias: np.ndarray  # the part of `bias` that more paths would not remove
    variances: np.ndarray  # (levels, quantities): each level's share in the squared error, which its paths would lower
    likely: np.ndarray | float = 0.0  # the part of `bias` that a first-order scheme would owe

    @property
    def error(self) -> np.ndarray:
        return self.sampling + self.bias


def affordable(paths: int, fewest: int, cost: float, work: float) -> int:
    """So many paths, halved until they fit the work."""
    while paths > fewest and paths * cost > work:
        paths //= 2
    return paths


def _tally_block(model: Model, shared: tuple[Sampler, int, int], block: tuple[int, int]) -> Tally:
    (sampler, level, paths), (first, count) = shared, block
    samples = sampler.sample(model, level, first, count)
    return samples if isinstance(samples, Tally) else Tally.of(samples, paths - first * REPLICATES)


class Level:
    def __init__(self, job: Job, sampler: Sampler, number: int) -> None:
        self._job, self._sampler, self._number = job, sampler, number
        self.cost = sampler.cost(job, number)
        self.tally: Tally
        self.paths = 0
        self._earlier: Tally | None = None

    def grow(self, paths: int, finish: bool = False) -> None:
        """Bring the level to so many paths. If time runs out, the finished blocks count."""
        first, last = self.paths // REPLICATES, -(-paths // REPLICATES)
        work, size = (paths - self.paths) * self.cost, self._sampler.block_points(self._job.model, self._number)
        if work > _SPLIT_WORK:
            size = min(size, 2 ** max((last - first) // 2, 1).bit_length() // 2)
        edges = range(first - first % size, last, size)
        blocks = ((max(edge, first), min(edge + size, last) - max(edge, first)) for edge in edges)
        self._earlier = self.tally if self.paths else None
        for tally in self._job.map(_tally_block, (self._sampler, self._number, paths), blocks, work, finish):
            self.tally = self.tally + tally if self.paths else tally
            self.paths = self.tally.paths

    def spread(self, change: np.ndarray, fine: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
        """The standard error and the half-width of change × the first quantities + fine × those that follow them."""
        tally, earlier = self.tally, self._earlier
        stderr = tally.stderr_of(lambda means: self._mix(means, change, fine))
        # A run stops when its error looks small, and so would favour a spread that is small by luck.
        # The previous stage's spread, shrunk as if the error fell like 1/paths, is a second opinion.
        floor = earlier.stderr_of(lambda means: self._mix(means, change, fine)) * earlier.paths if earlier else 0.0
        return stderr, student(tally.replicates) * tally.skew_factor * np.maximum(stderr, 0.8 * floor / tally.paths)

    @staticmethod
    def _mix(means: np.ndarray, change: np.ndarray, fine: float) -> np.ndarray:
        count = len(change)
        changes = change[:, None] * means[:count]
        return changes + fine * means[count:] if fine else changes


class MultilevelMonteCarlo:
    """With `exact` there is one level and no bias. With `fixed` the value is the base grid's, and the finer levels
    only measure its bias. With `jumps` the first quantity is a discontinuous function of the noise.

    The value is one level's own mean, the root's, plus the changes above it. Sobol points can give a fine grid's mean
    as cheaply as its change, and then the root moves up: the levels below only help to measure the order.
    """

    def __init__(
        self, job: Job, sampler: Sampler, exact: bool, fixed: bool, jumps: bool = False, mixed_orders: bool = False
    ) -> None:
        self._job, self._sampler, self._exact, self._fixed, self._jumps = job, sampler, exact, fixed, jumps
        self._mixed_orders = mixed_orders
        self.levels: list[Level] = []
        self._root = 0
        self._last: tuple[object, Reading] | None = None

    def start(self, paths: int, finer_paths: int) -> None:
        for count in [paths] if self._exact else [paths, finer_paths, finer_paths]:
            self.add_level(count, finish=True)

    def add_level(self, paths: int, finish: bool = False) -> None:
        level = Level(self._job, self._sampler, len(self.levels))
        level.grow(paths, finish)
        self.levels.append(level)

    def repeated_with(self, sampler: Sampler) -> "MultilevelMonteCarlo":
        """The same levels and numbers of paths, from another sampler."""
        other = MultilevelMonteCarlo(self._job, sampler, self._exact, self._fixed, self._jumps, self._mixed_orders)
        for level in self.levels:
            other.add_level(level.paths)
        return other

    @property
    def steps(self) -> int:
        return self._sampler.base.steps * 2 ** (0 if self._fixed else len(self.levels) - 1)

    @property
    def work(self) -> float:
        return sum(level.paths * level.cost for level in self.levels)

    @property
    def price(self) -> float:
        """The work for a variance of 1 in the first quantity, with the paths spread over the levels at their best."""
        return float(sum(level.tally.stderr[0] * np.sqrt(level.paths * level.cost) for level in self.levels) ** 2)

    @property
    def root(self) -> Level:
        return self.levels[self._root]

    @property
    def can_deepen(self) -> bool:
        return not self._exact and self._sampler.base.steps * 2 ** len(self.levels) <= MOST_STEPS

    @property
    def unseen_jump(self) -> float:
        """Over the number of paths, the least error of a discontinuous quantity.

        Even points put a jump in one stratum, and every replicate may fall on one side of it. The chance of that is
        below 1% once five of them were due on the other side.
        """
        return 5 * (self.levels[0].tally.high - self.levels[0].tally.low) if self._jumps else 0.0

    def is_growing(self, negligible: float) -> bool:
        """Whether the first quantity clearly changed more on the last halving than on the one before."""
        earlier, last = (level.tally for level in self.levels[-2:])
        least = abs(last.mean[0]) - 4 * last.stderr[0]
        return bool(least > max(abs(earlier.mean[0]) + 2 * earlier.stderr[0], negligible))

    def is_unconfirmed(self) -> bool:
        """Whether the first quantity's error relies on one ratio of changes, from grids whose paths hardly agree."""
        first, last = self.levels[0].tally, self.levels[-1].tally
        apart = len(self.levels) == 3 and last.deviation > _APART * first.deviation
        return bool(apart and abs(last.mean[0]) > self.read().error[0])

    def read(self) -> Reading:
        progress = self._root, [level.paths for level in self.levels]
        if self._last is None or self._last[0] != progress:
            self._last = progress, self._read(self._root)
        return self._last[1]

    def _read(self, root: int) -> Reading:
        levels, count = self.levels, len(self.levels[0].tally.sums)
        means = np.array([level.tally.mean[:count] for level in levels])
        weights, bias, bias_noise = np.ones_like(means), np.zeros(count), np.zeros(count)
        for_bias, likely = np.zeros_like(means), np.zeros(count)
        if not self._exact:
            stderrs, widths = np.array([level.spread(np.ones(count)) for level in levels[1:]]).swapaxes(0, 1)
            limit = extrapolate(means[1:], stderrs, self._job.model.rough, self._mixed_orders)
            weights[-1], bias, bias_noise, likely = limit.weight, limit.bias, limit.bias_noise, limit.likely
            for_bias[-2:] = limit.sensitivity * widths[-2:] / 2
        if root:
            weights[:root], weights[root] = 0.0, weights[root] - 1
        parts = weights * means
        if root:
            parts[root] += levels[root].tally.mean[count:]
        spreads = [level.spread(weights[n], fine=float(0 < n == root)) for n, level in enumerate(levels)]
        stderrs, widths = np.array(spreads).swapaxes(0, 1)
        widths[root:, 0] = np.maximum(widths[root:, 0], [self.unseen_jump / level.paths for level in levels[root:]])
        variances = np.maximum(widths, for_bias) ** 2
        if not self._fixed:
            sure = np.maximum(bias - bias_noise, 0.0)
            return Reading(parts.sum(0), _norm(stderrs), _norm(widths), bias, sure, variances, likely)
        offset, doubt = np.abs(parts[1:].sum(0)), _norm(widths[1:]) + bias
        return Reading(parts[0], stderrs[0], widths[0], offset + doubt, np.maximum(offset - doubt, 0.0), variances)

    def refine(self, quantity: int, tolerance: float, least_paths: int = 256, may_deepen: bool = True) -> bool:
        """Do the piece of work that lowers this quantity's error most for its cost. False if there is none."""
        reading = self.read()
        if may_deepen and self.can_deepen and self._needs_level(reading, quantity, tolerance):
            self.add_level(max(2 ** (self.levels[-1].paths.bit_length() - 2), least_paths))
            return True
        if reading.error[quantity] > 2 * tolerance:
            # Sobol points gain with their number, so a level that was left on few of them gets a second chance.
            base, root = self.levels[0], self.root
            if base.paths * base.cost < _SECOND_CHANCE * root.paths * root.cost:
                base.grow(2 * base.paths)
                return True
            reading = self._move_root(reading, quantity)
        gains = [
            variance / (level.paths * level.cost) if level.paths < _MOST_POINTS * REPLICATES / 2 else -1.0
            for variance, level in zip(reading.variances[:, quantity], self.levels, strict=True)
        ]
        level = self.levels[int(np.argmax(gains))]
        if max(gains) < 0:
            return False
        level.grow(2 * level.paths)
        return True

    def _move_root(self, reading: Reading, quantity: int) -> Reading:
        if self._fixed or len(self.levels[-1].tally.sums) == len(reading.value):
            return reading
        works = np.array([level.paths * level.cost for level in self.levels])
        candidates = {number: self._read(number) for number in {0, *range(self._root, len(self.levels))}}

        def cost(candidate: Reading) -> float:
            """Of reaching a given error, with the paths spread over the levels at their best (Giles, 2008)."""
            return float(np.sqrt(candidate.variances[:, quantity] * works).sum() ** 2)

        root = min(candidates, key=lambda number: cost(candidates[number]))
        if cost(candidates[root]) >= _WORTH_MOVING * cost(reading):
            return reading
        self._root = root
        return candidates[root]

    def _needs_level(self, reading: Reading, quantity: int, tolerance: float) -> bool:
        noise = np.sqrt(reading.variances[:, quantity].sum())
        if not self._fixed:
            return bool(reading.sure_bias[quantity] > max(tolerance / 2, noise))
        # Only the doubt about a fixed grid's bias can shrink.
        offset = sum(level.tally.mean[quantity] for level in self.levels[1:])
        return bool(reading.bias[quantity] - abs(offset) > 4 * noise)


def _norm(parts: np.ndarray) -> np.ndarray:
    return np.sqrt((parts**2).sum(axis=0))
