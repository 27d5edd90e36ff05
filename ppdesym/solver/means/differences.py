"""A stencil's quantities as means along paths: every model runs on the same noise, with the same functional."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ppdesym.solver.job.control import Differentiator
from ppdesym.solver.job.job import Job
from ppdesym.solver.means.mlmc import MultilevelMonteCarlo, affordable
from ppdesym.solver.means.pathwise import pathwise
from ppdesym.solver.means.samplers import Coupled, Integrand, evaluate
from ppdesym.solver.paths.draws import REPLICATES, Draw
from ppdesym.solver.paths.model import Model
from ppdesym.solver.paths.stencil import Stencil
from ppdesym.solver.paths.walk import Walk

# As a share of a parameter. A wide bump carries more paths across a jump, so has less noise, but may prove too wide.
_NARROW, _WIDE = 0.05, 0.1
# The first sample is the larger number of paths, halved until it fits the work. The smaller still gives an interval.
_FIRST_PATHS, _FEWEST_PATHS, _FIRST_WORK = 8192, 256, 1e7
_TRIAL_POINTS = 4  # for each replicate; more would find a steeper path, and so only raise a bound that is ample already
_ENOUGH_CAUGHT = 100  # paths due to meet a kink; then their spread shows it, and the bound would only cost work
_TRIAL = 2**16  # a branch of the noise that no level takes
_TASK_WORK = 2e8  # of one block; a longer one would hold up the deadline, a shorter one leave a kernel few lanes


@dataclass(frozen=True)
class StencilSampler(Coupled):
    stencil: Stencil

    def cost(self, job: Job, level: int) -> float:
        return self._path_cost(job, level) * len(self.stencil.models)

    def block_points(self, model: Model, level: int) -> int:
        work = len(self.stencil.models) * ((self.base.steps << level) * (model.layout.factors + 1) + 50)
        affordable = 2 ** max(int(_TASK_WORK / work / REPLICATES), 1).bit_length() // 2
        return min(self._block_points(self.stencil.models[0], level, stored=True), affordable)

    def sample(self, model: Model, level: int, first: int, count: int) -> np.ndarray:
        return self._sample(self.stencil.using(model.kernels)[0], level, (first, count), True, self._on)

    def _on(self, walk: Walk, draw: Draw, lanes: int) -> np.ndarray:
        return self.stencil.combine(self.values(walk, draw, lanes))

    def values(self, walk: Walk, draw: Draw, lanes: int) -> np.ndarray:
        """(models, lanes), given the first model's walk."""
        walks = self.stencil.walks(walk.model.kernels, walk.grid)
        return np.array([evaluate(self.functional, each, each.start(lanes), draw) for each in walks])


def _kinks(model: Model, sampler: StencilSampler, points: int) -> tuple[np.ndarray, np.ndarray]:
    """What a kink within the stencil could make of one path's sample, which is as much as if its terms did not cancel;
    and about what share of the paths a kink would catch."""
    walk = sampler.stencil.using(model.kernels)[0].walk(sampler.base)
    draw = sampler.noise.branch(_TRIAL).stored(walk, 0, points, sampler.functional.linear)
    values = sampler.values(walk, draw, REPLICATES * points) * (1.0 if draw.weights is None else draw.weights)
    sizes = abs(sampler.stencil.weights) @ np.abs(values - values[0])
    return sizes.max(axis=1) / 2, sizes.mean(axis=1) / np.maximum(sampler.stencil.gain * values[0].std(), 1e-300)


class SampledDifferences:
    def __init__(self, job: Job, integrand: Integrand, jump: float, stencil: Stencil) -> None:
        """`jump` bounds those of the functional."""
        sampler = StencilSampler(
            integrand.functional, stencil.base(job.model, integrand.base), integrand.noise, stencil
        )
        self._job, self._wanted = job, job.options.paths or 0
        self._jumps, self._caught = jump * stencil.gain / 2, np.zeros(1)
        if not jump:
            work = REPLICATES * _TRIAL_POINTS * sampler.cost(job, 0)
            ((self._jumps, self._caught),) = job.map(_kinks, sampler, [_TRIAL_POINTS], work)
        self._mlmc = MultilevelMonteCarlo(job, sampler, integrand.exact, fixed=False, mixed_orders=integrand.fitted)
        paths = affordable(_FIRST_PATHS, _FEWEST_PATHS, sampler.cost(job, 0), _FIRST_WORK)
        for count in [paths] + [max(paths // 4, _FEWEST_PATHS)] * (0 if integrand.exact else 2):
            self._mlmc.add_level(count)
        for number, level in enumerate(self._mlmc.levels):  # A finer level's share keeps its cost below the base's.
            if (share := 2 ** self._wanted.bit_length() >> (number + 2) if number else self._wanted) > level.paths:
                level.grow(share)

    @property
    def work(self) -> float:
        return self._mlmc.work

    def read(self) -> tuple[np.ndarray, np.ndarray]:
        reading = self._mlmc.read()
        # The rule of three, for a jump or a kink that few paths or none have crossed.
        paths = max(level.paths for level in self._mlmc.levels)
        unseen = 3 * self._jumps / paths * (self._caught * paths < _ENOUGH_CAUGHT)
        return reading.value, np.maximum(reading.sampling, unseen) + reading.bias

    def refine(self, quantity: int, aim: float) -> bool:
        if self._wanted:
            return False
        self._job.expect(self.work * min(self.read()[1][quantity] / aim, 1e3))
        return self._mlmc.refine(quantity, aim)


def on_common_noise(job: Job, integrand: Integrand, spread: float) -> Differentiator:
    """`spread` is the range of the functional's samples."""
    bump, jump = (_NARROW, 0.0) if integrand.smooth else (_WIDE, spread)
    differences = partial(SampledDifferences, job, integrand, jump)
    return Differentiator(
        "differences on common noise", bump, differences, partial(pathwise, job, integrand), noisy=True
    )
