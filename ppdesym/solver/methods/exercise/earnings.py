"""What a policy earns on fresh paths, on up to three coupled grids, and the limit of that as the steps shrink."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ppdesym.solver.job.job import Job
from ppdesym.solver.means.extrapolation import extrapolate
from ppdesym.solver.means.samplers import evaluate
from ppdesym.solver.means.tails import heavy_tail
from ppdesym.solver.means.tally import Tally, student
from ppdesym.solver.methods.exercise.rule import Policy
from ppdesym.solver.paths.coupling import coarsened
from ppdesym.solver.paths.draws import REPLICATES, Noise, Stored
from ppdesym.solver.paths.grid import Grid
from ppdesym.solver.paths.model import Model

_CLEAR = 12.0  # standard errors in the last change, beyond which more paths would not help to measure its order
#: What is left of a bias a√h + bh, as multiples of the earlier and of the last change.
_BOTH_ORDERS = np.array([-1 - 2**0.5, 3 + 2 * 2**0.5])


@dataclass(frozen=True)
class _Setup:
    policy: Policy
    grids: tuple[Grid, ...]  # the finest first
    noise: Noise
    centre: float


def _sample(model: Model, setup: _Setup, block: tuple[int, int, int]) -> Tally:
    """On each grid, the value less `centre`. Then on each, Z by the weight ΔW/h on what the first hedge leaves."""
    (first, count, paths), policy, walks = block, setup.policy, [model.walk(grid) for grid in setup.grids]
    draw = (setup.noise.stored if len(walks) > 1 else setup.noise.draw)(walks[0], first, count, policy.linear)
    extras, values, hedges = model.layout.uniforms[model.step_kernel(policy.linear)], [], []
    for number, walk in enumerate(walks):
        if number:
            assert isinstance(draw, Stored)
            draw = coarsened(replace(draw, uniforms=draw.uniforms[:, :extras]), walks[number - 1], policy.linear)
        values.append(evaluate(policy, walk, walk.start(REPLICATES * count), draw) - setup.centre)
        z = policy.rule_for(walk.grid).first_z + draw.first_normals() * (values[-1] / math.sqrt(walk.grid.lengths[0]))
        hedges.append(walk.declared_z(z) if model.layout.correlated else z)
    return Tally.of(np.vstack([*values, *hedges]), paths)


class Limit(NamedTuple):
    value: float
    stderr: float
    sampling: float  # the half-width of a 95% interval
    bias: float
    weight: float  # of the finest grid's value in it
    is_clear: bool  # the bias is more than noise


class Earnings:
    def __init__(self, job: Job, policy: Policy, grids: tuple[Grid, ...], noise: Noise, rough: bool) -> None:
        self._job, self._rough, self.policy, self.grids = job, rough, policy, grids
        self._setup = _Setup(policy, grids, noise, policy.rule_for(grids[0]).first_y)
        self.path_cost = policy.effort * sum(job.path_cost(grid, policy.linear) for grid in grids)
        self._tallies: list[Tally] = []

    @property
    def tally(self) -> Tally:
        return self._tallies[0]

    @property
    def paths(self) -> int:
        return sum(tally.paths for tally in self._tallies)

    @property
    def work(self) -> float:
        return self.paths * self.path_cost

    def grow(self, paths: int, finish: bool = False) -> None:
        """To so many in all. Only the last call may ask for other than a power of 2."""
        job, setup, done, points = self._job, self._setup, self.paths // REPLICATES, -(-paths // REPLICATES)
        size = setup.noise.block_points(job.model.walk(self.grids[0]), self.policy.linear, len(self.grids) > 1)
        blocks = [(k, min(size, points - k), paths - k * REPLICATES) for k in range(done, points, size)]
        for tally in job.map(_sample, setup, blocks, (paths - self.paths) * self.path_cost, finish):
            self._tallies = [sum(self._tallies, tally)]

    @property
    def values(self) -> np.ndarray:
        """On each grid."""
        return self._setup.centre + self.tally.mean[: len(self.grids)]

    def limit(self, lean: bool) -> Limit:
        """With `lean`, the value moves as first order would have it, even while no order is measured."""
        tally, weights, bias, shift, noise, is_clear = self.tally, np.ones(1), 0.0, 0.0, 0.0, False
        if len(self.grids) > 1:
            steps = np.array([[0.0, 1.0, -1.0], [1.0, -1.0, 0.0]])
            changes, noises = steps @ tally.mean[:3], tally.stderr_of(lambda means: steps @ means[:3])
            found = extrapolate(changes[:, None], noises[:, None], self._rough)
            # Noise can pass for another order than that of smooth pasting, which is 1. The difference counts as bias.
            weight = 2.0 if lean and not self._rough and found.weight[0] > 1 else found.weight[0]
            weights, shift = np.array([weight, 1 - weight]), lean * found.likely[0]
            bias, noise = found.bias[0] + abs((found.weight[0] - weight) * changes[1]), found.bias_noise[0]
            if lean and self._rough and weight > 1:
                # Orders ½ and 1 are mixed, and can pass for either. The limit that allows for both must be in reach.
                rest = _BOTH_ORDERS - [0.0, weight - 1]
                bias = max(bias, abs(rest @ changes))
                noise = max(noise, tally.stderr_of(lambda means: rest[None] @ steps @ means[:3])[0])
            is_clear = abs(changes[1]) > _CLEAR * noises[1] and bias > 3 * noise
        stderr, tail = tally.stderr_of(lambda means: weights[None] @ means[: len(weights)])[0], heavy_tail(tally)
        sampling = student(tally.replicates) * tally.skew_factor * math.hypot(stderr, noise) + (
            tail.size if tail else 0
        )
        return Limit(weights @ self.values[: len(weights)] + shift, stderr, sampling, bias, weights[0], is_clear)

    def z(self, number: int) -> tuple[np.ndarray, np.ndarray]:
        """The declared Z on one of the grids, and the half-width of its 95% interval."""
        tally, count = self.tally, len(self.grids)
        mean, stderr = (np.split(each[count:], count)[number] for each in (tally.mean, tally.stderr))
        return mean, student(tally.replicates) * tally.skew_factor * stderr
