"""Comparisons that turn at one time on all paths, such as `t < 0.5`. The grid gets a point there."""

from dataclasses import replace

import sympy

from ppdesym.runtime.arrays import SAME_TIME
from ppdesym.scheme.patterns import everything_in, is_affine, is_random, rewrite, rewrite_all
from ppdesym.scheme.program import middle
from ppdesym.symbolic.calculus import directional
from ppdesym.symbolic.expressions.algebra import subexpressions, substitute
from ppdesym.symbolic.expressions.functions import Less, LessEqual, Maximum, Minimum, Sign
from ppdesym.symbolic.expressions.nodes import Expr, Role, Variable, shape_of, t, variables_of
from ppdesym.symbolic.fbsde import FBSDE

_COMPARISONS = (Less, LessEqual, Sign, sympy.sign)


def is_switch(node: Expr) -> bool:
    return isinstance(node, _COMPARISONS) and t in variables_of(node) and not is_random(node)


def switch_times(fbsde: FBSDE) -> tuple[list[Expr], list[Expr]]:
    """The times of the switches that are linear in t, and for the others the function of t whose sign turns."""
    times, gaps = [], []
    for switch in filter(is_switch, subexpressions(*everything_in(fbsde))):
        gap = switch.args[0] - sum(switch.args[1:])
        slope = directional(gap, {t: sympy.S.One}) if is_affine(gap, {t}) else 0
        if slope != 0:
            times.append(-substitute(gap, {t: sympy.S.Zero}) / slope)
        else:
            gaps.append(gap)
    return list(dict.fromkeys(times)), list(dict.fromkeys(gaps))


def within_step(expr: Expr, values: dict[Variable, Expr]) -> Expr:
    """The value at one end of the step, seen from inside it: a switch at a grid point belongs to one side only."""
    switches = filter(is_switch, subexpressions(expr))
    names = {node: Variable(f"switch#{i}", Role.TIME, shape_of(node)) for i, node in enumerate(switches)}
    restored = {variable: substitute(node, {t: middle}) for node, variable in names.items()}
    return substitute(rewrite(expr, names.get) if names else expr, {**values, **restored})


def _forgiving(node: Expr, horizon: Expr) -> Expr | None:
    """A switch that takes every time within rounding of its own for that very time."""
    if not is_switch(node):
        return None
    slack = sympy.Rational(str(SAME_TIME)) * horizon
    near = [substitute(node, {t: time}) for time in (Maximum(t - slack, 0), Minimum(t + slack, horizon))]
    if isinstance(node, Less | LessEqual):
        return Minimum(*near) if isinstance(node, Less) else Maximum(*near)
    return Maximum(Minimum(*near), 0) + Minimum(Maximum(*near), 0)


def on_grid(fbsde: FBSDE) -> FBSDE:
    """For kernels, which see grid times only: `t >= 0.5` must hold on a date that rounding made 0.49999999999999994."""
    return rewrite_all(fbsde, lambda node: _forgiving(node, fbsde.horizon))


def on_past(fbsde: FBSDE) -> FBSDE:
    """On the past only fixings need that; an integral wants the switch exactly where it is."""
    pairs = zip(fbsde.states, on_grid(fbsde).states, strict=True)
    return replace(fbsde, states=tuple(forgiving if state.operator.discrete else state for state, forgiving in pairs))
