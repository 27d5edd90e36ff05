"""Measures what a Newton step from a fit misses, without trusting the basis or the features.

The step drops the driver's Taylor remainder between the fit and the solution. It is found by nested simulation: from
states along outer paths, branches to the horizon give Y − Ŷ and Z − Ẑ with no basis at all.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ppdesym.solver.job.job import Job
from ppdesym.solver.methods.driver_jumps import jump_between
from ppdesym.solver.methods.regression.fit import Fit, bounded, dot, finite
from ppdesym.solver.methods.regression.newton import WeightedPaths
from ppdesym.solver.paths.draws import fill_randomly
from ppdesym.solver.paths.grid import Grid
from ppdesym.solver.paths.model import Model
from ppdesym.solver.paths.noise import RandomStream
from ppdesym.solver.paths.walk import Walk

# Times audited: evenly spread, and near the horizon. More see more detail, and each has its own branches.
_STRATA, _LAST_STEPS = 9, 4
# For one task: enough to hide the cost of calls, and few enough to stay in cache.
_MOST_NUMBERS, _MOST_LANES = 2**19, 2**12
_STREAM_LANES = 2**11  # wider rows hide more of the cost of NumPy's calls, and take longer to seed
CONFIDENCE = 2.5  # not 2, since a few states near a kink often make up most of the sum
# Of a stratum, whose cost grows with the square; the least still gives each group two pairs.
_FIRST_SIZE, _LEAST_SIZE = 32, 8
# The first audit, which often suffices, stays cheap; past the second, a better fit is the only remedy.
_FIRST_WORK, _MOST_WORK = 1.2e7, 4e9
# Of branches; each is set against the mean of the others, so more give a quieter slope for more driver calls.
_GROUPS = 4
_SHORTER_OPENING = 32  # divides the branches' first step: Z's bias falls, and its noise grows, with the root of this
_CANDIDATES = 8  # paths for each outer state; more find more of the places where the driver bends, and each is stepped


def auditing_grid(model: Model, fit: Fit) -> Grid:
    """Its points lie between the fit's, to see the error of interpolating, and crowd towards the horizon, where a
    kink or a jump in g is sharper than any basis."""
    between = fit.times[:-1] + 0.4 * np.diff(fit.times)
    last = model.horizon - between[-1]
    crowd = model.horizon - last / 3.0 ** np.arange(1, _LAST_STEPS)
    return Grid(np.unique(np.concatenate([model.grid(1).times, between, crowd])))


@dataclass(frozen=True)
class AuditSetup:
    fit: Fit
    grid: Grid
    paper: bool
    key: tuple[int, ...]


class Audit:
    """Time is cut into strata. One of size n has n outer states, each with n pairs of branches."""

    def __init__(self, job: Job, setup: AuditSetup, effort: float, like: "Audit | None", finish: bool) -> None:
        """An audit `like` an earlier one starts as close as that had become."""
        self._job, self._setup, grid = job, setup, setup.grid
        alone = np.arange(0 if grid.steps <= _STRATA + _LAST_STEPS else grid.steps - _LAST_STEPS, grid.steps + 1)
        edges = np.union1d(
            np.searchsorted(grid.times, np.linspace(grid.times[0], grid.times[alone[0]], _STRATA)), alone
        )
        self._indices, self._spans = (edges[:-1] + edges[1:] - 1) // 2, np.diff(grid.times[edges])
        step_cost = job.path_cost(grid) * effort / grid.steps
        self._pair_costs = step_cost * (2 * (grid.steps - self._indices) + self._indices / 4 + 2)
        size = _FIRST_SIZE
        while size > _LEAST_SIZE and size**2 * self._pair_costs.sum() > _FIRST_WORK:
            size //= 2
        self._sizes = np.full(len(self._indices), size)
        if like:
            nearest = np.abs(grid.times[self._indices, None] - like._setup.grid.times[like._indices]).argmin(axis=1)
            self._sizes = np.maximum(like._sizes[nearest] // 2, size)
        self._means, self._variances = np.zeros((len(self._indices), 3)), np.zeros(len(self._indices))
        self._measure(np.arange(len(self._indices)), self._sizes, finish)

    @property
    def remainder(self) -> float:
        """What to add to the Newton step's mean."""
        return float(finite(self._spans @ self._means)[0])

    @property
    def noise(self) -> float:
        """The half-width of the remainder's 95% interval."""
        variance = float(self._spans**2 @ self._variances)
        return CONFIDENCE * math.sqrt(variance) if math.isfinite(variance) else math.inf

    @property
    def weight_variance(self) -> float:
        """How far another Newton step would change the paths' weights, as a variance. The audit is itself a
        linearisation, and can be taken at its word only while this is well below 1."""
        return max(float(finite(self._spans @ self._means)[1]), 0.0)

    @property
    def jump(self) -> float:
        """A bound on what the driver's jumps add, where the branches cannot tell the fit's side from the solution's."""
        return float(self._spans @ self._means[:, 2])

    @property
    def work(self) -> float:
        return float(self._sizes**2 @ self._pair_costs)

    def grow(self, most_work: float) -> bool:
        """Measure again, at twice the size, the strata where that pays best. False if it would cost too much."""
        shares = self._spans**2 * self._variances + self._spans * self._means[:, 2] * self.jump / CONFIDENCE**2
        gains = shares / (self._sizes**2 * self._pair_costs)
        if self.work > min(most_work, _MOST_WORK) or not 0 < gains.max() < math.inf:
            return False
        strata = np.flatnonzero(gains > gains.max() / 16)
        self._measure(strata, 2 * self._sizes[strata], finish=False)
        return True

    def _measure(self, strata: np.ndarray, sizes: np.ndarray, finish: bool) -> None:
        job = self._job
        lanes = min(
            _MOST_NUMBERS // (job.model.walk(self._setup.grid).rows + 4 * job.model.layout.factors), _MOST_LANES
        )
        tasks, owners = [], []
        for owner, (index, size) in enumerate(zip(self._indices[strata].tolist(), sizes.tolist(), strict=True)):
            outer = min(size, max(2 ** lanes.bit_length() // (2 * size), 1))
            tasks += [(index, size, first, outer) for first in range(0, size, outer)]
            owners += [owner] * (size // outer)
        sums = np.zeros((len(strata), 4))
        work = float(sizes**2 @ self._pair_costs[strata])
        np.add.at(sums, owners, list(job.map(_probe, self._setup, tasks, work, finish)))
        means = sums / sizes[:, None]
        self._means[strata], self._sizes[strata] = means[:, :3], sizes
        # Growth stops when the spread looks small, which it may by luck. The earlier spread is a second opinion.
        self._variances[strata] = np.maximum(
            (means[:, 3] - means[:, 0] ** 2) / (sizes - 1), self._variances[strata] / 16
        )


class _Noise:
    """Each step's normals and uniforms. Few lanes of many factors share a row of the stream, which works by rows."""

    def __init__(self, walk: Walk, key: tuple[int, ...], lanes: int) -> None:
        self.lanes, self._channels = lanes, (walk.layout.factors, walk.layout.uniforms[walk.model.step_kernel()])
        self._fold = max(min(_STREAM_LANES // lanes, walk.layout.factors), 1)
        self._stream = RandomStream(key, lanes * self._fold, walk.model.compiled)

    def draw(self) -> list[np.ndarray]:
        arrays = [np.empty((-(-count // self._fold), self._stream.lanes)) for count in self._channels]
        fill_randomly(self._stream, *arrays)
        return [array.reshape(-1, self.lanes)[:count] for array, count in zip(arrays, self._channels, strict=True)]


def _outer_states(walk: Walk, fit: Fit, index: int, count: int, stream: _Noise) -> tuple[np.ndarray, np.ndarray]:
    """States at a grid point, and their weights. Of the stream's lanes, it favours those where the driver bends."""
    paths = WeightedPaths(fit, walk, 0, walk.start(stream.lanes), hedged=False)
    while paths.index < index:
        paths.step(*stream.draw())
    at, direction = paths.tangent, stream.draw()[0] / math.sqrt(max(walk.layout.factors, 1))
    lengths = np.sqrt(dot(at.z, at.z))
    dy, dz = 0.1 * at.y.std(), direction * (0.2 * lengths + 0.1 * lengths.mean())
    bend = sum(walk.driver(index, paths.state, at.y + sign * dy, at.z + sign * dz) - at.value for sign in (1, -1))
    bend = np.abs(finite(bend * paths.weight))
    chances = bend + bend.mean() / 3 + 1e-6 * np.abs(finite(at.value)).mean() + 1e-300
    chances /= chances.sum()
    chosen = np.searchsorted(np.cumsum(chances), (np.arange(count) + 0.382) / count)
    return paths.state[:, chosen], (paths.weight / (chances * stream.lanes))[chosen]


def _misses(walk: Walk, branches: WeightedPaths, stream: _Noise) -> np.ndarray:
    """For each pair of branches, a sample of Y − Ŷ and then of Z − Ẑ.

    A pair starts in opposite directions and then shares its noise, which quietens Z.
    """
    fitted, root = branches.tangent.y, math.sqrt(walk.grid.lengths[branches.index])
    opening, uniforms = stream.draw()
    first_step = branches.unweighted_step if walk.model.paper else branches.step
    first_step(np.hstack([opening, -opening]), np.tile(uniforms, 2))
    while branches.index < walk.grid.steps:
        branches.step(*(np.tile(array, 2) for array in stream.draw()))
    up, down = (branches.finish() - branches.hedge - fitted).reshape(2, -1)
    return np.vstack([(up + down) / 2, opening * ((up - down) / (2 * root))])


def _probe(model: Model, setup: AuditSetup, task: tuple[int, int, int, int]) -> np.ndarray:
    """Over outer states of one time, sums of the remainder, the weight variance, the jump, and the first's square."""
    (index, pairs, first, outer), fit = task, setup.fit
    grid = setup.grid
    if model.layout.uniforms["advance"] and model.layout.continuous and not setup.paper:
        # Near a running extreme, Z's mean over a step is √h away from Z, and the fit has that same error.
        grid = Grid(np.insert(grid.times, index + 1, grid.times[index] + grid.lengths[index] / _SHORTER_OPENING))
    walk = (model if model.paper == setup.paper else replace(model, paper=setup.paper)).walk(grid)

    def stream(purpose: int, lanes: int) -> _Noise:
        return _Noise(walk, (*setup.key, index, pairs, first, purpose), lanes)

    state, weights = _outer_states(walk, fit, index, outer, stream(0, outer * max(pairs // 4, _CANDIDATES)))
    misses = _misses(
        walk, WeightedPaths(fit, walk, index, np.tile(state, 2 * pairs), hedged=True), stream(1, pairs * outer)
    )
    groups = misses.reshape(-1, _GROUPS, pairs // _GROUPS, outer).mean(axis=2).swapaxes(0, 1)
    at, h, left = fit.read(walk, index, state)[0], walk.grid.lengths[index], model.horizon - model.start

    def turn(miss: np.ndarray) -> np.ndarray:
        """The change in the driver's slopes."""
        _, rate, tilt = walk.slopes(index, state, at.y + miss[0], at.z + miss[1:])
        return finite(np.vstack([rate - at.rate, bounded(tilt, h) - bounded(at.tilt, h)]))

    # The remainder is half the turn times the miss. With each from branches of its own, noise passes for neither.
    products = [dot(turn((groups.sum(axis=0) - miss) / (_GROUPS - 1)), miss) for miss in groups]
    remainders = weights * np.mean(products, axis=0) / 2
    one, other = (turn(half.mean(axis=0)) for half in np.split(groups, 2))
    weight_variances = (
        (left * one[0] * other[0] + dot(one[1:], other[1:])) * weights / max(np.abs(weights).mean(), 1e-300)
    )
    # The groups' means spread about twice as far as their own mean errs, so the solution most likely lies among them.
    fitted = np.tile(np.vstack([at.y, at.z]), _GROUPS)
    jumps = jump_between(walk, index, np.tile(state, _GROUPS), fitted, fitted + np.hstack(list(groups)))
    jump = np.abs(finite(weights)) @ jumps.reshape(_GROUPS, -1).max(axis=0)
    return np.array([remainders.sum(), weight_variances.sum(), jump, remainders @ remainders])
