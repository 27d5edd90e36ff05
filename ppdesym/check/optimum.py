"""The best value of an expression over the controls: by formula where there is one, else by a search at each state."""

import math
from collections.abc import Callable, Sequence
from itertools import combinations

import numpy as np

from ppdesym.check.precise import Point
from ppdesym.symbolic.controls import Control
from ppdesym.symbolic.expressions.algebra import substitute
from ppdesym.symbolic.expressions.evaluate import evaluate
from ppdesym.symbolic.expressions.functions import Maximum, Minimum
from ppdesym.symbolic.expressions.nodes import Expr, Variable, variables_of
from ppdesym.symbolic.hamiltonian import are_coupled, is_answered, optimum
from ppdesym.symbolic.premises import Values

#: More points would find a narrower peak. The sections then leave a bracket of about 1e-13 of the range.
_POINTS, _SECTIONS = 17, 58
_GOLDEN = (math.sqrt(5) - 1) / 2


def by_formulas(expr: Expr, controls: Sequence[Control]) -> tuple[Expr, list[Control]]:
    """With each optimum taken that has a formula, and the controls that are left."""
    left: list[Control] = []
    for control in reversed(controls):
        a = control.variable
        if a not in variables_of(expr):
            continue
        is_free = not is_answered(expr, control, left)
        if is_free and (best := optimum(expr, control)):
            expr = best.value
        elif is_free and control.shape_in_generator == "linear" and not a.extent:
            ends = (substitute(expr, {a: end}) for end in (control.low, control.high))
            expr = (Maximum if control.maximise else Minimum)(*ends)
        else:
            left.insert(0, control)
    return expr, left


def can_search(expr: Expr, controls: Sequence[Control]) -> bool:
    """Whether they are scalars, each of which can be searched alone."""
    variables = [control.variable for control in controls]
    return not any(a.extent for a in variables) and not any(are_coupled(expr, *p) for p in combinations(variables, 2))


def search(expr: Expr, controls: Sequence[Control], point: Point, parameters: Values) -> dict[Variable, float]:
    """Their best values at this state. Doubles suffice, for the value is flat at a smooth peak."""
    values = {**parameters, **{variable: np.asarray(each, dtype=float) for variable, each in point.values.items()}}
    values |= {control.variable: evaluate(control.middle, parameters) for control in controls}

    def best(control: Control) -> float:
        def gain(a: float) -> float:
            value = float(evaluate(expr, {**values, control.variable: a}))
            return -math.inf if math.isnan(value) else value if control.maximise else -value

        return _peak(gain, *(float(evaluate(end, parameters)) for end in (control.low, control.high)))

    return {control.variable: best(control) for control in controls}


def _peak(gain: Callable[[float], float], low: float, high: float) -> float:
    """The best of a few points, refined by golden sections."""
    grid = np.linspace(low, high, _POINTS)
    index = int(np.argmax([*map(gain, grid)]))
    low, high = grid[max(index - 1, 0)], grid[min(index + 1, _POINTS - 1)]
    left, right = high - _GOLDEN * (high - low), low + _GOLDEN * (high - low)
    at_left, at_right = gain(left), gain(right)
    for _ in range(_SECTIONS):
        if at_left > at_right:
            high, right, at_right = right, left, at_left
            at_left = gain(left := high - _GOLDEN * (high - low))
        else:
            low, left, at_left = left, right, at_right
            at_right = gain(right := low + _GOLDEN * (high - low))
    return float(max(grid[index], left, key=gain))
