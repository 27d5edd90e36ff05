"""What jumps at one time on all paths, such as `t < 0.5` or a `stepwise` in t. The grid gets a point there."""

from dataclasses import replace
from itertools import count

import sympy

from ppdesym.runtime.arrays import SAME_TIME
from ppdesym.scheme.patterns import everything_in, is_affine, is_random, is_steady, rewrite, rewrite_all
from ppdesym.scheme.program import middle
from ppdesym.symbolic.calculus import directional
from ppdesym.symbolic.expressions.algebra import subexpressions, substitute
from ppdesym.symbolic.expressions.functions import Floor, Less, LessEqual, Maximum, Minimum, Where
from ppdesym.symbolic.expressions.lookups import Lookup, can_jump, differences, parity
from ppdesym.symbolic.expressions.nodes import Expr, Role, Variable, shape_of, t, variables_of
from ppdesym.symbolic.fbsde import FBSDE

_SLACK = sympy.Rational(str(SAME_TIME))


def is_switch(node: Expr) -> bool:
    return can_jump(node) and not isinstance(node, Where) and _is_timed(node)


def _is_timed(expr: Expr) -> bool:
    return t in variables_of(expr) and not is_random(expr)


def _gaps(node: Expr) -> list[Expr]:
    """The functions of t whose signs turn where the node jumps, or where it passes a knot."""
    if isinstance(node, Lookup):
        axes = [(x, knots) for x, knots in node.axes if _is_timed(x)]
        return [differences(x, knots) for x, knots in axes if len(shape_of(x)) < 2]
    if not is_switch(node):
        return []
    return [parity(node) if isinstance(node, Floor) else node.args[0] - sum(node.args[1:])]


def switch_times(fbsde: FBSDE) -> tuple[list[Expr], list[Expr]]:
    """The times of the switches and knots that are linear in t, and for the others the function whose sign turns."""
    times, gaps = [], []
    for gap in (gap for node in subexpressions(*everything_in(fbsde)) for gap in _gaps(node)):
        slope = directional(gap, {t: sympy.S.One}) if is_affine(gap, {t}) else 0
        if slope != 0:
            times.append(-substitute(gap, {t: sympy.S.Zero}) / slope)
        else:
            gaps.append(gap)
    return list(dict.fromkeys(times)), list(dict.fromkeys(gaps))


def is_steady_within_steps(expr: Expr) -> bool:
    """Whether it is the same on every path, and changes only at times that are known to be on the grid."""

    def held(node: Expr) -> Expr | None:
        flat = is_switch(node) and not (isinstance(node, Lookup) and "line" in node.rules)
        known = flat and (gaps := _gaps(node)) and all(is_affine(rewrite(gap, _unforgiving), {t}) for gap in gaps)
        return Variable(f"held#{next(numbers)}", Role.PARAMETER, shape_of(node)) if known else None

    numbers = count()
    return not is_random(expr) and is_steady(rewrite(expr, held))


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
    slack = _SLACK * horizon
    times = Maximum(t - slack, 0), Minimum(t + slack, horizon)
    if isinstance(node, Lookup | Floor):  # a knot belongs to the piece above it
        return node.func(*(Maximum(*(substitute(arg, {t: time}) for time in times)) for arg in node.args))
    near = [substitute(node, {t: time}) for time in times]
    if isinstance(node, Less | LessEqual):
        return Minimum(*near) if isinstance(node, Less) else Maximum(*near)
    return Maximum(Minimum(*near), 0) + Minimum(Maximum(*near), 0)


def _unforgiving(node: Expr) -> Expr | None:
    """t, for a time that `_forgiving` put in its place."""
    return t if isinstance(node, Maximum | Minimum) and abs((node.args[0] - t).as_coeff_Mul()[0]) == _SLACK else None


def on_grid(fbsde: FBSDE) -> FBSDE:
    """For kernels, which see grid times only: `t >= 0.5` must hold on a date that rounding made 0.49999999999999994."""
    return rewrite_all(fbsde, lambda node: _forgiving(node, fbsde.horizon))


def on_past(fbsde: FBSDE) -> FBSDE:
    """On the past only fixings need that; an integral wants the switch exactly where it is."""
    pairs = zip(fbsde.states, on_grid(fbsde).states, strict=True)
    return replace(fbsde, states=tuple(forgiving if state.operator.discrete else state for state, forgiving in pairs))
