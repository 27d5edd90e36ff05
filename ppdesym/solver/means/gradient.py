"""∇u and Z by the adjoint, whose cost does not grow with the number of paths in the problem."""

import contextlib
import math
from dataclasses import replace

import numpy as np

from ppdesym.solver.job.control import Derivatives
from ppdesym.solver.job.job import Job
from ppdesym.solver.job.workers import OutOfTime
from ppdesym.solver.means.bumps import bump_sizes
from ppdesym.solver.means.pathwise import pathwise
from ppdesym.solver.means.samplers import Integrand
from ppdesym.solver.paths.model import Model
from ppdesym.solver.paths.stencil import Shift

_SHIFT = 0.1  # of a narrow bump; a smaller shift carries fewer trial paths across a kink
# Unless the paths were fixed, the budget may be overrun so many times if that will reach the aim, or else the second
# number as a relative error.
_OVERRUN, _USABLE = 3.0, 0.045


def by_adjoint(job: Job, integrand: Integrand, loadings: np.ndarray, aim: float, budget: float) -> Derivatives | None:
    """Refined until the error is `aim` of the largest entry, or the budget is spent. None where it is not valid."""
    model, dimension = job.model, job.model.layout.dimension

    def bumped(moves: np.ndarray) -> Model:
        return replace(model, values=model.values + np.pad(moves, (0, len(model.values) - dimension)))

    if (found := pathwise(job, integrand, [Shift(_SHIFT * bump_sizes(model, wide=False), bumped)], loadings)) is None:
        return None
    negligible_z, rate = aim * found.deviation / math.sqrt(model.horizon - model.start), math.inf
    with contextlib.suppress(OutOfTime):
        while True:
            values, errors = found.read()
            sizes = [np.abs(part).max(initial=0.0) for part in np.split(values, [dimension])]
            largest = np.repeat(sizes, [dimension, len(loadings)])
            shares = np.divide(errors, largest, out=np.zeros_like(errors), where=largest > 0)
            worst, share = int(shares.argmax()), shares.max()
            vanishes = (np.abs(values) <= 2 * errors).all() and errors[dimension:].max(initial=0.0) <= negligible_z
            # At worst the error falls like the root of the work. An outlier soon fades, so the best rate counts.
            rate = min(rate, found.work * share**2)
            needed = max(rate / (_USABLE if share > _USABLE else aim) ** 2, found.work)
            spent = found.work > budget / 2 and (needed > _OVERRUN * budget or job.options.paths)
            if share <= aim or vanishes or spent or not found.refine(worst, aim * largest[worst]):
                break
    values, errors = found.read()
    return Derivatives(values[dimension:], errors[dimension:], values[:dimension], errors[:dimension])
