"""Measures what a Newton step from a fit misses, without trusting the basis or the features.

The step drops the driver's Taylor remainder between the fit and the solution. From states along fresh paths, the stems,
branches to the horizon give Y − Ŷ and Z − Ẑ with no basis at all, and from those the remainder follows.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ppdesym.solver.draws import fill_randomly
from ppdesym.solver.grid import Grid
from ppdesym.solver.job import Job
from ppdesym.solver.methods.regression.fit import Fit, dot, finite
from ppdesym.solver.methods.regression.newton import Journey
from ppdesym.solver.model import Model
from ppdesym.solver.noise import RandomStream
from ppdesym.solver.walk import Walk

_STRATA = 10
_MOST_NUMBERS, _MOST_LANES = 2**19, 2**12
_CONFIDENCE = 2.0
_FIRST_STEMS, _FEWEST_STEMS, _FIRST_PAIRS, _FEWEST_PAIRS = 32, 8, 32, 8
_FIRST_WORK, _MOST_WORK = 8e6, 2e9
_GROUPS = 4


@dataclass(frozen=True)
class _Survey:
    fit: Fit
    grid: Grid
    paper: bool
    key: tuple[int, ...]
    stems: int = _FIRST_STEMS  # at each of the times looked at
    pairs: int = _FIRST_PAIRS  # of branches from each stem


class Audit:
    """`remainder` is what to add to the Newton step's mean, and `noise` the half-width of its 95% interval."""

    def __init__(
        self, job: Job, fit: Fit, grid: Grid, paper: bool, key: tuple[int, ...], effort: float, finish: bool
    ) -> None:
        self._job, self._cost = job, job.path_cost(grid) * effort
        # The middle step of each stretch of time stands for it. The last step, often the worst, stands for itself.
        cuts = np.searchsorted(grid.times, np.linspace(grid.times[0], grid.times[-2], _STRATA))
        edges = np.unique(np.append(cuts, grid.steps) if grid.steps > _STRATA else np.arange(grid.steps + 1))
        self._indices, self._spans = (edges[:-1] + edges[1:] - 1) // 2, np.diff(grid.times[edges])
        survey = _Survey(fit, grid, paper, key)
        while survey.stems > _FEWEST_STEMS and self._work(survey) > _FIRST_WORK:
            survey = replace(survey, stems=survey.stems // 2, pairs=max(survey.pairs // 2, _FEWEST_PAIRS))
        self._measure(survey, finish)

    def grow(self) -> bool:
        """Measure again, with twice the stems and twice the branches. False if that would cost too much."""
        survey = replace(self._survey, stems=2 * self._survey.stems, pairs=2 * self._survey.pairs)
        if self._work(survey) > _MOST_WORK or not math.isfinite(self.noise):
            return False
        self._measure(survey, finish=False)
        return True

    def _work(self, survey: _Survey) -> float:
        return len(self._indices) * survey.stems * survey.pairs * self._cost

    def _measure(self, survey: _Survey, finish: bool) -> None:
        job, stems = self._job, survey.stems
        lanes = min(_MOST_NUMBERS // (job.model.walk(survey.grid).rows + 4 * job.model.layout.factors), _MOST_LANES)
        size = min(stems, max(2 ** lanes.bit_length() // (4 * survey.pairs), 1))
        tasks = [(int(index), first, size) for index in self._indices for first in range(0, stems, size)]
        sums = np.array(list(job.map(_probe, survey, tasks, self._work(survey), finish)))
        means, squares = sums.reshape(len(self._indices), -1, 2).sum(axis=1).T / stems
        variance = self._spans**2 @ np.maximum(squares - means**2, 0.0) / (stems - 1)
        remainder, noise = float(self._spans @ means), _CONFIDENCE * math.sqrt(variance)
        self.remainder, self.noise = (remainder, noise) if math.isfinite(remainder + noise) else (0.0, math.inf)
        self._survey = survey


def _noise(walk: Walk, stream: RandomStream) -> list[np.ndarray]:
    channels = walk.layout.factors, walk.layout.uniforms[walk.model.step_kernel()]
    arrays = [np.empty((count, stream.lanes)) for count in channels]
    fill_randomly(stream, *arrays)
    return arrays


def _stems(walk: Walk, fit: Fit, index: int, count: int, stream: RandomStream) -> tuple[np.ndarray, np.ndarray]:
    """States at a grid point, and their weights. Of the stream's lanes, it favours those where the driver bends."""
    paths = Journey(fit, walk, 0, walk.start(stream.lanes))
    while paths.index < index:
        paths.step(*_noise(walk, stream))
    at, direction = paths.tangent, _noise(walk, stream)[0] / math.sqrt(max(walk.layout.factors, 1))
    lengths = np.sqrt(dot(at.z, at.z))
    dy, dz = 0.1 * at.y.std(), direction * (0.2 * lengths + 0.1 * lengths.mean())
    bend = sum(walk.driver(index, paths.state, at.y + sign * dy, at.z + sign * dz) - at.value for sign in (1, -1))
    bend = np.abs(finite(bend * paths.weight))
    chances = bend + bend.mean() / 3 + 1e-6 * np.abs(finite(at.value)).mean() + 1e-300
    chances /= chances.sum()
    chosen = np.searchsorted(np.cumsum(chances), (np.arange(count) + 0.382) / count)
    return paths.state[:, chosen], (paths.weight / (chances * stream.lanes))[chosen]


def _probe(model: Model, survey: _Survey, task: tuple[int, int, int]) -> np.ndarray:
    """The sum of the weighted remainders at some stems of one time, and the sum of their squares."""
    (index, first, stems), pairs = task, survey.pairs
    walk = (model if model.paper == survey.paper else replace(model, paper=survey.paper)).walk(survey.grid)
    keys = [(*survey.key, survey.stems, index, first, purpose) for purpose in range(2)]
    state, weights = _stems(walk, survey.fit, index, stems, RandomStream(keys[0], stems * pairs // 4, model.compiled))
    at = survey.fit.tangent(walk, index, state)
    # Lanes are [sign, pair, stem]. A pair starts in opposite directions and then shares its noise, which quietens Z.
    branches = Journey(survey.fit, walk, index, np.tile(state, 2 * pairs))
    stream = RandomStream(keys[1], pairs * stems, model.compiled)
    opening, uniforms = _noise(walk, stream)
    branches.step(np.hstack([opening, -opening]), np.tile(uniforms, 2))
    while branches.index < walk.grid.steps:
        branches.step(*(np.tile(array, 2) for array in _noise(walk, stream)))
    up, down = (branches.finish() - branches.hedge).reshape(2, pairs, stems) - at.y
    z_misses = opening.reshape(-1, pairs, stems) * ((up - down) / (2 * math.sqrt(walk.grid.lengths[index])))
    misses = np.vstack([[(up + down) / 2], z_misses]).reshape(-1, _GROUPS, pairs // _GROUPS, stems).mean(axis=2)
    # The remainder is half the change in f's slopes times the miss. With each factor from branches of its own, their
    # noise does not pass for a miss.
    samples = np.zeros(stems)
    for miss in misses.swapaxes(0, 1):
        others = (misses.sum(axis=1) - miss) / (_GROUPS - 1)
        _, rate, tilt = walk.slopes(index, state, at.y + others[0], at.z + others[1:])
        samples += dot(finite(np.vstack([rate - at.rate, tilt - at.tilt])), miss) * weights / (2 * _GROUPS)
    return np.array([samples.sum(), samples @ samples])
