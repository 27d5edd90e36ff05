"""How each path moves over one step, chosen from the form of its drift and its noise."""

from dataclasses import dataclass

import sympy

from ppdesym.scheme.patterns import is_affine, is_random, is_steady, rewrite, rewrite_all
from ppdesym.scheme.program import Locals, length, middle
from ppdesym.symbolic.calculus import covariance, directional, divide
from ppdesym.symbolic.expressions.algebra import subexpressions, substitute
from ppdesym.symbolic.expressions.functions import Maximum, MeanGrowth, Minimum, NormalCdf
from ppdesym.symbolic.expressions.nodes import ArrayNode, Expr, Role, Variable, t, variables_of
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
    root_noise: Expr | None = None  # m, for a square-root diffusion: affine drift and noise sqrt(x)·m

    @property
    def exact(self) -> bool:
        """Whether a step of any length has the true law."""
        if self.root_noise is not None or not is_steady(self.noise) or not is_steady(self.rate):
            return False
        if self.geometric:
            return is_steady(self.drift)
        x = self.variable
        return _is_affine_in_own_entry(self.drift, x) and is_steady(substitute(self.drift, {x: sympy.S.Zero}))


def _is_affine_in_own_entry(expr: Expr, x: Variable) -> bool:
    mixes = any(isinstance(node, ArrayNode) and x in variables_of(node) for node in subexpressions(expr))
    return not mixes and is_affine(expr, {x}) and not is_random(directional(expr, {x: sympy.S.One}))


def _own_rate(drift: Expr, x: Variable) -> Expr:
    terms = [term for term in sympy.Add.make_args(drift) if _is_affine_in_own_entry(term, x)]
    return directional(sympy.Add(*terms), {x: sympy.S.One})


def _has_factor(ratio: Expr, x: Variable) -> bool:
    """Whether x divided out cleanly."""
    return not any(n.is_Pow and n.base == x and not n.exp.is_positive for n in subexpressions(ratio))


def root_noise_of(path: Path) -> Expr | None:
    x = path.variable
    ratio = divide(path.noise, sympy.sqrt(x))
    plain_drift = _is_affine_in_own_entry(path.drift, x) and not is_random(substitute(path.drift, {x: sympy.S.Zero}))
    return ratio if path.noise != 0 and plain_drift and not is_random(ratio) else None


def classify(fbsde: FBSDE, path: Path) -> Coordinate:
    x = path.variable
    if (root_noise := root_noise_of(path)) is not None:
        return Coordinate(x, path.drift, path.noise, rate=_own_rate(path.drift, x), root_noise=root_noise)
    drift, noise = divide(path.drift, x), divide(path.noise, x)
    if path.noise != 0 and _has_factor(drift, x) and _has_factor(noise, x):
        return Coordinate(x, drift - covariance(fbsde, noise, noise, x.extent) / 2, noise, geometric=True)
    return Coordinate(x, path.drift, path.noise, rate=_own_rate(path.drift, x))


def _is_root(node: Expr) -> bool:
    return bool(node.is_Pow and not node.exp.is_integer)


def rooted_paths(fbsde: FBSDE, paper: bool) -> set[Variable]:
    """Paths whose noise holds a root of themselves, and whose step can overshoot the point where it vanishes."""
    return {
        path.variable
        for path in fbsde.paths
        if any(_is_root(node) and path.variable in variables_of(node.base) for node in subexpressions(path.noise))
        and (paper or root_noise_of(path) is None)
    }


def keep_real(fbsde: FBSDE, paper: bool) -> FBSDE:
    """Take roots of the positive part wherever only the step's overshoot can make the base negative.

    Any other root of a negative number stays a NaN, and is reported.
    """
    rooted = rooted_paths(fbsde, paper)
    if not rooted:
        return fbsde

    def rule(node: Expr) -> Expr | None:
        if _is_root(node):
            random = {v for v in variables_of(node.base) if v.role in (Role.PATH, Role.STATE, Role.UNKNOWN)}
            # An exponent given by a parameter may be a whole number, so it counts only on the path itself.
            if random and random <= rooted and (node.exp.is_number or node.base in rooted):
                return Maximum(rewrite(node.base, rule), 0) ** node.exp
        return None

    return rewrite_all(fbsde, rule)


def euler_step(fbsde: FBSDE, increments: dict[Variable, Expr], names: Locals) -> dict[Variable, Expr]:
    return {
        path.variable: names.define(
            f"{path.variable.name}_next",
            path.variable + path.drift * length + substitute(path.noise, increments),
            path.variable.extent,
        )
        for path in fbsde.paths
    }


