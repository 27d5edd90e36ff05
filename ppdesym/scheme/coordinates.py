"""How each path moves over one step, chosen from the form of its drift and its noise."""

from dataclasses import dataclass, replace
from functools import partial

import sympy

from ppdesym.scheme.patterns import (
    is_affine_in_own_entry,
    is_random,
    rewrite,
    rewrite_all,
)
from ppdesym.scheme.power_laws import PowerLaw, diffused, drifted, power_law, roots_of
from ppdesym.scheme.program import Locals, length, middle
from ppdesym.scheme.square_roots import (
    RootStep,
    drift_over_step,
    over_root,
    shock_of,
    side_of,
    square_root_law,
    unguarded,
)
from ppdesym.scheme.switches import is_steady_within_steps
from ppdesym.symbolic.calculus import covariance, directional, divide
from ppdesym.symbolic.expressions.algebra import subexpressions, substitute
from ppdesym.symbolic.expressions.functions import (
    Absolute,
    Less,
    LessEqual,
    Maximum,
    MeanGrowth,
    Minimum,
    NormalCdf,
    Where,
    both,
    either,
    negation,
)
from ppdesym.symbolic.expressions.nodes import Expr, Role, Variable, t, variables_of
from ppdesym.symbolic.fbsde import FBSDE, Path

_TINY = sympy.Rational(1, 10**300)
_BLEND = sympy.Rational(5, 4), sympy.Rational(7, 4)


@dataclass(frozen=True)
class Coordinate:
    """dy = drift dt + noise, where y is the path itself or, if `geometric`, its logarithm."""

    variable: Variable
    drift: Expr
    noise: Expr
    geometric: bool = False
    rate: Expr = sympy.S.Zero  # the drift's slope in the path itself, where that is the same on every path
    square_root: bool = False  # affine drift, and noise sqrt(|x|)·m
    law: PowerLaw | None = None  # for that and any other power-law noise

    @property
    def base(self) -> Expr | None:
        """The point where the noise vanishes or explodes and the path may be absorbed, if there is one."""
        return self.law.base if self.law else None

    @property
    def exponent(self) -> Expr | None:
        """The power of the distance from `base` in the noise."""
        return self.law.exponent if self.law else None

    @property
    def exact(self) -> bool:
        """Whether a step of any length has the true law."""
        if self.law or not is_steady_within_steps(self.noise) or not is_steady_within_steps(self.rate):
            return False
        if self.geometric:
            return is_steady_within_steps(self.drift)
        x = self.variable
        return is_affine_in_own_entry(self.drift, x) and is_steady_within_steps(
            substitute(self.drift, {x: sympy.S.Zero})
        )


def _own_rate(drift: Expr, x: Variable) -> Expr:
    terms = [term for term in sympy.Add.make_args(drift) if is_affine_in_own_entry(term, x)]
    return directional(sympy.Add(*terms), {x: sympy.S.One})


def _has_factor(ratio: Expr, x: Variable) -> bool:
    """Whether x divided out cleanly."""
    return not any(n.is_Pow and n.base == x and not n.exp.is_positive for n in subexpressions(ratio))


@dataclass(frozen=True)
class _RealPath(Path):
    """After `keep_real`, whose guards hide the form of the noise."""

    law: PowerLaw | None = None


def _law_of(path: Path) -> PowerLaw | None:
    return path.law if isinstance(path, _RealPath) else power_law(path.variable, path.noise)


def classify(fbsde: FBSDE, path: Path) -> Coordinate:
    x = path.variable
    if law := square_root_law(path):
        rate = _own_rate(unguarded(path.drift), x)
        return Coordinate(x, path.drift, path.noise, rate=rate, square_root=True, law=law)
    if (power := _law_of(path)) is None and path.noise != 0:
        drift, noise = divide(path.drift, x), divide(path.noise, x)
        if _has_factor(drift, x) and _has_factor(noise, x):
            return Coordinate(x, drift - covariance(fbsde, noise, noise, x.extent) / 2, noise, geometric=True)
    return Coordinate(x, path.drift, path.noise, rate=_own_rate(path.drift, x), law=power)


def overshoots(path: Path, paper: bool) -> bool:
    """Whether a step can carry the path past a point where a root in its noise vanishes."""
    return bool(roots_of(path.variable, path.noise)) and (paper or not (square_root_law(path) or _law_of(path)))


