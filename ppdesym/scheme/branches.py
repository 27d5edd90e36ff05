"""Two extremes of which the parameters let g use only one, as in a call or a put by a flag, become one extreme."""

from dataclasses import replace

import sympy

from ppdesym.scheme.barriers import levels_of
from ppdesym.scheme.patterns import dynamics_of, rewrite
from ppdesym.symbolic.expressions.algebra import ONE, ZERO, choose, subexpressions
from ppdesym.symbolic.expressions.functions import Less, LessEqual, Where
from ppdesym.symbolic.expressions.names import Names
from ppdesym.symbolic.expressions.nodes import Expr, Role, Variable, is_constant, shape_of, variables_of
from ppdesym.symbolic.expressions.operators import RunningExtreme, State
from ppdesym.symbolic.fbsde import FBSDE

_MOST_CONDITIONS = 16  # each costs two passes over g


def merge_branches(fbsde: FBSDE, names: Names) -> FBSDE:
    elsewhere = frozenset().union(*map(variables_of, [*dynamics_of(fbsde), fbsde.driver]))
    extremes = [s for s in fbsde.states if isinstance(s.operator, RunningExtreme) and s.variable not in elsewhere]
    if len(extremes) < 2:
        return fbsde
    nodes = subexpressions(fbsde.terminal)
    conditions = [node.args[0] if isinstance(node, Where) else node for node in reversed(nodes) if _decides(node)]
    for condition in list(dict.fromkeys(conditions))[:_MOST_CONDITIONS]:
        arms = [_given(fbsde.terminal, condition, holds) for holds in (True, False)]
        firsts, seconds = ([s for s in extremes if s.variable not in variables_of(arm)] for arm in reversed(arms))
        for first in firsts:
            for second in seconds:
                alike = first.setting == second.setting and first.variable.extent == second.variable.extent
                if alike and first != second:
                    return merge_branches(_merged(fbsde, condition, (first, second), arms, names), names)
    return fbsde


def _decides(node: Expr) -> bool:
    condition = node.args[0] if isinstance(node, Where) else node
    return isinstance(node, Where | Less | LessEqual) and is_constant(condition) and not shape_of(condition)


def _given(expr: Expr, condition: Expr, holds: bool) -> Expr:
    """The expression, where the condition is known to hold or to fail."""
    known = {}
    if isinstance(condition, Less | LessEqual):
        a, b = condition.args
        a, b = (a, b) if holds else (b, a)
        known = {LessEqual(a, b): ONE, Less(b, a): ZERO}
        known |= {Less(a, b): ONE, LessEqual(b, a): ZERO} if isinstance(condition, Less) == holds else {}

    def rule(node: Expr) -> Expr | None:
        if isinstance(node, Where) and node.args[0] == condition:
            return rewrite(node.args[1 if holds else 2], rule)
        return known.get(node)

    return rewrite(expr, rule)


def _merged(fbsde: FBSDE, condition: Expr, pair: tuple[State, State], arms: list[Expr], names: Names) -> FBSDE:
    """A minimum is minus the maximum of minus its argument."""
    first, second = pair
    sign = first.operator.direction * second.operator.direction
    if first.argument == second.argument:
        argument = choose(condition, ONE, sympy.Integer(sign)) * first.argument
    else:
        argument = Where(condition, first.argument, sign * second.argument)
    extreme = Variable(names.fresh("M"), Role.STATE, first.variable.extent)
    # One level for both arms lets a barrier keep its weight.
    levels = [levels_of(fbsde, arm, state.variable) for arm, state in zip(arms, pair, strict=True)]
    single = all(len(each) == 1 and None not in each for each in levels)
    level = choose(condition, levels[0].pop(), sign * levels[1].pop()) if single else None

    def restated(arm: Expr, old: Variable, sign: int) -> Expr:
        def rule(node: Expr) -> Expr | None:
            if level is not None and old in node.args:
                return node.func(*[extreme if arg == old else level for arg in node.args][::sign])
            return sign * extreme if node == old else None

        return rewrite(arm, rule)

    terminal = Where(condition, restated(arms[0], first.variable, 1), restated(arms[1], second.variable, sign))
    state = State(extreme, first.operator, argument, first.setting)
    return replace(fbsde, states=(*(s for s in fbsde.states if s not in pair), state), terminal=terminal)
