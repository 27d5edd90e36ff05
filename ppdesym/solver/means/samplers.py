"""Samples of a path functional and of its derivatives, on coupled grids."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ppdesym.solver.job.job import Job
from ppdesym.solver.means.hedge import Hedge
from ppdesym.solver.paths.coupling import coarsened
from ppdesym.solver.paths.draws import REPLICATES, Draw, Noise
from ppdesym.solver.paths.faults import require_finite
from ppdesym.solver.paths.grid import Grid
from ppdesym.solver.paths.model import Model
from ppdesym.solver.paths.walk import Walk

_TWIN_COST = 0.7  # of an antithetic path, as a share of one whose noise has to be drawn


class Functional(Protocol):
    """Something whose mean over paths is u. Picklable."""

    @property
    def linear(self) -> bool:
        """Whether it takes the linear steps, which have noise channels of their own."""

    @property
    def effort(self) -> float:
        """Its cost, as a multiple of the cost of stepping."""

    def __call__(self, walk: Walk, state: np.ndarray, draw: Draw) -> np.ndarray:
        """Take the state to the horizon in place, and give each lane's sample."""


@dataclass(frozen=True)
class Integrand:
    """A functional, the grid and noise to sample it on, and what is known of it."""

    functional: Functional
    base: Grid
    noise: Noise
    exact: bool  # the base grid has no bias
    smooth: bool  # the functional is continuous in the start
    fitted: bool = False  # it follows a fitted solution, which brings small jumps, and step errors of mixed orders


@dataclass(frozen=True)
class KnownMean:
    """A sum of the paths at the horizon that grows as fast as g does, and whose mean the compiler knows."""

    slopes: np.ndarray  # for each row of the paths
    mean: float
    names: str


def evaluate(functional: Functional, walk: Walk, state: np.ndarray, draw: Draw) -> np.ndarray:
    values = functional(walk, state, draw)
    require_finite(walk, state, values, draw, functional.linear)
    return values


@dataclass(frozen=True)
class Coupled:
    """What samplers share: one draw, run on a level's grid and on the next coarser one."""

    functional: Functional
    base: Grid
    noise: Noise

    def _path_cost(self, job: Job, level: int) -> float:
        cost = job.path_cost(self.base, self.functional.linear) * 2**level
        return cost * self.functional.effort * (1.5 + _TWIN_COST * self.noise.antithetic if level else 1.0)

    def _block_points(self, model: Model, level: int, stored: bool, wide: bool = False) -> int:
        linear, walk = self.functional.linear, model.walk(self.base.refined(level))
        return self.noise.block_points(walk, linear, stored, wide or (linear and not model.compiled))

    def _sample(
        self,
        model: Model,
        level: int,
        block: tuple[int, int],
        stored: bool,
        on: Callable[[Walk, Draw, int], np.ndarray],
    ) -> np.ndarray:
        walk, noise, lanes = model.walk(self.base.refined(level)), self.noise.branch(level), REPLICATES * block[1]
        draw: Draw
        if level:
            draw = noise.stored(walk, *block, self.functional.linear)
            fine = on(walk, draw, lanes)
            if noise.antithetic:
                # This cancels the areas between two noises, which a coarse step cannot see (Giles and Szpruch, 2014).
                fine = (fine + on(walk, draw.swapped(), lanes)) / 2
            coarse = on(model.walk(self.base.refined(level - 1)), coarsened(draw, walk, self.functional.linear), lanes)
            samples = np.vstack([fine - coarse, fine])
        else:
            draw = (noise.stored if stored else noise.draw)(walk, *block, self.functional.linear)
            samples = on(walk, draw, lanes)
        return samples if draw.weights is None else np.multiply(samples, draw.weights, out=samples)


@dataclass(frozen=True)
class ValueSampler(Coupled):
    """The functional less `centre`, then the declared Z by the paper's weight ΔW/h on that difference.

    Last comes the `check`, if there is one.
    """

    centre: float
    check: KnownMean | None = None
    hedge: Hedge | None = None

    def cost(self, job: Job, level: int) -> float:
        return self._path_cost(job, level) * (self.hedge.effort(self.base.refined(level)) if self.hedge else 1.0)

    def block_points(self, model: Model, level: int) -> int:
        return self._block_points(model, level, stored=level > 0, wide=self.hedge is not None)  # it trades in NumPy

    def sample(self, model: Model, level: int, first: int, count: int) -> np.ndarray:
        return self._sample(model, level, (first, count), False, self._on)

    def _on(self, walk: Walk, draw: Draw, lanes: int) -> np.ndarray:
        samples, state = np.empty((1 + walk.layout.factors + bool(self.check), lanes)), walk.start(lanes)
        recorded = self.hedge.record(walk, state, draw) if self.hedge else None
        values = self.functional(walk, state, recorded or draw)
        require_finite(walk, state, values, draw, self.functional.linear)
        np.subtract(values, self.centre, out=samples[0])
        if self.hedge and recorded:
            gains = self.hedge.gains(walk.grid, recorded)
            samples[0] -= gains[1:].sum(axis=0)
        z = samples[1 : 1 + walk.layout.factors]
        np.multiply(draw.first_normals(), samples[0] / math.sqrt(walk.grid.lengths[0]), out=z)
        if recorded:
            samples[0] -= gains[0]  # only now, since it would hide Z from the weight
        if walk.layout.correlated:
            z[:] = walk.declared_z(z)
        if self.check:
            np.subtract(np.dot(self.check.slopes, state[: len(self.check.slopes)]), self.check.mean, out=samples[-1])
        return samples
