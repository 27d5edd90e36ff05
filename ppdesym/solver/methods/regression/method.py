"""Fit, take one Newton step from the fit on fresh paths, audit that step, and improve whichever limits the error."""

import contextlib
import math
from dataclasses import replace

import numpy as np

from ppdesym.solver.job.control import Derivatives, Differentiator, Estimate
from ppdesym.solver.job.job import Job
from ppdesym.solver.job.options import DEFAULT_RTOL
from ppdesym.solver.means.derivatives import loadings
from ppdesym.solver.methods import driver_jumps
from ppdesym.solver.methods.regression.differences import Fits
from ppdesym.solver.methods.regression.directions import sharpened
from ppdesym.solver.methods.regression.fit import Fit
from ppdesym.solver.methods.regression.iterates import Iterates
from ppdesym.solver.methods.regression.rounds import MOST_DRIFT_VARIATION, MOST_FITTING_STEPS, Round, run_round
from ppdesym.solver.methods.regression.stages import (
    FIRST,
    SECOND,
    SETTLED_DRIFT_CHANGE,
    STAGES,
    THIRD,
    first_stage,
    stage_work,
)
from ppdesym.solver.paths.faults import Fault

_ROUNDS, _ITERATES, _SENSITIVITIES = range(3)
_DIRECTIONS = 8  # a branch of the mean's noise that the mean leaves free
# Of the tolerance, for the fit's remainder: the aim, and the most if more paths for the mean are the cheaper way to
# finish.
_METHOD_SHARE, _LARGEST_METHOD_SHARE = 0.5, 0.8
# Times the aim. A jump's bound falls like the fourth root of the audit's work, so beyond this no audit will do.
_HOPELESS_JUMP = 10.0
_DRIFT_ROUNDS = 4  # that may go to settling the drift of the importance sampling
_MOST_WINDOW_ITERATES = 24  # listed without `picard`; on one step the iteration settles long before


