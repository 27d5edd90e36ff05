"""The step between dates as a lattice takes it: smooth in the noise, so that a few quadrature points integrate it."""

from dataclasses import dataclass, replace

import sympy

from ppdesym.scheme.coordinates import classify
from ppdesym.scheme.increments import correlate
from ppdesym.scheme.power_laws import PowerLaw
from ppdesym.scheme.program import Locals, end, length, middle
from ppdesym.scheme.square_roots import RootStep, drift_over_step, over_root, shock_of, side_of, square_root_law
from ppdesym.scheme.switches import within_step
from ppdesym.symbolic.calculus import covariance
from ppdesym.symbolic.expressions.algebra import substitute
from ppdesym.symbolic.expressions.functions import Absolute, Less, LessEqual, Maximum, MeanGrowth, Minimum, Where, both
from ppdesym.symbolic.expressions.nodes import Expr, Largest, Role, Variable, shape_of, t
from ppdesym.symbolic.fbsde import FBSDE, Path

Values = dict[Variable, Expr]

_TINY, _SMALL = sympy.Rational(1, 10**300), sympy.Rational(1, 10**40)
# Bounds how far a lazy step throws its outer points; beyond it the variance next to a floor falls short.
_MOST_KURTOSIS = 3000


def floor_of(fbsde: FBSDE, path: Path) -> PowerLaw | None:
    """If the path stays on one side of a level at which its noise vanishes or explodes. That side counts as above."""
    coordinate = classify(fbsde, path)
    if (law := coordinate.law) and law.side == 0 and coordinate.square_root:
        # It may cross 0, but only to the side that its drift there points to.
        return replace(law, side=side_of(substitute(path.drift, {path.variable: sympy.S.Zero, t: middle})))
    return law if law and law.side != 0 else None


@dataclass
class _Move:
    """An operator's argument goes straight from one end of the step to the other."""

    first: Expr
    last: Expr
    begin: Expr = t
    end: Expr = end
    length: Expr = length
    left_sums: bool = False

    def extreme(self, sign: int) -> Expr:
        return self.last

    def wiggle(self) -> Expr:
        return sympy.S.Zero

    def lapse(self, value: Expr) -> Expr:
        return value + self.length * (self.first + self.last) / 2

    def lagged(self) -> Expr:
        raise NotImplementedError("no lattice holds a delay")


@dataclass(frozen=True)
class _Floored:
    path: Path
    law: PowerLaw
    held: Expr  # 1 where the floor acts: above it, unless a parameter makes the noise regular
    mean: Expr  # of the distance from the floor, after the step
    psi: Expr  # its variance over its squared mean
    direction: Expr  # the path's noise, scaled to unit variance
    damping: Expr  # ∫ σ dW over the step, as a multiple of the departure from the mean


