"""Square-root paths, and other noise with the root of one in it, as a price has under Heston's model.

Where such a path v lingers near 0, Euler's rule converges slowly. So a term sqrt(v)·n takes its part along v's own
noise from v's new value, and only the rest from the normals (Andersen, 2008).
"""

from collections.abc import Sequence
from typing import NamedTuple

import sympy

from ppdesym.scheme.patterns import is_affine, is_affine_in_own_entry, is_random, rewrite
from ppdesym.scheme.power_laws import PowerLaw, power_law
from ppdesym.scheme.program import Locals, length, middle
from ppdesym.symbolic.calculus import covariance
from ppdesym.symbolic.events import Values
from ppdesym.symbolic.expressions.algebra import ONE, ZERO, entry, rebuild, subexpressions, substitute
from ppdesym.symbolic.expressions.functions import Absolute, Less, Maximum, Minimum, Where
from ppdesym.symbolic.expressions.nodes import Entry, Expr, Fill, Role, Variable, depends_on, shape_of, t, variables_of
from ppdesym.symbolic.fbsde import FBSDE, Path

_TINY, _HALF = sympy.Rational(1, 10**300), sympy.S.Half


class RootStep(NamedTuple):
    """The step of a square-root path, or of one entry of it."""

    v: Expr
    side: Expr  # +1, or −1 where it lives below 0
    m: Expr  # its noise is sqrt(|v|)·m
    variance: Expr  # of m, for a unit of time
    shock: Expr  # ∫ sqrt(|v|) m over the step, as the new value implies it
    root: Expr  # of the mean of |v| over the step; NaN if v is on the wrong side of 0
    guarded_root: Expr  # 0 there

    def entries_in(self, expr: Expr) -> list["RootStep"]:
        picks = (node for node in subexpressions(expr) if isinstance(node, Entry) and node.args[0] == self.v)
        return [RootStep(*(entry(field, int(pick.args[1])) for field in self)) for pick in picks]


def _degree(node: Expr, v: Expr) -> Expr | None:
    """p, if scaling v by any c > 0 scales the expression by c^p. So the spelling of a root does not matter."""
    if node == v or v not in subexpressions(node):
        return ONE if node == v else ZERO
    if node.is_Mul or (node.is_Pow and node.exp.is_Rational):
        powers = [(_degree(base, v), power) for base, power in map(_as_power, sympy.Mul.make_args(node))]
        return None if any(own is None for own, _ in powers) else sympy.Add(*(own * power for own, power in powers))
    is_choice = isinstance(node, Where) and v not in subexpressions(node.args[0])
    if not (is_choice or node.is_Add or isinstance(node, Absolute | sympy.Abs | Maximum | Minimum | Fill)):
        return None
    parts = node.args[:1] if isinstance(node, Fill) else node.args[is_choice:]
    degrees = {_degree(part, v) for part in parts if part != 0}
    return degrees.pop() if len(degrees) == 1 else None


def _as_power(factor: Expr) -> tuple[Expr, Expr]:
    return factor.args if factor.is_Pow and factor.exp.is_Rational else (factor, ONE)


def side_of(value: Expr) -> Expr:
    """−1 below 0, else +1. Unlike the sign it is never 0, so a path can be mirrored by it."""
    return 1 - 2 * Less(value, 0)


def over_root(noise: Expr, v: Expr, side: Expr) -> Expr:
    """n, for noise sqrt(|v|)·n on that side of 0."""
    return rewrite(noise, {v: side}.get)


def square_root_law(path: Path) -> PowerLaw | None:
    """If the drift is affine and the noise is sqrt(|x|)·m, with coefficients that are the same on every path."""
    x, drift = path.variable, unguarded(path.drift)
    plain_drift = is_affine_in_own_entry(drift, x) and not is_random(substitute(drift, {x: ZERO}))
    if not plain_drift or _degree(path.noise, x) != _HALF or any(map(is_random, variables_of(path.noise) - {x})):
        return None
    side = law.side if (law := power_law(x, path.noise)) else ONE
    return PowerLaw(ZERO, _HALF, side if side.is_number else side_of(side), ONE)


def shock_of(fbsde: FBSDE, noise: Expr, steps: Sequence[RootStep], frozen: Values, names: Locals) -> Expr:
    """The noise over the step. `frozen` holds the time and the Brownian increments."""
    steps = [step for step in steps if step.v in variables_of(noise)]
    if not steps or not depends_on(noise, Role.NOISE):
        return substitute(noise, frozen)
    shape = shape_of(noise)
    for step in (each for whole in steps for each in (whole, *whole.entries_in(noise))):
        if _degree(noise, step.v) == _HALF and shape_of(step.v) in ((), shape):
            n = over_root(noise, step.v, step.side)
            along = covariance(fbsde, n, step.m, shape) / Maximum(step.variance, _TINY)
            along = names.define("along", substitute(along, frozen))
            root = step.root if sympy.sqrt(step.v) in subexpressions(noise) else step.guarded_root
            return along * step.shock + root * (substitute(n, frozen) - along * substitute(step.m, frozen))
    # The noise is linear in its parts: the terms of a sum, the entries under `sum`, the vector in a product.
    return rebuild(noise, [shock_of(fbsde, part, steps, frozen, names) for part in noise.args])


def drift_over_step(drift: Expr, typical: Values, shock: Expr) -> Expr:
    """At the paths' `typical` values, where it is affine in them. One that the shock reads at the step's start is read
    there by the drift too, which may hold that shock's Itô term."""
    plain = unguarded(drift)
    averaged = {v: mean for v, mean in typical.items() if v not in variables_of(shock) and is_affine(plain, {v})}
    return substitute(drift, averaged | {t: middle}) * length


def unguarded(drift: Expr) -> Expr:
    """With v for abs(v) and max(v, 0), which are affine in a path that stays above 0."""

    def bare(node: Expr) -> Expr | None:
        is_guard = isinstance(node, Absolute | sympy.Abs) or (isinstance(node, Maximum) and ZERO in node.args)
        inner = sympy.Add(*node.args) if is_guard else None
        return inner if isinstance(inner, Variable | Entry) and is_random(inner) else None

    return rewrite(drift, bare)
