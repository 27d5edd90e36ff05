"""Expressions in the language's own syntax."""

from collections.abc import Iterable, Mapping, Sequence
from enum import IntEnum
from typing import NamedTuple, Self

import numpy as np
import sympy

from ppdesym.symbolic.events import MEMORY
from ppdesym.symbolic.expressions import nodes, reals
from ppdesym.symbolic.expressions.algebra import ONE
from ppdesym.symbolic.expressions.evaluate import evaluate
from ppdesym.symbolic.expressions.functions import (
    BY_NODE,
    Less,
    LessEqual,
    Maximum,
    Minimum,
    Where,
    is_truth_value,
    negation,
)
from ppdesym.symbolic.expressions.lookups import Lookup, Stepwise, Tabulated
from ppdesym.symbolic.expressions.nodes import Expr, Role, Shape, Variable, is_constant, shape_of, t, variables_of
from ppdesym.symbolic.expressions.operators import FirstTime, RunningMax, State, Windowed
from ppdesym.symbolic.fbsde import FBSDE
from ppdesym.symbolic.printing.numbers import coefficient_texts, decimal_text


class Binding(IntEnum):
    """From loosest to tightest."""

    OR = 1
    AND = 2
    NOT = 3
    COMPARISON = 4
    SUM = 5
    PRODUCT = 6
    POWER = 7
    ATOM = 8


class Printed(NamedTuple):
    text: str
    binding: Binding = Binding.ATOM


_LONGEST_LIST = 8
_NAMES = {
    **{node: builtin.name for node, builtin in BY_NODE.items() if builtin.name},
    **dict.fromkeys((Maximum, nodes.Largest), "max"),
    **dict.fromkeys((Minimum, nodes.Smallest), "min"),
    nodes.Product: "prod",
}
_RANKS = {
    Role.PARAMETER: 1,
    Role.TIME: 2,
    Role.LOCAL: 3,
    Role.CONTROL: 3,
    Role.STATE: 4,
    Role.PATH: 5,
    Role.UNKNOWN: 6,
    Role.NOISE: 7,
}


def _rank(expr: Expr) -> int:
    """Factors go up in rank, as in `2*r*x*dW`, and terms go down, as in `x - K`."""
    return max((_RANKS[variable.role] for variable in variables_of(expr)), default=0)


def _is_negative(term: Expr) -> bool:
    return bool(term.as_coeff_Mul()[0] < 0)


