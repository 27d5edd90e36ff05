"""Z and ∇u at the start: those of the rule's earnings, with the rule held fixed, or those of an obstacle that binds."""

import contextlib
import math

import numpy as np

from ppdesym.solver.job.control import Derivatives
from ppdesym.solver.job.job import Job
from ppdesym.solver.job.workers import OutOfTime
from ppdesym.solver.means.derivatives import Bumps, from_z, loadings
from ppdesym.solver.means.samplers import Integrand
from ppdesym.solver.methods.exercise.earnings import Earnings
from ppdesym.solver.methods.expired import slopes_of
from ppdesym.solver.paths.model import Model

_MANY_PATHS = 8  # in the state; from here on bumping each costs more than the weight ΔW/h loses in noise
_AMPLE_WORK = 1e9  # a few seconds, which the weight's paths may grow to, and bumps may take
_BUMPS = 2  # the label of their noise


def of_obstacle(model: Model, side: int) -> Derivatives:
    """`side` is 0 for the lower one."""
    return slopes_of(model.at_start, lambda state: model.at_start.obstacles(0, state)[side])


def reaching(found: Derivatives, other: Derivatives, factor: float = 1.0) -> Derivatives:
    """With errors that also reach so many times as far as the other."""
    z_error = np.maximum(found.z_error, other.z_error) + factor * np.abs(found.z - other.z)
    error = np.maximum(found.gradient_error, other.gradient_error) + factor * np.abs(found.gradient - other.gradient)
    return Derivatives(found.z, z_error, found.gradient, error)


def of_going_on(job: Job, earnings: Earnings, tail: float, shortfall: float) -> Derivatives:
    """`tail` is the bias of a grid as a multiple of its last change, and `shortfall` bounds what the rule loses."""
    layout, work = job.model.layout, (min(4 * job.spent, 2 * _AMPLE_WORK) + earnings.work) / len(earnings.grids[:2])
    by_weight = layout.exact_weight or (len(earnings.grids) > 1 and layout.dimension >= _MANY_PATHS)
    if by_weight and layout.dimension >= _MANY_PATHS and not job.options.paths:
        with contextlib.suppress(OutOfTime):
            while 2 * earnings.work <= _AMPLE_WORK:
                earnings.grow(2 ** earnings.paths.bit_length())

    def on(number: int) -> Derivatives:
        grid, noise = earnings.grids[number], job.noise.branch(_BUMPS)
        bumps = Bumps(job, Integrand(earnings.policy, grid, noise, True, layout.continuous_payoff, fitted=True))
        found = bumps.best(work, from_z(job.model, *earnings.z(number)) if by_weight else None, earnings.tally)
        return found or Derivatives.unknown(layout.factors, layout.dimension)

    found = on(0)
    if len(earnings.grids) > 1:
        # A slope's bias can fall as slowly as √h where the value's does not, as at the start of an average.
        found = reaching(found, on(1), max(tail, 1 / (2**0.5 - 1)))
    return _with_shortfall(job.model, found, shortfall, earnings.values[0])


def _with_shortfall(model: Model, found: Derivatives, shortfall: float, value: float) -> Derivatives:
    """What the rule loses depends on the start too. It is taken to double within one deviation of a path."""
    in_z, spreads = shortfall / math.sqrt(model.horizon - model.start), np.linalg.norm(loadings(model), axis=0)
    noiseless = np.abs(found.gradient) * min(shortfall / (abs(value) + 1e-300), 1.0)
    in_gradient = np.divide(in_z, spreads, out=noiseless, where=spreads > 0)
    return Derivatives(found.z, found.z_error + in_z, found.gradient, found.gradient_error + in_gradient)
