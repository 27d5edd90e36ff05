"""Noise that is a power of the path's distance from a point, as in the CEV and SABR models, and the step for it."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import sympy

from ppdesym.scheme.flags import is_flag, margin
from ppdesym.scheme.patterns import is_affine_in_own_entry
from ppdesym.scheme.program import Locals
from ppdesym.symbolic.calculus import directional
from ppdesym.symbolic.expressions.algebra import ONE, ZERO, subexpressions, substitute
from ppdesym.symbolic.expressions.factors import factors_of
from ppdesym.symbolic.expressions.functions import Absolute, Less, Maximum, Minimum, Sign, Where, negation, truth
from ppdesym.symbolic.expressions.nodes import Expr, Variable, is_constant, variables_of

_TINY = sympy.Rational(1, 10**300)
# The steps divide by β and by 1 − β. This close to 0 or 1, rounding would cost more than moving β does.
_NEAR = sympy.Rational(1, 10**6)
_LARGEST = 10**30  # a relative deviation whose fourth power cannot overflow


@dataclass(frozen=True)
class PowerLaw:
    """The noise is |x − base|^exponent times factors that are regular at the base. All four are in parameters."""

    base: Expr
    exponent: Expr
    side: Expr  # +1 if the path lives above the base, −1 if below; 0 if `abs` lets it live on both sides
    absorbs: Expr  # 1, or 0 where an exponent of 0 leaves the noise regular


class _Factor(NamedTuple):
    expr: Expr
    exponent: Expr
    cut: bool = False  # the noise is 0 where `expr` is negative
    mirrored: bool = False  # by `abs`


def _factors(expr: Expr, x: Variable, exponent: Expr = ONE) -> Iterator[_Factor]:
    """Those that hold x. A flag counts as its margin to the power 0."""
    for base, own in factors_of(expr).items():
        power = own * exponent
        if x in variables_of(own):
            yield _Factor(base**own, ONE)
        elif x not in variables_of(base):
            continue
        elif is_flag(base):
            yield _Factor((margin(base) or (base,))[0], ZERO, cut=True)
        elif isinstance(base, Where) and ZERO in base.args[1:]:
            condition, a, b = base.args
            yield from _factors(truth(condition) if b == 0 else negation(condition), x)
            yield from _factors(a + b, x, power)
        elif isinstance(base, Maximum) and ZERO in base.args:
            yield _Factor(sum(base.args), power, cut=power.is_Integer)
        elif isinstance(base, Absolute | sympy.Abs):
            yield _Factor(base.args[0], power, mirrored=True)
        else:
            yield _Factor(base, power)


def roots_of(x: Variable, expr: Expr) -> set[Expr]:
    """What the expression takes a root of, where that holds x. A power by a parameter counts as a root."""
    return {n.base for n in subexpressions(expr) if n.is_Pow and not n.exp.is_integer and x in variables_of(n.base)}


def power_law(x: Variable, noise: Expr) -> PowerLaw | None:
    """None unless the noise is cut off at one point, or has a root or a pole at one point and no other zero."""
    if x not in variables_of(noise):
        return None
    zeros: dict[Expr, list[_Factor]] = {}
    for factor in _factors(noise, x):
        if is_affine_in_own_entry(factor.expr, x) and all(v == x or is_constant(v) for v in variables_of(factor.expr)):
            zero = -substitute(factor.expr, {x: ZERO}) / directional(factor.expr, {x: ONE})
            zeros.setdefault(zero, []).append(factor)
        elif factor.cut or roots_of(x, factor.expr**factor.exponent):
            return None
    cuts = [zero for zero, factors in zeros.items() if any(factor.cut for factor in factors)]
    if len(cuts or zeros) != 1:
        return None
    (base,) = cuts or zeros
    singular = [f for f in zeros[base] if f.cut or not (f.exponent.is_Integer and f.exponent > 0)]
    if not singular:
        return None
    exponent = sympy.Add(*(factor.exponent for factor in zeros[base]))
    sides = [Sign(directional(factor.expr, {x: ONE})) for factor in singular if not factor.mirrored]
    return PowerLaw(base, exponent, sides[0] if sides else ZERO, ONE if cuts else truth(exponent))


def diffused(law: PowerLaw, distance: Expr, shock: Expr, variance: Expr, names: Locals) -> Expr:
    """x − base after one step's noise, which to first order is `shock`, with that variance.

    Up to β = 1 the noise is replaced by its tangent in x. The path is then a shifted exponential of a Brownian motion
    w, and the share of it whose bridge touches the base stays there. So the mean is exact, and with it the chance of
    being absorbed. Beyond 1 the mean is not kept, and the step is that of the Bessel process x^(1 − β).
    """
    define, steep = names.define, Less(1 + _NEAR, law.exponent)
    deviation = define("deviation", sympy.sqrt(Maximum(variance, 0)))
    normal = define("normal", Sign(distance) * shock / Maximum(deviation, _TINY))
    relative = define("relative", Minimum(deviation / Maximum(Absolute(distance), _TINY), _LARGEST))
    slope, spread = _tangent(Minimum(law.exponent, 1 - _NEAR**2), relative, names)
    w = define("w", spread * normal - slope * spread**2 / 2)
    excess = Maximum(law.exponent - 1, _NEAR)
    squared = (1 - excess * relative * normal) ** 2 + (1 + excess) * excess * relative**2
    # The two rules share one logarithm and one exponential.
    logarithm = define("logarithm", -sympy.log(Where(steep, squared, 1 - slope)))
    growth = define("growth", sympy.exp(Where(steep, logarithm / (2 * excess), slope * w)))
    depth = define("depth", logarithm / slope)  # of the base below the start, in w
    survival = 1 - sympy.exp(-2 * depth * Maximum(depth + w, 0) / Maximum(spread**2, _TINY))
    return distance * Where(steep, growth, Maximum(1 + (growth - 1) / slope, 0) * survival)


def _tangent(beta: Expr, relative: Expr, names: Locals) -> tuple[Expr, Expr]:
    """The line that stands for the noise over a step: its slope and its height, both relative to the distance.

    The height makes up for the curvature, so that away from the base the weak order is 2. Within a step's reach of a
    pole the tangent is far too steep, so the line is taken at the edge of that reach, and flattened.
    """
    pole, bend = Minimum(beta, 0), beta * (beta - 1) / 2
    reach = names.define("reach", sympy.sqrt(1 + Less(beta, 0) * ((1 - pole) * relative / 2) ** 4))
    lower = names.define("lower", reach ** (pole / (2 - 2 * pole)))
    stretch = names.define("stretch", sympy.sqrt(1 + Absolute(bend) * relative**2 / reach))
    spread = Where(Less(0, beta), relative / stretch, relative * stretch * lower)
    # A spread above 1/|slope| would leave the mean to very rare paths, or stall a path next to the base.
    spread = Minimum(spread, 1 / Maximum(beta, 100 * _NEAR))
    slope = names.define("slope", beta / (reach * lower))
    return names.define("slope", Where(Less(Absolute(slope), _NEAR), -_NEAR, slope)), names.define("spread", spread)


def drifted(law: PowerLaw, distance: Expr, push: Expr, names: Locals) -> Expr:
    """x − base after the drift has moved it by `push`. Past half way to the base it decays, and so never crosses."""
    inside, towards = names.define("inside", law.side * distance), names.define("towards", -law.side * push)
    rate = names.define("decay", 1 - 2 * towards / Maximum(inside, _TINY))
    # What is left after e⁻⁴⁰ is lost in rounding, and its negative powers could overflow.
    slowed = Where(Less(-40, rate), distance / 2 * sympy.exp(Minimum(rate, 0)), 0)
    return Where(Less(inside, 0), distance + push, Where(Less(inside, 2 * towards), slowed, distance + push))