@dataclass(frozen=True)
class _RootStep:
    coordinate: Coordinate
    variance: Expr  # of m, for a unit of time
    shock: Expr  # ∫ sqrt(x) m over the step, as the new value implies it


class PathStep:
    """The default step: exact where the law is known, else Euler's rule in the most natural coordinate."""

    def __init__(self, fbsde: FBSDE, increments: dict[Variable, Expr], names: Locals) -> None:
        self._fbsde, self._names = fbsde, names
        self._frozen: dict[Variable, Expr] = {**increments, t: middle}
        self._roots: list[_RootStep] = []
        self.next: dict[Variable, Expr] = {}
        #: Better values than the step's first for coefficients: the middle time, and each square-root path's mean.
        self.typical: dict[Variable, Expr] = {t: middle}
        coordinates = [classify(fbsde, path) for path in fbsde.paths]
        for coordinate in sorted(coordinates, key=lambda c: c.root_noise is None):
            x = coordinate.variable
            if coordinate.root_noise is None:
                self.next[x] = names.define(f"{x.name}_next", self._gaussian(coordinate), x.extent)
            else:
                self._square_root(coordinate)

    def _gaussian(self, coordinate: Coordinate) -> Expr:
        x = coordinate.variable
        averaged = {v: mean for v, mean in self.typical.items() if v == t or is_affine(coordinate.drift, {v})}
        drift = substitute(coordinate.drift, averaged) * length
        shock = self._shock(coordinate.noise, x)
        if coordinate.geometric:
            return x * sympy.exp(self._names.define(f"{x.name}_return", drift + shock))
        z = substitute(coordinate.rate, {t: middle}) * length
        return x + drift * MeanGrowth(z) + shock * sympy.sqrt(MeanGrowth(2 * z))

    def _shock(self, noise: Expr, x: Variable) -> Expr:
        """The noise over the step. A term sqrt(v)·n takes its part along v's own noise from v's new value."""
        for root in self._roots:
            v, m = root.coordinate.variable, root.coordinate.root_noise
            n = divide(noise, sympy.sqrt(v))
            if noise != 0 and v not in variables_of(n) and v.extent in ((), x.extent):
                along = covariance(self._fbsde, n, m, x.extent) / Maximum(root.variance, _TINY)
                along = self._names.define("along", substitute(along, self._frozen))
                across = substitute(n, self._frozen) - along * substitute(m, self._frozen)
                return along * root.shock + sympy.sqrt(self.typical[v]) * across
        if noise.is_Add and self._roots:
            return sympy.Add(*(self._shock(term, x) for term in noise.args))
        return substitute(noise, self._frozen)

    def _square_root(self, coordinate: Coordinate) -> None:
        """Andersen's quadratic-exponential rule (2008): never negative, with the exact mean and variance."""
        x, m, define = coordinate.variable, coordinate.root_noise, self._names.define
        unit_variance = substitute(covariance(self._fbsde, m, m, x.extent), self._frozen)
        inflow = substitute(coordinate.drift, {x: sympy.S.Zero, t: middle})
        z = substitute(coordinate.rate, self._frozen) * length
        span = length * MeanGrowth(z)
        normal = define("normal", substitute(m, self._frozen) / sympy.sqrt(Maximum(unit_variance, _TINY) * length))
        mean = define(f"{x.name}_mean", x * sympy.exp(z) + inflow * span)
        variance = unit_variance * span * (x * sympy.exp(z) + inflow * span / 2)
        psi = define("psi", Maximum(variance, 0) / Maximum(mean**2, _TINY))
        low = define("psi_low", Minimum(psi, _BLEND[1]))
        spread = define("spread", low / (2 - low + sympy.sqrt(4 - 2 * low)))
        quadratic = (1 + sympy.sqrt(spread) * normal) ** 2 / (1 + spread)
        scale = define("scale", (psi + 1) / 2)
        exponential = scale * Maximum(-sympy.log(Maximum(scale * NormalCdf(-normal), _TINY)), 0)
        # Andersen switches at ψ = 1.5. Blending keeps the step continuous in x, so that bumps give its derivative.
        share = Maximum(low - _BLEND[0], 0) / (_BLEND[1] - _BLEND[0])
        self.next[x] = define(f"{x.name}_next", mean * (quadratic + share * (exponential - quadratic)), x.extent)
        self.typical[x] = define(f"{x.name}_typical", (x + self.next[x]) / 2)
        self._roots.append(_RootStep(coordinate, unit_variance, (self.next[x] - mean) * (1 - z / 2)))
