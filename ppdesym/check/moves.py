"""Small moves of a state, in many digits. The path operators follow by their own rules."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
import sympy

from ppdesym.check.precise import Constants, Number, Point, Values
from ppdesym.check.subject import Subject
from ppdesym.check.trajectories import Floats
from ppdesym.symbolic.calculus.noise import correlation_matrix
from ppdesym.symbolic.events import Crossing, cross, on_a_date
from ppdesym.symbolic.expressions.algebra import ONE
from ppdesym.symbolic.expressions.evaluate import evaluate
from ppdesym.symbolic.expressions.nodes import Expr, Role, Variable, shaped, t
from ppdesym.symbolic.expressions.operators import RunningExtreme, State, before_horizon
from ppdesym.symbolic.fbsde import Y

DIGITS = 60
#: An argument this close to its running extreme, relatively, is on it.
_TOUCHING = 1e-12

_begin = Variable("begin#", Role.TIME)


class Mover:
    def __init__(self, subject: Subject) -> None:
        self._subject, self._fbsde, self._states = subject, subject.fbsde, subject.fbsde.states
        self.constants = Constants(DIGITS, subject.parameters)
        self.number = self.constants.number
        self._touch = {state: state.operator.touch(state, state.variable, state.argument, t) for state in self._states}

    def lift(self, floats: Floats) -> Point:
        """A state found in doubles. What equals its argument there up to rounding now equals it exactly."""
        values = {variable: self.number(value) for variable, value in floats.items()}
        for state in self._states:
            if isinstance(state.operator, RunningExtreme):
                point, extreme = self.constants.at(values), values[state.variable]
                near = abs(point(state.argument) - extreme) <= _TOUCHING * point.size(state.argument)
                values[state.variable] = np.where(near, point(state.argument), extreme)[()]
            values[state.variable] = self._value(state, self._touch[state], values)
        return self.constants.at(values)

    def jump(self, point: Point, changes: Values) -> Point:
        """The state with some values changed in no time."""
        values = {**point.values, **changes}
        for state in self._states:
            values[state.variable] = self._value(state, self._touch[state], values)
        return self.constants.at(values)

    def slide(self, point: Point, time: Number) -> Point:
        """A moment later or earlier, with the paths held still and no named time between."""
        rates = {state.variable: rate for state in self._states if (rate := state.operator.horizontal(state))}
        changes = {each: point(each) + point(rate) * (time - point(t)) for each, rate in rates.items()}
        return self.jump(point, {**changes, t: time})

    def bump(self, point: Point, direction: Values, distance: Number) -> Point:
        """Dupire's vertical bump."""
        return self.jump(point, {path: point(path) + step * distance for path, step in direction.items()})

    def wiggle(self, point: Point, direction: Values, distance: Number) -> Point:
        """That far to either side and back, which only running extremes remember."""
        for step in (distance, -2 * distance, distance):
            point = self.bump(point, direction, step)
        return point

    def arrive(self, point: Point, date: Number) -> Point:
        """From a moment before a named time, to it."""
        values = {**point.values, _begin: point(t), t: date}
        for state in self._states:
            arrived = state.operator.arrive(state, state.variable, state.argument, _begin, t)
            values[state.variable] = self._value(state, self._touch[state] if arrived is None else arrived, values)
        return self.constants.at(values)

    def act(self, arrived: Point) -> Point:
        """The state once the events of a named time have acted."""
        after = self._crossing.after
        return self.constants.at({**arrived.values, **{v: arrived(new) for v, new in after.items() if new != v}})

    def value_before(self, arrived: Point, after: Number) -> Number:
        """u before those events, from u after them."""
        return self.constants.at({**arrived.values, Y: after})(self._crossing.backward(Y))

    @cached_property
    def _crossing(self) -> Crossing:
        variables = {variable: variable for variable in self._subject.signals}
        return cross(on_a_date(self._fbsde.events), self._states, variables, lambda event: event.is_due(_begin, t))

    def leave(self, arrived: Point) -> Point:
        """From a named time before the horizon, to just after it."""
        old = {**arrived.values, before_horizon: self.constants.at({})(ONE)}
        new = dict(self.act(arrived).values)
        for state in self._states:
            left = state.operator.leave(state, state.variable, state.argument, _begin, t)
            rule, values = (self._touch[state], new) if left is None else (left, old)
            new[state.variable] = self._value(state, rule, values)
        return self.constants.at(new)

    def direction(self, point: Point, random: np.random.Generator) -> Values:
        """A random one in which the noise moves the paths, as far as it would over the whole horizon."""
        noise = self._correlation_root @ random.standard_normal(len(self._correlation_root))
        values, first = dict(point.values), 0
        for differential in (each.differential for each in self._fbsde.brownians):
            last = first + int(np.prod(differential.extent))
            values[differential] = self.number(noise[first:last].reshape(differential.extent))
            first = last
        noisy = self.constants.at(values)
        return {path.variable: noisy(path.noise) for path in self._fbsde.paths}

    @cached_property
    def _correlation_root(self) -> np.ndarray:
        if not self._fbsde.brownians:
            return np.zeros((0, 0))
        variances, axes = np.linalg.eigh(evaluate(correlation_matrix(self._fbsde), self._subject.parameters))
        return axes * np.sqrt(np.where(variances > 1e-12, variances, 0) * self._subject.horizon)

    def _value(self, state: State, rule: Expr, values: Mapping[Variable, Number]) -> Number:
        return self.constants.at(values)(shaped(sympy.S(rule), state.variable.extent))
