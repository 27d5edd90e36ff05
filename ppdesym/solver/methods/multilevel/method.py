"""u is the first iterate, a plain mean along paths, plus the corrections that the deeper levels make."""

import contextlib
import math
from dataclasses import replace
from functools import partial

import numpy as np

from ppdesym.solver.job.control import Derivatives, Differentiator, Estimate
from ppdesym.solver.job.job import Job
from ppdesym.solver.job.workers import OutOfTime
from ppdesym.solver.means.bumps import bump_sizes
from ppdesym.solver.means.derivatives import from_z, swept_back
from ppdesym.solver.means.path_mean import PathMean
from ppdesym.solver.means.samplers import Integrand
from ppdesym.solver.means.tails import Unsampled
from ppdesym.solver.methods.magnification import magnified
from ppdesym.solver.methods.multilevel.corrections import SLOWEST, Corrections, Sum
from ppdesym.solver.methods.multilevel.differences import TreeDifferences, TreeSetup
from ppdesym.solver.methods.multilevel.guess import FirstIterate
from ppdesym.solver.methods.multilevel.planning import can_jump, has_exact_weight, make_plan
from ppdesym.solver.methods.multilevel.quantities import BumpedSlopes, Quantities, Values, WeightedZ
from ppdesym.solver.methods.multilevel.tree import FAN
from ppdesym.solver.paths.faults import Fault
from ppdesym.solver.paths.resolution import BASE_STEPS, base_grid

_JUMPING_STEPS = 4  # with exact moves only the time integral needs a grid, and each pair of its points costs a call
_MOST_BUMPED_PATHS = 4  # bumps are quieter than the weight ΔW/h, but need two copies of the tree for each path
# Divergence is declared once corrections are so many times the value's size, or have grown over so many levels; waiting
# longer could outlast a swell, at 8 to 12 times the cost a level.
_RUNAWAY, _MOST_GROWING = 10.0, 4
_GRADIENT_AIM = 0.005  # relative, for the corrections; the first iterate's gradient has an error of its own
# Even a cheap value's gradient gets the first; one whose first samples cost more than the second is left out.
_LEAST_GRADIENT_WORK, _MOST_GRADIENT_WORK = 3e7, 2e9
_DEEPENING_WORK = 2e7  # with `paths` given, levels that lower the bias are still added while the work is below this
_MOST_WORK_FOR_AN_EVENT = 2e9  # to meet it a few times; a run that needs more ends at once, and names the event
_LIMIT = 0  # the quantity that is the iteration's limit; quantity m is iterate m
_PLAN, _FIRST, _VALUE, _SLOPES, _SENSITIVITIES, _ADJOINT = range(6)


