"""Sensitivities where u is a formula: at the horizon, and once a boundary has ended the problem."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ppdesym.solver.job.control import Differentiator
from ppdesym.solver.paths.faults import Fault
from ppdesym.solver.paths.model import Model
from ppdesym.solver.paths.stencil import Stencil

_BUMP = 1e-4  # as a share of a parameter; a narrower one would soon be lost in rounding, should it have to shrink


@dataclass(frozen=True)
class _Evaluated:
    values: np.ndarray
    errors: np.ndarray
    work: float = 0.0

    def read(self) -> tuple[np.ndarray, np.ndarray]:
        return self.values, self.errors

    def refine(self, quantity: int, aim: float) -> bool:
        return False


def by_formula(value: Callable[[Model], float]) -> Differentiator:
    def differences(stencil: Stencil) -> _Evaluated:
        values = np.array([value(model) for model in stencil.models])
        if not np.isfinite(values).all():
            raise Fault("u is not a finite number")
        level = np.abs(stencil.models[0].values).max(initial=0.0) * values.any()
        return _Evaluated(stencil.combine(values), 1e-15 * (np.abs(values).max() + level) * stencil.gain)

    return Differentiator("differences of the formula", _BUMP, differences)
