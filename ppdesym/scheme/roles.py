"""What the dynamics say about a path's data: whether it can hold a 0, and whether it can be the price."""

import sympy

from ppdesym.symbolic.expressions.nodes import Expr, Variable, variables_of
from ppdesym.symbolic.fbsde import FBSDE


def positive_paths(fbsde: FBSDE) -> tuple[str, ...]:
    """Those whose drift and noise both vanish with the path, so that it never comes back from 0."""
    paths = [path for path in fbsde.paths if path.noise != 0]
    return tuple(p.variable.name for p in paths if _vanishes(p.drift, p.variable) and _vanishes(p.noise, p.variable))


def factor_paths(fbsde: FBSDE) -> tuple[str, ...]:
    """Those that stand beside a price: a variance or a rate, which drives another path, and any path without noise."""
    noisy = {path.variable: path for path in fbsde.paths if path.noise != 0}
    driving = {v for x, path in noisy.items() for v in variables_of(path.drift + path.noise) if v != x}
    prices = noisy.keys() - driving
    return tuple(path.variable.name for path in fbsde.paths if prices and path.variable not in prices)


def _vanishes(expr: Expr, x: Variable) -> bool:
    if expr.is_Add:
        return all(_vanishes(term, x) for term in expr.args)
    if expr.is_Mul:
        return any(_vanishes(factor, x) for factor in expr.args)
    if expr.is_Pow:
        return not expr.exp.is_negative and _vanishes(expr.base, x)
    return expr in (x, sympy.S.Zero)
