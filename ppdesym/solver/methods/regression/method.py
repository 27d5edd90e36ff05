"""Fit, take one Newton step from the fit on fresh paths, audit that step, and improve whichever limits the error."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ppdesym.solver.control import Derivatives, Estimate
from ppdesym.solver.derivatives import loadings
from ppdesym.solver.faults import Fault
from ppdesym.solver.job import Job
from ppdesym.solver.methods.regression.audit import Audit, Survey, auditing_grid
from ppdesym.solver.methods.regression.fit import Fit
from ppdesym.solver.methods.regression.iterates import Iterates
from ppdesym.solver.methods.regression.newton import Newton, tuned
from ppdesym.solver.methods.regression.stages import (
    SETTLED_SWERVE,
    STAGES,
    fit_stage,
    fitting_grid,
    plan_for,
    stage_work,
)
from ppdesym.solver.options import DEFAULT_RTOL
from ppdesym.solver.path_mean import PathMean
from ppdesym.solver.resolution import BASE_STEPS, base_grid

_FIT, _AUDIT, _MEAN, _TUNING, _ITERATES = range(5)
_MOST_STEPS = 1024
_MOST_JITTER = 4.0
_METHOD_SHARE = 0.5  # of the tolerance
_STEERING = 4  # rounds that may go to steering the paths
_MOST_WINDOW_ITERATES = 24


@dataclass(frozen=True)
class _Round:
    """One fit and all that rests on it."""

    newton: Newton
    mean: PathMean
    audits: list[Audit]  # the last is of the fit that serves the base grid

    @property
    def remainder(self) -> float:
        """The audit's correction is itself approximate, so all of it counts as bias, and more under strain."""
        return sum(
            abs(audit.remainder) + 2 * audit.strain**2 * (abs(audit.remainder) + audit.noise) for audit in self.audits
        )

    @property
    def noise(self) -> float:
        return math.hypot(*(audit.noise for audit in self.audits))

    @property
    def bound(self) -> float:
        """The error that more paths for the mean would leave."""
        return self.remainder + self.noise

    @property
    def significant(self) -> bool:
        return sum(abs(audit.remainder) for audit in self.audits) > self.noise

    @property
    def unsettled(self) -> bool:
        """Whether the fit's steps are too long for the feedback in Z. The audit shares them, and would not notice."""
        return bool(self.audits) and self.newton.fit.jitter > _MOST_JITTER

    def estimate(self) -> Estimate:
        found, (correction, noise) = self.mean.estimate(), (0.0, 0.0)
        if self.audits:
            correction, noise = self.audits[-1].remainder, self.audits[-1].noise
        return replace(
            found,
            value=found.value + correction,
            stderr=math.hypot(found.stderr, noise / 2),
            sampling=math.hypot(found.sampling, self.noise),
            bias=(found.bias or 0.0) + self.remainder,
            fixed_bias=max(found.fixed_bias - self.bound, 0.0),
        )


