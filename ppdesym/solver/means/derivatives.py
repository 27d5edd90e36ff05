"""Z and ∇u for a functional whose mean is u: by the paper's weight, the adjoint or bumps."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ppdesym.solver.job.control import Derivatives
from ppdesym.solver.job.job import Job
from ppdesym.solver.job.workers import OutOfTime
from ppdesym.solver.means.bumps import BumpSampler, bump_sizes, edge_bumps, feels_push, free_sides
from ppdesym.solver.means.gradient import by_adjoint
from ppdesym.solver.means.mlmc import MultilevelMonteCarlo, affordable
from ppdesym.solver.means.samplers import Integrand
from ppdesym.solver.means.tally import Tally
from ppdesym.solver.paths.draws import REPLICATES
from ppdesym.solver.paths.faults import Fault
from ppdesym.solver.paths.model import Model

_AIM, _USABLE = 0.01, 0.02  # relative errors: where refining stops, and above which another bump size is worth its cost
_COST_MULTIPLE = 2.0  # of the value's work, which the derivatives may add
# Even a cheap value's derivatives get the first; beyond the second they add only half the value's work.
_LEAST_BUDGET, _AMPLE_BUDGET = 1.6e7, 2e8
_FITTED_BUDGET = 3e8  # the least for a fitted functional, since the value's work leaves out the cost of the fit
_BARRIER_BUDGET = 6e8  # up to this, the multiple is doubled where a drawn barrier makes bumps noisy
_FEW_PATHS = 2  # up to here bumps cost about what the adjoint does, and need no further kernel
_FIRST_PATHS = 512  # enough for a first error estimate; halved until it fits the budget


def loadings(model: Model) -> np.ndarray:
    """σᵀ at the start: (factors, dimension)."""
    return model.at_start.exposure(np.eye(model.layout.dimension))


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


def _budget(value_work: float, least: float) -> float:
    return max(min(_COST_MULTIPLE * value_work, _AMPLE_BUDGET + value_work / 2), least)


def swept_back(job: Job, integrand: Integrand, value_work: float) -> Derivatives | None:
    """By the adjoint, if that is valid and cheaper than bumps."""
    model = job.model
    if model.layout.dimension <= _FEW_PATHS or job.workers.out_of_time() or edge_bumps(model).any():
        return None
    with contextlib.suppress(Fault):
        budget = _budget(value_work, _FITTED_BUDGET if integrand.fitted else _LEAST_BUDGET)
        return by_adjoint(job, integrand, loadings(model), _AIM, budget)
    return None


class Bumps:
    """Narrow bumps give the pathwise derivative, valid for a continuous functional; wide ones serve the rest."""

    def __init__(self, job: Job, integrand: Integrand) -> None:
        smooth, fitted = integrand.smooth, integrand.fitted
        self._job, self._integrand, self._exact, self._fitted = job, integrand, integrand.exact, fitted
        # A fitted functional has small jumps of its own, which narrow bumps would magnify. It also rests on a fit,
        # whose cost the value's work leaves out.
        self._jumps, self._edges = not smooth, edge_bumps(job.model)
        self._least = _FITTED_BUDGET / job.model.layout.dimension if fitted else _LEAST_BUDGET
        wide = bool(fitted or not smooth or self._edges.any())
        sizes = bump_sizes(job.model, wide) / (2 if smooth and wide else 1)
        self._sampler = BumpSampler(integrand.functional, integrand.base, integrand.noise, *self._stencil(sizes), wide)
        # The weight gives Z's mean over the first step. If a barrier can end a path within that step, its bias
        # follows no power of the step until the step is shorter than the time to get there. Next to an edge, never.
        drawn = not job.model.layout.continuous and job.model.layout.uniforms["advance"] > 0
        self.trusts_weight = not drawn and not job.model.layout.bridged
        self._noisy = not self.trusts_weight and not smooth and not fitted

    def _stencil(self, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        sides = free_sides(self._job.model, sizes)
        if self._jumps and sides.any() and not feels_push(self._job.model, self._integrand, -2 * sides * sizes):
            sides = np.zeros_like(sides)  # Across a jump, a central difference has under a third of the variance.
        return np.where(self._edges, np.abs(self._edges), sizes), np.where(self._edges, np.sign(self._edges), sides)

    def best(self, value_work: float, by_weight: Derivatives | None, values: Tally) -> Derivatives | None:
        """`values` holds the functional's own samples, which set the scale of a Z of zero and of a jump."""
        budget = _budget(value_work, self._least)
        if self._noisy:
            budget = max(budget, min(2 * _COST_MULTIPLE * value_work, _BARRIER_BUDGET))
        first_cost = sum(self._sampler.cost(self._job, level) for level in range(1 if self._exact else 3))
        paths = affordable(_FIRST_PATHS, REPLICATES, first_cost, budget / 2)
        by_weight = None if self._edges.any() else by_weight
        too_dear = paths * first_cost > budget or self._job.workers.out_of_time()
        if by_weight and self.trusts_weight and relative_error(by_weight) <= _AIM:
            return by_weight
        if swept := swept_back(self._job, self._integrand, value_work):
            weighed = [by_weight] if by_weight and self.trusts_weight else []
            return min([swept, *weighed], key=lambda each: float(each.gradient_error.max()))
        if by_weight and too_dear:
            return by_weight
        found = list[Derivatives]()
        for sampler in self._attempts():
            # A path that starts on the edge of its domain can be bumped one way only.
            for sides in (sampler.sides, np.ones_like(sampler.sides)):
                with contextlib.suppress(Fault):
                    found.append(self._refined(replace(sampler, sides=sides), paths, budget, values))
                    break
            if found and relative_error(found[-1]) <= _USABLE:
                break
        if by_weight and (self.trusts_weight or not found):
            found.insert(0, by_weight)
        return min(found, key=lambda each: float(each.gradient_error.max()), default=None)

    def _attempts(self) -> Iterator[BumpSampler]:
        """Just before a date a wide bump is still short, and may move no path across a jump that comes later."""
        yield self._sampler
        model = self._job.model
        if self._sampler.wide:
            sizes = bump_sizes(model, wide=True, span=(model.horizon - model.start) / 4)
            if (sizes > 2 * self._sampler.sizes).any():
                sizes, sides = self._stencil(sizes)
                yield replace(self._sampler, sizes=sizes, sides=sides)

    def _refined(self, sampler: BumpSampler, paths: int, budget: float, values: Tally) -> Derivatives:
        model, mlmc = self._job.model, MultilevelMonteCarlo(self._job, sampler, self._exact, fixed=False)
        mlmc.start(paths, max(paths // 2, REPLICATES))
        negligible_z = _AIM * values.deviation / math.sqrt(model.horizon - model.start)
        # The size of a jump in each entry's samples, which few paths or none may have crossed.
        jump = (values.high - values.low) * np.where(self._edges, 1.0, self._jumps) / (2 * sampler.sizes)
        if not sampler.wide and model.layout.comparisons and sampler.noise.sampler == "sobol":
            # A kink is a jump in the pathwise derivative, and even points can all fall on one side of it.
            jump = np.ptp(sampler.sample(model, 0, 0, max(paths // REPLICATES // 4, 1))[: len(jump)], axis=1)
        with contextlib.suppress(OutOfTime):
            while mlmc.work < budget / 2:
                found, reducible = self._read(mlmc, sampler, jump)
                aims = np.concatenate(
                    [np.full(len(v), _AIM * np.abs(v).max(initial=0.0)) for v in (found.gradient, found.z)]
                )
                excess = np.divide(reducible, aims, out=np.zeros_like(aims), where=aims > 0)
                vanishes = (np.abs(found.gradient) <= 2 * found.gradient_error).all()
                if vanishes and found.z_error.max(initial=0.0) <= negligible_z:
                    break
                if relative_error(found) <= _AIM or (aims.any() and excess.max() <= 1 / 4):
                    break
                worst = int(excess.argmax())
                if not mlmc.refine(worst, aims[worst], least_paths=REPLICATES):
                    break
        return self._read(mlmc, sampler, jump)[0]

    def _read(
        self, mlmc: MultilevelMonteCarlo, sampler: BumpSampler, jump: np.ndarray
    ) -> tuple[Derivatives, np.ndarray]:
        """The estimate, and the part of the errors of ∇u and Z that more work would lower."""
        reading, dimension = mlmc.read(), self._job.model.layout.dimension
        # Importance sampling by a fit is of first order, though bumps are seldom quiet enough to measure that.
        values = reading.value + reading.likely if self._fitted else reading.value
        (value, cruder, kink), (error, _, kink_noise) = values.reshape(3, -1), reading.error.reshape(3, -1)
        if jump.any():
            unseen = 3 * jump / max(level.paths for level in mlmc.levels)  # the rule of three
            error = np.maximum(error, np.concatenate([unseen, np.abs(loadings(self._job.model)) @ unseen]))
        if sampler.wide and not self._jumps:
            value = value - 2 / 3 * cruder  # The slope is smooth, so the bump's bias goes with its square.
        total = error + np.abs(cruder) + np.maximum(np.abs(kink) - kink_noise, 0.0)
        found = Derivatives(value[dimension:], total[dimension:], value[:dimension], total[:dimension])
        return found, error
