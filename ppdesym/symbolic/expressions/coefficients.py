"""Splits an expression into its part that is linear in some variables and the rest, without expanding it."""

from collections import defaultdict
from collections.abc import Mapping
from functools import lru_cache

import sympy

from ppdesym.symbolic.expressions import nodes
from ppdesym.symbolic.expressions.algebra import ONE, ZERO, choose, rebuild
from ppdesym.symbolic.expressions.factors import factors_of, product
from ppdesym.symbolic.expressions.functions import Where
from ppdesym.symbolic.expressions.nodes import Expr, Variable, variables_of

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
        if expr.is_Mul and ZERO in args:
            return ZERO  # sympy would first ask, slowly, whether the other factors are finite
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


@lru_cache(maxsize=1 << 12)
def linear_terms(expr: Expr, variables: Variables) -> Mapping[Expr, Expr]:
    """An expression that is linear in the variables, as {source: entrywise coefficient}.

    A source is one of the variables, or an array node that holds some.
    """
    if not holds(expr, variables):
        return {}
    if expr.is_Add:
        terms = defaultdict(list)
        for arg in expr.args:
            for source, coefficient in linear_terms(arg, variables).items():
                terms[source].append(coefficient)
        return {source: sympy.Add(*coefficients) for source, coefficients in terms.items()}
    if expr.is_Mul:
        (inner,) = (arg for arg in expr.args if holds(arg, variables))
        rest = sympy.Mul(*(arg for arg in expr.args if arg != inner))
        return {source: rest * coefficient for source, coefficient in linear_terms(inner, variables).items()}
    if isinstance(expr, Where):
        a, b = (linear_terms(arm, variables) for arm in expr.args[1:])
        return {source: choose(expr.args[0], a.get(source, ZERO), b.get(source, ZERO)) for source in {**a, **b}}
    if isinstance(expr, nodes.Fill):
        return linear_terms(expr.args[0], variables)
    return {expr: ONE}


@lru_cache(maxsize=1 << 12)
def collected(expr: Expr, variables: Variables) -> Expr:
    """With each linear combination of the variables written as one term for each, so that what can cancel does."""
    if not holds(expr, variables):
        return expr
    linear, rest = split(expr, variables)
    if linear == 0:
        return rebuild(expr, [collected(arg, variables) for arg in expr.args])
    terms = (product(factors_of(value)) * source for source, value in linear_terms(linear, variables).items())
    return sympy.Add(*terms, collected(rest, variables))
