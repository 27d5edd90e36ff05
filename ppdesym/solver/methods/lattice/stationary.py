"""Many like steps at once. A small lattice would otherwise spend its time in Python, between the steps."""

from typing import Any, NamedTuple

import numpy as np

from ppdesym.solver.methods.lattice.constraints import Constraints
from ppdesym.solver.methods.lattice.driver_step import DriverStep
from ppdesym.solver.methods.lattice.plan import Level
from ppdesym.solver.methods.lattice.transition import Transition

_FEW_STEPS = 8  # so few cost less than building their matrix


class Stationary(NamedTuple):
    """The step u ← matrix·u + source, clipped between the obstacles."""

    matrix: Any
    source: np.ndarray
    bounds: np.ndarray
    compiled: bool

    def advance(self, values: np.ndarray, count: int) -> np.ndarray:
        matrix, (low, high) = self.matrix, self.bounds
        if self.compiled:
            from ppdesym.solver.methods.lattice.compiled import repeat_step

            both, indices = np.array([values, values]), (matrix.indptr, matrix.indices)
            repeat_step(*(each.astype(np.uint32) for each in indices), matrix.data, self.source, low, high, both, count)
            return both[count % 2]
        for _ in range(count):
            values = matrix @ values + self.source
            np.fmin(np.fmax(values, low, out=values), high, out=values)
        return values


def stationary_step(level: Level, number: int, transition: Transition, constraints: Constraints) -> Stationary | None:
    """From the period's last step, if it is affine and the others are like it, and one axis flows."""
    dynamics, period, steps = level.dynamics, level.periods[number], level.steps(number)
    affine = dynamics.layout.linear and not (dynamics.layout.uses_z or dynamics.layout.controls or level.has_images)
    if not affine or period.drifts or period.flowing != 1 or len(steps) <= _FEW_STEPS:
        return None
    if level.step_changes[steps.start + 1 : steps[-1]].any():
        return None
    drive, matrix = DriverStep(dynamics, steps[-1], transition.state, transition.controls), transition.matrix()
    growth, source = drive.affine()
    if drive.undefined is not None:
        return None
    matrix.data *= np.repeat(growth, np.diff(matrix.indptr))
    return Stationary(matrix, source, constraints.bounds(steps[-1]), dynamics.model.compiled)
