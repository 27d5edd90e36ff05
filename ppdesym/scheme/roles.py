"""What the dynamics say about a path's data: whether it can hold a 0, and whether it can be the price."""

import sympy

from ppdesym.symbolic.expressions.nodes import Expr, Role, Variable, variables_of
from ppdesym.symbolic.fbsde import FBSDE


def positive_paths(fbsde: FBSDE) -> dict[str, list[Expr]]:
    """Those whose drift and noise both vanish with the path, so that it never comes back from 0.

    Each comes with the exponents in the parameters that must be positive for that, as beta must in S^beta.
    """
    found = {}
    for path in fbsde.paths:
        orders = _orders(path.drift, path.variable) | _orders(path.noise, path.variable)
        if path.noise != 0 and not any(order.is_nonpositive for order in orders):
            found[path.variable.name] = sorted((order for order in orders if not order.is_positive), key=str)
    return found


def factor_paths(fbsde: FBSDE) -> tuple[str, ...]:
    """Those that stand beside a price: a variance or a rate, which drives another path, and any path without noise."""
    noisy = {path.variable: path for path in fbsde.paths if path.noise != 0}
    driving = {v for x, path in noisy.items() for v in variables_of(path.drift + path.noise) if v != x}
    prices = noisy.keys() - driving
    return tuple(path.variable.name for path in fbsde.paths if prices and path.variable not in prices)


def _orders(expr: Expr, x: Variable) -> set[Expr]:
    """The powers of x in the terms of `expr`, which vanishes with x if all are positive. 0 where that is not known."""
    if expr.is_Add:
        return {order for term in expr.args for order in _orders(term, x)}
    if expr.is_Mul:
        orders = {sympy.S.Zero}
        for factor in expr.args:
            orders = {order + more for more in _orders(factor, x) for order in orders}
        return orders
    if expr.is_Pow and all(variable.role is Role.PARAMETER for variable in variables_of(expr.exp)):
        return {order * expr.exp for order in _orders(expr.base, x)}
    return {sympy.S.One if expr in (x, sympy.S.Zero) else sympy.S.Zero}