class Regression:
    def __init__(self, job: Job) -> None:
        self._job = job
        self._best: _Round | None = None
        self._latest: Fit | None = None
        layout = job.model.layout
        # In one feature the second stage is cheap, and Z, which the audit does not watch, gains from it.
        self._stage = int(len(layout.features) == layout.factors == 1 and not layout.linear)
        self._fineness, self._rounds, self._stalls = 1, 0, 0
        self._failure: str | None = None
        self._iterates: Iterates | None = None

    def start(self) -> None:
        self._add_round()
        if count := self._job.options.picard:
            self._iterates = Iterates(self._job, count, self._job.noise.branch(_ITERATES))

    def _add_round(self) -> None:
        """What fails on long windows may be only stiff, and work on shorter ones."""
        while True:
            try:
                found = self._round()
                break
            except Fault:
                if self._fineness * STAGES[self._stage].steps >= _MOST_STEPS:
                    raise
                self._fineness *= 4
        self._rounds += 1
        self._latest = found.newton.fit
        if self._best and self._best.significant and found.significant and found.remainder > 0.7 * self._best.remainder:
            self._stalls += self._stage >= 2
        if self._best is None or self._best.unsettled or found.remainder - found.noise <= self._best.bound:
            self._best = found

    def _round(self) -> _Round:
        job, model, stage = self._job, self._job.model, STAGES[self._stage]
        noise, finish = job.noise.branch(self._rounds, self._fineness), self._best is None and self._fineness == 1
        steps = min(stage.steps * self._fineness, _MOST_STEPS)
        plan = plan_for(model, stage, fitting_grid(model, steps), noise.branch(_FIT))
        fit, own = fit_stage(job, stage, plan, self._latest, finish), None
        base = base_grid(model, job.options.steps, BASE_STEPS * self._fineness)
        key = noise.branch(_AUDIT).key
        surveys = [Survey(fit, auditing_grid(model, fit), False, key)]
        if model.paper and job.options.steps:
            own = fit_stage(job, stage, plan_for(model, stage, base, plan.noise, paper=True), None, finish)
            surveys.append(Survey(own, base, True, key))
        newton = tuned(job, fit, own, base, noise.branch(_TUNING))
        earlier = self._best.audits if self._best else [None] * len(surveys)
        pairs = [] if model.layout.linear else zip(surveys, earlier, strict=True)
        audits = [Audit(job, survey, newton.effort, like) for survey, like in pairs]
        steered = not model.layout.linear
        mean = PathMean(job, newton, base, job.noise.branch(_MEAN), False, model.layout.continuous, steered)
        return _Round(newton, mean, audits)

    def estimate(self) -> Estimate | None:
        if self._best is None or (self._job.options.picard and self._iterates is None):
            return None
        found = self._best.estimate()
        found = replace(found, doubt=self._doubt(found) or found.doubt)
        if self._iterates is None:
            return found
        gaps, stderr, half_width = self._iterates.gaps(self._limit(found.value))
        gap, bias = float(gaps[-1, 0]), found.bias or 0.0
        # The grid's bias and the iteration's may cancel, so only the excess of one over the other is sure.
        sure = max(abs(gap) - half_width - bias, found.fixed_bias - abs(gap) - half_width, 0.0)
        stderr = math.hypot(found.stderr, stderr)
        return replace(found, value=found.value + gap, stderr=stderr, bias=bias + abs(gap), fixed_bias=sure)

    def _doubt(self, found: Estimate) -> str | None:
        """The audit is itself a linearisation, which holds only while the remainder is small."""
        assert self._best is not None
        if self._failure or self._best.unsettled or self._best.bound > 0.05 * max(abs(found.value), found.deviation):
            return self._failure or (
                "the iteration did not converge: the fit is still far from solving the equation, "
                "and the solution may blow up before the start"
            )
        return None

    def _limit(self, value: float) -> np.ndarray:
        """Y, and the fit's Z, at the start."""
        assert self._best is not None
        walk = self._job.model.walk(self._best.mean.grid)
        return np.append(value, self._best.newton.fit_for(walk).read(walk, 0, walk.start(1), hedge=True)[0].z)

    def refine(self, tolerance: float | None) -> bool:
        assert self._best is not None
        best, found = self._best, self._best.estimate()
        aim = tolerance or max(DEFAULT_RTOL * abs(found.value), found.sampling / 4)
        # A better fit starts the mean afresh, so it comes early, but not so early that a run cut short is useless.
        mean_lags = tolerance and found.error > 5 * best.bound
        wanting = best.bound > _METHOD_SHARE * aim and not mean_lags
        if (wanting or best.unsettled) and self._lower_bound(best, _METHOD_SHARE * aim):
            return True
        if self._iterates and tolerance:
            gaps, _, half_width = self._iterates.gaps(self._limit(found.value))
            if half_width > max(tolerance, abs(gaps[-1, 0]) / 2, found.error) and self._iterates.grow():
                return True
        if tolerance is None or self._job.options.paths:
            return best.mean.refine(tolerance)
        if best.bound >= tolerance or self._doubt(found):
            return found.error > 1.25 * best.bound + tolerance and best.mean.refine(best.bound / 4 + tolerance)
        return best.mean.refine(tolerance - best.remainder - best.noise / 2)

    def _lower_bound(self, best: _Round, aim: float) -> bool:
        """By a better fit or a closer audit. False if neither is left."""
        job, audit = self._job, max(best.audits, key=lambda audit: audit.noise)
        following = STAGES[self._stage + 1] if self._stage + 1 < len(STAGES) else None
        if self._stalls >= 2 or (following and following.paths > (job.options.paths or math.inf)):
            following = None
        steering = best.newton.fit is self._latest and self._latest.swerve > SETTLED_SWERVE and self._rounds < _STEERING
        jittery = self._latest.jitter > _MOST_JITTER and len(self._latest.snapshots) < _MOST_STEPS
        # A better fit hedges the branches better too, so it is worth having whenever it costs no more than they do.
        due = following and (
            (best.significant and best.remainder > aim / 2) or stage_work(job, following, best.newton.fit) < audit.work
        )
        if self._failure or not (steering or jittery or due):
            if best.noise > best.remainder / 4 and audit.grow():
                return True
            if self._failure or not following:
                return False
        if jittery and not steering:
            self._fineness *= 2 ** math.ceil(math.log2(min(self._latest.jitter / _MOST_JITTER, 16)))
        self._stage += not (steering or jittery)
        try:
            self._add_round()
        except Fault as fault:
            self._failure = str(fault)
        return True

    def derivatives(self) -> Derivatives:
        assert self._best is not None
        model, newton = self._job.model, self._best.newton
        limit = self._limit(self._best.estimate().value)
        hedged = model.at_start.declared_z(limit[1:, None])[:, 0] if newton.hedged else 0.0
        found = self._best.mean.derivatives(exact_weight=False, hedged_z=hedged)
        if self._iterates is None:
            return found
        z_gap = model.at_start.declared_z(self._iterates.gaps(limit)[0][-1, 1:, None])[:, 0]
        gap = np.linalg.pinv(loadings(model)) @ z_gap
        return Derivatives(
            found.z + z_gap, found.z_error + np.abs(z_gap), found.gradient + gap, found.gradient_error + np.abs(gap)
        )

    def iterates(self) -> list[float]:
        assert self._best is not None
        found = self._best.estimate()
        limit = self._limit(found.value)
        if self._iterates:
            return (found.value + self._iterates.gaps(limit)[0][:, 0]).tolist()
        # On the earliest window, Y = E[Y one step later] + h·f(Y, Z), and the limit tells that expectation.
        walk, fit = self._job.model.at_start, self._best.newton.own or self._best.newton.fit

        def drive(point: np.ndarray) -> float:
            return float((fit.times[1] - fit.times[0]) * walk.driver(0, walk.start(1), point[:1], point[1:, None])[0])

        later, point, values = found.value - drive(limit), np.zeros_like(limit), list[float]()
        while len(values) < _MOST_WINDOW_ITERATES:
            # A driver such as Y·log(Y) has no value at 0.
            values.append(later + float(np.nan_to_num(drive(point), posinf=0.0, neginf=0.0)))
            if abs(values[-1] - found.value) <= max(found.error / 10, 1e-12 * abs(found.value)):
                break
            point = np.append(values[-1], limit[1:])
        return values
