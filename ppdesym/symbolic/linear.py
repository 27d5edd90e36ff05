"""Splits an expression into its part that is linear in some variables and the rest, without expanding it."""

from functools import lru_cache

import sympy

from ppdesym.symbolic import nodes
from ppdesym.symbolic.algebra import ZERO, choose, rebuild
from ppdesym.symbolic.functions import Where
from ppdesym.symbolic.nodes import Expr, Variable, variables_of

Variables = frozenset[Variable]


def holds(expr: Expr, variables: Variables) -> bool:
    return not variables.isdisjoint(variables_of(expr))


@lru_cache(maxsize=1 << 14)
def split(expr: Expr, variables: Variables, barred: Variables = frozenset()) -> tuple[Expr, Expr]:
    """The terms that are linear in the variables, with coefficients free of the barred ones, and the other terms."""
    if expr in variables:
        return expr, ZERO
    if not holds(expr, variables):
        return ZERO, expr
    inner = _linear_arguments(expr, variables)
    if any(holds(arg, variables) or holds(arg, barred) for index, arg in enumerate(expr.args) if index not in inner):
        return ZERO, expr
    halves = {index: split(expr.args[index], variables, barred) for index in inner}
    if all(linear == 0 for linear, _ in halves.values()):
        return ZERO, expr

    def half(which: int) -> Expr:
        args = [halves[index][which] if index in halves else arg for index, arg in enumerate(expr.args)]
        return choose(*args) if isinstance(expr, Where) else rebuild(expr, args)

    return half(0), half(1)


def _linear_arguments(expr: Expr, variables: Variables) -> range:
    """The arguments in which, taken together, the node is linear."""
    if isinstance(expr, sympy.Add | nodes.Stack | nodes.Join):
        return range(len(expr.args))
    if isinstance(expr, sympy.Mul | nodes.Dot | nodes.Outer):
        first = next(index for index, arg in enumerate(expr.args) if holds(arg, variables))
        return range(first, first + 1)
    if isinstance(expr, Where):
        return range(1, 3)
    return range(isinstance(expr, nodes.Sum | nodes.Entry | nodes.Part | nodes.Transpose | nodes.Fill))


def is_affine(expr: Expr, variables: Variables, barred: Variables = frozenset()) -> bool:
    return not holds(split(expr, variables, barred)[1], variables)
