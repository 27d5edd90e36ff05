"""What an expression does between two grid points, from the Brownian bridge."""

from dataclasses import dataclass, replace

import sympy

from ppdesym.scheme.coordinates import classify
from ppdesym.scheme.patterns import initial_fixings, is_continuous, is_random
from ppdesym.scheme.power_laws import PowerLaw
from ppdesym.scheme.program import Locals
from ppdesym.scheme.switches import is_steady_within_steps, is_switch
from ppdesym.symbolic.calculus import covariance, directional, divide
from ppdesym.symbolic.expressions.algebra import entry, subexpressions
from ppdesym.symbolic.expressions.functions import Absolute, Less, LessEqual, Maximum, Minimum, Sign, Where, both
from ppdesym.symbolic.expressions.nodes import Entry, Expr, Role, Variable, shape_of, t, variables_of
from ppdesym.symbolic.expressions.operators import State, Windowed, WindowedAverage, WindowedExtreme, states_behind
from ppdesym.symbolic.fbsde import FBSDE


def vertical_tangents(fbsde: FBSDE, bumps: dict[Variable, Expr], within: Expr | None = None) -> dict[Variable, Expr]:
    """How every variable, or every one behind an expression, moves when the paths move by `bumps` in no time."""
    tangents = dict(bumps)
    for state in fbsde.states if within is None else states_behind(fbsde.states, [within]):
        operator = state.operator
        if operator.discrete or isinstance(operator, WindowedExtreme | WindowedAverage):
            follows = operator.awaits(state) if isinstance(operator, Windowed) else operator.follows(state)
            tangents[state.variable] = Where(follows, directional(state.argument, tangents), 0)
    return tangents


@dataclass(frozen=True)
class Bridge:
    """An operator's argument, or its logarithm, taken as a Brownian bridge over the step."""

    noise: Expr
    variance: Expr  # for a unit of time
    logarithmic: bool
    exact: bool  # given that the paths' own steps are exact and have independent increments
    law: PowerLaw | None = None  # of an argument that is a path: it cannot pass its base, though its bridge could

    def extreme(self, sign: int, first: Expr, last: Expr, variance: Expr, uniform: Expr) -> Expr:
        """Invert the law of the maximum (+1) or minimum (−1); `variance` is the whole step's."""
        rise = sympy.log(_ratio(last, first)) if self.logarithmic else last - first
        reach = sign * sympy.sqrt(rise**2 - 2 * variance * sympy.log(uniform))
        if self.logarithmic:
            return first * sympy.exp((rise + Sign(first) * reach) / 2)
        drawn = first + (rise + reach) / 2
        return Where(self._is_barred(drawn, first, Less), self.law.base, drawn) if self.law else drawn

    def distance(self, level: Expr, value: Expr) -> Expr:
        return Absolute(sympy.log(value / level) if self.logarithmic else value - level)

    def _is_barred(self, level: Expr, first: Expr, relation: type[Expr]) -> Expr:
        if self.law is None:
            return sympy.S.Zero
        return both(self.law.absorbs, relation((level - self.law.base) * (first - self.law.base), 0))

    def survival(self, level: Expr, first: Expr, last: Expr, variance: Expr) -> Expr:
        """The chance of not touching `level`, for two ends on one side of it."""
        if self.logarithmic:
            gaps = sympy.log(first / level) * sympy.log(last / level)
            reachable = Less(0, first * level * variance)
        else:
            gaps, reachable = (first - level) * (last - level), Less(0, variance)
        reachable = Where(self._is_barred(level, first, LessEqual), 0, reachable)  # the path's own step absorbs it
        return Where(reachable, 1 - sympy.exp(-2 / variance * Maximum(gaps, 0)), 1)

    def survival_between(self, low: Expr, high: Expr, first: Expr, last: Expr, variance: Expr, names: Locals) -> Expr:
        """The chance of touching neither level: by images for a wide corridor, by its eigenfunctions for a narrow one.

        Where they meet, at width² = 2 × variance, both truncated series are good to 1e-10.
        """
        if self.logarithmic:
            # In the logarithm, a level on the other side of zero is infinitely far; 1e-100 is as good.
            ends = [sympy.log(Maximum(level / first, sympy.Rational(1, 10**100))) for level in (low, high)]
            low, high, rise = Minimum(*ends), Maximum(*ends), sympy.log(_ratio(last, first))
        else:
            low, high, rise = low - first, high - first, last - first
        width, x, y = (names.define(*named) for named in (("width", high - low), ("begin", -low), ("end", rise - low)))
        images = sum(
            sympy.exp(-2 * k * width * (k * width + y - x) / variance)
            - sympy.exp(-2 * (k * width + x) * (k * width + y) / variance)
            for k in range(-2, 3)
        ) - sympy.exp(-2 * (x - 3 * width) * (y - 3 * width) / variance)
        waves = [n * sympy.pi / width for n in (1, 2, 3)]
        modes = sum(
            sympy.exp(((y - x) ** 2 / variance - w**2 * variance) / 2) * sympy.sin(w * x) * sympy.sin(w * y)
            for w in waves
        )
        chance = Where(Less(2 * variance, width**2), images, sympy.sqrt(8 * sympy.pi * variance) / width * modes)
        inside = Less(0, Minimum(x, y)) * Less(Maximum(x, y), width)
        return Where(Less(0, variance * first**2 if self.logarithmic else variance), Where(inside, chance, 0), 1)


