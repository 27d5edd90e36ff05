"""The sum of the corrections Δ₁, Δ₂, … at the start: a table of means by level and by halving of the step."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ppdesym.solver.job.job import Job
from ppdesym.solver.means.extrapolation import extrapolate
from ppdesym.solver.means.tally import Tally, student
from ppdesym.solver.methods.multilevel.moves import Key
from ppdesym.solver.methods.multilevel.planning import FIRST_LEVELS, MOST_LEVELS, MOST_SAMPLE_WORK
from ppdesym.solver.methods.multilevel.quantities import Quantities
from ppdesym.solver.methods.multilevel.tree import FAN, Plan, Tree
from ppdesym.solver.paths.draws import REPLICATES
from ppdesym.solver.paths.grid import Grid
from ppdesym.solver.paths.model import Model

# Two changes are the fewest that measure an order; each further halving doubles the cost of a sample.
_FIRST_HALVINGS, _MOST_HALVINGS = 2, 7
# A cell's first sample, which only has to measure its variance; and a task, which must repay its dispatch yet stay
# short.
_FIRST_WORK, _TASK_WORK = 2e6, 2e7
_FEWEST_SAMPLES, _MOST_FIRST_SAMPLES = 32, 4096  # two for each replicate; and enough to measure a variance
#: The bounds on the ratio from one level to the next, for the sum of those that are left out.
_FASTEST, SLOWEST = 1 / 3, 0.9
# At a jump in the driver the bias goes with the inner noise, not its square. So it halves with each level at best,
# and the iteration's own error comes on top.
_FASTEST_AT_A_JUMP = 0.75
# The deepest level's step bias, as a share of its size: halving its step to measure that would cost the most of all.
_UNMEASURED_STEP_BIAS = 0.3
_ROUNDING = 1e-12  # relative; corrections below this are rounding, and their ratios mean nothing


@dataclass(frozen=True)
class _Source:
    plan: Plan
    sampler: Quantities
    grid: Grid
    level: int
    key: Key

    def cost(self, job: Job) -> float:
        return self.plan.cost(job, self.grid, self.level) * self.sampler.copies * (2 if self.grid.refinements else 1)


def _tally_block(model: Model, source: _Source, block: tuple[int, int]) -> Tally:
    (first, count), grid = block, source.grid
    request = source.level, count, (*source.key, first)
    samples = source.sampler(Tree(model, source.plan, grid), *request)
    if grid.refinements:
        samples -= source.sampler(Tree(model, source.plan, grid, coarse=True), *request)
    # A dear block may hold fewer samples than there are replicates, so the blocks take the replicates in turn.
    tally = Tally.of(np.pad(samples, ((0, 0), (0, -count % REPLICATES))), count)
    return replace(tally, sums=np.roll(tally.sums, first, axis=1), counts=np.roll(tally.counts, first))


class Cell:
    """One level's mean on the base grid, or its change over one halving. Counts are powers of two."""

    def __init__(self, job: Job, source: _Source) -> None:
        self._job, self._source, self.cost = job, source, source.cost(job)
        self.tally: Tally
        self.count = 0
        self.grow(_power_of_two(np.clip(_FIRST_WORK / self.cost, _FEWEST_SAMPLES, _MOST_FIRST_SAMPLES)))

    def grow(self, count: int) -> None:
        work = (count - self.count) * self.cost
        size = min(_power_of_two(_TASK_WORK / self.cost), (count - self.count) // (2 if work > _FIRST_WORK else 1))
        size = _power_of_two(size)
        blocks = ((first, min(size, count - first)) for first in range(self.count, count, size))
        for tally in self._job.map(_tally_block, self._source, blocks, work):
            self.tally = self.tally + tally if self.count else tally
            self.count = self.tally.paths

    @property
    def half_width(self) -> np.ndarray:
        return student(self.tally.replicates) * self.tally.skew_factor * self.tally.stderr


def _power_of_two(most: float) -> int:
    return 2 ** max(int(most), 1).bit_length() // 2


@dataclass(frozen=True)
class Sum:
    """The last axis is that of the quantities."""

    terms: np.ndarray  # each level's part of the value
    stderr: np.ndarray
    sampling: np.ndarray
    step_bias: np.ndarray
    sure_step_bias: np.ndarray  # the part that more samples would not remove
    tail: np.ndarray  # what the levels left out may add
    sure_tail: np.ndarray
    ratio: np.ndarray  # by which the last level surely exceeds the one before
    sizes: np.ndarray  # (levels,): the root mean square of the first quantity's samples
    needs: np.ndarray  # (levels, halvings, quantities): each cell's share in the squared error

    @property
    def value(self) -> np.ndarray:
        return self.terms.sum(axis=0)

    @property
    def error(self) -> np.ndarray:
        return self.sampling + self.step_bias + self.tail


class Corrections:
    """The deepest level, which is small and dear, lies on the base grid alone.

    If the user fixed the steps, the value is the base grid's, and the halvings only measure its bias.
    """

    def __init__(self, job: Job, plan: Plan, sampler: Quantities, base: Grid, key: Key, scale: float) -> None:
        """`scale` is the size of the result, beside which a correction may be mere rounding."""
        self._job, self._base, self._floor = job, Grid(base.times), _ROUNDING * scale
        self._source, self._fixed = _Source(plan, sampler, base, 0, key), job.options.steps is not None
        self.cells: list[list[Cell]] = []
        self.halvings = _FIRST_HALVINGS

    @property
    def least_work(self) -> float:
        return _FEWEST_SAMPLES * 2 * self._at(FIRST_LEVELS, 0).cost(self._job)

    def start(self) -> None:
        self._job.expect(self.least_work)
        for _ in range(FIRST_LEVELS):
            self.deepen()

    def _at(self, level: int, halving: int) -> _Source:
        key = (*self._source.key, level, halving)
        return replace(self._source, grid=self._base.refined(halving), level=level, key=key)

    def _affordable(self, level: int, halving: int) -> bool:
        return self._at(level, halving).cost(self._job) <= MOST_SAMPLE_WORK

    @property
    def can_deepen(self) -> bool:
        depth = len(self.cells)
        return depth < MOST_LEVELS and self._affordable(depth + 1, 0) and self._affordable(depth, self.halvings)

    @property
    def can_halve(self) -> bool:
        free = not self._fixed and self.halvings < _MOST_HALVINGS
        return free and self._affordable(len(self.cells) - 1, self.halvings + 1)

    def deepen(self) -> None:
        """Like `halve`, it changes nothing unless it finishes."""
        depth = len(self.cells)
        finer = [Cell(self._job, self._at(depth, n + 1)) for n in range(self.halvings if depth else 0)]
        deepest = Cell(self._job, self._at(depth + 1, 0))
        self.cells = [*self.cells[:-1], *([*row, *finer] for row in self.cells[-1:]), [deepest]]

    def halve(self) -> None:
        rows = enumerate(self.cells[:-1], start=1)
        self.cells[:-1] = [[*row, Cell(self._job, self._at(level, self.halvings + 1))] for level, row in rows]
        self.halvings += 1

    def _table(self, entry: Callable[[Cell], np.ndarray]) -> np.ndarray:
        table = np.zeros((len(self.cells), self.halvings + 1, len(self.cells[0][0].tally.mean)))
        for level, row in enumerate(self.cells):
            table[level, : len(row)] = [entry(cell) for cell in row]
        return table

    @property
    def work(self) -> float:
        return sum(cell.count * cell.cost for row in self.cells for cell in row)

    def read(self) -> Sum:
        means, stderrs = self._table(lambda cell: cell.tally.mean), self._table(lambda cell: cell.tally.stderr)
        widths = self._table(lambda cell: cell.half_width)
        limit = extrapolate(means.sum(axis=0)[1:], _norm(stderrs, 0)[1:], self._job.model.rough)
        weights = np.ones_like(means[0])
        weights[-1] = limit.weight
        means, stderrs, widths = weights * means, weights * stderrs, weights * widths
        bias, sure_bias, kept = limit.bias, np.maximum(limit.bias - limit.bias_noise, 0.0), self.halvings + 1
        tail, sure_tail, ratio, multiple = self._tail(means.sum(axis=1), _norm(widths, 1))
        if self._fixed:
            offset, doubt, kept = np.abs(means[:, 1:].sum(axis=(0, 1))), _norm(widths[:, 1:], (0, 1)) + bias, 1
            bias, sure_bias = offset + doubt, np.maximum(offset - doubt, 0.0)
        # Noise in the last level and the last halving also enters the estimates of what lies beyond them.
        needs = widths**2
        needs[-1] *= (1 + multiple) ** 2
        needs[:, -1] *= 2
        stderr, sampling = _norm(stderrs[:, :kept], (0, 1)), _norm(widths[:, :kept], (0, 1))
        sizes = np.array([np.hypot(row[0].tally.mean[0], row[0].tally.deviation) for row in self.cells])
        if sizes[-1] > sizes[:-1].max() + self._floor:
            ratio[0] = max(ratio[0], 1.0)  # growing noise can hide any mean
        terms = means[:, :kept].sum(axis=1)
        return Sum(terms, stderr, sampling, bias, sure_bias, tail, sure_tail, ratio, sizes, needs)

    def _tail(self, terms: np.ndarray, widths: np.ndarray) -> tuple[np.ndarray, ...]:
        """The levels left out, as a geometric series. The last term may be small by chance, so two terms count."""
        (earlier, last), (earlier_width, last_width) = np.abs(terms[-2:]), widths[-2:]
        least = np.maximum(last - last_width - self._floor, 0.0)
        # So may the one before it, which must not pass for growth.
        before = np.maximum(earlier + earlier_width, np.abs(terms[-3]) / FAN)
        ratio = np.divide(least, before, out=np.zeros_like(last), where=before > 0)
        slowest = np.clip(ratio, _FASTEST_AT_A_JUMP if self._source.plan.discontinuous else _FASTEST, SLOWEST)
        multiple = slowest / (1 - slowest) + _UNMEASURED_STEP_BIAS
        tail = multiple * np.maximum(last + last_width / 2, slowest * earlier)
        return tail, multiple * np.maximum(least, slowest * (earlier - earlier_width)), ratio, multiple

    def refine(self, quantity: int, tolerance: float) -> bool:
        """Do the piece of work that lowers this quantity's error most for its cost. False if there is none."""
        found = self.read()
        sampling, unsettled = found.sampling[quantity], found.ratio[quantity] >= SLOWEST
        if unsettled or found.sure_tail[quantity] > max(tolerance / 3, sampling / 2):
            if self.can_deepen:
                self.deepen()
                return True
            if unsettled or found.sure_tail[quantity] > max(tolerance, 4 * sampling):
                return False
        if found.sure_step_bias[quantity] > max(tolerance / 3, sampling) and self.can_halve:
            self.halve()
            return True
        cells = [cell for row in self.cells for cell in row]
        gains = found.needs[..., quantity].ravel()[: len(cells)] / [cell.count * cell.cost for cell in cells]
        if found.needs[..., quantity].max() <= self._floor**2:
            return False
        best = cells[int(gains.argmax())]
        best.grow(2 * best.count)
        return True


def _norm(parts: np.ndarray, axis: int | tuple[int, ...]) -> np.ndarray:
    return np.sqrt((parts**2).sum(axis=axis))
