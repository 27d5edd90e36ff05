"""A problem that a boundary has ended: in the past, which leaves nothing, or at the start, which leaves its value."""

import numpy as np

from ppdesym.solver.job.control import Derivatives, Differentiator, Estimate
from ppdesym.solver.job.job import Job
from ppdesym.solver.methods.certain import by_formula, formula_slopes
from ppdesym.solver.paths.binding import Ending
from ppdesym.solver.paths.faults import Fault
from ppdesym.solver.paths.model import Model
from ppdesym.solver.paths.replay import Dates


def _on_boundary(model: Model, state: np.ndarray) -> np.ndarray:
    ends, values = Dates(model.kernels, model.setting, np.array([model.start])).cross(0, state)[:2]
    return np.where(ends == 1, values, np.nan)


def _value(model: Model) -> float:
    state = model.ending.state if model.ending else None
    return 0.0 if state is None else float(_on_boundary(model, state[:, None].copy())[0])


class Ended:
    def __init__(self, job: Job, ending: Ending) -> None:
        self._model, self._state, self._count = job.model, ending.state, job.options.picard or 1
        self._value = _value(job.model)

    def _values(self, sizes: np.ndarray) -> np.ndarray:
        """With path number i moved by sizes[i]. NaN where that leaves the boundary."""
        assert self._state is not None
        model, state = self._model, np.repeat(self._state[:, None], len(sizes), axis=1)
        state[: len(sizes)] += np.diag(sizes)
        return _on_boundary(model, model.at_start.touch(0, state))

    def start(self) -> None:
        if not np.isfinite(self._value):
            raise Fault(f"the value of the boundary that holds at t = {self._model.start:.6g} is not a finite number")

    def estimate(self) -> Estimate:
        return Estimate(self._value, 0.0, 0.0, 0.0, paths=0, steps=0)

    def refine(self, tolerance: float | None) -> bool:
        return False

    def derivatives(self) -> Derivatives:
        """On the boundary's very edge u has a kink or a jump, and they are unknown."""
        layout = self._model.layout
        if self._state is None:
            return Derivatives(*map(np.zeros, (layout.factors, layout.factors, layout.dimension, layout.dimension)))
        return formula_slopes(self._model.at_start, self._state[: layout.dimension], self._value, self._values)

    def differentiator(self) -> Differentiator:
        return by_formula(_value)

    def iterates(self) -> list[float]:
        return [self._value] * self._count