def _ratio(last: Expr, first: Expr) -> Expr:
    """A geometric path that starts at 0 stays there."""
    return Where(first, last / first, 1)


def bridge_of(fbsde: FBSDE, state: State) -> Bridge:
    e, shape = state.argument, state.variable.extent
    if any(len(shape_of(node)) > 1 and is_random(node) for node in subexpressions(e)) and shape:
        # The entries of a matrix get no bridge: their extremes are taken on the grid.
        return Bridge(sympy.S.Zero, sympy.S.Zero, logarithmic=False, exact=False)
    noise = directional(e, vertical_tangents(fbsde, {path.variable: path.noise for path in fbsde.paths}, within=e))
    whole = e.args[0] if isinstance(e, Entry) else e
    if law := next((classify(fbsde, path).law for path in fbsde.paths if path.variable == whole), None):
        if isinstance(e, Entry):
            law = replace(law, base=entry(law.base, int(e.args[1])), absorbs=entry(law.absorbs, int(e.args[1])))
        return Bridge(noise, covariance(fbsde, noise, noise, shape), logarithmic=False, exact=False, law=law)
    relative = divide(noise, e) if is_random(noise) else noise
    logarithmic = is_random(noise) and (not is_random(relative) or _is_geometric(e, relative))
    noise = relative if logarithmic else noise
    trend = directional(e, {t: sympy.S.One})
    smooth = is_continuous([e]) and not any(map(is_switch, subexpressions(e)))
    exact = all(map(is_steady_within_steps, (noise, divide(trend, e) if logarithmic else trend)))
    nested = any(variable.role is Role.STATE for variable in variables_of(e) - initial_fixings(fbsde))
    exact = exact and smooth and not nested and _moves_by_noise_alone(fbsde, e)
    return Bridge(noise, covariance(fbsde, noise, noise, shape), logarithmic, exact)


def _is_geometric(e: Expr, relative: Expr) -> bool:
    """A multiple of a path or of an entry, with noise in proportion to itself, as under stochastic volatility."""
    path = sympy.Mul(*filter(is_random, sympy.Mul.make_args(e)))
    whole = path.args[0] if isinstance(path, Entry) else path
    return isinstance(whole, Variable) and whole.role is Role.PATH and path not in subexpressions(relative)


def _moves_by_noise_alone(fbsde: FBSDE, e: Expr) -> bool:
    """A path with no diffusion leaves no trace in the noise, yet could bend the argument's mean."""
    return all(path.noise != 0 for path in fbsde.paths if path.variable in variables_of(e))
