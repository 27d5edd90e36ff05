"""What sympy can prove quickly. The work is bounded by the expression's size, never by a clock."""

import math

import sympy

from ppdesym.symbolic.expressions.algebra import subexpressions
from ppdesym.symbolic.expressions.nodes import Expr, Node

_MOST_NODES = 300
_MOST_TERMS = 200


def vanishes(expr: Expr) -> bool:
    """True only if the scalar is 0 wherever it has a value, for all parameters."""
    if expr == 0 or len(subexpressions(expr)) > _MOST_NODES:
        return bool(expr == 0)
    numerator = _as_fraction(expr).as_numer_denom()[0]
    return _terms(numerator) <= _MOST_TERMS and bool(sympy.expand(numerator) == 0)


def _as_fraction(expr: Expr) -> Expr:
    """With a symbol for each part that is not arithmetic, since expanding within one could lose an array's shape."""
    done: dict[Expr, Expr] = {}
    for node in subexpressions(expr):
        if node.is_Add or node.is_Mul or (node.is_Pow and node.exp.is_Integer):
            done[node] = node.func(*(done[arg] for arg in node.args))
        else:
            done[node] = sympy.Dummy() if isinstance(node, Node) or node.args else node
    return done[expr]


def _terms(polynomial: Expr) -> float:
    """At most how many it has once expanded."""
    counts: dict[Expr, float] = {}
    for node in subexpressions(polynomial):
        inner = [counts[arg] for arg in node.args]
        count = (
            inner[0] ** min(abs(int(node.exp)), 64) if node.is_Pow else sum(inner) if node.is_Add else math.prod(inner)
        )
        counts[node] = min(count, _MOST_TERMS + 1)
    return counts[polynomial]