class TextPrinter:
    """The methods down to `array` give the notation; those after it read the expression's structure."""

    def __init__(self, names: Mapping[Expr, str] | None = None, written_out: Iterable[State] = ()) -> None:
        self._names = names or {}
        self._states = {state.variable: state for state in written_out if state.operator is not MEMORY}
        self._done: dict[Expr, Printed] = {}

    def word(self, word: str) -> str:
        """A keyword or an operator."""
        return word

    def prose(self, text: str) -> str:
        """Words between formulas."""
        return text

    def name(self, name: str) -> str:
        return name

    def number(self, text: str) -> Printed:
        return Printed(text)

    def group(self, text: str) -> str:
        return f"({text})"

    def call(self, name: str, args: Sequence[Expr]) -> Printed:
        return Printed(f"{name}({', '.join(map(self, args))})")

    def raised(self, base: Expr, exponent: Expr) -> Printed:
        return Printed(f"{self.within(base, Binding.ATOM)}^{self.within(exponent, Binding.ATOM)}", Binding.POWER)

    def quotient(self, above: Sequence[Printed], below: Sequence[Printed]) -> Printed:
        top, bottom = ("*".join(self.grouped(each, Binding.POWER) for each in side) for side in (above, below))
        if not below:
            return Printed(top, Binding.PRODUCT)
        return Printed(f"{top}/{bottom if len(below) == 1 else self.group(bottom)}", Binding.PRODUCT)

    def indexed(self, array: Expr, indices: str) -> Printed:
        return Printed(f"{self.within(array, Binding.ATOM)}[{indices}]")

    def array(self, items: Sequence[Expr]) -> Printed:
        return Printed(f"[{', '.join(map(self, items))}]")

    def __call__(self, expr: Expr) -> str:
        return self.printed(expr).text

    def naming(self, expr: Expr, text: str) -> Self:
        """Have `expr` printed as this very text."""
        self._done[expr] = Printed(text)
        return self

    def grouped(self, printed: Printed, binding: Binding) -> str:
        return printed.text if printed.binding >= binding else self.group(printed.text)

    def within(self, expr: Expr, binding: Binding) -> str:
        return self.grouped(self.printed(expr), binding)

    def printed(self, expr: Expr) -> Printed:
        expr = sympy.S(expr)
        if expr not in self._done:
            self._done[expr] = Printed(self.name(self._names[expr])) if expr in self._names else self.node(expr)
        return self._done[expr]

    def state(self, state: State) -> Printed:
        if isinstance(state.operator, FirstTime):
            return self.call(state.operator.name, [self._awaited(state.argument)])
        if isinstance(state.operator, Windowed):
            return self.call(state.operator.name, [state.argument, *state.setting.args])
        return self.call(state.operator.name, [each for each in (state.argument, state.setting) if each is not None])

    def interval(self, low: Expr, high: Expr) -> str:
        return f"[{self(low)}, {self(high)}]"

    def _awaited(self, waiting: Expr) -> Expr:
        """The condition whose first time ends the wait."""
        held = waiting.args[0] if isinstance(waiting, Where) and waiting.args[1:] == (0, 1) else negation(waiting)
        ever = self._states.get(held)
        return ever.argument if ever and isinstance(ever.operator, RunningMax) else held

    def lookup(self, expr: Lookup) -> Printed:
        if "slope" not in expr.rules:
            if isinstance(expr.args[-1], Tabulated):
                return self.call(expr.args[-1].args[0].name, expr.args[: len(expr.rules)])
            return self.call("stepwise" if isinstance(expr, Stepwise) else "interp", expr.args)
        axis = expr.rules.index("slope")
        others = (arg for place, arg in enumerate(expr.args) if place != axis)
        if expr.args[axis] == t and not any(t in variables_of(arg) for arg in others):
            return self.call("D", [expr.with_rule(axis, "line"), t])
        return self.slope(expr)

    def slope(self, expr: Lookup) -> Printed:
        """In a coordinate that is not simply t."""
        axes = "".join(name for name, rule in zip("xy", expr.rules, strict=False) if rule == "slope")
        return self.call(f"interp_{axes}", expr.args)

    def dates(self, dates: Expr) -> str:
        return self(dates.args[0] if isinstance(dates, nodes.Stack) and len(dates.args) == 1 else dates)

    def entries(self, array: Expr) -> Printed:
        return self.array([nodes.Entry(array, index) for index in range(shape_of(array)[0])])

    def terms(self, expr: Expr) -> list[Expr]:
        """Those of a sum, in the order to write them."""
        terms = sorted(sympy.Add.make_args(expr), key=lambda term: (-_rank(term), _is_negative(term), self(term)))
        if len(terms) == 2 and (_is_negative(terms[0]) or terms[1] == 1) and not _is_negative(terms[1]):
            terms.reverse()
        return terms

    def sum(self, terms: Iterable[Expr]) -> str:
        texts = [self.within(term, Binding.SUM) for term in terms if term != 0] or ["0"]
        return texts[0] + "".join(f" - {text[1:]}" if text[0] == "-" else f" + {text}" for text in texts[1:])

    def node(self, expr: Expr) -> Printed:
        if isinstance(expr, Variable):
            return self.state(self._states[expr]) if expr in self._states else Printed(self.name(expr.name))
        if expr.is_Add:
            return Printed(self.sum(self.terms(expr)), Binding.SUM)
        if expr.is_Rational and expr >= 0 and (decimal := decimal_text(expr.p, expr.q)):
            return self.number(decimal)
        if expr.is_Rational or expr.is_Mul or (expr.is_Pow and _is_negative(expr.exp)):
            return self._product(expr)
        if expr.is_Pow:
            return self.call("sqrt", [expr.base]) if expr.exp == sympy.S.Half else self.raised(*expr.args)
        if not expr.args:
            return self.call("exp", [ONE]) if expr == sympy.E else Printed(self.name(str(expr)))
        if isinstance(expr, Less | LessEqual):
            return self._comparison([expr])
        if isinstance(expr, Where):
            return self._choice(*expr.args)
        return self.lookup(expr) if isinstance(expr, Lookup) else self._function(expr)

    def _product(self, expr: Expr) -> Printed:
        coefficient, factors = expr.as_coeff_mul()
        for factor in factors:
            if factor.is_Add and len(factors) > 1 and all(map(_is_negative, factor.args)):
                return self.printed(sympy.Mul(-coefficient, *(-each if each == factor else each for each in factors)))
        if coefficient < 0:
            return Printed(f"-{self.within(sympy.Mul(-coefficient, *factors), Binding.PRODUCT)}", Binding.SUM)
        means = [each for each in factors if isinstance(each, nodes.Sum) and coefficient * _count(each) == 1]
        mean = means[0] if means and _count(means[0]) > 2 else None
        top, bottom = coefficient_texts(coefficient.p, coefficient.q) if mean is None else ("1", "1")
        above, below = ([self.number(text)] if text != "1" else [] for text in (top, bottom))
        for factor in sorted(factors, key=lambda each: (_rank(each), *self._place(each))):
            if factor.is_Pow and _is_negative(factor.exp):
                below.append(self.printed(factor.base**-factor.exp))
            else:
                above.append(self.call("mean", factor.args) if factor == mean else self.printed(factor))
        if below and len(above) > 1 and (last := max(factors, key=_rank)).is_Symbol and last.role is Role.NOISE:
            return self.quotient([Printed(self(expr / last), Binding.POWER), self.printed(last)], [])  # x/2*dt
        return above[0] if len(above) == 1 and not below else self.quotient(above or [self.number("1")], below)

    def _place(self, factor: Expr) -> tuple[bool, str]:
        base = factor.base if factor.is_Pow else factor
        return not base.is_Atom, self(base).lower()

    def _comparison(self, links: Sequence[Expr]) -> Printed:
        """Of a chain in which each link starts where the last one ends."""
        operands = [links[0].args[0], *(link.args[1] for link in links)]
        relations = ["<" if isinstance(link, Less) else "<=" for link in links]
        if len(links) == 1 and _rank(operands[1]) > _rank(operands[0]):
            operands, relations = operands[::-1], [relations[0].replace("<", ">")]
        first, *others = (self.within(each, Binding.SUM) for each in operands)
        tail = "".join(f" {self.word(relation)} {other}" for relation, other in zip(relations, others, strict=True))
        return Printed(first + tail, Binding.COMPARISON)

    def _choice(self, condition: Expr, a: Expr, b: Expr) -> Printed:
        if (a, b) == (0, 1):
            return Printed(f"{self.word('not')} {self.within(condition, Binding.NOT)}", Binding.NOT)
        word, binding, other = ("and", Binding.AND, a) if b == 0 else ("or", Binding.OR, b if a == 1 else ONE)
        if other.is_Number or not is_truth_value(other):
            return self.call("where", [condition, a, b])
        is_chain = isinstance(condition, Less | LessEqual) and isinstance(other, Less | LessEqual)
        if word == "and" and is_chain and condition.args[1] == other.args[0]:
            return self._comparison([condition, other])
        if isinstance(other, Where) and other.args[1:] == (1, 0):
            other = other.args[0]
        return Printed(f"{self.within(condition, binding)} {self.word(word)} {self.within(other, binding)}", binding)

    def _function(self, expr: Expr) -> Printed:
        if isinstance(expr, Maximum | Minimum):
            return self.call(_NAMES[expr.func], _operands(expr, expr.func))
        if isinstance(expr, sympy.cot):
            return self.quotient([self.number("1")], [self.call("tan", expr.args)])
        if isinstance(expr, nodes.Stack):
            return self.array(expr.args)
        if isinstance(expr, nodes.Whole):
            return self.printed(expr.args[0])
        if isinstance(expr, nodes.Numbers):
            return self.printed(_listed(evaluate(expr, {})))
        if isinstance(expr, nodes.Fill):
            return self.printed(_filled(expr.args[0], shape_of(expr)))
        if isinstance(expr, nodes.Entry):
            indices: list[str] = []
            while isinstance(expr, nodes.Entry):
                expr, indices = expr.args[0], [str(expr.args[1] + 1), *indices]
            return self.indexed(expr, ", ".join(indices))
        if isinstance(expr, nodes.Part):
            array, first, count = expr.args
            return self.indexed(array, f"{first + 1}..{first + count}")
        if isinstance(expr, nodes.Join) and shape_of(expr)[0] <= _LONGEST_LIST and len(shape_of(expr)) == 1:
            return self.entries(expr)
        return self.call(_NAMES.get(expr.func, type(expr).__name__.lower()), expr.args)


def _listed(values: np.ndarray) -> Expr:
    return nodes.Stack(*map(_listed, values)) if values.ndim else reals.number(float(values))


def _filled(value: Expr, shape: Shape) -> Expr:
    if len(shape) == 2:
        return nodes.Outer(_filled(value, shape[:1]), _filled(ONE, shape[1:]))
    if shape[0] <= 3:
        return nodes.Stack(*[value] * shape[0])
    return nodes.Linspace(value, value, *shape) if is_constant(value) else value * _filled(ONE, shape)


def _count(reduction: Expr) -> Expr:
    return sympy.Mul(*shape_of(reduction.args[0]))


def _operands(expr: Expr, kind: type[Expr]) -> list[Expr]:
    return [operand for arg in expr.args for operand in _operands(arg, kind)] if isinstance(expr, kind) else [expr]


def expression_text(expr: Expr, fbsde: FBSDE | None = None) -> str:
    """With `fbsde`, its states are written out as path operators.

    What the language has no word for gets the node's own name: `transpose`, `cholesky`, `inverse`, `join`.
    """
    return TextPrinter(written_out=fbsde.states if fbsde else ())(expr)