class Flow:
    """A path with a floor moves to mean × (cos φ + sin φ × normal)², which never crosses it (Andersen, 2008).

    That matches the variance up to ψ = 2. Beyond, the step is made lazy: all noise is magnified by 1/√q, and the
    quadrature's outer points keep only the share q of their weight.
    """

    def __init__(self, fbsde: FBSDE) -> None:
        self._fbsde, self.names = fbsde, Locals()
        self.normals = [Variable(f"normal_{b.name}#", Role.NOISE, b.differential.extent) for b in fbsde.brownians]
        floored = [self._moments(path, law) for path in fbsde.paths if (law := floor_of(fbsde, path))]
        kurtosis = sympy.Integer(3)
        for each in floored:
            kurtosis = Maximum(kurtosis, 1 + (Largest(each.psi) if shape_of(each.psi) else each.psi))
        self.outer_share = self.names.define("outer_share", 3 / kurtosis)
        scale = sympy.sqrt(length / self.outer_share)
        shocks = zip(fbsde.brownians, correlate(fbsde, list(self.normals)), strict=True)
        self._frozen: Values = {t: middle, **{brownian.differential: scale * shock for brownian, shock in shocks}}
        self._typical: Values = {t: middle}
        self._roots: list[RootStep] = []
        self.next: Values = {}
        for each in floored:
            self._step_above_floor(each, kurtosis)
        for path in fbsde.paths:
            if path.variable not in self.next:
                self._define(path.variable, self._gaussian(path, self._roots))
        for state in fbsde.states:
            ends = (within_step(state.argument, values) for values in ({}, {**self.next, t: end}))
            self._define(state.variable, state.operator.flow(state, state.variable, _Move(*ends)))

    def _define(self, variable: Variable, value: Expr) -> None:
        self.next[variable] = self.names.define(f"{variable.name}_next", value, variable.extent)

    def _moments(self, path: Path, law: PowerLaw) -> _Floored:
        x, define = path.variable, self.names.define
        z = substitute(classify(self._fbsde, path).rate, {t: middle}) * length
        distance, drift = law.side * (x - law.base), law.side * substitute(path.drift, {t: middle})
        held = define("held", both(law.absorbs, LessEqual(0, distance)))
        mean = define(f"{x.name}_mean", Maximum(distance + drift * length * MeanGrowth(z), 0), x.extent)
        # The noise is taken half way to the mean, so that a path pushed off its floor has some.
        halfway = define(f"{x.name}_halfway", law.base + law.side * Maximum((distance + mean) / 2, _SMALL), x.extent)
        noise = law.side * substitute(path.noise, {x: halfway, t: middle})
        variance = define("variance", covariance(self._fbsde, noise, noise, x.extent), x.extent)
        psi = define("frozen_psi", variance * length * MeanGrowth(2 * z) / Maximum(mean**2, _SMALL))
        # Under a power below ½ the paths that survive near the floor soon have far less noise for their size.
        beta = Minimum(law.exponent, sympy.S.Half)
        psi = Minimum(psi * (1 + psi) ** ((2 * beta - 1) / (2 - 2 * beta)), _MOST_KURTOSIS)
        psi = define("psi", Where(both(held, Less(0, mean)), psi, 0))
        return _Floored(path, law, held, mean, psi, noise / sympy.sqrt(Maximum(variance, _TINY)), 1 / MeanGrowth(z))

    def _step_above_floor(self, each: _Floored, kurtosis: Expr) -> None:
        x, side, define = each.path.variable, each.law.side, self.names.define
        normal = define("normal", substitute(each.direction, self._frozen) / sympy.sqrt(length))
        root = sympy.sqrt(Maximum(4 - (5 - kurtosis) * each.psi, 0))
        share = define("noisy_share", Minimum(each.psi / (2 + root), 1))
        cos, sin = sympy.sqrt(1 - share), sympy.sqrt(share)
        above = each.law.base + each.law.side * each.mean * (cos + sin * normal) ** 2
        self._define(x, Where(each.held, above, self._gaussian(each.path, [])))
        # The root of x's mean over the step, to first order in the normal: quadrature is exact on polynomials alone.
        level = define("level", Maximum((side * x + each.mean) / 2, _TINY))
        slope = define("slope", each.mean * cos * sin / (2 * level))
        root = sympy.sqrt(level / (1 + slope**2)) * (1 + slope * sympy.sqrt(self.outer_share) * normal)
        self._typical[x] = define(f"{x.name}_typical", (x + self.next[x]) / 2)
        if law := square_root_law(each.path):
            self._roots.append(self._root_step(each, root, may_cross=law.side == 0))

    def _root_step(self, each: _Floored, root: Expr, may_cross: bool) -> RootStep:
        x, define = each.path.variable, self.names.define
        side, shock = each.law.side, (self.next[x] - each.law.side * each.mean) * each.damping
        if may_cross:  # Until it has, it takes Euler's steps.
            side, root = define("side", Where(each.held, side, -side)), Where(each.held, root, sympy.sqrt(Absolute(x)))
            shock = Where(each.held, shock, root * substitute(over_root(each.path.noise, x, side), self._frozen))
            shock, root = define("shock", shock), define("root", root)
        m = over_root(each.path.noise, x, side)
        return RootStep(x, side, m, covariance(self._fbsde, m, m, x.extent), shock, root, root)

    def _gaussian(self, path: Path, roots: list[RootStep]) -> Expr:
        x, coordinate = path.variable, classify(self._fbsde, path)
        shock = shock_of(self._fbsde, coordinate.noise, roots, self._frozen, self.names)
        drift = drift_over_step(coordinate.drift, self._typical, shock)
        if coordinate.geometric:
            return x * sympy.exp(drift + shock)
        z = substitute(coordinate.rate, {t: middle}) * length
        return x + drift * MeanGrowth(z) + shock * sympy.sqrt(MeanGrowth(2 * z))
