"""A variational inequality, such as max(u_t + Lu, H − u) = 0, is an equation with obstacles."""

from functools import reduce
from typing import NamedTuple

import sympy

from ppdesym.symbolic.calculus.derivatives import gradient
from ppdesym.symbolic.derivation.choices import cancelled
from ppdesym.symbolic.events import Obstacle
from ppdesym.symbolic.expressions.algebra import ZERO, divide, replaced, subexpressions, substitute
from ppdesym.symbolic.expressions.coefficients import Variables, holds, is_affine
from ppdesym.symbolic.expressions.functions import Maximum, Minimum
from ppdesym.symbolic.expressions.identity import is_zero
from ppdesym.symbolic.expressions.nodes import Expr, Role, Variable, depends_on, shape_of, variables_of
from ppdesym.symbolic.fbsde import Y
from ppdesym.symbolic.partials import u_t
from ppdesym.symbolic.premises import Premises

_extreme = Variable("extreme", Role.LOCAL)


class NoObstacle(Exception):
    """Its argument says why not, to follow the text of the `max` or `min`."""


class Constraint(NamedTuple):
    """The larger (+1) or the smaller (−1) of the equation and `slack` is 0."""

    slack: Expr
    direction: int

    def obstacle(self, time_sign: int | None, premises: Premises) -> Obstacle:
        """`time_sign` is that of u_t's coefficient in the equation."""
        if depends_on(self.slack, Role.CONTROL):
            raise NoObstacle("has a control in its obstacle")
        if not is_affine(self.slack, frozenset([Y])):
            raise NoObstacle("has a part without u_t that is not linear in u")
        rate, level = gradient(self.slack, Y), substitute(self.slack, {Y: ZERO})
        if depends_on(rate + level, Role.UNKNOWN):
            raise NoObstacle("constrains a derivative of u, but an obstacle can bound only u itself")
        if is_zero(rate):
            raise NoObstacle("has a part with neither u_t nor u")
        if None in (time_sign, sign := premises.sign(rate)):
            raise NoObstacle("has a coefficient of u_t or of u whose sign may change")
        if sign == time_sign:
            raise NoObstacle("has the same sign for u_t in one part as for u in another, so it has no solution")
        value = divide(level, -rate)
        return Obstacle(None, sympy.S(value), lower=self.direction == time_sign)


def without_constraints(expr: Expr, highest: Variables, premises: Premises) -> tuple[Expr, list[Constraint]]:
    """Of the equation expr = 0: the part with u_t, and the parts that compete with it, outermost first."""
    for node in reversed(subexpressions(expr)):
        if not isinstance(node, Maximum | Minimum) or shape_of(node) or u_t not in variables_of(node):
            continue
        frame = replaced(expr, {node: _extreme})
        if not is_affine(frame, frozenset([_extreme]), highest | {Y}):
            continue
        parts = {each: cancelled(substitute(frame, {_extreme: each}), highest) for each in _operands(node, node.func)}
        kept = [each for each, part in parts.items() if holds(part, highest)]
        if 0 < len(kept) < len(parts) and (sign := premises.sign(gradient(frame, _extreme))):
            direction = sign if isinstance(node, Maximum) else -sign
            rest, inner = without_constraints(substitute(frame, {_extreme: reduce(node.func, kept)}), highest, premises)
            return rest, [Constraint(part, direction) for each, part in parts.items() if each not in kept] + inner
    return expr, []


def _operands(node: Expr, kind: type[Expr]) -> list[Expr]:
    """A payoff that is itself a `max` stays whole."""
    if not (isinstance(node, kind) and depends_on(node, Role.UNKNOWN)):
        return [node]
    return [each for arg in node.args for each in _operands(arg, kind)]
