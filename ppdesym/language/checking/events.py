"""The statements that act along a path: `update`, `pay`, `boundary` and `obstacle`."""

from ppdesym.language import tree
from ppdesym.language.checking.expressions import Expressions
from ppdesym.language.checking.node_table import FIXED, STATE
from ppdesym.language.mistakes import AlreadyReported
from ppdesym.language.parsing.syntax import Clause, Term
from ppdesym.language.wording import describe, nearest

KEYWORDS = ("update", "pay", "boundary", "obstacle")
_VALUES = {"pay": "a payment", "boundary": "the value of a boundary", "obstacle": "an obstacle"}
_REDUCE = "reduce it with `sum`, `mean`, `min` or `max`, or take one entry"
_BY_DATE = "for a value that differs from date to date, write `stepwise(t, dates, values)`"


class Events:
    def __init__(self, expressions: Expressions) -> None:
        self.expressions = expressions
        self.scope = expressions.scope
        self.nodes = expressions.nodes
        self.source = expressions.nodes.source

    def check(self, clause: Clause) -> list[tree.Event]:
        """One event, or two for `obstacle L <= u <= H`."""
        dates = self._dates(clause) if clause.dates else None
        if clause.keyword == "update":
            return [tree.Update(clause.span, dates, clause.name, self._new_value(clause))]
        if clause.keyword == "obstacle":
            sides = self._sides(clause.sides[0])
            return [tree.Obstacle(clause.span, dates, self._value(clause, term, dates), lower) for term, lower in sides]
        value = self._value(clause, clause.sides[0], dates)
        if clause.keyword == "pay":
            return [tree.Payment(clause.span, dates, value)]
        return [tree.Boundary(clause.span, dates, value, self._condition(clause.sides[1], dates))]

    def _dates(self, clause: Clause) -> tree.Node:
        assert clause.dates
        dates = self.expressions.check_in(clause.dates, FIXED, f"the dates of `{clause.keyword}`")
        if len(dates.shape) > 1:
            message = f"the dates of `{clause.keyword}` must be a vector or one time, but {self.nodes.is_a(dates)}"
            raise self.nodes.error(dates, message, "write them like `[0.25, 0.5]` or `linspace(T/12, T, 12)`")
        return dates

    def _value(self, clause: Clause, term: Term, dates: tree.Node | None) -> tree.Node:
        subject = _VALUES[clause.keyword]
        value = self.expressions.check_in(term, STATE, subject)
        self.nodes.require_scalar(value, subject, _BY_DATE if dates and value.shape == dates.shape else _REDUCE)
        return value

    def _condition(self, term: Term, dates: tree.Node | None) -> tree.Node:
        subject = "the condition of a boundary"
        condition = self.expressions.check_in(term, STATE, subject)
        fix = "write `max(c)` for any entry of a condition c, or `min(c)` for all of them"
        self.nodes.require_scalar(condition, subject, _BY_DATE if dates and condition.shape == dates.shape else fix)
        return condition

    def _new_value(self, clause: Clause) -> tree.Node:
        name, scope = clause.name, self.scope
        declared = scope.declarations.get(name)
        if declared is None and scope.may_be_lost(name):
            raise AlreadyReported
        if declared is None or declared.keyword not in ("state", "path"):
            similar = nearest(name, [*scope.states, *scope.paths]) if declared is None else None
            fix = f"did you mean `{similar}`?" if similar else f"declare it with its first value: `state {name} = 0`"
            if name in ("u", "Y") and name in scope.reserved:
                fix = "add to the value with `pay`, or replace it with `boundary`"
            message = f"only a state or a path can be updated, and `{name}` is neither"
            raise self.source.error(clause.name_span, message, fix)
        shape = self.expressions.shape_of(name)
        value = self.expressions.check_in(clause.sides[0], STATE, f"the update of `{name}`")
        if value.shape not in ((), shape):
            message = f"`{name}` is {describe(shape)}, but its new value {self.nodes.is_a(value)}"
            fix = f"give it a first value of that size, or reduce the new one; {_BY_DATE}"
            raise self.nodes.error(value, message, None if shape else fix)
        return value

    def _sides(self, inequality: Term) -> list[tuple[Term, bool]]:
        """What u is compared with, and whether that is below it."""
        unknowns = ("u", "Y", self.scope.other_unknown) if self.scope.has_sde else ("u", self.scope.other_unknown)
        parts = inequality.parts if inequality.form == "compare" else ()
        places = [at for at, part in enumerate(parts) if part.form == "name" and part.word in unknowns]
        if len(places) != 1 or not (len(parts) == 2 or (len(parts) == 3 and places == [1])):
            if not all(self.scope.is_known(name.word) for name in inequality.names()):
                raise AlreadyReported
            fix = "write `obstacle u >= H` if the holder may stop and take H, or `u <= H` if the other side may"
            raise self.source.error(inequality.span, "an obstacle compares `u` alone with a value", fix)
        at = places[0]
        before = [(parts[0], inequality.signs[0].startswith("<"))] if at else []
        return before + [(part, inequality.signs[at].startswith(">")) for part in parts[at + 1 :]]
