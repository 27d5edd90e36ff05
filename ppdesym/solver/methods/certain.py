"""Sensitivities where u is a formula: at the horizon, and once a boundary has ended the problem."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ppdesym.solver.job.control import Derivatives, Differentiator
from ppdesym.solver.means.bumps import own_scale
from ppdesym.solver.paths.faults import Fault
from ppdesym.solver.paths.model import Model
from ppdesym.solver.paths.stencil import Stencil
from ppdesym.solver.paths.walk import Walk

_BUMP = 1e-4  # as a share of a parameter; a narrower one would soon be lost in rounding, should it have to shrink
_VERTICAL = 1e-6  # relative; near the cube root of the rounding unit, where truncation and rounding balance


def formula_slopes(
    walk: Walk, today: np.ndarray, value: float, moved: Callable[[np.ndarray], np.ndarray]
) -> Derivatives:
    """Entry i of `moved(sizes)` is u with path i moved by sizes[i].

    On a kink the two one-sided slopes differ, and the error spans both. On a jump they have no limit, and it is NaN.
    """

    def slopes(sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        up, down = ((moved(side * sizes) - value) / (side * sizes) for side in (1, -1))
        mean = (up + down) / 2
        return mean, np.abs(up - down) / 2, 1e-15 * (abs(value) + np.abs(today * mean)) / sizes

    sizes = _VERTICAL * own_scale(today)
    (gradient, gap, rounding), (_, closer_gap, _) = slopes(sizes), slopes(sizes / 16)
    # Rounding inside the formula also grows as the bump shrinks, but is far less than the slope.
    jumps = (closer_gap > 2 * gap + 16 * rounding) & (gap > np.abs(gradient) / 4)
    gradient, error = np.where(jumps, np.nan, [gradient, gap + rounding])
    z_error = np.abs(walk.exposure(np.diag(error))).sum(axis=1)
    return Derivatives(walk.exposure(gradient[:, None])[:, 0], z_error, gradient, error)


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
