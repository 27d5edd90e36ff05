"""Events. Each is one rule forward along a path and one rule backward on a value, and is defined here once.

A date is crossed in three phases: the path operators `arrive`, the events act in written order, and the operators
`leave`. An event without dates holds at all times, and so also before a date's first event and after its last.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import ClassVar, Self

import sympy

from ppdesym.symbolic.expressions.algebra import ONE, ZERO, choose, substitute
from ppdesym.symbolic.expressions.functions import Less, Maximum, Minimum
from ppdesym.symbolic.expressions.nodes import Expr, Role, Variable, shaped, t, variables_of
from ppdesym.symbolic.expressions.operators import DatesUpTo, Operator, State

Values = dict[Variable, Expr]
#: Stands for infinity where no obstacle bounds u. Unlike infinity, it gives no NaN in a difference.
UNBOUNDED = sympy.Integer(10) ** 300


class Memory(Operator):
    """What `state` declares. Its argument is its value at t = 0, and only an `Update` changes it."""

    name, discrete = "state", True
    on_history = "past.remembered({e})"


MEMORY = Memory()


@dataclass(frozen=True)
class Event:
    """Its expressions are in t, parameters, paths and states, all as they are just before it acts."""

    statement: ClassVar[str]
    #: Whether `backward` is affine in u, so that a mean along paths can take it.
    linear: ClassVar[bool] = True
    dates: Expr | None  # a vector of parameters; None for all times

    def forward(self) -> Values:
        """The variables that it changes, with their new values."""
        return {}

    def backward(self, after: Expr) -> Expr:
        """u just before it, from u just after it."""
        return after

    @property
    def ends(self) -> Expr:
        """Non-zero where the problem ends here, whatever u would be afterwards."""
        return ZERO

    @property
    def expressions(self) -> dict[str, Expr]:
        """By field."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: expr for name, expr in values.items() if name in ("value", "amount", "condition")}

    def rewritten(self, rule: Callable[[Expr], Expr]) -> Self:
        return replace(self, **{name: rule(expr) for name, expr in self.expressions.items()})

    def is_due(self, begin: Expr, end: Expr) -> Expr:
        """1 if it acts at the end of the step from `begin` to `end`, else 0."""
        return ONE if self.dates is None else Less(DatesUpTo(self.dates, begin), DatesUpTo(self.dates, end))


@dataclass(frozen=True)
class Update(Event):
    statement = "update"
    target: Variable  # a path or a memory
    value: Expr

    def forward(self) -> Values:
        return {self.target: self.value}


@dataclass(frozen=True)
class Payment(Event):
    statement = "pay"
    amount: Expr

    def backward(self, after: Expr) -> Expr:
        return self.amount + after


@dataclass(frozen=True)
class Boundary(Event):
    statement = "boundary"
    value: Expr
    condition: Expr

    def backward(self, after: Expr) -> Expr:
        return choose(self.condition, self.value, after)

    @property
    def ends(self) -> Expr:
        return self.condition


@dataclass(frozen=True)
class Obstacle(Event):
    statement, linear = "obstacle", False
    value: Expr
    lower: bool  # u ≥ value; otherwise u ≤ value

    def backward(self, after: Expr) -> Expr:
        return (Maximum if self.lower else Minimum)(after, self.value)


def obstacles_in(events: Iterable[Event]) -> list[Obstacle]:
    return [event for event in events if isinstance(event, Obstacle)]


def expressions_of(events: Iterable[Event]) -> list[Expr]:
    return [expr for event in events for expr in event.expressions.values()]


def moved_paths(events: Iterable[Event]) -> set[Variable]:
    """The paths that jump."""
    return {variable for event in events for variable in event.forward() if variable.role is Role.PATH}


def continuous(events: Iterable[Event]) -> list[Event]:
    """Those that hold at all times, in the order in which they act: a boundary beats an obstacle."""
    return sorted((event for event in events if event.dates is None), key=lambda event: event.ends == 0)


def on_a_date(events: Sequence[Event]) -> list[Event]:
    """In the order in which they act. Only a change of the state gives the continuous ones more to test after it."""
    dated = [event for event in events if event.dates is not None]
    moved = any(event.forward() for event in dated)
    worth_more = any(event.backward(t) != t for event in dated)
    return [*continuous(events), *dated, *(continuous(events) if moved or worth_more else ())]


def constrained(events: Iterable[Event], u: Expr) -> Expr:
    """u at any time, from the value of going on: the continuous boundaries and obstacles applied to it."""
    for event in reversed(continuous(events)):
        u = event.backward(u)
    return u


def _unnamed(name: str, value: Expr) -> Expr:
    return value


@dataclass(frozen=True)
class Act:
    """An event on a date."""

    event: Event  # its expressions are in the state before the date's first event
    due: Expr  # 1 if this is one of its dates, else 0

    def backward(self, after: Expr) -> Expr:
        return choose(self.due, self.event.backward(after), after)


@dataclass(frozen=True)
class Crossing:
    """All the events of a date."""

    acts: tuple[Act, ...]
    after: Values  # every variable once they have acted

    def backward(self, after: Expr) -> Expr:
        """u before the first event, from u after the last."""
        for act in reversed(self.acts):
            after = act.backward(after)
        return after


def cross(
    events: Sequence[Event],
    states: Sequence[State],
    before: Mapping[Variable, Expr],
    due: Callable[[Event], Expr],
    define: Callable[[str, Expr], Expr] = _unnamed,
) -> Crossing:
    """Apply the events in turn to `before`, which gives t, the paths and the states once the fixings are taken.

    `due` says whether an event acts on this date, as `Event.is_due` does. `define` may give a value a name.
    """
    values, acts = dict(before), []
    for event in events:
        acts.append(act := Act(event.rewritten(lambda expr: substitute(expr, values)), due(event)))
        moved = set(act.event.forward())
        for variable, value in act.event.forward().items():
            new = choose(act.due, value, values[variable])
            values[variable] = define(f"{variable.name}_next", shaped(new, variable.extent))
        for state in states:
            if not moved.isdisjoint(variables_of(state.argument)):
                variable, old = state.variable, values[state.variable]
                new = state.operator.touch(state, old, substitute(state.argument, values), values.get(t, t))
                if new != old:
                    values[variable] = define(f"{variable.name}_next", shaped(sympy.S(new), variable.extent))
                    moved.add(variable)
    return Crossing(tuple(acts), values)
