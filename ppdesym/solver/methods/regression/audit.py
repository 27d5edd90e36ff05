"""Measures what a Newton step from a fit misses, without trusting the basis or the features.

The step drops the driver's Taylor remainder between the fit and the solution. At states along fresh paths, branches to
the horizon give Y − Ŷ and Z − Ẑ with no basis at all, and from those the remainder follows.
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

_STRATA = 12
_MOST_NUMBERS, _MOST_LANES = 2**20, 2**13
_CONFIDENCE = 2.0
_FIRST_STEMS, _FEWEST_STEMS, _FIRST_PAIRS = 128, 16, 8
_FIRST_WORK, _MOST_WORK = 2e7, 2e9


@dataclass(frozen=True)
class _Survey:
    fit: Fit
    grid: Grid
    paper: bool
    key: tuple[int, ...]
    pairs: int  # of branches from each stem


class Audit:
    """`remainder` is what to add to the Newton step's mean, and `noise` the half-width of its 95% interval."""

    def __init__(
        self, job: Job, fit: Fit, grid: Grid, paper: bool, key: tuple[int, ...], effort: float, finish: bool
    ) -> None:
        self._job, self._survey, self._cost = (
            job,
            _Survey(fit, grid, paper, key, _FIRST_PAIRS),
            job.path_cost(grid) * effort,
        )
        # The middle step of each stretch of time stands for it. The last step, often the worst, stands for itself.
        cuts = np.searchsorted(grid.times, np.linspace(grid.times[0], grid.times[-2], _STRATA))
        edges = np.unique(np.append(cuts, grid.steps) if grid.steps > _STRATA else np.arange(grid.steps + 1))
        self._indices, self._spans = (edges[:-1] + edges[1:] - 1) // 2, np.diff(grid.times[edges])
        self._stems = _FIRST_STEMS
        while self._stems > _FEWEST_STEMS and self._work(self._stems, _FIRST_PAIRS) > _FIRST_WORK:
            self._stems //= 2
        self.remainder, self.noise = self._measure(self._survey, self._stems, finish)

    @property
    def bound(self) -> float:
        """On the error that is left after adding the remainder. That is itself approximate, so all of it counts."""
        return abs(self.remainder) + self.noise

    def grow(self) -> bool:
        """Measure again, with twice the stems and twice the branches. False if that would cost too much."""
        survey, stems = replace(self._survey, pairs=2 * self._survey.pairs), 2 * self._stems
        if self._work(stems, survey.pairs) > _MOST_WORK or not math.isfinite(self.noise):
            return False
        self.remainder, self.noise = self._measure(survey, stems, finish=False)
        self._survey, self._stems = survey, stems
        return True

    def _work(self, stems: int, pairs: int) -> float:
        return len(self._indices) * stems * pairs * self._cost

    def _measure(self, survey: _Survey, stems: int, finish: bool) -> tuple[float, float]:
        job = self._job
        lanes = min(_MOST_NUMBERS // (job.model.walk(survey.grid).rows + 4 * job.model.layout.factors), _MOST_LANES)
        size = min(stems, max(2 ** lanes.bit_length() // (4 * survey.pairs), 1))
        tasks = [(int(index), first, size) for index in self._indices for first in range(0, stems, size)]
        sums = np.array(list(job.map(_probe, survey, tasks, self._work(stems, survey.pairs), finish)))
        means, squares = sums.reshape(len(self._indices), -1, 2).sum(axis=1).T / stems
        variance = self._spans**2 @ np.maximum(squares - means**2, 0.0) / (stems - 1)
        remainder, noise = float(self._spans @ means), _CONFIDENCE * math.sqrt(variance)
        return (remainder, noise) if math.isfinite(remainder + noise) else (0.0, math.inf)


def _probe(model: Model, survey: _Survey, task: tuple[int, int, int]) -> np.ndarray:
    """The sum of the weighted remainders at some states of one time, and the sum of their squares."""
    (index, first, stems), pairs = task, survey.pairs
    walk = (model if model.paper == survey.paper else replace(model, paper=survey.paper)).walk(survey.grid)
    channels = walk.layout.factors, walk.layout.uniforms[walk.model.step_kernel()]

    def noise(stream: RandomStream) -> list[np.ndarray]:
        arrays = [np.empty((count, stream.lanes)) for count in channels]
        fill_randomly(stream, *arrays)
        return arrays

    stem = Journey(survey.fit, walk, 0, walk.start(stems))
    stream = RandomStream((*survey.key, pairs, index, first, 0), stems, model.compiled)
    while stem.index < index:
        stem.step(*noise(stream))
    # Lanes are [sign, pair, stem]. A pair starts in opposite directions and then shares its noise, which quietens Z.
    branches = Journey(survey.fit, walk, index, np.tile(stem.state, 2 * pairs))
    stream = RandomStream((*survey.key, pairs, index, first, 1), pairs * stems, model.compiled)
    opening, uniforms = noise(stream)
    branches.step(np.hstack([opening, -opening]), np.tile(uniforms, 2))
    while branches.index < walk.grid.steps:
        branches.step(*(np.tile(array, 2) for array in noise(stream)))
    at = stem.tangent
    up, down = (branches.finish() - branches.hedge).reshape(2, pairs, stems) - at.y
    y_misses = (up + down) / 2
    z_misses = opening.reshape(-1, pairs, stems) * ((up - down) / (2 * math.sqrt(walk.grid.lengths[index])))

    def remainder(part: slice) -> np.ndarray:
        dy, dz = y_misses[part].mean(axis=0), z_misses[:, part].mean(axis=1)
        moved = walk.driver(index, stem.state, at.y + dy, at.z + dz)
        return finite(moved - at.value - at.rate * dy - dot(at.tilt, dz))

    # The branches' own noise adds a remainder too. It is twice as large for half of them, which tells its size.
    halves = (remainder(slice(pairs // 2)) + remainder(slice(pairs // 2, None))) / 2
    samples = stem.weight * (2 * remainder(slice(None)) - halves) + 0 * y_misses.sum(axis=0)
    return np.array([samples.sum(), samples @ samples])
