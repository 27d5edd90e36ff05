"""When, within a step, a level is first touched: what gives `first_time` the accuracy of the bridge."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import sympy

from ppdesym.scheme.flags import NOT, connective, is_flag
from ppdesym.scheme.patterns import everything_in, rewrite, rewrite_all
from ppdesym.scheme.program import Locals
from ppdesym.scheme.switches import is_switch
from ppdesym.symbolic.expressions.algebra import ZERO, subexpressions
from ppdesym.symbolic.expressions.functions import Less, LessEqual, NormalQuantile, Where
from ppdesym.symbolic.expressions.nodes import Expr, Variable, is_constant, shape_of, t, variables_of
from ppdesym.symbolic.expressions.operators import FirstTime, RunningExtreme, State
from ppdesym.symbolic.fbsde import FBSDE

_TINY = sympy.Rational(1, 10**300)


@dataclass(frozen=True)
class Touch:
    """A comparison of a continuous extreme with a fixed level."""

    comparison: Expr
    extreme: State
    level: Expr


def touches_in(expr: Expr, states: Collection[State]) -> list[Touch]:
    fixings = {state.variable for state in states if state.operator.finished(state) == 1}  # such as at(S, 0)
    extremes = {state.variable: state for state in states if isinstance(state.operator, RunningExtreme)}
    comparisons = (node for node in subexpressions(expr) if isinstance(node, Less | LessEqual))
    sides = ((node, *pair) for node in comparisons for pair in (node.args, node.args[::-1]))
    found = (Touch(node, extremes[one], level) for node, one, level in sides if one in extremes)
    found = (touch for touch in found if all(map(is_constant, variables_of(touch.level) - fixings)))
    return [touch for touch in found if shape_of(touch.comparison) in ((), shape_of(expr))]


def sole_touch(flag: Expr, states: Collection[State]) -> tuple[Touch, bool] | None:
    """If the flag only tells whether one level has been touched since time 0: that, and whether it holds until then."""
    negated = False
    while is_flag(flag) and (logic := connective(flag)) and len(logic[1]) == 1:
        flag, negated = logic[1][0], negated != (logic[0] == NOT)
    for touch in touches_in(flag, states):
        if touch.comparison == flag and touch.extreme.setting is None:
            rises = (flag.args[1] == touch.extreme.variable) == (touch.extreme.operator.direction > 0)
            return touch, rises == negated
    return None


def final_touches(fbsde: FBSDE) -> dict[State, Touch]:
    """The first times that g alone reads, each of a barrier that has no other use and is not reached by a jump.

    Nothing else then depends on what the bridge did, so the time may be drawn apart from the extreme.
    """
    found = {}
    for state in fbsde.states:
        if isinstance(state.operator, FirstTime) and (sole := sole_touch(state.argument, fbsde.states)):
            touch, others = sole[0], tuple(other for other in fbsde.states if other != state)
            used = frozenset().union(*map(variables_of, everything_in(replace(fbsde, states=others, terminal=ZERO))))
            extreme = touch.extreme.variable
            compared = {each.comparison for each in touches_in(fbsde.terminal, others) if each.level == touch.level}
            readers = {node for node in subexpressions(fbsde.terminal) if extreme in node.args}
            jumps = fbsde.events or any(map(is_switch, subexpressions(touch.extreme.argument)))
            alone = used.isdisjoint([extreme, state.variable]) and readers <= compared
            if alone and not jumps and not shape_of(state.variable):
                found[state] = touch
    return found


def with_waits(fbsde: FBSDE) -> FBSDE:
    """Each first time as t while it waits, so that its row counts only after the touch.

    `first_time(c) < t` is then right at whatever time within a step it is evaluated.
    """
    waits: dict[Variable, Expr] = {}
    for state in fbsde.states:
        if isinstance(state.operator, FirstTime):
            waits[state.variable] = Where(rewrite(state.argument, waits.get), t, state.variable)
    return rewrite_all(fbsde, waits.get) if waits else fbsde


def touch_shares(before: Expr, after: Expr, variance: Expr, uniform: Expr, names: Locals) -> tuple[Expr, Expr, Expr]:
    """The share of a step that passes before a bridge first touches a level, given that it does.

    `before` and `after` are the level's distances from the two ends. The odds share/(1 − share) are inverse Gaussian,
    with mean before/after and shape before²/variance. As in Michael, Schucany and Haas (1976), a uniform leaves two
    candidates: this gives the early one, the late one, and the chance of the early one. With no variance both are
    where the chord meets the level.
    """
    gaps = names.define("gaps", before * after)
    spread = names.define("spread", variance / 2 * NormalQuantile(uniform / 2) ** 2)
    root = names.define("root", gaps + spread + sympy.sqrt(spread * (spread + 2 * gaps)) + _TINY)
    return before**2 / (before**2 + root), root / (root + after**2), root / (root + gaps)


def share_before_touch(before: Expr, after: Expr, variance: Expr, uniforms: tuple[Expr, Expr], names: Locals) -> Expr:
    early, late, chance = touch_shares(before, after, variance, uniforms[0], names)
    return Where(LessEqual(uniforms[1], chance), early, late)
