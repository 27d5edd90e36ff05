"""A problem at given parameters and start, as every part of `check` sees it."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import mpmath

from ppdesym.check.precise import Number, Values, entries
from ppdesym.scheme.flags import OR, joined
from ppdesym.symbolic.events import continuous
from ppdesym.symbolic.expressions.algebra import subexpressions
from ppdesym.symbolic.expressions.functions import truth
from ppdesym.symbolic.expressions.nodes import Expr, Role, Variable, variables_of
from ppdesym.symbolic.expressions.operators import State
from ppdesym.symbolic.fbsde import FBSDE
from ppdesym.symbolic.printing import expression_text

_LONGEST_QUOTE = 120
_MOST_QUOTED_NODES = 150
_MOST_ENTRIES = 3
_MOST_VARIABLES = 8


@dataclass(frozen=True)
class Subject:
    fbsde: FBSDE  # its states include those that only `exact` uses
    start: Mapping[Variable, Any]  # t, the parameters and the paths at the start

    @property
    def parameters(self) -> dict[Variable, Any]:
        return {variable: value for variable, value in self.start.items() if variable.role is Role.PARAMETER}

    @property
    def horizon(self) -> float:
        return float(self.start[self.fbsde.horizon])

    @property
    def signals(self) -> list[Variable]:
        """The paths and then the states, in the order of the solver's rows."""
        return [path.variable for path in self.fbsde.paths] + [state.variable for state in self.fbsde.states]

    @cached_property
    def outside(self) -> Expr:
        """1 where a continuous boundary holds."""
        return joined(OR, (truth(event.ends) for event in continuous(self.fbsde.events)))

    def states_in(self, *exprs: Expr) -> tuple[State, ...]:
        """Those used directly or through other states, inner ones first."""
        used = set().union(*map(variables_of, exprs))
        for state in reversed(self.fbsde.states):
            if state.variable in used:
                used |= variables_of(state.argument)
        return tuple(state for state in self.fbsde.states if state.variable in used)

    def with_arguments(self, expr: Expr) -> list[Expr]:
        """The expression, and the argument of every path operator in it."""
        return [*(state.argument for state in self.states_in(expr)), expr]

    def formula(self, expr: Expr) -> str | None:
        """None if it is too long to read."""
        if len(subexpressions(*self.with_arguments(expr))) > _MOST_QUOTED_NODES:
            return None
        return expression_text(expr, self.fbsde)

    def quote(self, expr: Expr) -> str:
        text = self.formula(expr)
        if text is None:
            return "a long expression"
        return f"`{text}`" if len(text) <= _LONGEST_QUOTE else f"`{text[:_LONGEST_QUOTE]}...`"

    def place(self, values: Values, variables: Iterable[Variable]) -> str:
        """Such as `t = 0.5, S = 101.2`."""
        named = [f"{expression_text(each, self.fbsde)} = {_array_text(values[each])}" for each in variables]
        return ", ".join(named[:_MOST_VARIABLES] + ["..."] * (len(named) > _MOST_VARIABLES))


def number_text(value: Number, digits: int = 6) -> str:
    return f"{float(value):.{digits}g}" if value == 0 or 1e-300 < abs(value) < 1e300 else mpmath.nstr(value, digits)


def _array_text(value: Number) -> str:
    texts = [number_text(each) for each in entries(value)]
    if not hasattr(value, "shape"):
        return texts[0]
    return f"[{', '.join(texts[:_MOST_ENTRIES] + ['...'] * (len(texts) > _MOST_ENTRIES))}]"
