"""A start at the horizon, where u = g."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ppdesym.solver.job.control import Derivatives, Differentiator, Estimate
from ppdesym.solver.job.job import Job
from ppdesym.solver.means.bumps import bumped
from ppdesym.solver.methods.certain import by_formula, formula_slopes
from ppdesym.solver.paths.faults import Fault
from ppdesym.solver.paths.model import Model
from ppdesym.solver.paths.walk import Walk


def _payoff(model: Model, state: np.ndarray) -> np.ndarray:
    walk, values = model.at_start, model.at_start.terminal(state)
    return np.clip(values, *walk.obstacles(0, state)[:2]) if "obstacle" in walk.layout.statements else values


def slopes_of(walk: Walk, formula: Callable[[np.ndarray], np.ndarray]) -> Derivatives:
    """Of a function of the state, at the start."""
    today, value = walk.model.values[: walk.layout.dimension], formula(walk.start(1))[0]
    return formula_slopes(walk, today, value, lambda sizes: formula(bumped(walk, sizes)))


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
        return slopes_of(self._walk, partial(_payoff, self._model))

    def differentiator(self) -> Differentiator:
        return by_formula(lambda model: float(_payoff(model, model.at_start.start(1))[0]))

    def iterates(self) -> list[float]:
        return [self._value] * self._count