class Regression:
    def __init__(self, job: Job) -> None:
        self._job = job
        self._best: Round | None = None
        self._latest: Fit | None = None
        self._stage = first_stage(job.model.layout)
        self._fineness, self._rounds, self._stalls = 1, 0, 0
        self._failure: str | None = None
        self._iterates: Iterates | None = None

    def start(self) -> None:
        """What fails on long windows may be only stiff, and work on shorter ones."""
        while self._best is None:
            try:
                self._add_round()
            except Fault:
                if self._fineness * STAGES[self._stage].steps >= MOST_FITTING_STEPS // 2:
                    raise
                self._fineness *= 4
        if self._stage == FIRST and self._job.model.layout.kinked_in_z and self._best.noise == 0:
            # No audited state lay near the kink, yet the coarsest fit may be on its wrong side somewhere else.
            self._stage = SECOND
            with contextlib.suppress(Fault):
                self._add_round()
        if count := self._job.options.picard:
            self._iterates = Iterates(self._job, count, self._job.noise.branch(_ITERATES))

    def _add_round(self) -> None:
        best, noise = self._best, self._job.noise.branch(_ROUNDS, self._rounds)
        found = run_round(self._job, STAGES[self._stage], self._fineness, noise, self._latest, best)
        self._latest, self._rounds = found.newton.fit, self._rounds + 1
        if best and best.significant and found.significant and found.remainder > 0.7 * best.remainder:
            self._stalls += self._stage >= THIRD
        # The later fit is the better one, unless its audit clearly says otherwise.
        if best is None or found.remainder - found.noise <= best.bound * (10 if best.unsettled else 1):
            self._best = found

    def estimate(self) -> Estimate | None:
        if self._best is None or (self._job.options.picard and self._iterates is None):
            return None
        found = self._best.estimate()
        found = replace(found, doubt=self._doubt(found) or found.doubt)
        if self._iterates is None:
            return found
        gaps, stderr, half_width = self._iterates.gaps(self._limit(found.value))
        gap, bias = float(gaps[-1, 0]), found.bias or 0.0
        stderr, sure = math.hypot(found.stderr, stderr), found.sure_bias_at(gap, half_width)
        return replace(found, value=found.value + gap, stderr=stderr, bias=bias + abs(gap), fixed_bias=sure)

    def _doubt(self, found: Estimate) -> str | None:
        """The audit is itself a linearisation, which holds only while the remainder is small."""
        assert self._best is not None
        tolerance = self._job.options.tolerance(found.value) or math.inf
        if not self._failure and self._best.jump > tolerance:
            return driver_jumps.CAUSE
        if not self._failure and self._best.magnified and self._best.unmet > tolerance:
            return self._best.magnified.cause
        if (
            self._failure
            or self._best.unsettled
            or self._best.remainder + self._best.noise > 0.05 * max(abs(found.value), found.deviation, found.fixed_bias)
        ):
            return self._failure or (
                "the iteration did not converge: the fit is still far from solving the equation, "
                "and the solution may blow up before the start"
            )
        return None

    def _limit(self, value: float) -> np.ndarray:
        """Y, and the fit's Z, at the start."""
        assert self._best is not None
        return np.append(value, self._best.start_z(self._job))

    def refine(self, tolerance: float | None) -> bool:
        assert self._best is not None
        best, found = self._best, self._best.estimate()
        aim = tolerance or max(DEFAULT_RTOL * abs(found.value), found.sampling / 4)
        # A better fit starts the mean afresh, so it comes early, but not so early that a run cut short is useless.
        mean_lags = tolerance and found.error > 5 * best.bound
        wanting = best.bound > _METHOD_SHARE * aim and not mean_lags
        wanting = wanting and not (tolerance and self._mean_is_cheaper(best, tolerance))
        if (wanting or best.unsettled) and self._lower_bound(best, _METHOD_SHARE * aim):
            return True
        if self._iterates and tolerance:
            gaps, _, half_width = self._iterates.gaps(self._limit(found.value))
            if half_width > max(tolerance, abs(gaps[-1, 0]) / 2, found.error) and self._iterates.grow():
                return True
        if tolerance is None or self._job.options.paths:
            return best.mean.refine(tolerance)
        if best.bound >= tolerance or self._doubt(found):
            enough = found.error / 4 + tolerance
            return best.mean.estimate().error > enough and best.mean.refine(enough)
        return best.mean.refine(tolerance - best.bound + best.noise / 2)

    def _mean_is_cheaper(self, best: Round, tolerance: float) -> bool:
        """Whether more paths alone would reach the tolerance for less than a closer audit would cost."""
        if best.bound > _LARGEST_METHOD_SHARE * tolerance or self._job.options.paths:
            return False
        mean = best.mean.estimate()
        spent = mean.paths * self._job.path_cost(best.base) * best.newton.effort
        needed = spent * (mean.error / (tolerance - best.bound + best.noise / 2)) ** 2
        return needed < 2 * sum(audit.work for audit in best.audits)

    def _lower_bound(self, best: Round, aim: float) -> bool:
        """By a better fit or a closer audit. False if neither is left."""
        job, latest, paths = self._job, self._latest, self._job.options.paths or math.inf
        if self._failure or latest is None or (self._stage >= THIRD and best.jump > _HOPELESS_JUMP * aim):
            return False
        if best.magnified and best.unmet > 2 * aim and best.magnified.paths > STAGES[-1].paths:
            return False
        if latest.drift_change > SETTLED_DRIFT_CHANGE and self._rounds < _DRIFT_ROUNDS:
            pass  # The same stage again, with the latest fit's drift.
        elif latest.drift_variation > MOST_DRIFT_VARIATION and len(latest.snapshots) < MOST_FITTING_STEPS:
            self._fineness *= 2 ** math.ceil(math.log2(min(latest.drift_variation / MOST_DRIFT_VARIATION, 16)))
        else:
            audit, following = max(best.audits, key=lambda audit: audit.noise + audit.jump), STAGES[self._stage + 1 :]
            possible = bool(following) and self._stalls < 2 and following[0].paths <= paths
            # A better fit hedges the branches better too, so it is worth having if it costs no more than they do.
            due = possible and (
                max(best.significant * best.remainder, best.unmet) > aim / 2
                or stage_work(job, following[0], latest) < audit.work
            )
            allowance = paths * job.path_cost(best.mean.grid) * best.newton.effort
            if not due and best.noise + best.jump > best.remainder / 4 and audit.grow(allowance):
                return True
            if not possible:
                return False
            self._stage += 1
        try:
            self._add_round()
        except Fault as fault:
            self._failure = f"the iteration did not converge, since a finer fit failed: {fault}"
        return True

    def derivatives(self) -> Derivatives:
        assert self._best is not None
        model, newton = self._job.model, self._best.newton
        limit = self._limit(self._best.estimate().value)
        hedged = model.at_start.declared_z(limit[1:, None])[:, 0] if newton.hedged else 0.0
        found = self._best.mean.derivatives(exact_weight=False, hedged_z=hedged)
        noise = self._best.mean.noise.branch(_DIRECTIONS)
        found = sharpened(self._job, newton, self._best.base, noise, found)
        if self._iterates is None:
            return found
        z_gap = model.at_start.declared_z(self._iterates.gaps(limit)[0][-1, 1:, None])[:, 0]
        gap = np.linalg.pinv(loadings(model)) @ z_gap
        return Derivatives(
            found.z + z_gap, found.z_error + np.abs(z_gap), found.gradient + gap, found.gradient_error + np.abs(gap)
        )

    def differentiator(self) -> Differentiator:
        assert self._best is not None
        best, noise = self._best, self._job.noise.branch(_SENSITIVITIES)
        return Fits(self._job, best.mean, best.newton, self._stage, self._fineness, noise).differentiator()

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
            values.append(float(later + np.nan_to_num(drive(point), posinf=0.0, neginf=0.0)))
            if abs(values[-1] - found.value) <= max(found.error / 10, 1e-12 * abs(found.value)):
                break
            point = np.append(values[-1], limit[1:])
        return values
