"""Z and ∇u for a functional whose mean is u: by the paper's weight or by bumps, whichever is the more accurate."""

import contextlib
import math
from dataclasses import replace

import numpy as np

from ppdesym.solver.control import Derivatives
from ppdesym.solver.draws import REPLICATES, Noise
from ppdesym.solver.faults import Fault
from ppdesym.solver.grid import Grid
from ppdesym.solver.job import Job
from ppdesym.solver.ladder import Ladder, Reading
from ppdesym.solver.model import Model
from ppdesym.solver.samplers import BumpSampler, Functional
from ppdesym.solver.workers import OutOfTime

_AIM = 0.01
_COST_MULTIPLE = 2.0
_LEAST_BUDGET, _AMPLE_BUDGET = 1.6e7, 2e8
_FIRST_PATHS = 512
# In standard deviations of the path up to the next named time.
_NARROW, _WIDE = 1e-3, 0.1


def loadings(model: Model) -> np.ndarray:
    """σᵀ at the start: (factors, dimension)."""
    return model.at_start.exposure(np.eye(model.layout.dimension))


def bump_sizes(model: Model, wide: bool) -> np.ndarray:
    span = model.grid(1).lengths[0] if model.start < model.horizon else model.horizon
    spread = np.linalg.norm(loadings(model), axis=0) * math.sqrt(span)
    level = np.abs(model.values[: model.layout.dimension])
    # A bump must not be lost in rounding, nor carry a positive path across zero.
    scale = np.where(spread > 1e-6 * level, spread, np.where(level > 0, level, 1.0) / 10)
    sizes = (_WIDE if wide else _NARROW) * scale
    return np.where(level > 1e-4 * sizes, np.minimum(sizes, level / 10), sizes) if wide else sizes


def from_z(model: Model, z: np.ndarray, z_error: np.ndarray) -> Derivatives | None:
    """Solve Z = σᵀ∇u; None if Z does not determine ∇u."""
    walk, sigma = model.at_start, loadings(model)
    factors, dimension = sigma.shape
    probe = np.cos(np.arange(factors, dtype=float))[:, None]
    if factors < dimension or not np.isfinite(sigma).all():
        return None
    if model.layout.correlated and not np.allclose(walk.declared_z(walk.solver_z(probe)), probe):
        return None
    if factors == dimension == np.count_nonzero(sigma) == np.count_nonzero(np.diag(sigma)):
        return Derivatives(z, z_error, z / np.diag(sigma), z_error / np.abs(np.diag(sigma)))
    if np.linalg.matrix_rank(sigma) < dimension:
        return None
    inverse = np.linalg.pinv(sigma)
    return Derivatives(z, z_error, inverse @ z, np.abs(inverse) @ z_error)


def relative_error(found: Derivatives | None) -> float:
    """The largest error as a share of the largest entry, in Z or in ∇u."""
    if found is None:
        return math.inf
    pairs = ((found.z, found.z_error), (found.gradient, found.gradient_error))
    shares = [error.max() / np.abs(values).max() for values, error in pairs if error.size and error.max() != 0]
    return float(np.nan_to_num(max(shares, default=0.0), nan=math.inf))


class Bumps:
    """Narrow bumps give the pathwise derivative, valid for a continuous functional; wide ones serve the rest."""

    def __init__(self, job: Job, functional: Functional, base: Grid, noise: Noise, exact: bool, smooth: bool) -> None:
        self._job, self._exact, self._negligible_z = job, exact, 0.0
        self._sampler = BumpSampler(functional, base, noise, bump_sizes(job.model, not smooth), wide=not smooth)

    def best(self, value_work: float, by_weight: Derivatives | None, deviation: float = 0.0) -> Derivatives | None:
        """`deviation` is the functional's on one path. It gives a Z of zero its scale."""
        model = self._job.model
        self._negligible_z = _AIM * deviation / math.sqrt(model.horizon - model.start)
        budget = max(min(_COST_MULTIPLE * value_work, _AMPLE_BUDGET + value_work / 2), _LEAST_BUDGET)
        first_cost = sum(self._sampler.cost(self._job, level) for level in range(1 if self._exact else 3))
        paths = _FIRST_PATHS
        while paths > REPLICATES and paths * first_cost > budget / 2:
            paths //= 2
        too_dear = paths * first_cost > budget or self._job.workers.out_of_time()
        if by_weight and (relative_error(by_weight) <= _AIM or too_dear):
            return by_weight
        # A path that starts on the edge of its domain can be bumped one way only.
        for sampler in (self._sampler, replace(self._sampler, one_sided=True)):
            with contextlib.suppress(Fault):
                found = self._refined(Ladder(self._job, sampler, self._exact, fixed=False), paths, budget)
                return found if by_weight is None or _largest_error(found) <= _largest_error(by_weight) else by_weight
        return by_weight

    def _refined(self, ladder: Ladder, paths: int, budget: float) -> Derivatives:
        ladder.start(paths, max(paths // 2, REPLICATES))
        dimension = self._job.model.layout.dimension
        with contextlib.suppress(OutOfTime):
            while ladder.work < budget / 2:
                reading = ladder.read()
                found = self._from(reading)
                reducible = reading.error[:dimension]
                aim = _AIM * np.abs(found.gradient).max()
                vanishes = (np.abs(found.gradient) <= 2 * found.gradient_error).all()
                if vanishes and found.z_error.max(initial=0.0) <= self._negligible_z:
                    break
                if relative_error(found) <= _AIM or reducible.max() <= aim / 4:
                    break
                if not ladder.refine(int(reducible.argmax()), aim, least_paths=REPLICATES):
                    break
        return self._from(ladder.read())

    def _from(self, reading: Reading) -> Derivatives:
        layout = self._job.model.layout
        dimension, count = layout.dimension, layout.dimension + layout.factors
        value, error = reading.value[:count], reading.error[:count]
        # Even a narrow bump has a bias of its own order where the path sits on a kink, as on a running extreme.
        error = error + (np.abs(reading.value[count:]) / 2 if self._sampler.wide else _NARROW * np.abs(value))
        return Derivatives(value[dimension:], error[dimension:], value[:dimension], error[:dimension])


def _largest_error(found: Derivatives) -> float:
    return float(found.gradient_error.max())
