"""One fit and all that rests on it: the Newton step's mean, and the audit of that step."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ppdesym.solver.job.control import Estimate
from ppdesym.solver.job.job import Job
from ppdesym.solver.means.path_mean import PathMean
from ppdesym.solver.means.samplers import Integrand
from ppdesym.solver.means.tails import Unsampled
from ppdesym.solver.methods.magnification import magnified
from ppdesym.solver.methods.regression.audit import CONFIDENCE, Audit, AuditSetup, auditing_grid
from ppdesym.solver.methods.regression.fit import Fit
from ppdesym.solver.methods.regression.newton import Newton, tuned
from ppdesym.solver.methods.regression.stages import Stage, fit_stage, fitting_grid, plan_for
from ppdesym.solver.paths.draws import Noise
from ppdesym.solver.paths.grid import Grid
from ppdesym.solver.paths.resolution import BASE_STEPS, base_grid

# Each step stores its paths and solves a least-squares problem, which bounds how stiff a driver can be.
MOST_FITTING_STEPS = 1024
# Above this a fit is not trusted and gets more steps; a lower limit would also slow fits that are sound.
MOST_DRIFT_VARIATION = 12.0
_QUICK_STEPS = 64  # a first fit of at most so many steps is short enough to run past the deadline
_FIT, _AUDIT, _MEAN, _TUNING = range(4)


@dataclass(frozen=True)
class Round:
    newton: Newton
    base: Grid
    mean: PathMean
    audits: list[Audit]  # none for an affine driver; the last is of the fit that serves the base grid
    magnified: Unsampled | None  # a rare event that neither the fit nor the audit has met

    @property
    def remainder(self) -> float:
        """The audit's correction is itself approximate, so all of it counts as bias, and more as the weights vary."""
        return sum(
            abs(one.remainder) + 2 * one.weight_variance**2 * (abs(one.remainder) + one.noise) for one in self.audits
        )

    @property
    def noise(self) -> float:
        return math.hypot(*(audit.noise for audit in self.audits))

    @property
    def jump(self) -> float:
        return sum(audit.jump for audit in self.audits)

    @property
    def unmet(self) -> float:
        return self.magnified.size if self.magnified else 0.0

    @property
    def bound(self) -> float:
        """The error that more paths for the mean would leave."""
        return self.remainder + self.noise + self.jump + self.unmet

    @property
    def significant(self) -> bool:
        return sum(abs(audit.remainder) for audit in self.audits) > self.noise

    @property
    def unsettled(self) -> bool:
        """Whether the fit's steps are too long for the feedback in Z. The audit shares them, and would not notice."""
        return bool(self.audits) and self.newton.fit.drift_variation > MOST_DRIFT_VARIATION

    def estimate(self) -> Estimate:
        found, (correction, noise) = self.mean.estimate(), (0.0, 0.0)
        if self.audits:
            correction, noise = self.audits[-1].remainder, self.audits[-1].noise
        # With nothing better to go by, the distance from the fit's own value at the start.
        mismatch = abs(found.value - self.newton.fit.snapshots[0].for_y[0]) if self.unsettled else 0.0
        return replace(
            found,
            value=found.value + correction,
            stderr=math.hypot(found.stderr, noise / CONFIDENCE),
            sampling=math.hypot(found.sampling, self.noise),
            bias=(found.bias or 0.0) + self.remainder + self.jump + self.unmet + mismatch,
            fixed_bias=max(found.fixed_bias - self.bound, 0.0),
        )

    def start_z(self, job: Job) -> np.ndarray:
        """The Ẑ that hedges the first step."""
        walk = job.model.walk(self.mean.grid)
        return self.newton.fit_for(walk).read(walk, 0, walk.start(1), hedge=True)[0].z[:, 0]


def run_round(job: Job, stage: Stage, fineness: int, noise: Noise, guide: Fit | None, best: Round | None) -> Round:
    """`fineness` multiplies every count of steps. `guide` gives the drift; the audits start as close as `best`'s."""
    model, steps = job.model, job.options.steps
    grid = fitting_grid(model, min(stage.steps * fineness, MOST_FITTING_STEPS))
    finish = best is None and grid.steps <= _QUICK_STEPS  # so that even a run with no time has an estimate
    plan = plan_for(model, stage, grid, noise.branch(_FIT))
    fit, own = fit_stage(job, stage, plan, guide, finish), None
    base, key = base_grid(model, steps, BASE_STEPS * fineness), noise.branch(_AUDIT).key
    setups = [AuditSetup(fit, auditing_grid(model, fit), False, key)]
    # On a fine grid the paper's scheme is so near its limit that the limit's fit serves.
    if model.paper and steps and base.steps <= 2 * grid.steps:
        own = fit_stage(job, stage, plan_for(model, stage, base, noise.branch(_FIT), paper=True), None, finish)
        setups.append(AuditSetup(own, base, True, key))
    newton, nonlinear = tuned(job, fit, own, base, noise.branch(_TUNING)), not model.layout.linear
    audits = [
        Audit(job, setup, newton.effort, best.audits[0] if best else None, finish) for setup in setups if nonlinear
    ]
    mean = PathMean(job, Integrand(newton, base, noise.branch(_MEAN), False, model.layout.continuous, nonlinear))
    unmet = magnified(model.walk(base), mean.rare_events, mean.estimate().value, plan.lanes)
    return Round(newton, base, mean, audits, unmet)