def keep_real(fbsde: FBSDE, paper: bool) -> FBSDE:
    """Give a root of a path the value 0 where the path is absorbed, or where only a step's overshoot can take it.

    Any other root of a negative number stays a NaN, and is reported.
    """
    laws = {p.variable: _law_of(p) for p in fbsde.paths if paper or square_root_law(p) is None}
    roots = {p.variable: roots_of(p.variable, p.noise) for p in fbsde.paths if p.variable in laws}
    rooted = {x: bases for x, bases in roots.items() if bases or laws[x]}
    if not rooted:
        return fbsde

    def real(node: Expr, in_sde: bool) -> Expr | None:
        random = (
            [v for v in variables_of(node.base) if is_random(v) and v.role is not Role.CONTROL] if node.is_Pow else []
        )
        if not random or not all(variable in rooted for variable in random):
            return None
        law, power = laws[random[0]], node.exp
        at_base = law is not None and len(random) == 1 and substitute(node.base, {random[0]: law.base}) == 0
        base = rewrite(node.base, partial(real, in_sde=in_sde))
        if power.is_Integer:
            return Where(base, base**power, 0) if power < 0 and at_base and in_sde else None
        if power.is_number and (power > 0 or not in_sde):
            return Maximum(base, 0) ** power
        if not (power.is_number or at_base or node.base in rooted or node.base in rooted[random[0]]):
            return None
        # A parameter may make the exponent a whole number, and then negative values are sound.
        whole = sympy.S.Zero if power.is_number else LessEqual(1, sympy.cos(2 * sympy.pi * power))
        if in_sde:
            sound = both(whole, either(LessEqual(0, power), negation(law.absorbs) if law else sympy.S.Zero))
        else:
            sound = either(whole, Less(power, 0))
        return Where(either(sound, Less(0, base)), base**power, 0)

    def real_path(path: Path) -> Path:
        drift, noise = (rewrite(part, partial(real, in_sde=True)) for part in (path.drift, path.noise))
        return _RealPath(path.variable, path.past, drift, noise, _law_of(path))

    elsewhere = rewrite_all(replace(fbsde, paths=()), partial(real, in_sde=False))
    return replace(elsewhere, paths=tuple(map(real_path, fbsde.paths)))


def euler_step(fbsde: FBSDE, increments: dict[Variable, Expr], names: Locals) -> dict[Variable, Expr]:
    return {
        path.variable: names.define(
            f"{path.variable.name}_next",
            path.variable + path.drift * length + substitute(path.noise, increments),
            path.variable.extent,
        )
        for path in fbsde.paths
    }


def lags_a_root(fbsde: FBSDE) -> bool:
    """Whether some noise reads, at each step's start, another path that can linger where its own noise vanishes."""
    laws = {path.variable: classify(fbsde, path).law for path in fbsde.paths}
    rooted = {x for x, law in laws.items() if law and not (law.exponent.is_number and law.exponent >= 1)}
    return bool(rooted) and not rooted.isdisjoint(PathStep(fbsde, {}, Locals()).lagging)


