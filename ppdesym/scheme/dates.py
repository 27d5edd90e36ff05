"""What happens to the state at a step's end, where a date may fall."""

from ppdesym.scheme.program import Locals, end
from ppdesym.scheme.switches import is_switch
from ppdesym.symbolic.expressions.algebra import subexpressions, substitute
from ppdesym.symbolic.expressions.nodes import Expr, Variable, t, variables_of
from ppdesym.symbolic.expressions.operators import State
from ppdesym.symbolic.fbsde import FBSDE

Values = dict[Variable, Expr]


def define_next(names: Locals, state: State, value: Expr) -> Expr:
    return names.define(f"{state.variable.name}_next", value, state.variable.extent)


def cross_date(fbsde: FBSDE, names: Locals, before: Values) -> tuple[Values, Values]:
    """Every variable at the step's end and just after it, given its value just before."""
    at = arrive(fbsde, names, before)
    return at, leave(fbsde, names, at, at)


def arrive(fbsde: FBSDE, names: Locals, before: Values) -> Values:
    """Every variable once the fixings are taken."""
    at = dict(before)
    for state in fbsde.states:
        value = state.operator.arrive(state, before[state.variable], substitute(state.argument, at), t, end)
        if value is None and any(map(is_switch, subexpressions(state.argument))):
            # Within a step a switch is seen from inside, but `t >= T` holds at the very end alone.
            value = state.operator.touch(state, before[state.variable], substitute(state.argument, at), end)
        at[state.variable] = define_next(names, state, _follow(state, before, at) if value is None else value)
    return at


def leave(fbsde: FBSDE, names: Locals, at: Values, acted: Values) -> Values:
    """Every variable just after the date, given its values at the fixings and once the events have acted."""
    after = dict(acted)
    for state in fbsde.states:
        value = state.operator.leave(state, acted[state.variable], substitute(state.argument, at), t, end)
        after[state.variable] = define_next(names, state, _follow(state, acted, after) if value is None else value)
    return after


def _follow(state: State, old: Values, new: Values) -> Expr:
    """The state's value once its argument has jumped from `old` to `new`."""
    moved = any(old[v] != new[v] for v in variables_of(state.argument) if v in old)
    value = new[state.variable]
    return state.operator.touch(state, value, substitute(state.argument, new), end) if moved else value
