"""Lowers sympy expressions to a graph of plain operations, in which equal subexpressions are one node."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from enum import IntEnum
from functools import reduce
from typing import Any

import sympy

from ppdesym.symbolic.expressions import nodes
from ppdesym.symbolic.expressions.functions import BY_NODE
from ppdesym.symbolic.expressions.lookups import Lookup
from ppdesym.symbolic.expressions.nodes import Expr, Role, Shape, Variable, shape_of
from ppdesym.symbolic.expressions.operators import DatesUpTo

_LARGEST_UNROLLED_POWER = 16


class Level(IntEnum):
    """How often a value changes. Whatever is below LANE is computed once, outside the loop over paths."""

    FIXED = 0
    TIMED = 1
    LANE = 2


@dataclass(eq=False)
class Value:
    op: str  # number, numbers, input, call, an arithmetic operator, or an entry of ARRAY_OPS
    args: tuple["Value", ...]
    detail: Any  # the number, the Variable, the Builtin, or the operation's integers
    shape: Shape
    level: Level
    order: int  # arguments come before the values that use them
    name: str | None = None

    @property
    def operands(self) -> tuple["Value", ...]:
        """The arguments, but for an array that is only searched or read from."""
        return self.args[:-1] if self.op == "call" and self.detail.takes_whole else self.args


ELEMENTWISE = frozenset(["+", "-", "*", "/", "negative", "power", "call"])
#: Each array node's operation, and how many of its leading arguments are arrays (None: all).
ARRAY_OPS: dict[type, tuple[str, int | None]] = {
    nodes.Fill: ("fill", 1),
    nodes.Sum: ("sum", 1),
    nodes.Product: ("prod", 1),
    nodes.Largest: ("max", 1),
    nodes.Smallest: ("min", 1),
    nodes.Entry: ("entry", 1),
    nodes.Part: ("part", 1),
    nodes.Stack: ("stack", None),
    nodes.Join: ("join", None),
    nodes.Dot: ("dot", 2),
    nodes.Outer: ("outer", 2),
    nodes.Transpose: ("transpose", 1),
    nodes.Eye: ("eye", 0),
    nodes.Linspace: ("linspace", 2),
    nodes.Cholesky: ("cholesky", 1),
    nodes.Inverse: ("inverse", 1),
    nodes.Sort: ("sort", 1),
    DatesUpTo: ("dates_up_to", 2),
}
_LEVELS = {Role.PARAMETER: Level.FIXED, Role.TIME: Level.TIMED}


class Graph:
    def __init__(self, definitions: Mapping[Variable, Expr] | None = None) -> None:
        self._values: dict[tuple[Any, ...], Value] = {}
        self._lowered: dict[Expr, Value] = {}
        for variable, definition in (definitions or {}).items():
            value = self._lowered[variable] = self.lower(definition)
            value.name = value.name or variable.name

    def lower(self, expr: Expr) -> Value:
        if expr not in self._lowered:
            self._lowered[expr] = self._lower(expr)
        return self._lowered[expr]

    def lower_at(self, expr: Expr, values: Mapping[Variable, Value]) -> Value:
        """The expression with these values for its variables."""
        known, self._lowered = self._lowered, dict(values)
        try:
            return self.lower(expr)
        finally:
            self._lowered = known

    def _lower(self, expr: Expr) -> Value:
        if isinstance(expr, Variable):
            return self.make("input", (), expr, expr.extent, _LEVELS.get(expr.role, Level.LANE))
        if expr.is_Atom:
            return self.number(float(expr) if expr.is_extended_real else math.nan)
        if expr.is_Add:
            return self._sum(expr.args)
        if expr.is_Mul:
            return self._product(expr.args)
        if expr.is_Pow:
            return self._product((expr,)) if _is_reciprocal(expr) else self._power(expr.base, expr.exp)
        if isinstance(expr, Lookup | nodes.Whole):
            return self.lower(expr.written_out() if isinstance(expr, Lookup) else expr.args[0])
        if isinstance(expr, nodes.Numbers):
            return self.make("numbers", (), (expr.args[0].name, shape_of(expr)), shape_of(expr))
        if expr.func in ARRAY_OPS:
            op, count = ARRAY_OPS[expr.func]
            arrays = expr.args[:count]
            integers = tuple(int(arg) for arg in expr.args[len(arrays) :])
            return self.make(op, tuple(map(self.lower, arrays)), integers, shape_of(expr))
        return self.make("call", tuple(map(self.lower, expr.args)), BY_NODE[expr.func], shape_of(expr))

    def make(self, op: str, args: tuple[Value, ...], detail: Any, shape: Shape, level: Level = Level.FIXED) -> Value:
        key = (op, args, detail)
        if key not in self._values:
            level = max([level, *(arg.level for arg in args)])
            self._values[key] = Value(op, args, detail, shape, level, len(self._values))
        return self._values[key]

    def number(self, number: float) -> Value:
        return self.make("number", (), number, ())

    def apply(self, op: str, *args: Value, detail: Any = None) -> Value:
        return self.make(op, args, detail, max((arg.shape for arg in args), key=len))

    def _sum(self, terms: tuple[Expr, ...]) -> Value:
        signed = [(_is_negative(term), self.lower(-term if _is_negative(term) else term)) for term in terms]
        signed.sort(key=lambda item: (*_cheapness(item[1]), item[0]))
        negative, total = signed[0]
        for minus, term in signed[1:]:
            if negative and not minus:
                negative, total = False, self.apply("-", term, total)
            else:
                total = self.apply("+" if minus == negative else "-", total, term)
        return self.apply("negative", total) if negative else total

    def _product(self, factors: tuple[Expr, ...]) -> Value:
        """Factors are combined from the least variable up, so that as much as possible leaves the inner loop."""
        above, below, negative = list[Value](), list[Value](), False
        for factor in factors:
            if factor.is_Rational:
                negative, size = factor.p < 0, sympy.Rational(abs(factor.p), factor.q)
                if size != 1:
                    divides = size.p == 1 and size.q < 2**53 and size.q & (size.q - 1)
                    (below if divides else above).append(self.lower(1 / size if divides else size))
            elif _is_reciprocal(factor):
                below.append(self._power(factor.base, -factor.exp))
            else:
                above.append(self.lower(factor))
        # Dividing by a parameter stays a division, so that S/K is exactly 1 at S = K.
        late = [v for v in below if v.level is Level.FIXED] if all(v.level is Level.LANE for v in above) else []
        result: Value | None = None
        for level in Level:
            for value in sorted((v for v in above if v.level is level), key=_cheapness):
                result = value if result is None else self.apply("*", result, value)
            divisors = [v for v in below if (Level.LANE if v in late else v.level) is level]
            if divisors:
                divisor = reduce(lambda a, b: self.apply("*", a, b), sorted(divisors, key=_cheapness))
                result = self.apply("/", result or self.number(1.0), divisor)
        result = result or self.number(1.0)
        return self.apply("negative", result) if negative else result

    def _power(self, base: Expr, exponent: Expr) -> Value:
        value = self.lower(base)
        if not (exponent.is_Rational and exponent.q <= 2 and exponent <= _LARGEST_UNROLLED_POWER):
            return self.apply("power", value, self.lower(exponent))
        result = self.apply("call", value, detail=BY_NODE[sympy.sqrt]) if exponent.q == 2 else None
        remaining = exponent.p // exponent.q
        while remaining:
            if remaining & 1:
                result = value if result is None else self.apply("*", result, value)
            value, remaining = self.apply("*", value, value), remaining >> 1
        return result or self.number(1.0)


def _is_negative(term: Expr) -> bool:
    coefficient = term.as_coeff_Mul()[0]
    return bool(coefficient.is_Rational and coefficient.p < 0)


def _is_reciprocal(factor: Expr) -> bool:
    return bool(factor.is_Pow and factor.exp.is_Rational and factor.exp.p < 0)


def _cheapness(value: Value) -> tuple[int, int]:
    return value.level, len(value.shape)


def needed(roots: Iterable[Value], lanes_only: bool = False) -> tuple[list[Value], dict[Value, int]]:
    """What the roots need, in order, and how often each is used. `lanes_only` stops at values below LANE."""
    uses: dict[Value, int] = {}
    pending = list(roots)
    while pending:
        value = pending.pop()
        uses[value] = uses.get(value, 0) + 1
        if uses[value] == 1 and (value.level is Level.LANE or not lanes_only):
            pending.extend(value.args)
    return sorted(uses, key=lambda value: value.order), uses
