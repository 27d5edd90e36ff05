"""Looks for paths that show an expression not to be Lipschitz, or not to be bounded.

The paths are constant, or constant with a jump just now, so that their operators have closed forms. A quantity is
taken to be unbounded if it keeps growing over scales that are tens of orders of magnitude apart.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import islice, pairwise

import numpy as np

from ppdesym.check.precise import Constants, Number, Point, Values, entries, is_defined, largest
from ppdesym.check.subject import Subject
from ppdesym.check.switches import bisect, side, switches_in
from ppdesym.symbolic.expressions import operators
from ppdesym.symbolic.expressions.functions import Maximum, Minimum
from ppdesym.symbolic.expressions.nodes import Expr, Role, Variable, is_constant, shaped, t, variables_of

_DIGITS = 300
_FAR, _NEAR, _STEP = (1e20, 1e40, 1e80), (1e-15, 1e-30, 1e-60), 1e-100
_HALVINGS = 250
#: Of the terms' size: less is rounding, in the arithmetic or in a parameter.
_LEAST_CHANGE, _LEAST_JUMP = 1e-250, 1e-9
_LEVELS = sorted([0, *(sign * 10.0**power for sign in (-1, 1) for power in range(-3, 10))])
_MOST_VARIABLES, _MOST_SWITCHES = 8, 12
#: Bounds the work on each line: the crossings looked at, times the entries that move.
_CROSSING_ENTRIES = 200
_FREE: Values = {}


@dataclass(frozen=True)
class Witness:
    """`shows` tells whether an expression has the fault, and `text` follows that expression in a sentence."""

    shows: Callable[[Expr], bool]
    text: str


def _still_value(state: operators.State) -> Expr:
    """On a path along which the argument has never changed."""
    if isinstance(state.operator, operators.Integral):
        return t * state.argument
    if isinstance(state.operator, operators.WindowedIntegral):
        first, last = state.setting.args
        return Maximum(Minimum(t, last) - first, 0) * state.argument
    if isinstance(state.operator, operators.RunningSum):
        return operators.DatesUpTo(state.setting, t) * state.argument
    return state.argument


class _Line:
    """States at which the moving variables equal one number, the level, unless `past` or `now` fixes them there."""

    def __init__(
        self, search: "Search", moving: tuple[Variable, ...], past: Values = _FREE, now: Values = _FREE
    ) -> None:
        self._search, self.moving, self._past, self._now = search, moving, past, now
        self.size = sum(math.prod(each.extent) for each in moving)
        self._points: dict[Number, Point] = {}

    def __call__(self, level: Number) -> Point:
        if level not in self._points:
            moved = {each: np.full(each.extent, level, dtype=object)[()] for each in self.moving}
            values = {**self._search.still({**moved, **self._past}), **moved, **self._now}
            self._points[level] = self._search.constants.at(self._search.touched(values))
        return self._points[level]

    def text(self, level: str) -> str:
        names = [each.name for each in self.moving]
        when = " just now" if self._past else " in the past" if self._now else ""
        return f"{' = '.join(names[:3] + ['...'] * (len(names) > 3))} {level}{when}"

    def text_at(self, level: Number) -> str:
        return self.text(f"= {float(level) if abs(level) > _NEAR[1] else 0:.6g}")


class Search:
    """For one of b, σ, f and g. With `at_horizon` only the path varies; else t does too."""

    def __init__(self, subject: Subject, expr: Expr, at_horizon: bool) -> None:
        self._subject, self._expr, self._at_horizon = subject, expr, at_horizon
        self._states = subject.states_in(expr)
        self.constants = Constants(_DIGITS, subject.parameters)
        self._number = self.constants.number
        fbsde = subject.fbsde
        used = set().union(*map(variables_of, subject.with_arguments(expr)))
        unknowns = sorted((each for each in used if each.role is Role.UNKNOWN), key=str)
        self._free = [*(path.variable for path in fbsde.paths if path.variable in used), *unknowns]
        # Any fixed dW will do: if σ·dW has a fault, so has σ. Unequal entries keep the columns from cancelling.
        random = np.random.default_rng(0)
        base: dict[Variable, Number] = {each: random.uniform(0.5, 1, each.extent) for each in sorted(used, key=str)}
        base |= {each: subject.start[each] for each in used if each.role is Role.PATH}
        base[t] = subject.horizon * (1 if at_horizon else 0.618)
        self._base = {each: self._number(value) for each, value in base.items() if each.role is not Role.PARAMETER}

    def still(self, moved: dict[Variable, Number]) -> dict[Variable, Number]:
        return self._with_states(self._base | moved, _still_value)

    def touched(self, values: dict[Variable, Number]) -> dict[Variable, Number]:
        return self._with_states(values, lambda state: state.operator.touch(state, state.variable, state.argument, t))

    def _with_states(
        self, values: dict[Variable, Number], rule: Callable[[operators.State], Expr]
    ) -> dict[Variable, Number]:
        for state in self._states:
            values[state.variable] = self.constants.at(values)(shaped(rule(state), state.variable.extent))
        return values

    @cached_property
    def _lines(self) -> list[_Line]:
        changing = {t}
        for state in self._states:
            if not changing.isdisjoint(variables_of(state.argument)):
                return []  # no closed form
            if _still_value(state) != state.argument:
                changing.add(state.variable)
        groups: list[tuple[Variable, ...]] = [(each,) for each in self._free[:_MOST_VARIABLES]]
        groups += [tuple(self._free)] * (len(self._free) > 1)
        lines = [_Line(self, group) for group in groups]
        for paths in (group for group in groups if self._states and group[0].role is Role.PATH):
            base = {each: self._base[each] for each in paths if each.role is Role.PATH}
            lines.append(_Line(self, paths, past=base))
            for sign in (1, -1):
                lines.append(_Line(self, paths, now={v: x + sign * (abs(x) + 1) / 3 for v, x in base.items()}))
        return lines + [_Line(self, (t,))] * (not self._at_horizon)

    def not_lipschitz(self) -> Witness | None:
        return self._first(self._undefined(), self._steep_far_out(), self._broken())

    def not_bounded(self) -> Witness | None:
        return self._first(self._far_out(self._value, "grows without bound"))

    def _first(self, *candidates: Iterator[Witness]) -> Witness | None:
        return next((each for group in candidates for each in group if each.shows(self._expr)), None)

    def _levels(self, line: _Line) -> list[Number]:
        return list(self._number(np.linspace(0, self._subject.horizon, 17) if line.moving == (t,) else _LEVELS))

    def _undefined(self) -> Iterator[Witness]:
        for line in self._lines:
            for level in map(self._number, (0, self._subject.horizon) if line.moving == (t,) else (0, -1, 1)):
                shows = partial(lambda point, expr: not is_defined(point(expr)), line(level))
                yield Witness(shows, f"has no value at {line.text_at(level)}")

    def _steep_far_out(self) -> Iterator[Witness]:
        return self._far_out(self._slope, "has a slope that grows without bound")

    def _far_out(self, measure: Callable[[_Line, Expr, Number], Number], text: str) -> Iterator[Witness]:
        for line in self._lines:
            for sign in (1, -1) if line.moving != (t,) else ():
                levels = [sign * self._number(level) for level in _FAR]
                shows = partial(_keeps_growing, measure, line, levels)
                yield Witness(shows, f"{text} as {line.text('→ ∞' if sign > 0 else '→ −∞')}")

    def _value(self, line: _Line, expr: Expr, level: Number) -> Number:
        value = largest(line(level)(expr))
        return value if value > _LEAST_CHANGE * largest(line(level).size(expr)) else 0

    def _slope(self, line: _Line, expr: Expr, level: Number) -> Number:
        """A difference quotient, so a true lower bound on the Lipschitz constant."""
        change = largest(line(level + self._number(_STEP))(expr) - line(level)(expr))
        return change / _STEP if change > _LEAST_CHANGE * largest(line(level).size(expr)) else 0

    def _broken(self) -> Iterator[Witness]:
        near = [self._number(each) for each in _NEAR]
        for line in self._lines:
            for level in islice(self._crossings(line), max(_CROSSING_ENTRIES // line.size, 2)):
                yield Witness(partial(_jumps, line, level, near), f"jumps at {line.text_at(level)}")
                for sign in (1, -1) if line.moving != (t,) else ():
                    shows = partial(_keeps_growing, self._slope, line, [level + sign * each for each in near])
                    yield Witness(shows, f"has a slope that grows without bound near {line.text_at(level)}")

    def _crossings(self, line: _Line) -> Iterator[Number]:
        for switch in switches_in(*self._subject.with_arguments(self._expr))[:_MOST_SWITCHES]:
            for low, high in pairwise(self._levels(line)):
                first, last = ([side(each) for each in entries(line(level)(switch.gap))] for level in (low, high))
                if len(changed := np.flatnonzero(np.not_equal(first, last))):
                    yield _root(partial(_gap_at, line, switch.gap, changed[0]), low, high)


def _gap_at(line: _Line, gap: Expr, entry: int, level: Number) -> Number:
    return entries(line(level)(gap))[entry]


def _root(gap: Callable[[Number], Number], low: Number, high: Number) -> Number:
    """Most gaps are straight, and need no search."""
    guess = low + (high - low) * gap(low) / (gap(low) - gap(high))
    if side(gap(guess - _STEP)) != side(gap(guess + _STEP)):
        return guess
    return bisect(lambda level: side(gap(level)), low, high, _HALVINGS)


def _keeps_growing(
    measure: Callable[[_Line, Expr, Number], Number], line: _Line, levels: list[Number], expr: Expr
) -> bool:
    return not is_constant(expr) and all(0 < 1.5 * a < b for a, b in pairwise(measure(line, expr, x) for x in levels))


def _jumps(line: _Line, level: Number, distances: list[Number], expr: Expr) -> bool:
    wide, narrow = (largest(line(level + each)(expr) - line(level - each)(expr)) for each in distances[1:])
    return bool(narrow > _LEAST_JUMP * largest(line(level + distances[-1]).size(expr)) and narrow > wide / 2)
