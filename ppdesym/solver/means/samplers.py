"""Samples of a path functional and of its derivatives, on coupled grids."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ppdesym.solver.job.job import Job
from ppdesym.solver.paths.draws import REPLICATES, Draw, Noise
from ppdesym.solver.paths.faults import require_finite
from ppdesym.solver.paths.grid import Grid
from ppdesym.solver.paths.model import Model
from ppdesym.solver.paths.walk import Walk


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
        return cost * self.functional.effort * (1.5 if level else 1.0)

    def _block_points(self, model: Model, level: int, stored: bool) -> int:
        linear = self.functional.linear
        return self.noise.block_points(
            model.walk(self.base.refined(level)), linear, stored, linear and not model.compiled
        )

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
            fine, coarse = on(walk, draw, lanes), on(model.walk(self.base.refined(level - 1)), draw.coarsened(), lanes)
            samples = np.vstack([fine - coarse, fine])
        else:
            draw = (noise.stored if stored else noise.draw)(walk, *block, self.functional.linear)
            samples = on(walk, draw, lanes)
        return samples if draw.weights is None else np.multiply(samples, draw.weights, out=samples)


@dataclass(frozen=True)
class ValueSampler(Coupled):
    """The functional less `centre`, then the declared Z by the paper's weight ΔW/h on that difference."""

    centre: float

    def cost(self, job: Job, level: int) -> float:
        return self._path_cost(job, level)

    def block_points(self, model: Model, level: int) -> int:
        return self._block_points(model, level, stored=level > 0)

    def sample(self, model: Model, level: int, first: int, count: int) -> np.ndarray:
        return self._sample(model, level, (first, count), False, self._on)

    def _on(self, walk: Walk, draw: Draw, lanes: int) -> np.ndarray:
        samples = np.empty((1 + walk.layout.factors, lanes))
        np.subtract(evaluate(self.functional, walk, walk.start(lanes), draw), self.centre, out=samples[0])
        np.multiply(draw.first_normals(), samples[0] / math.sqrt(walk.grid.lengths[0]), out=samples[1:])
        if walk.layout.correlated:
            samples[1:] = walk.declared_z(samples[1:])
        return samples
