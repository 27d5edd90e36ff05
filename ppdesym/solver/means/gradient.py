"""∇u and Z by the adjoint, whose cost does not grow with the number of paths in the problem."""

import contextlib
import math
from dataclasses import replace

import numpy as np

from ppdesym.solver.job.control import Derivatives
from ppdesym.solver.job.job import Job
from ppdesym.solver.job.workers import OutOfTime
from ppdesym.solver.means.adjoint import AdjointSampler, FitBias, Hedged, pathwise
from ppdesym.solver.means.bumps import bump_sizes
from ppdesym.solver.means.mlmc import MultilevelMonteCarlo
from ppdesym.solver.means.samplers import Integrand
from ppdesym.solver.means.shifts import Vertical

_FIRST_PATHS = 512  # enough for a first error estimate
_TRIAL_SHARE = 0.1  # of a narrow bump; a smaller shift carries fewer trial paths across a kink
# The budget may be overrun so many times if that will reach the aim, or else this relative error.
_OVERRUN, _USABLE = 4.0, 0.035
_FIT_BIAS_SHARE = 0.25  # of the work, for measuring what a fit's error does


def by_adjoint(job: Job, integrand: Integrand, loadings: np.ndarray, aim: float, budget: float) -> Derivatives | None:
    """Refined until the error is `aim` of the largest entry, or the budget is spent. None where it is not valid."""
    model, layout, value_steps = job.model, job.model.layout, integrand.base.steps
    span = model.horizon - model.start
    if layout.exact_steps and not integrand.functional.linear:
        # Only the driver needs a grid, so most paths can do without.
        integrand = replace(integrand, base=model.grid(1), noise=replace(integrand.noise, proposal=None))
    found = pathwise(job, integrand, [Vertical(_TRIAL_SHARE * bump_sizes(model, wide=False))], tables=False)
    if found is None:
        return None
    sampler = replace(found.sampler, combined=loadings)
    # NumPy serves until the work would have repaid the compiler.
    sampler.kernels.wait = job.options.backend == "auto"
    mlmc = MultilevelMonteCarlo(job, sampler, integrand.exact, fixed=False, mixed_orders=integrand.fitted)
    mlmc.start(_FIRST_PATHS, _FIRST_PATHS // 2)
    while not integrand.exact and mlmc.steps < 2 * value_steps:
        mlmc.add_level(_FIRST_PATHS // 2)
    jumps, dimension = np.concatenate([found.jumps, np.abs(loadings) @ found.jumps]), layout.dimension

    def read() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """∇u then Z, their errors, and those as shares of the largest entry."""
        reading = mlmc.read()
        values = (reading.value + reading.likely * integrand.fitted)[1:]
        errors = np.maximum(reading.error[1:], 3 * jumps / mlmc.root.paths)  # the rule of three
        largest = np.repeat(
            [abs(part).max(initial=0.0) for part in np.split(values, [dimension])], loadings.shape[::-1]
        )
        return values, errors, np.divide(errors, largest, out=np.zeros_like(errors), where=largest > 0)

    with contextlib.suppress(OutOfTime):
        while True:
            values, errors, shares = read()
            worst, negligible = int(shares.argmax()), aim * mlmc.levels[0].tally.deviation / math.sqrt(span)
            if (abs(values) <= 2 * errors).all() and errors[dimension:].max(initial=0.0) <= negligible:
                break
            # At worst the error falls like the root of the work.
            needed = mlmc.work * (shares[worst] / (_USABLE if shares[worst] > _USABLE else aim)) ** 2
            if shares[worst] <= aim or (mlmc.work > budget and needed > _OVERRUN * budget):
                break
            sampler.kernels.wait &= not job.repays_compiling(4 * mlmc.work)
            if not mlmc.refine(1 + worst, errors[worst] * aim / shares[worst], least_paths=_FIRST_PATHS // 8):
                break
    values, errors, shares = read()
    if integrand.fitted:
        allowance = max(aim, shares.max() / 8), _FIT_BIAS_SHARE * max(mlmc.work, budget / 4)
        moves = np.sign(values[:dimension]) * bump_sizes(model, wide=True) / 2
        errors = errors + np.abs(values) * fit_bias(job, found.sampler, moves, values[:dimension], *allowance)
    return Derivatives(values[dimension:], errors[dimension:], values[:dimension], errors[:dimension])


def fit_bias(
    job: Job, sampler: AdjointSampler, moves: np.ndarray, slopes: np.ndarray, aim: float, budget: float
) -> float:
    """The relative error of `slopes` along `moves`, for a sampler of one shift under a fit."""
    if not (change := abs(float(moves @ slopes))):
        return 0.0
    # A hedge has mean 0, but the adjoint lacks it, and so the two would differ on every path.
    functional = sampler.functional.unhedged() if isinstance(sampler.functional, Hedged) else sampler.functional
    gaps = FitBias(functional, sampler.base, sampler.noise.branch(0, 0), sampler.shifts, sampler.kernels, moves=moves)
    mlmc = MultilevelMonteCarlo(job, gaps, exact=False, fixed=False, mixed_orders=True)
    mlmc.start(_FIRST_PATHS, _FIRST_PATHS // 2)
    with contextlib.suppress(OutOfTime):
        while mlmc.work < budget and mlmc.read().error[1] > aim * change and mlmc.refine(1, aim * change):
            pass
    return float(abs(mlmc.read().value[1]) + mlmc.read().error[1]) / change
