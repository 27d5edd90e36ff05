"""A start at the horizon, where u = g."""

import numpy as np

from ppdesym.solver.job.control import Derivatives, Estimate
from ppdesym.solver.job.job import Job
from ppdesym.solver.means.bumps import bumped
from ppdesym.solver.methods.lattice.readout import obstacles_at_start
from ppdesym.solver.paths.faults import Fault

_BUMP = 1e-6  # relative; near the cube root of the rounding unit, where truncation and rounding balance


class Expired:
    def __init__(self, job: Job) -> None:
        self._model, self._walk, self._count = job.model, job.model.at_start, job.options.picard or 1
        self._value = float(self._payoff(self._walk.start(1))[0])

    def _payoff(self, state: np.ndarray) -> np.ndarray:
        walk = self._walk
        return np.clip(walk.terminal(state), *obstacles_at_start(self._model, state))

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
        up, down = ((self._payoff(bumped(walk, side * sizes)) - self._value) / (side * sizes) for side in (1, -1))
        gradient, error = (up + down) / 2, np.abs(up - down) / 2 + 1e-15 * abs(self._value) / sizes
        z_error = np.abs(walk.exposure(np.diag(error))).sum(axis=1)
        return Derivatives(walk.exposure(gradient[:, None])[:, 0], z_error, gradient, error)

    def iterates(self) -> list[float]:
        return [self._value] * self._count
