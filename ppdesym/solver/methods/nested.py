"""The paper's scheme (3.1) to the letter: a conditional expectation is a mean over paths that branch at its node."""

import contextlib
import copy
import math
from dataclasses import dataclass, replace

import numpy as np

from ppdesym.errors import InputError
from ppdesym.solver.job.control import Derivatives, Differentiator, Estimate
from ppdesym.solver.job.job import Job
from ppdesym.solver.job.workers import OutOfTime
from ppdesym.solver.means.derivatives import from_z
from ppdesym.solver.means.tally import Tally, student
from ppdesym.solver.methods.multilevel import Multilevel
from ppdesym.solver.methods.node_faults import require_finite_driver, require_finite_state, require_finite_terminal
from ppdesym.solver.paths.draws import REPLICATES, Noise, Stored, fill_randomly
from ppdesym.solver.paths.faults import Fault
from ppdesym.solver.paths.grid import Grid
from ppdesym.solver.paths.model import Model
from ppdesym.solver.paths.noise import RandomStream
from ppdesym.solver.paths.walk import Walk

_STEPS, _PICARD, _PATHS = 4, 4, 4096  # the defaults; the cost is exponential in the first two, and these take seconds
# More inner paths lower a nonlinear driver's bias; the first that is affordable is taken.
_INNER_CHOICES = (1024, 512, 256, 128, 64, 32, 16, 8)
_FEWEST_INNER = 4  # at any depth; the sample covariance that gives Z needs a few
# A run of a few seconds; a task that repays its dispatch; one short enough for the deadline and Ctrl-C to work; and
# what the yardstick may spend even if the value was cheap.
_USUAL_WORK, _TASK_WORK, _MOST_TASK_WORK, _LEAST_YARDSTICK_WORK = 4e8, 1e7, 4e8, 1e8
_WORK_PER_SECOND = 5e7  # of NumPy on a slow core
_COUNTLESS = 1e100  # caps the work quoted in a refusal, which could overflow
_MOST_NUMBERS = 2**18  # in one batch of branches: larger ones hide the cost of calls, but one is held at every depth
_OUTER, _INNER, _TRIAL, _YARDSTICK = range(4)

Key = tuple[int, ...]


