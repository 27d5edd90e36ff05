"""The surfaces on which an expression may have a jump, a kink or a pole."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import sympy

from ppdesym.check.precise import Number
from ppdesym.symbolic.expressions import nodes
from ppdesym.symbolic.expressions.algebra import subexpressions
from ppdesym.symbolic.expressions.functions import (
    Absolute,
    Floor,
    Less,
    LessEqual,
    Maximum,
    Minimum,
    NormalPdf,
    Sign,
    Where,
    is_truth_value,
)
from ppdesym.symbolic.expressions.lookups import Lookup, differences
from ppdesym.symbolic.expressions.nodes import Expr, Role, depends_on, is_constant, shape_of, t, variables_of


@dataclass(frozen=True)
class Switch:
    """`node` is smooth for as long as no entry of `gap` changes its sign."""

    node: Expr
    gap: Expr

    @property
    def is_pole(self) -> bool:
        return isinstance(self.node, sympy.Pow | sympy.log | sympy.tan | sympy.cot)


def switches_in(*exprs: Expr) -> list[Switch]:
    found: dict[Expr, Switch] = {}
    for node in subexpressions(*exprs):
        for gap in _gaps(node):
            if not is_constant(gap):
                found.setdefault(gap, Switch(node, gap))
    return list(found.values())


def _gaps(node: Expr) -> Iterator[Expr]:
    if isinstance(node, Less | LessEqual | Maximum | Minimum):
        yield node.args[0] - node.args[1]
    elif isinstance(node, Absolute | Sign | Where | sympy.Abs | sympy.sign | sympy.log):
        if not is_truth_value(node.args[0]):
            yield node.args[0]
    elif isinstance(node, nodes.Largest | nodes.Smallest):
        yield node.args[0] - node  # 0 for the entry in the lead
    elif isinstance(node, nodes.Sort):
        yield differences(node.args[0], node.args[0])
    elif isinstance(node, Lookup):
        yield from (differences(x, knots) for x, knots in node.axes if len(shape_of(x)) < 2 and not is_constant(x))
    elif isinstance(node, Floor):
        yield sympy.sin(sympy.pi * node.args[0])
    elif isinstance(node, sympy.tan | sympy.cot):
        yield (sympy.cos if isinstance(node, sympy.tan) else sympy.sin)(node.args[0])
    elif node.is_Pow and not (node.exp.is_Integer and node.exp > 0):
        yield node.base
        # A root of squares, such as norm(x), can have a kink where they vanish, with no change of sign.
        if not node.exp.is_Integer:
            yield from (each.base for each in subexpressions(node.base) if each.is_Pow and each.exp.is_even)


def layers_in(expr: Expr) -> list[Expr]:
    """The centres of its bell curves, which may narrow to spikes as t nears the horizon: each is where a gap is 0."""
    gaps = []
    for node in subexpressions(expr):
        if isinstance(node, NormalPdf | sympy.exp) and t in variables_of(node):
            squares = [each.base for each in subexpressions(node) if each.is_Pow and each.exp == 2]
            gaps += [node.args[0]] if isinstance(node, NormalPdf) else squares
    return [gap for gap in dict.fromkeys(gaps) if depends_on(gap, Role.PATH) and not shape_of(gap)]


def side(gap: Number) -> int:
    """+1, 0 or −1; 0 for NaN too."""
    return int(gap > 0) - int(gap < 0)


def bisect(side_at: Callable[[Number], int], low: Number, high: Number, halvings: int) -> Number | None:
    """Where the side changes between the two ends; None if it is the same at both."""
    first = side_at(low)
    if side_at(high) == first:
        return None
    for _ in range(halvings):
        middle = (low + high) / 2
        low, high = (middle, high) if side_at(middle) == first else (low, middle)
    return (low + high) / 2
