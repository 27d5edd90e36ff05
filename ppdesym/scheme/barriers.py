"""Barriers in g, weighted by the chance of touching them between grid points instead of being drawn."""

from dataclasses import dataclass, replace

import sympy

from ppdesym.scheme.extremes import bridge_of
from ppdesym.scheme.patterns import dynamics_of, initial_fixings, rewrite
from ppdesym.scheme.touch_times import final_touches
from ppdesym.symbolic.expressions.algebra import subexpressions
from ppdesym.symbolic.expressions.functions import Less, LessEqual
from ppdesym.symbolic.expressions.nodes import Expr, Role, Variable, is_constant, shape_of, variables_of
from ppdesym.symbolic.expressions.operators import RunningExtreme, State
from ppdesym.symbolic.fbsde import FBSDE

_MOST_BARRIERS = 4  # g is evaluated for every combination of touched and not touched

#: The chance of having touched neither side of a corridor.
corridor_row = Variable("corridor_survival#", Role.STATE)


def survival_row(extreme: Variable) -> Variable:
    return Variable(f"{extreme.name}_survival#", Role.STATE)


@dataclass(frozen=True)
class Barriers:
    levels: dict[Variable, Expr]  # for each extreme
    #: The minimum and the maximum of one exact bridge, whose joint law is then used. Otherwise barriers are taken as
    #: independent within a step, which shorter steps make true.
    corridor: tuple[State, State] | None = None

    @property
    def rows(self) -> list[Variable]:
        return [*map(survival_row, self.levels), *([corridor_row] if self.corridor else [])]


def levels_of(fbsde: FBSDE, expr: Expr, extreme: Variable) -> set[Expr]:
    """The fixed levels that the extreme is compared with, and None if it has any other use."""
    fixings = initial_fixings(fbsde)

    def level_in(node: Expr) -> Expr | None:
        if not isinstance(node, Less | LessEqual):
            return None
        level = node.args[1] if node.args[0] == extreme else node.args[0]
        return level if all(map(is_constant, variables_of(level) - fixings)) and not shape_of(level) else None

    return {level_in(node) for node in subexpressions(expr) if extreme in node.args or node == extreme == expr}


def find_barriers(fbsde: FBSDE) -> Barriers:
    """Continuous extremes that matter only through g's comparing them with one fixed level."""
    timed = final_touches(fbsde)
    untimed = replace(fbsde, states=tuple(state for state in fbsde.states if state not in timed))
    elsewhere = frozenset().union(*map(variables_of, [*dynamics_of(untimed), fbsde.driver]))
    found: dict[State, Expr] = {}
    for state in fbsde.states:
        extreme = state.variable
        if not isinstance(state.operator, RunningExtreme) or extreme.extent or extreme in elsewhere:
            continue
        if len(found) == _MOST_BARRIERS:
            break
        levels = levels_of(fbsde, fbsde.terminal, extreme)
        nested = any(v.role is Role.STATE for v in variables_of(state.argument) - initial_fixings(fbsde))
        plain = len(levels) == 1 and None not in levels and not nested
        if plain and bridge_of(fbsde, state).noise != 0:
            found[state] = levels.pop()
    pair = sorted(found, key=lambda state: state.operator.direction)
    joint = len(pair) == 2 and not timed and pair[0].operator.direction != pair[1].operator.direction
    joint = joint and len({(s.argument, s.setting) for s in pair}) == 1 and bridge_of(fbsde, pair[0]).exact
    return Barriers({state.variable: level for state, level in found.items()}, (pair[0], pair[1]) if joint else None)


def _touched(terminal: Expr, state: State) -> Expr:
    extreme, rising = state.variable, state.operator.direction > 0
    comparisons = [node for node in subexpressions(terminal) if extreme in node.args]
    return rewrite(terminal, {node: sympy.Integer((node.args[1] == extreme) == rising) for node in comparisons}.get)


def weighted_terminal(fbsde: FBSDE, barriers: Barriers) -> Expr:
    """g averaged over whether each barrier was touched between grid points."""
    terminal = fbsde.terminal
    if barriers.corridor:
        low, high = barriers.corridor
        above, below, inside = survival_row(low.variable), survival_row(high.variable), corridor_row
        one_side = (below - inside) * _touched(terminal, low) + (above - inside) * _touched(terminal, high)
        return inside * terminal + one_side + (1 - above - below + inside) * _touched(_touched(terminal, low), high)
    for state in fbsde.states:
        if state.variable in barriers.levels:
            survival = survival_row(state.variable)
            terminal = survival * terminal + (1 - survival) * _touched(terminal, state)
    return terminal