@dataclass(frozen=True)
class Nest:
    grid: Grid
    picard: int
    inner: int  # paths from a node of an outermost path

    def branches(self, depth: int) -> int:
        """Deeper nodes matter less to the result, and get fewer paths."""
        return max(self.inner >> (depth - 1), min(self.inner, _FEWEST_INNER))

    def cost(self, job: Job) -> float:
        """The work for one outermost path. One that branched at depth d has chosen d of the inner grid points."""
        steps, layout = self.grid.steps, job.model.layout
        step = job.path_cost(self.grid) / steps + 2 * (job.model.walk(self.grid).rows + layout.factors)
        total, paths = 0.0, 1.0
        for depth in range(min(self.picard, steps)):
            paths *= self.branches(depth) if depth else 1
            total += paths * min(math.comb(steps, depth + 1), 10**300) * (step + 2 * (self.picard - depth))
        return total

    def futures(self, walk: Walk, index: int, state: np.ndarray, draw: Stored, depth: int, key: Key) -> np.ndarray:
        """g + Σ f·h over the later grid points, for each iterate that is wanted at this depth: (iterates, lanes)."""
        sums, alive = np.zeros((self.picard - depth, state.shape[1])), np.ones(state.shape[1])
        for k, point in enumerate(range(index + 1, self.grid.steps + 1)):
            before = state.copy()
            walk.advance(state, point - 1, draw.normals[k : k + 1], draw.uniforms[k : k + 1])
            require_finite_state(walk, point, state, before)
            if outcome := walk.outcome(state):
                sums += alive * outcome.cash()
                alive *= outcome.kept
            if point < self.grid.steps:
                y, z = self._iterates_at(walk, point, state, depth + 1, (*key, point))
                for m in range(len(sums)):
                    sums[m] += alive * _driver_step(walk, point, state, y[m], z[m])
        return sums + alive * require_finite_terminal(walk, state)

    def _iterates_at(
        self, walk: Walk, index: int, state: np.ndarray, depth: int, key: Key
    ) -> tuple[np.ndarray, np.ndarray]:
        """Yᵐ and Zᵐ at each lane's node, from m = 0."""
        layout, count, steps = walk.layout, self.branches(depth), self.grid.steps - index
        y = np.zeros((self.picard - depth + 1, state.shape[1]))
        z = np.zeros((len(y), layout.factors, state.shape[1]))
        if len(y) == 1:
            return y, z
        extras = layout.uniforms[walk.model.step_kernel()]
        size = max(_MOST_NUMBERS // (count * (walk.rows + steps * (layout.factors + extras) + len(y))), 1)
        for first in range(0, state.shape[1], size):
            nodes = slice(first, first + size)
            paths = np.tile(state[:, nodes], count)
            lanes = paths.shape[1]
            draw = Stored(np.empty((steps, layout.factors, lanes)), np.empty((steps, extras, lanes)))
            fill_randomly(RandomStream((*key, first), lanes, walk.model.compiled), draw.normals, draw.uniforms)
            sums = self.futures(walk, index, paths, draw, depth, (*key, first)).reshape(len(y) - 1, count, -1)
            y[1:, nodes] = sums.mean(axis=1)
            if layout.uses_z:
                # The sample covariance has the mean of the paper's ΔW/h × sum, and far less noise.
                weights = draw.normals[0].reshape(layout.factors, count, -1) / math.sqrt(self.grid.lengths[index])
                z[1:, :, nodes] = np.einsum("mcn,kcn->mkn", sums - y[1:, None, nodes], weights) / (count - 1)
        _add_own_step(walk, index, state, y, z)
        return y, z


def _driver_step(walk: Walk, index: int, state: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
    return walk.grid.lengths[index] * require_finite_driver(walk, index, walk.driver(index, state, y, z), y)


def _add_own_step(walk: Walk, index: int, state: np.ndarray, y: np.ndarray, z: np.ndarray) -> None:
    """The sum's first term is known at the node, from the node's own previous iterate."""
    for m in range(1, len(y)):
        y[m] += _driver_step(walk, index, state, y[m - 1], z[m - 1])


def _tally_block(model: Model, shared: tuple[Nest, Noise, int, float], block: tuple[int, int]) -> Tally:
    """Each iterate's sum, the last first; then their products with ΔW/h."""
    (nest, noise, paths, centre), (first, count) = shared, block
    walk = model.walk(nest.grid)
    draw, key = noise.branch(_OUTER).stored(walk, first, count), noise.branch(_INNER, first).key
    sums = nest.futures(walk, 0, walk.start(REPLICATES * count), draw, 0, key)[::-1]
    products = (sums - centre)[:, None] * draw.normals[0] / math.sqrt(nest.grid.lengths[0])
    return Tally.of(np.vstack([sums, *products]), paths - first * REPLICATES)


class Nested:
    """The scheme cannot see its own bias, from the step, the inner samples and the unfinished iteration. So the
    multilevel method, which allows for all three, serves as a yardstick. It never enters the value."""

    def __init__(self, job: Job) -> None:
        self._job, self._options, options = job, job.options, job.options
        self._paths = options.paths or _PATHS
        self._nest = self._fitted(options.steps or _STEPS, options.picard or _PICARD, self._paths)
        if not self._fits(self._nest, self._paths):
            raise InputError(self._refusal())
        self._cost, self._centre = self._nest.cost(job), 0.0
        self._tally: Tally | None = None
        self._yardstick: Multilevel | None = None
        self._yardstick_job = job
        self._failure: str | None = None

    def _fitted(self, steps: int, picard: int, paths: int) -> Nest:
        """With as many inner paths as a usual run's work allows. An affine driver has no bias from few."""
        grid = self._job.model.grid(steps, equal=True)
        choices = (2,) if self._job.model.layout.linear else _INNER_CHOICES
        nests = [Nest(grid, picard, inner) for inner in choices]
        return next((nest for nest in nests if nest.cost(self._job) * max(paths, 1024) <= _USUAL_WORK), nests[-1])

    def _fits(self, nest: Nest, paths: int) -> bool:
        cost, allowed = nest.cost(self._job), max(self._options.max_seconds * _WORK_PER_SECOND, _USUAL_WORK)
        return cost * REPLICATES <= _MOST_TASK_WORK and cost * paths <= allowed

    def _refusal(self) -> str:
        nest, paths = self._nest, self._paths
        work, steps = min(nest.cost(self._job) * paths, _COUNTLESS), self._options.steps or _STEPS
        candidates = {
            "picard": ((m, self._fitted(steps, m, paths), paths) for m in range(min(nest.picard - 1, 16), 0, -1)),
            "steps": ((n, self._fitted(n, nest.picard, paths), paths) for n in range(min(steps - 1, 32), 0, -1)),
            "paths": ((paths >> k, nest, paths >> k) for k in range(1, paths.bit_length() - 6)),
        }
        found = {
            name: next((n for n, run, size in runs if self._fits(run, size)), None) for name, runs in candidates.items()
        }
        about = "about" if work < _COUNTLESS else "more than"
        fitting = " or ".join(f"{name} = {count}" for name, count in found.items() if count)
        return (
            f"the nested method cannot finish {nest.grid.steps:,} steps, {nest.picard} Picard iterates and {paths:,} "
            f"paths: the cost is {about} {work:.1e} operations, or {work / _WORK_PER_SECOND:.2g} s, with max_seconds = "
            f"{self._options.max_seconds:g}. {f'It would fit with {fitting}; or use' if fitting else 'Use'} the "
            "multilevel method"
        )

    def start(self) -> None:
        self._job.expect(self._cost * self._paths)
        shared = self._nest, self._job.noise.branch(_TRIAL), REPLICATES, 0.0
        (trial,) = self._job.map(_tally_block, shared, [(0, 1)], REPLICATES * self._cost, finish=True)
        self._centre = float(trial.mean[0])
        self._grow(self._paths)
        job = self._yardstick_job = copy.copy(self._job)
        job.options = replace(self._options, steps=None, picard=None, paths=None)
        job.model, job.noise, job.spent = replace(job.model, paper=False), job.noise.branch(_YARDSTICK), 0.0
        self._yardstick = Multilevel(job)
        self._measure(start=True)

    def _grow(self, paths: int) -> None:
        job, done = self._job, self._tally.paths // REPLICATES if self._tally else 0
        room = job.noise.block_points(job.model.walk(self._nest.grid), linear=False, stored=True)
        size = min(2 ** max(int(_TASK_WORK / self._cost / REPLICATES), 1).bit_length() // 2, room)
        last = -(-paths // REPLICATES)
        blocks = ((first, min(size, last - first)) for first in range(done, last, size))
        shared = self._nest, job.noise, paths, self._centre
        for tally in job.map(_tally_block, shared, blocks, (last - done) * REPLICATES * self._cost):
            self._tally = self._tally + tally if self._tally else tally

    def _measure(self, start: bool = False) -> None:
        """Sharpen the yardstick until its error is small beside the distance to it, at about the value's own cost."""
        if self._yardstick is None:
            return
        try:
            if start:
                self._yardstick.start()
            own, budget = self._own(), max(self._job.spent, _LEAST_YARDSTICK_WORK)
            while (truth := self._yardstick.estimate()) and self._yardstick_job.spent < budget:
                aim = max(own.sampling / 2, abs(own.value - truth.value) / 4, 1e-9 * abs(truth.value))
                if (truth.error <= aim and not truth.doubt) or not self._yardstick.refine(aim):
                    break
        except (Fault, InputError) as failure:
            self._yardstick, self._failure = None, str(failure) if isinstance(failure, Fault) else None

    def _at_start(self) -> tuple[np.ndarray, np.ndarray]:
        """Yᵐ and Zᵐ from m = 0, with a lane for all the paths together and then one for each replicate."""
        assert self._tally is not None
        tally, picard, walk = self._tally, self._nest.picard, self._job.model.walk(self._nest.grid)
        means = np.column_stack([tally.mean, tally.sums[:, : tally.replicates] / tally.counts[: tally.replicates]])
        y = np.vstack([0 * means[0], means[:picard][::-1]])
        z = np.zeros((picard + 1, walk.layout.factors, means.shape[1]))
        z[1:] = means[picard:].reshape(z[1:].shape)[::-1]
        _add_own_step(walk, 0, walk.start(means.shape[1]), y, z)
        return y, z

    def _own(self) -> Estimate:
        assert self._tally is not None
        tally, values = self._tally, self._at_start()[0][-1]
        stderr = float(_stderr(values[1:]))
        sampling = student(tally.replicates) * tally.skew_factor * stderr
        return Estimate(float(values[0]), stderr, sampling, None, tally.paths, self._nest.grid.steps, tally.deviation)

    def _truth(self) -> Estimate | None:
        truth = self._yardstick.estimate() if self._yardstick else None
        return truth if truth and not truth.doubt else None

    def estimate(self) -> Estimate | None:
        if self._tally is None:
            return None
        own, truth = self._own(), self._truth()
        if self._failure and not self._options.picard:
            return replace(own, doubt=self._failure)
        if truth is None:
            unknown = "the bias of the nested scheme could not be estimated, so the error covers sampling alone"
            return own if self._options.tolerance(1.0) is None else replace(own, doubt=unknown)
        excess = max(abs(own.value - truth.value) - own.sampling, 0.0)
        return replace(own, bias=excess + truth.error, fixed_bias=max(excess - truth.error, 0.0))

    def refine(self, tolerance: float | None) -> bool:
        if self._options.paths or self._truth() is None or self._own().sampling <= (tolerance or 0.0) / 8:
            return False
        self._paths *= 2
        self._grow(self._paths)
        self._measure()
        return True

    def differentiator(self) -> Differentiator | None:
        """The scheme has no bumps, so these are the yardstick's."""
        way = self._yardstick.differentiator() if self._yardstick and self._truth() else None
        return way and replace(way, how=f"{way.how}, by the multilevel method")

    def iterates(self) -> list[float]:
        return self._at_start()[0][1:, 0].tolist()

    def derivatives(self) -> Derivatives:
        model, layout = self._job.model, self._job.model.layout
        samples = model.at_start.declared_z(self._at_start()[1][-1])
        z, error = samples[:, 0], student(samples.shape[1] - 1) * _stderr(samples[:, 1:])
        other = Derivatives.unknown(layout.factors, layout.dimension)
        if self._yardstick and self._truth():
            with contextlib.suppress(Fault, OutOfTime):
                other = self._yardstick.derivatives()
                error = np.maximum(error, np.abs(z - other.z)) + other.z_error
        # The scheme has no bumps, so where Z does not determine ∇u that comes from the yardstick.
        return from_z(model, z, error) or replace(other, z=z, z_error=error)


def _stderr(replicates: np.ndarray) -> np.ndarray:
    return (replicates - replicates[..., :1]).std(axis=-1, ddof=1) / math.sqrt(replicates.shape[-1])