class Multilevel:
    def __init__(self, job: Job) -> None:
        self._job, self._options = job, job.options
        self._first: PathMean
        self._corrections: Corrections
        self._begun, self._ready, self._first_work = False, False, 0.0

    def start(self) -> None:
        job, model = self._job, self._job.model
        least = _JUMPING_STEPS if can_jump(model, _JUMPING_STEPS) else BASE_STEPS
        self._base = base = base_grid(model, self._options.steps, least)
        self._plan = plan = make_plan(job, base, job.noise.branch(_PLAN))
        picard = self._options.picard
        self._wanted = picard if picard and picard < plan.iterates else _LIMIT
        spent, functional = job.spent, FirstIterate(plan.guess)
        self._integrand = Integrand(functional, base, job.noise.branch(_FIRST), False, model.layout.continuous)
        self._first = PathMean(job, self._integrand)
        self._first_work, first = job.spent - spent, self._first.estimate()
        self._begun, self._scale = True, abs(first.value) + first.deviation
        self._corrections = Corrections(job, plan, Values(), base, job.noise.branch(_VALUE).key, self._scale)
        self._corrections.start()
        self._ready = True

    def estimate(self) -> Estimate | None:
        if not self._ready:
            doubt = "this is only the first Picard iterate, so the error is unknown"
            return replace(self._first.estimate(), bias=None, doubt=doubt) if self._begun else None
        first, rest, wanted = self._first.estimate(), self._corrections.read(), self._wanted
        steps = self._base.steps * 2 ** (0 if self._options.steps else self._corrections.halvings)
        bias, step_doubt = (first.bias or 0.0) + rest.step_bias[wanted], rest.step_bias[wanted]
        # Biases may cancel, so only the excess of one over all the others is sure.
        sure = first.fixed_bias - step_doubt
        if self._options.steps:
            sure = max(sure, rest.sure_step_bias[wanted] - (first.bias or 0.0))
        if wanted:
            gap = abs(rest.value[wanted] - rest.value[_LIMIT])
            doubt = rest.tail[_LIMIT] + rest.sampling[_LIMIT] + rest.sampling[wanted]
            sure = max(sure - gap - doubt, gap - doubt - bias)
            bias = (first.bias or 0.0) + rest.step_bias[_LIMIT] + gap
            if self._options.steps:
                bias += rest.sampling[_LIMIT]
        estimate = replace(
            first,
            value=first.value + rest.value[wanted],
            stderr=math.hypot(first.stderr, rest.stderr[wanted]),
            sampling=math.hypot(first.sampling, max(rest.sampling[wanted], rest.sampling[_LIMIT])),
            bias=bias + rest.tail[_LIMIT],
            steps=max(first.steps, steps),
            fixed_bias=max(sure, 0.0),
        )
        if unmet := self._magnified(estimate.value):
            matters = unmet.size > (self._options.tolerance(estimate.value) or math.inf)
            estimate = replace(estimate, bias=(estimate.bias or 0.0) + unmet.size)
            estimate = replace(estimate, doubt=unmet.cause) if matters else estimate
        if rest.ratio[_LIMIT] < SLOWEST:
            return estimate
        if wanted and self._options.tolerance(1.0) is None:
            return replace(estimate, bias=None)
        doubt = f"the Picard iteration has not settled after {len(rest.terms) + 1} levels and may diverge"
        return replace(estimate, doubt=doubt, fixed_bias=0.0)

    def _magnified(self, value: float) -> Unsampled | None:
        walk, paths = self._job.model.walk(self._base), self._corrections.cells[0][0].count
        return magnified(walk, self._first.rare_events, value, paths)

    def refine(self, tolerance: float | None) -> bool:
        first, rest = self._first.estimate(), self._corrections.read()
        if not self._wanted:
            self._require_contraction(rest)
        if self._options.paths:
            enough = first.paths >= self._options.paths and (first.bias or 0.0) <= rest.sampling[_LIMIT]
            return (not enough and self._first.refine(tolerance)) or self._complete(self._options.paths, first, rest)
        tolerance, sampling = tolerance or 0.0, math.hypot(first.sampling, rest.sampling[_LIMIT])
        if rest.ratio[_LIMIT] >= SLOWEST:
            return self._corrections.refine(_LIMIT, tolerance)
        if (unmet := self._magnified(first.value)) and unmet.size > max(tolerance / 2, sampling):
            cell = self._corrections.cells[0][0]
            if within_reach := unmet.paths * cell.cost < _MOST_WORK_FOR_AN_EVENT:
                cell.grow(2 * cell.count)
            return within_reach
        if first.doubt:
            return self._refine_first(tolerance)
        first_bias, rest_bias = first.bias or 0.0, rest.step_bias[_LIMIT] + rest.tail[_LIMIT]
        if self._options.steps:
            first_bias, rest_bias = first_bias - first.fixed_bias, rest_bias - rest.sure_step_bias[_LIMIT]
        if (self._options.steps or self._wanted) and max(sampling, rest.sure_tail[_LIMIT]) < tolerance / 16:
            return False  # what is left is the bias of the grid or of the iterate that was asked for
        first_share = first.sampling**2 / (sampling or 1.0) + first_bias
        rest_share = rest.sampling[_LIMIT] ** 2 / (sampling or 1.0) + rest_bias
        self._job.expect(self._corrections.work * min(rest.sampling[_LIMIT] / (tolerance or math.inf), 1e3) ** 2)
        first_pays = first_share * self._corrections.work > rest_share * self._first_work
        if first_pays and first_share > tolerance / 16 and self._refine_first(tolerance / 2):
            return True
        if self._corrections.refine(_LIMIT, tolerance):
            return True
        return rest.error[_LIMIT] < tolerance and self._refine_first(tolerance / 2)

    def _refine_first(self, tolerance: float) -> bool:
        spent = self._job.spent
        refined = self._first.refine(tolerance)
        self._first_work += self._job.spent - spent
        return refined

    def _require_contraction(self, rest: Sum) -> None:
        """A Lipschitz driver's corrections may swell and then fall, but no affordable depth outlasts a long swell."""
        sizes = rest.sizes
        growing = sizes[1:] > sizes[:-1]
        runaway = growing[-2:].all() and sizes[-1] > _RUNAWAY * max(self._scale, sizes[0])
        lasting = len(growing) >= _MOST_GROWING and growing[-_MOST_GROWING:].all()
        if rest.ratio[_LIMIT] >= 1 and (runaway or lasting or not self._corrections.can_deepen):
            raise Fault(
                f"the Picard iteration diverges: its corrections still grow after {len(sizes) + 1} levels, from "
                f"{sizes[-2]:.3g} to {sizes[-1]:.3g}. Either the solution blows up before the start, or the driver "
                "is too strong over this horizon for the multilevel method"
            )

    def _complete(self, paths: int, first: Estimate, rest: Sum) -> bool:
        """Each cell gets a share of the paths that falls as its cost rises. Levels are added while they show."""
        corrections, quantity = self._corrections, self._wanted
        for level, row in enumerate(corrections.cells):
            for halving, cell in enumerate(row):
                if 2 * cell.count <= paths / (2 * FAN) ** level / 2**halving / (4 if halving else 1):
                    cell.grow(2 * cell.count)
                    return True
        sampling = math.hypot(first.sampling, rest.sampling[quantity])
        shows = rest.ratio[quantity] >= SLOWEST or rest.sure_tail[quantity] > sampling / 4
        # An iterate's error is its distance from the limit, which should be known to within its own size.
        shows |= rest.sure_tail[_LIMIT] > max(sampling, abs(rest.value[quantity] - rest.value[_LIMIT]))
        dear = corrections.work > max(_DEEPENING_WORK, paths * corrections.cells[0][0].cost * 16)
        if corrections.can_deepen and shows and (not dear or rest.ratio[quantity] >= SLOWEST):
            corrections.deepen()
            return True
        if corrections.can_halve and rest.sure_step_bias[quantity] > sampling and not dear:
            corrections.halve()
            return True
        return False

    def differentiator(self) -> Differentiator | None:
        if not self._ready:
            return None
        first = self._first.differentiator()
        setup = TreeSetup(self._job, self._plan, self._base, self._job.noise.branch(_SENSITIVITIES).key, first)
        return replace(first, differences=partial(TreeDifferences, setup), adjoint=None)

    def iterates(self) -> list[float]:
        first = self._first.estimate().value
        if not self._ready:
            return [first]
        rest = self._corrections.read()
        if self._plan.iterates == 1:
            return [first, *(first + np.cumsum(rest.terms[:, _LIMIT])).tolist()]
        limit, *known = (first + rest.value).tolist()
        if picard := self._options.picard:
            return known + [limit] * (picard - len(known))
        return [*known[: len(rest.terms)], limit]

    def derivatives(self) -> Derivatives:
        model, layout, iterate = self._job.model, self._job.model.layout, self._wanted - 1
        dimension, zeros = layout.dimension, np.zeros(layout.factors)
        if not self._ready:
            return Derivatives.unknown(layout.factors, dimension)
        weighs = dimension > _MOST_BUMPED_PATHS and (has_exact_weight(model) or not self._plan.jumps)
        if weighs and from_z(model, zeros, zeros):
            integrand = replace(self._integrand, noise=self._job.noise.branch(_ADJOINT))
            swept = swept_back(self._job, integrand, self._corrections.work + self._first_work)
            z, z_error = (swept.z, swept.z_error) if swept else (zeros, zeros)
            rest, rest_error = self._slopes(WeightedZ(iterate, whole=swept is None), z)
            found = from_z(model, z + rest, z_error + rest_error)
            return found or Derivatives.unknown(layout.factors, dimension)
        first = self._first.derivatives(exact_weight=False)
        value, error = self._slopes(BumpedSlopes(iterate, bump_sizes(model, not layout.continuous)), first.gradient)
        return Derivatives(
            first.z + value[dimension:],
            first.z_error + error[dimension:],
            first.gradient + value[:dimension],
            first.gradient_error + error[:dimension],
        )

    def _slopes(self, quantities: Quantities, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The quantities and their errors. The leading ones, added to `known`, set the aim."""
        job, count = self._job, len(known)
        slopes = Corrections(job, self._plan, quantities, self._base, job.noise.branch(_SLOPES).key, 0.0)
        if slopes.least_work > max(_MOST_GRADIENT_WORK, 3 * self._corrections.work):
            raise Fault("the derivatives would cost far more than the value")
        slopes.start()
        budget = max((self._corrections.work + self._first_work) / 4, _LEAST_GRADIENT_WORK)
        with contextlib.suppress(OutOfTime):
            while slopes.work < budget:
                found = slopes.read()
                errors, aim = found.error[:count], _GRADIENT_AIM * np.abs(known + found.value[:count]).max()
                if errors.max() <= aim or not slopes.refine(int(errors.argmax()), aim):
                    break
        found = slopes.read()
        return found.value, found.error
