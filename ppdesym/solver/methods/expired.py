"""A start at the horizon, where u = g."""

import numpy as np

from ppdesym.solver.job.control import Derivatives, Differentiator, Estimate
from ppdesym.solver.job.job import Job
from ppdesym.solver.means.bumps import bumped
from ppdesym.solver.methods.certain import by_formula
from ppdesym.solver.methods.lattice.readout import obstacles_at_start
from ppdesym.solver.paths.faults import Fault
from ppdesym.solver.paths.model import Model

_BUMP = 1e-6  # relative; near the cube root of the rounding unit, where truncation and rounding balance


def _payoff(model: Model, state: np.ndarray) -> np.ndarray:
    return np.clip(model.at_start.terminal(state), *obstacles_at_start(model, state))


class Expired:
    def __init__(self, job: Job) -> None:
        self._model, self._walk, self._count = job.model, job.model.at_start, job.options.picard or 1
        self._value = float(_payoff(self._model, self._walk.start(1))[0])

    def start(self) -> None:
        if not np.isfinite(self._value):
            time = self._walk.model.horizon
            raise Fault(f"the terminal value {self._walk.layout.terminal} is not a finite number at t = {time:.6g}")

    def estimate(self) -> Estimate:
        walk = self._walk
        exercise = (
            self._value != float(walk.terminal(walk.start(1))[0]) if "obstacle" in walk.layout.statements else None
        )
        return Estimate(self._value, 0.0, 0.0, 0.0, paths=0, steps=0, exercise=exercise)

    def refine(self, tolerance: float | None) -> bool:
        return False

    def derivatives(self) -> Derivatives:
        """On a kink of g the two one-sided slopes differ, and the error spans both."""
        walk = self._walk
        level = np.abs(walk.model.values[: walk.layout.dimension])
        sizes = _BUMP * np.where(level > 0, level, 1.0)
        up, down = (
            (_payoff(self._model, bumped(walk, side * sizes)) - self._value) / (side * sizes) for side in (1, -1)
        )
        gradient, error = (up + down) / 2, np.abs(up - down) / 2 + 1e-15 * abs(self._value) / sizes
        z_error = np.abs(walk.exposure(np.diag(error))).sum(axis=1)
        return Derivatives(walk.exposure(gradient[:, None])[:, 0], z_error, gradient, error)

    def differentiator(self) -> Differentiator:
        return by_formula(lambda model: float(_payoff(model, model.at_start.start(1))[0]))

    def iterates(self) -> list[float]:
        return [self._value] * self._count
