"""u as the logarithm of a mean along paths. If too few paths carry that mean, another method takes over."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from ppdesym.solver.job.control import Derivatives, Differences, Differentiable, Differentiator, Estimate, Method
from ppdesym.solver.job.job import Job
from ppdesym.solver.means.path_mean import PathMean
from ppdesym.solver.means.samplers import Integrand
from ppdesym.solver.methods.exponential.differences import Logarithms
from ppdesym.solver.methods.exponential.transform import curvature, exponentiated, first_centre
from ppdesym.solver.paths.faults import Fault
from ppdesym.solver.paths.grid import Grid
from ppdesym.solver.paths.resolution import base_grid
from ppdesym.solver.paths.stencil import Stencil

# The mean's relative sampling error, above which u's error is not trusted, whatever the tolerance. It asks for as many
# paths as 2,000 of equal weight, so a looser one would be quicker, and see less of the exponential's tail.
_TRUSTED = 0.05
# The most work for getting there, which is about what regression needs. Multilevel is weak on such a driver.
_MOST_WORK, _MOST_WORK_WITHOUT_FEATURES = 3e8, 1e10
_PATIENCE = 1 / 8  # of that work, spent on a rare event or a heavy tail before it counts against the transform
_INTERVAL = 2.5  # about the standard errors in an interval's half-width
# A sample that lacks the exponential's largest values has both a low mean and a low spread. So the interval is widened
# by this share, in full once the weights vary by as much as their mean. Without it, coverage can fall to 92%.
_SKEW = 0.3
# The other method's result is doubted if its exponential falls short by so many standard errors, or by this factor.
_CONTRADICTION, _MARKOV = 6.0, 1e-3
_MISSED = "rare paths that the fit does not reach hold much of the value"
_UNEVEN = "too few paths carry the mean of the exponential"
_CENTRE, _MEAN = range(100, 102)  # apart from the other method's branches


class Exponential:
    def __init__(self, job: Job, other: Callable[[Job], Method]) -> None:
        self._job, self._make_other, self._c = job, other, curvature(job.model) or math.nan
        self._centre = math.nan
        self._mean: PathMean | None = None
        self.handed_over = False

    @cached_property
    def _other(self) -> Method:
        other = self._make_other(self._job)
        other.start()
        return other

    def _hand_over(self) -> bool:
        self.handed_over = self._other is not None
        return True

    def start(self) -> None:
        job, model, steps = self._job, self._job.model, self._job.options.steps
        exact = model.layout.exact_steps and not model.layout.beside_square
        base = model.grid(1) if exact and not steps else base_grid(model, steps)
        with contextlib.suppress(Fault):
            (self._centre,) = job.map(first_centre, job.noise.branch(_CENTRE), [base], 0.0, finish=True)
            functional = exponentiated(model, self._centre)
            self._mean = PathMean(
                job, Integrand(functional, base, job.noise.branch(_MEAN), exact, model.layout.continuous)
            )
        if self._own() is None:
            self._hand_over()

    def _ratio(self, mean: Estimate) -> float:
        """exp(c(u − centre))."""
        return 1 + self._c * mean.value

    def _widening(self, mean: Estimate) -> float:
        return 1 + _SKEW * min(abs(self._c) * mean.deviation / self._ratio(mean), 1.0)

    def _own(self) -> Estimate | None:
        mean = self._mean.estimate() if self._mean else None
        if mean is None or not (0 < (ratio := self._ratio(mean)) < math.inf and math.isfinite(mean.stderr)):
            return None
        # The logarithm stretches the interval's lower half the more.
        sampling = mean.sampling * self._widening(mean)
        reach = abs(self._c) * (sampling + (mean.bias or 0.0)) / ratio
        stretch = (-math.log1p(-reach) / reach if 0 < reach < 1 else 1.0) / ratio
        return replace(
            mean,
            value=self._centre + math.log1p(self._c * mean.value) / self._c,
            stderr=mean.stderr / ratio,
            sampling=sampling * stretch if reach < 1 else math.inf,
            bias=(mean.bias or 0.0) * stretch,
            deviation=mean.deviation / ratio,
            fixed_bias=math.log1p(abs(self._c) * mean.fixed_bias / ratio) / abs(self._c),
            doubt=mean.doubt or (_UNEVEN if abs(self._c) * mean.sampling > _TRUSTED * ratio else None),
        )

    def estimate(self) -> Estimate | None:
        if not self.handed_over:
            return self._own()
        found, own = self._other.estimate(), self._own()
        if found is None or own is None or found.doubt:
            return found
        # Samples can miss most of the mean, but by Markov's inequality they seldom overstate it by much.
        least = max(1 - _CONTRADICTION * abs(self._c) * (own.stderr + (own.bias or 0.0)), _MARKOV)
        short = self._c * (own.value - found.value) - 2 * abs(self._c) * found.error > -math.log(least)
        return replace(found, doubt=_MISSED) if short else found

    def _is_too_uneven(self, mean: Estimate, base: Grid) -> bool:
        """An allowance for the tail can fall far faster than the spread does, so at first it enters no forecast."""
        most = _MOST_WORK if self._job.model.layout.features_suffice else _MOST_WORK_WITHOUT_FEATURES
        work = mean.paths * self._job.path_cost(base)
        noise = mean.sampling if work > _PATIENCE * most else min(mean.sampling, _INTERVAL * mean.stderr)
        shortfall = min(abs(self._c) * noise / self._ratio(mean) / _TRUSTED, 1e9)
        return shortfall > 1 and work * shortfall**2 > most

    def refine(self, tolerance: float | None) -> bool:
        if self.handed_over:
            found = self.estimate()
            is_stuck = found and found.doubt == _MISSED and found.error <= (tolerance or math.inf)
            return not is_stuck and self._other.refine(tolerance)
        assert self._mean is not None
        if self._is_too_uneven(mean := self._mean.estimate(), self._mean.base):
            return self._hand_over()
        c, ratio = abs(self._c), self._ratio(mean)
        aim = tolerance and min(-math.expm1(-c * tolerance) / self._widening(mean), _TRUSTED) * ratio / c
        try:
            refined = self._mean.refine(aim)
        except Fault:
            return self._hand_over()
        found = self._own()
        return self._hand_over() if found is None or (found.doubt and not refined) else refined

    def derivatives(self) -> Derivatives:
        if self.handed_over:
            return self._other.derivatives()
        assert self._mean is not None
        found, mean = self._mean.derivatives(self._job.model.layout.exact_weight), self._mean.estimate()
        ratio = self._ratio(mean)
        least = max(ratio - abs(self._c) * mean.error, 0.0)

        def divided(values: np.ndarray, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return values / ratio, (np.abs(values) + errors) / least - np.abs(values) / ratio

        return Derivatives(*divided(found.z, found.z_error), *divided(found.gradient, found.gradient_error))

    def differentiator(self) -> Differentiator | None:
        if self.handed_over:
            return self._others_way()
        assert self._mean is not None
        way = self._mean.differentiator()

        def differences(stencil: Stencil) -> Differences:
            curvatures = [curvature(model) for model in stencil.models]
            if None not in curvatures:
                return Logarithms(way, stencil, np.array(curvatures))
            # A bump, as of a correlation, has left a square that no exponential removes.
            if (other := self._others_way()) is None:
                raise Fault("the driver is no longer a multiple of |Z|²")
            return other.differences(stencil)

        return Differentiator(way.how, way.bump, differences)

    def _others_way(self) -> Differentiator | None:
        return self._other.differentiator() if isinstance(self._other, Differentiable) else None

    def iterates(self) -> list[float]:
        """The transformed equation's: its first is its limit."""
        if self.handed_over:
            return self._other.iterates()
        return [found.value] if (found := self._own()) else []
