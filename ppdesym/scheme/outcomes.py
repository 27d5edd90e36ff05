"""What the events make of one step: u before it is what they pay, plus u after it times the chance of going on.

Given both ends of the step, a continuous boundary is touched with the bridge's chance, and at a time whose law is
known. So a path is weighted instead of being stopped, and a boundary's value is discounted from the touch.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import sympy

from ppdesym.scheme.coordinates import classify
from ppdesym.scheme.faces import Face, boundaries_of, find_faces, moves, still_states
from ppdesym.scheme.flags import OR, joined
from ppdesym.scheme.patterns import is_continuous
from ppdesym.scheme.program import Locals, length
from ppdesym.scheme.switches import within_step
from ppdesym.scheme.touch_times import touch_shares
from ppdesym.symbolic.calculus import covariance
from ppdesym.symbolic.events import UNBOUNDED, Crossing, Values, constrained, obstacles_in
from ppdesym.symbolic.expressions.algebra import ONE, ZERO, choose, substitute
from ppdesym.symbolic.expressions.functions import Absolute, Less, Maximum, Where, negation, truth
from ppdesym.symbolic.expressions.nodes import Expr, Role, Variable, t
from ppdesym.symbolic.expressions.operators import RunningExtreme, states_behind
from ppdesym.symbolic.fbsde import FBSDE

#: The chance of going on: through the last step, or in the linear steps through all so far. 0 stops the path.
kept = Variable("kept#", Role.STATE)
#: The rows that `solver.paths.outcome.Outcome` reads, in its order.
OUTCOME_ROWS = (kept, *(Variable(f"{name}#", Role.STATE) for name in ("paid", "touched", "rebate", "share")))
#: The obstacles of the step's end, as bounds on the value of going on from there.
OBSTACLE_ROWS = (Variable("floor#", Role.STATE), Variable("ceiling#", Role.STATE))

_TINY = sympy.Rational(1, 10**300)
_FAR = sympy.Integer(10**6)  # in a logarithm, the distance to a level on the other side of 0
# A touch that is less likely pays nothing: from so far away, the state that it would be valued at may not exist.
_NEGLIGIBLE = sympy.Rational(1, 10**15)


class Touch(NamedTuple):
    """A way to end within the step."""

    chance: Expr
    share: Expr  # of the step, before it
    value: Expr
    at: Callable[[Expr], Expr]  # any expression, there and then

    def weighted(self, amount: Expr) -> Expr:
        return choose(Less(_NEGLIGIBLE, self.chance), self.chance * amount, ZERO)


@dataclass(frozen=True)
class Outcome:
    touches: tuple[Touch, ...]
    survival: Expr  # the chance of reaching the step's end
    paid: Expr  # there, times that chance
    kept: Expr  # the chance of going on from there

    def rows(self, names: Locals) -> Values:
        """The first two, and the others if a step can be left in its course."""
        values = [self.kept, self.paid]
        if self.touches:
            touched = names.define("touched", 1 - self.survival)
            share = sympy.Add(*(touch.weighted(touch.share) for touch in self.touches)) / (touched + _TINY)
            values += [touched, sympy.Add(*(touch.weighted(touch.value) for touch in self.touches)), share]
        return dict(zip(OUTCOME_ROWS, values, strict=False))


def outcome_rows(fbsde: FBSDE) -> tuple[Variable, ...]:
    rows = OUTCOME_ROWS[: 5 if boundaries_of(fbsde) else 2] if fbsde.events else ()
    return rows + (OBSTACLE_ROWS if obstacles_in(fbsde.events) else ())


def on_date(crossing: Crossing) -> tuple[Expr, Expr]:
    """What a date pays, and 1 if the problem goes on after it. If it does, obstacles are left to `obstacle_rows`."""
    acts = tuple(act for act in crossing.acts if act.event.linear)
    ends = joined(OR, (choose(act.due, truth(act.event.ends), ZERO) for act in acts))
    paid = Crossing(acts, crossing.after).backward(ZERO)
    return paid if acts == crossing.acts else choose(ends, crossing.backward(ZERO), paid), negation(ends)


def obstacle_rows(crossing: Crossing) -> Values:
    """Events only shift and clip u. So before a date it is what the date pays, plus u after it between two bounds."""
    if all(act.event.linear for act in crossing.acts):
        return {}
    bounds = (crossing.backward(far) - on_date(crossing)[0] for far in (-UNBOUNDED, UNBOUNDED))
    return dict(zip(OBSTACLE_ROWS, bounds, strict=True))


def at_step_end(crossing: Crossing, names: Locals, touches: tuple[Touch, ...] = (), survival: Expr = ONE) -> Outcome:
    paid, goes_on = (names.define("paid", choose(survival, survival * part, ZERO)) for part in on_date(crossing))
    return Outcome(touches, survival, paid, goes_on)


class Foresight(NamedTuple):
    calm: Values  # the state just before the step's end, had there been no noise
    increments: Values  # the noise that there was


def _is_foreseen(fbsde: FBSDE, face: Face) -> bool:
    """Whether a smooth argument, such as a budget of variance, ends the problem with a value that the paths decide.

    All paths may then touch within a step or two, and a bias that hangs on the place in the step shows no order. So
    the time is foreseen from the step's start, and the paths get the noise of exactly that long.
    """
    behind = states_behind(fbsde.states, [face.argument])
    smooth = is_continuous([face.argument, *(state.argument for state in behind if not state.operator.discrete)])
    peaks = any(isinstance(state.operator, RunningExtreme) for state in behind)
    return face.bridge.noise == 0 and smooth and not peaks and moves(fbsde, face.on_level(face.value))


class Passage:
    """The continuous boundaries within one step of the default scheme."""

    def __init__(self, fbsde: FBSDE, names: Locals, last: Values, typical: Values, bend: Values | None) -> None:
        """`last` is the state just before the step's end, and `typical` that at which to take coefficients.

        `bend` says how far each Brownian motion lies off its chord at the step's middle, if that is known.
        """
        self._bend = bend
        self._fbsde, self._names, self._define, self._last, self._typical = fbsde, names, names.define, last, typical

    def touches(
        self, uniform: Callable[[], Expr], foresee: Callable[[], Foresight], timed: bool
    ) -> tuple[tuple[Touch, ...], Expr]:
        """The ways to end, and the chance of none. With `timed`, the time matters even to an end that pays nothing."""
        boundaries = boundaries_of(self._fbsde)
        if not boundaries:
            return (), ONE
        # A condition can turn true just after a grid point, as when its window opens.
        at_first = partial(within_step, values={})
        at_once = self._define("at_once", at_first(joined(OR, (truth(each.ends) for each in boundaries))))
        touches, survival = [Touch(at_once, ZERO, at_first(constrained(boundaries, ZERO)), at_first)], 1 - at_once
        # Faces are taken as independent within a step, which shorter steps make true.
        for face in find_faces(self._fbsde, boundaries).faces:
            foresight = foresee() if _is_foreseen(self._fbsde, face) else None
            crossing = _Crossing(self._fbsde, face, self._names, self._last, self._typical, foresight)
            crossed = self._define("crossing", crossing.chance(self._bend))
            chance = self._define("touch", survival * crossed)
            # An obstacle that is worth more than the boundary is taken at the last moment.
            value = constrained(obstacles_in(self._fbsde.events), face.value)
            is_drawn = face.bridge.noise != 0 and (timed or value != 0)
            for weight, share in crossing.shares(uniform() if is_drawn else None):
                at = partial(crossing.at, share)
                touches.append(Touch(self._define("chance", chance * weight), share, at(value), at))
            survival = self._define("survival", survival * (1 - crossed))
        return tuple(touches), survival


class _Crossing:
    """One face over one step."""

    def __init__(
        self, fbsde: FBSDE, face: Face, names: Locals, last: Values, typical: Values, foresight: Foresight | None
    ) -> None:
        self._foresight = foresight
        self._fbsde, self._face, self._names, self._last, self._typical = fbsde, face, names, last, typical
        self._define = define = names.define
        # An extreme keeps its old value for the bridge. Its new one counts at the step's end.
        extremes = (state for state in fbsde.states if isinstance(state.operator, RunningExtreme))
        held = last | {s.variable: choose(s.operator.follows(s), last[s.variable], s.variable) for s in extremes}
        bridge, is_noisy = face.bridge, face.bridge.noise != 0
        held = held if is_noisy else foresight.calm if foresight else last
        first, final = (define("argument", within_step(face.argument, values)) for values in ({}, held))
        level, later = (within_step(face.level, values) for values in ({}, held))
        self._gaps = [define("gap", self._gap(*pair)) for pair in ((first, level), (final, later))]
        self._variance = define("variance", within_step(bridge.variance, typical) * length)
        moved = final if later == level else final * level / later if bridge.logarithmic else final + level - later
        self._between = define(
            "between", 1 - bridge.survival(level, first, moved, self._variance) if is_noisy else ZERO
        )
        self._reached = within_step(face.reached, held)

    def chance(self, bend: Values | None) -> Expr:
        """Of a touch. Given the bend it keeps its mean, and is close to that on the finer grid (Giles, 2008)."""
        between, (first, last) = self._between, self._gaps
        if bend and between != 0:
            middle = self._define(
                "gap", (first + last) / 2 + within_step(self._face.bridge.noise, self._typical | bend)
            )
            halves = (1 - sympy.exp(-4 / self._variance * Maximum(gap * middle, 0)) for gap in self._gaps)
            between = Where(between, 1 - sympy.Mul(*halves), 0)
        return choose(within_step(self._face.gate, {}), Where(self._reached, 1, between), ZERO)

    def _gap(self, argument: Expr, level: Expr) -> Expr:
        if self._face.bridge.logarithmic:
            return Where(Less(0, argument * level), sympy.log(argument / level), _FAR)
        return argument - level

    def shares(self, uniform: Expr | None) -> Iterator[tuple[Expr, Expr]]:
        """Weights, and the shares of the step before the touch. With no uniform, where the chord meets the level."""
        before, after = map(Absolute, self._gaps)
        if uniform is None:
            yield ONE, self._define("share", before / (before + after + _TINY))
            return
        # Keeping both candidates, with their chances, leaves no jump.
        early, late, chance = touch_shares(before, after, self._variance, uniform, self._names)
        yield from ((chance, self._define("share", early)), (1 - chance, self._define("share", late)))

    def at(self, share: Expr, expr: Expr) -> Expr:
        expr = self._face.on_level(expr)
        state = self._state(share) if moves(self._fbsde, expr) else {}
        return self._define("at_touch", within_step(expr, state | {t: t + share * length}))

    def _state(self, share: Expr) -> Values:
        """The mean of the bridge at that time, given that it is on the level. If foreseen, a draw of the state."""
        fbsde, bridge, last = self._fbsde, self._face.bridge, self._last
        miss, values = self._gaps[0] + share * (self._gaps[1] - self._gaps[0]), Values()
        for path in fbsde.paths:
            x, coordinate = path.variable, classify(fbsde, path)
            along = covariance(fbsde, coordinate.noise, bridge.noise, x.extent) * length if bridge.noise != 0 else ZERO
            shift = choose(self._variance, miss * substitute(along, self._typical) / self._variance, ZERO)
            if self._foresight and not coordinate.law:  # which this could carry past its floor
                noise = within_step(coordinate.noise, self._typical | self._foresight.increments)
                shift = (share - sympy.sqrt(share)) * noise
            if coordinate.geometric:
                values[x] = Where(x, x * sympy.exp(share * sympy.log(last[x] / x) - shift), 0)
            else:
                values[x] = x + share * (last[x] - x) - shift
        for state in fbsde.states:
            if (v := state.variable) not in still_states(fbsde):
                between = v if state.operator.direction else v + share * (last[v] - v)
                values[v] = state.operator.touch(state, between, substitute(state.argument, values), t)
        return values
