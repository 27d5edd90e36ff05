"""Recognises a driver f = ½ Z·AZ + β·Z + r with a constant A and no Y, which an exponential may make linear."""

import sympy

from ppdesym.scheme.patterns import is_random, is_steady, rewrite
from ppdesym.symbolic.calculus import directional, gradient
from ppdesym.symbolic.expressions.algebra import ZERO, substitute
from ppdesym.symbolic.expressions.functions import Absolute
from ppdesym.symbolic.expressions.nodes import Expr, Role, Variable, variables_of
from ppdesym.symbolic.fbsde import FBSDE, Y
from ppdesym.symbolic.hamiltonian import degree


def beside_square(fbsde: FBSDE) -> tuple[str, ...] | None:
    """As `Layout.beside_square`. Whether A fits the noise depends on the parameters, so the solver tests that."""
    driver, z = rewrite(fbsde.driver, _plain_square), [brownian.z for brownian in fbsde.brownians]
    if fbsde.controls or Y in variables_of(driver):
        return None
    scale = Variable("scale#", Role.PARAMETER)
    if degree(substitute(driver, {each: scale * each for each in z}), scale) != 2:
        return None
    slopes = [gradient(driver, each) for each in z]
    moves = {each: Variable(f"d{each.name}#", Role.PARAMETER, each.extent) for each in z}
    if not all(is_steady(directional(slope, moves)) for slope in slopes):
        return None
    source, *tilts = (substitute(part, dict.fromkeys(z, ZERO)) for part in (driver, *slopes))
    parts = {
        "source": source != 0,
        "tilt": any(tilt != 0 for tilt in tilts),
        "random tilt": any(map(is_random, tilts)),
    }
    return tuple(name for name, present in parts.items() if present)


def _plain_square(node: Expr) -> Expr | None:
    if node.is_Pow and node.exp == 2 and isinstance(node.base, Absolute | sympy.Abs):
        return rewrite(node.base.args[0], _plain_square) ** 2
    return None
