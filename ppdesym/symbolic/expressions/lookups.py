"""Functions given by their values at knots: `interp`, `stepwise`, tables, and their slopes.

The scheme sees one node, and knows where it bends or jumps. Code sees it `written_out` as a search and a few reads, so
neither grows with the number of knots.
"""

import math
from itertools import product
from typing import ClassVar, Literal

import sympy

from ppdesym.symbolic.expressions.functions import BY_NODE, Floor, KnotsUpTo, Maximum, Minimum, Pick, Where
from ppdesym.symbolic.expressions.nodes import Expr, Node, Outer, Whole, shape_of, shaped

#: Between two knots: the straight line, its slope, or the earlier knot's value.
Rule = Literal["line", "slope", "step"]


class Lookup(Node):
    """Lookup(*coordinates, *knots, values), entry by entry in the coordinates. The others are `Whole` constants."""

    rules: ClassVar[tuple[Rule, ...]]

    @property
    def axes(self) -> list[tuple[Expr, Expr]]:
        """Each coordinate, with its vector of knots."""
        count = len(self.rules)
        return [(x, knots.args[0]) for x, knots in zip(self.args[:count], self.args[count:-1], strict=True)]

    def fdiff(self, argindex: int = 1) -> Expr:
        """In a coordinate; on a knot, from the right."""
        return self.with_rule(argindex - 1, "slope") if self.rules[argindex - 1] == "line" else sympy.S.Zero

    def with_rule(self, axis: int, rule: Rule) -> Expr:
        return _BY_RULES[(*self.rules[:axis], rule, *self.rules[axis + 1 :])](*self.args)

    def written_out(self) -> Expr:
        values, shape = self.args[-1], shape_of(self.args[-1].args[0])
        sides = [_neighbours(rule, x, knots) for rule, (x, knots) in zip(self.rules, self.axes, strict=True)]
        strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
        places = (sum(map(sympy.Mul, corner, strides)) for corner in product(*(indices for indices, _ in sides)))
        found = [Pick(place, values) for place in places]
        for rule, (_, weight) in zip(self.rules[::-1], sides[::-1], strict=True):
            if rule != "step":
                pairs = zip(found[::2], found[1::2], strict=True)
                found = [(low if rule == "line" else 0) + weight * (high - low) for low, high in pairs]
        return shaped(found[0], shape_of(self))


def _neighbours(rule: Rule, x: Expr, knots: Expr) -> tuple[tuple[Expr, ...], Expr]:
    """The knots that x lies between, which beyond an end are both that end, and the weight of their difference."""
    passed = KnotsUpTo(x, Whole(knots))
    below, above = Maximum(passed - 1, 0), Minimum(passed, shape_of(knots)[0] - 1)
    if rule == "step":
        return (below,), sympy.S.Zero
    left = Pick(below, Whole(knots))
    width = Pick(above, Whole(knots)) - left
    return (below, above), Where(width, x - left if rule == "line" else 1, 0) / Where(width, width, 1)


class Stepwise(Lookup):
    rules = ("step",)


class Curve(Lookup):
    rules = ("line",)


class CurveSlope(Lookup):
    rules = ("slope",)


class Surface(Lookup):
    rules = ("line", "line")


class SurfaceSlopeDown(Lookup):
    rules = ("slope", "line")


class SurfaceSlopeAcross(Lookup):
    rules = ("line", "slope")


class SurfaceTwist(Lookup):
    rules = ("slope", "slope")


_BY_RULES: dict[tuple[Rule, ...], type[Lookup]] = {kind.rules: kind for kind in Lookup.__subclasses__()}


class Tabulated(Whole):
    """The values of a `table`, which is printed under its name."""


def can_jump(node: Expr) -> bool:
    """Whether the function itself is discontinuous, whatever its arguments are."""
    if isinstance(node, Lookup):
        return any(rule != "line" for rule in node.rules)
    return node.func in BY_NODE and not BY_NODE[node.func].continuous


def differences(a: Expr, b: Expr) -> Expr:
    """Each entry of a scalar or vector, less each entry of a vector."""
    if not shape_of(a):
        return a - b
    return Outer(a, shaped(sympy.S.One, shape_of(b))) - Outer(shaped(sympy.S.One, shape_of(a)), b)


def parity(floor: Expr) -> Expr:
    """Its sign turns wherever the integer part does."""
    return floor - 2 * Floor(floor / 2) - sympy.S.Half