class PathStep:
    """The default step: exact where the law is known, else Euler's rule in the most natural coordinate."""

    def __init__(self, fbsde: FBSDE, increments: dict[Variable, Expr], names: Locals) -> None:
        self._fbsde, self._names = fbsde, names
        self._frozen: dict[Variable, Expr] = {**increments, t: middle}
        self._roots: list[RootStep] = []
        #: The paths that another one's noise reads at the step's start.
        self.lagging = set[Variable]()
        self.next: dict[Variable, Expr] = {}
        #: Better values than the step's first for coefficients: the middle time, and each square-root path's mean.
        self.typical: dict[Variable, Expr] = {t: middle}
        coordinates = [classify(fbsde, path) for path in fbsde.paths]
        for coordinate in sorted(coordinates, key=lambda c: not c.square_root):
            x = coordinate.variable
            if coordinate.square_root and coordinate.law:
                self._square_root(coordinate, coordinate.law.side)
            else:
                moved = self._power(coordinate, coordinate.law) if coordinate.law else self._gaussian(coordinate)
                self.next[x] = names.define(f"{x.name}_next", moved, x.extent)

    def _gaussian(self, coordinate: Coordinate) -> Expr:
        x, shock = coordinate.variable, self._shock(coordinate)
        drift = drift_over_step(coordinate.drift, self.typical, shock)
        if coordinate.geometric:
            return x * sympy.exp(self._names.define(f"{x.name}_return", drift + shock))
        z = substitute(coordinate.rate, {t: middle}) * length
        return x + drift * MeanGrowth(z) + shock * sympy.sqrt(MeanGrowth(2 * z))

    def _power(self, coordinate: Coordinate, law: PowerLaw) -> Expr:
        """The noise, then the drift. So a path that reaches the base leaves it only if the drift there says so."""
        x, define = coordinate.variable, self._names.define
        distance, shock = define("distance", x - law.base), define("shock", self._shock(coordinate))
        variance = substitute(covariance(self._fbsde, coordinate.noise, coordinate.noise, x.extent), self.typical)
        moved = diffused(law, distance, shock, variance * length, self._names)
        moved = define("diffused", Where(law.absorbs, moved, distance + shock), x.extent)
        if coordinate.drift == 0:
            return law.base + moved
        z = substitute(coordinate.rate, {t: middle}) * length
        drift = substitute(coordinate.drift, {**self.typical, x: law.base + moved})
        if law.base == 0 and _has_factor(divide(coordinate.drift, x), x):  # x·log(x) has no value at 0
            drift = Where(moved, drift, 0)
        push = define("push", drift * length * MeanGrowth(z))
        return law.base + Where(law.absorbs, drifted(law, moved, push, self._names), moved + push)

    def _shock(self, coordinate: Coordinate) -> Expr:
        shock = shock_of(self._fbsde, coordinate.noise, self._roots, self._frozen, self._names)
        self.lagging |= variables_of(shock) - {coordinate.variable}
        return shock

    def _square_root(self, coordinate: Coordinate, side: Expr) -> None:
        """Andersen's quadratic-exponential rule (2008): it stays on its side of 0, with the exact mean and variance.

        A path that may live on both sides takes that of its mean.
        """
        x, define = coordinate.variable, self._names.define
        z = substitute(coordinate.rate, self._frozen) * length
        span = length * MeanGrowth(z)
        kept, added = x * sympy.exp(z), substitute(coordinate.drift, {x: sympy.S.Zero, t: middle}) * span
        if (plain := unguarded(coordinate.drift)) != coordinate.drift:  # They differ only below 0.
            added += substitute(coordinate.drift - plain, {t: middle}) * span
        size = side * (kept + added / 2) if side != 0 else Absolute(kept) + Absolute(added) / 2
        side = side if side != 0 else define("side", side_of(kept + added))
        m = over_root(coordinate.noise, x, side)
        unit_variance = substitute(covariance(self._fbsde, m, m, x.extent), self._frozen)
        normal = substitute(m, self._frozen) / sympy.sqrt(Maximum(unit_variance, _TINY) * length)
        normal = define("normal", side * normal)
        mean = define(f"{x.name}_mean", Maximum(side * (kept + added), Minimum(side * x, 0)))
        variance = unit_variance * span * size
        psi = define("psi", Maximum(variance, 0) / Maximum(mean**2, _TINY))
        low = define("psi_low", Minimum(psi, _BLEND[1]))
        spread = define("spread", low / (2 - low + sympy.sqrt(4 - 2 * low)))
        quadratic = (1 + sympy.sqrt(spread) * normal) ** 2 / (1 + spread)
        scale = define("scale", (psi + 1) / 2)
        exponential = scale * Maximum(-sympy.log(Maximum(scale * NormalCdf(-normal), _TINY)), 0)
        # Andersen switches at ψ = 1.5. Blending keeps the step continuous in x, so that bumps give its derivative.
        share = Maximum(low - _BLEND[0], 0) / (_BLEND[1] - _BLEND[0])
        self.next[x] = define(f"{x.name}_next", side * mean * (quadratic + share * (exponential - quadratic)), x.extent)
        self.typical[x] = define(f"{x.name}_typical", (x + self.next[x]) / 2)
        shock, level = (self.next[x] - side * mean) * (1 - z / 2), side * self.typical[x]
        self._roots.append(RootStep(x, side, m, unit_variance, shock, sympy.sqrt(level), sympy.sqrt(Maximum(level, 0))))
