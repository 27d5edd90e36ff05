"""A stencil's quantities with the driver's linearisation held fixed.

The Newton step's error is of second order in the fit's, so its derivative's is of first order. That is measured as the
gap between two fits of successive stages, and a further stage is fitted when it limits the error.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ppdesym.solver.job.control import Differences, Differentiator, Swept
from ppdesym.solver.job.job import Job
from ppdesym.solver.means.path_mean import PathMean
from ppdesym.solver.methods.regression.fit import Fit
from ppdesym.solver.methods.regression.newton import Newton
from ppdesym.solver.methods.regression.rounds import MOST_FITTING_STEPS
from ppdesym.solver.methods.regression.stages import SECOND, STAGES, fit_stage, fitting_grid, plan_for
from ppdesym.solver.paths.draws import Draw, Noise
from ppdesym.solver.paths.stencil import Shift, Stencil, carried
from ppdesym.solver.paths.walk import Walk

_MANY_ENTRIES = 8  # from here the adjoint is far cheaper; below, differences are worth their smaller error from the fit
_GAP_HALVINGS = 2  # of the base grid, on which the two fits' step biases differ by more than their own errors do


@dataclass(frozen=True)
class _Held:
    """The Newton step from one fit, less that from a rival if there is one. The fits' times move with the dates."""

    newton: Newton
    breakpoints: np.ndarray
    rival: Fit | None = None
    linear = False

    @property
    def effort(self) -> float:
        return self.newton.effort * (2 if self.rival else 1)

    def __call__(self, walk: Walk, state: np.ndarray, draw: Draw) -> np.ndarray:
        def step(fit: Fit, state: np.ndarray) -> np.ndarray:
            times = carried(fit.times, self.breakpoints, walk.model.breakpoints)
            return replace(self.newton, fit=replace(fit, times=times), own=None)(walk, state, draw)

        other = step(self.rival, state.copy()) if self.rival else 0.0
        return step(self.newton.fit, state) - other


class Fits:
    """Fits by stage, made as they are wanted and shared by all stencils."""

    def __init__(self, job: Job, mean: PathMean, newton: Newton, stage: int, fineness: int, noise: Noise) -> None:
        self.job, self._mean, self._newton, self._fineness, self._noise = job, mean, newton, fineness, noise
        self._fits = {stage: newton.fit}

    @property
    def best(self) -> int:
        return max(*self._fits, SECOND)

    def _fit(self, number: int) -> Fit:
        if number not in self._fits:
            model, stage = self.job.model, STAGES[number]
            grid = fitting_grid(model, min(stage.steps * self._fineness, MOST_FITTING_STEPS))
            plan = plan_for(model, stage, grid, self._noise.branch(number))
            self._fits[number] = fit_stage(self.job, stage, plan, self._fits[max(self._fits)], finish=False)
        return self._fits[number]

    def differences(self, stencil: Stencil, stage: int) -> tuple[Differences, Differences]:
        """With this stage's fit; and their gap from those with the stage before."""
        held = _Held(replace(self._newton, fit=self._fit(stage)), self.job.model.breakpoints)
        gap, grid = replace(held, rival=self._fit(stage - 1)), self._mean.base.refined(_GAP_HALVINGS)
        ways = (
            self._mean.differentiator(functional=held),
            self._mean.differentiator(functional=gap, base=grid, exact=True, smooth=True),
        )
        return ways[0].differences(stencil), ways[1].differences(stencil)

    def differentiator(self) -> Differentiator:
        own = self._mean.differentiator(functional=_Held(self._newton, self.job.model.breakpoints))
        if self.job.model.layout.linear:  # the fit is then only a hedge
            return replace(own, adjoint=self._adjoint)
        # A wider bump would take the solution too far from the fit.
        return Differentiator(f"{own.how}, with the fit held", own.bump, partial(_FitDifferences, self), self._adjoint)

    def _adjoint(self, shifts: Sequence[Shift]) -> Swept | None:
        sweep = self._mean.differentiator(functional=self._newton).adjoint
        return sweep([shift for shift in shifts if len(shift.sizes) >= _MANY_ENTRIES]) if sweep else None


class _FitDifferences:
    def __init__(self, fits: Fits, stencil: Stencil) -> None:
        self._fits, self._stencil, self._stage, self._spent = fits, stencil, fits.best, 0.0
        self._own, self._gap = fits.differences(stencil, self._stage)

    @property
    def work(self) -> float:
        return self._spent + self._own.work + self._gap.work

    def read(self) -> tuple[np.ndarray, np.ndarray]:
        (values, errors), (gap, noise) = self._own.read(), self._gap.read()
        return values, np.hypot(errors, noise / 2) + np.abs(gap)

    def refine(self, quantity: int, aim: float) -> bool:
        error, (gap, noise) = self._own.read()[1][quantity], (abs(each[quantity]) for each in self._gap.read())
        if gap - noise > max(aim / 2, error / 2):
            if self._stage + 1 == len(STAGES) or self._fits.job.options.paths:
                return False
            stage, spent = max(self._stage + 1, self._fits.best), self.work
            self._own, self._gap = self._fits.differences(self._stencil, stage)
            self._stage, self._spent = stage, spent
            return True
        gap_pays = noise > aim / 8 and noise * self._own.work > error * self._gap.work
        return (self._gap if gap_pays else self._own).refine(quantity, aim / 2)
