"""The path operators. Each is defined here once, and no backend knows any of them.

An operator's state is its own value. A step of the solver changes it in three phases:

1. `flow`, while time passes and the argument moves continuously;
2. `arrive`, at the step's end, where a date may fall;
3. `leave`, just after that, unless the step ends at the horizon.

`touch` lets the value follow a jump of its argument in no time: a jump caused by another operator, or the bump that
defines Dupire's vertical derivative.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import ClassVar, Protocol

import sympy

from ppdesym.language.vocabulary import Setting
from ppdesym.symbolic.expressions.functions import Less, LessEqual, Maximum, MeanGrowth, Minimum, Where, both
from ppdesym.symbolic.expressions.nodes import (
    ArrayNode,
    Entry,
    Expr,
    Linspace,
    Role,
    Shape,
    Variable,
    shape_of,
    t,
    variables_of,
)


class DatesUpTo(ArrayNode):
    """DatesUpTo(dates, time): how many of the dates, or of one date, are at or before the time."""

    def result_shape(self) -> Shape:
        return ()


@dataclass(frozen=True)
class State:
    """One distinct use of a path operator, and the variable that stands for its value."""

    variable: Variable
    operator: "Operator"
    argument: Expr  # in t, parameters, paths and the variables of earlier states
    setting: Expr = None  # k, s, tau or dates, in parameters; None for an operator without one


def states_behind(states: Sequence[State], exprs: Iterable[Expr]) -> tuple[State, ...]:
    """Those that the expressions use, directly or through other states. Inner ones come first, as in `states`."""
    used = set().union(*map(variables_of, exprs))
    for state in reversed(states):
        if state.variable in used:
            used |= variables_of(state.argument)
    return tuple(state for state in states if state.variable in used)


class Move(Protocol):
    """How an operator's argument moves over one step, as the scheme sees it."""

    begin: Expr  # the step's first time
    end: Expr
    length: Expr
    first: Expr  # the argument just after `begin`
    last: Expr  # the argument just before `end`
    left_sums: bool  # the paper's scheme: the argument keeps its first value throughout the step

    def extreme(self, sign: int) -> Expr:
        """The argument's maximum (+1) or minimum (−1) within the step."""

    def wiggle(self) -> Expr:
        """A fresh normal variable whose variance is the argument's per unit of time."""

    def lapse(self, value: Expr) -> Expr:
        """For an argument that falls from 1 to 0 once: the step's end until then, and from then on when it fell."""

    def lagged(self) -> Expr:
        """What earlier steps and the past contribute to the delayed argument; the solver supplies it."""


class Operator:
    name: ClassVar[str]
    setting: ClassVar[Setting | None] = None
    #: Its value on a history, in the primitives of `past.signals.Signals`; {e} is the argument, {s} the setting.
    on_history: ClassVar[str]
    #: +1 or −1 if the value never falls or never rises, whatever the path does.
    direction: ClassVar[int] = 0
    #: Whether the value depends on the path at named times only, so that no step is too long for it.
    discrete: ClassVar[bool] = False

    @property
    def form(self) -> tuple[Setting, ...]:
        """What a spec writes after the argument."""
        return (self.setting,) if self.setting else ()

    def shape(self, argument: Expr, setting: Expr | None) -> Shape:
        return shape_of(argument)

    def flow(self, state: State, value: Expr, move: Move) -> Expr:
        return self.touch(state, value, move.last, move.begin)

    def arrive(self, state: State, value: Expr, e: Expr, begin: Expr, end: Expr) -> Expr | None:
        """The value at `end`, given the one just before; None if it cannot jump there."""
        return None

    def leave(self, state: State, value: Expr, e: Expr, begin: Expr, end: Expr) -> Expr | None:
        """The value just after `end`, given the one at it; None if it cannot jump there."""
        return None

    def touch(self, state: State, value: Expr, e: Expr, time: Expr) -> Expr:
        """The value once the argument has jumped to e, just after `time`."""
        return value

    def horizontal(self, state: State) -> Expr | None:
        """The derivative in t along a path held still, between named times; None if no finite state gives it."""
        return sympy.S.Zero

    def follows(self, state: State, time: Expr = t) -> Expr:
        """1 while the value simply equals the argument just after `time`, else 0: the vertical derivative in it."""
        return sympy.S.Zero

    def finished(self, state: State, time: Expr = t) -> Expr:
        """1 if the value can no longer change after `time`, else 0."""
        return sympy.S.Zero


def _extreme(sign: int, a: Expr, b: Expr) -> Expr:
    return Maximum(a, b) if sign > 0 else Minimum(a, b)


class RunningExtreme(Operator):
    """Its vertical derivative is 0 off the extreme; on it, a solution's own derivative in the extreme is 0."""

    def watches(self, state: State, time: Expr = t) -> Expr:
        """1 if the step that begins at `time` counts towards the extreme, else 0."""
        return sympy.S.One

    def flow(self, state: State, value: Expr, move: Move) -> Expr:
        return _extreme(self.direction, value, move.extreme(self.direction))

    def touch(self, state: State, value: Expr, e: Expr, time: Expr) -> Expr:
        return _extreme(self.direction, value, e)


class RunningMax(RunningExtreme):
    name, direction = "running_max", 1
    on_history = "past.peak({e})"


class RunningMin(RunningExtreme):
    name, direction = "running_min", -1
    on_history = "-past.peak(-({e}))"


class Windowed(Operator):
    """Over the part of a window up to t. The setting is the vector of its first and last time."""

    setting = "dates"

    @property
    def form(self) -> tuple[Setting, ...]:
        return "start", "end"

    def awaits(self, state: State, time: Expr = t) -> Expr:
        """1 if the step that begins at `time` comes before the window, else 0."""
        return 1 - DatesUpTo(Entry(state.setting, 0), time)

    def finished(self, state: State, time: Expr = t) -> Expr:
        return LessEqual(2, DatesUpTo(Entry(state.setting, 0), time) + DatesUpTo(Entry(state.setting, 1), time))

    def watches(self, state: State, time: Expr = t) -> Expr:
        return 1 - self.awaits(state, time) - self.finished(state, time)


class WindowedExtreme(Windowed, RunningExtreme):
    def follows(self, state: State, time: Expr = t) -> Expr:
        return self.awaits(state, time)

    def flow(self, state: State, value: Expr, move: Move) -> Expr:
        outside = Where(self.follows(state, move.begin), move.last, value)
        return Where(self.watches(state, move.begin), super().flow(state, value, move), outside)

    def arrive(self, state: State, value: Expr, e: Expr, begin: Expr, end: Expr) -> Expr:
        return self.touch(state, value, e, begin)

    def touch(self, state: State, value: Expr, e: Expr, time: Expr) -> Expr:
        outside = Where(self.follows(state, time), e, value)
        return Where(self.watches(state, time), super().touch(state, value, e, time), outside)


class WindowedMax(WindowedExtreme):
    name, direction = "running_max", 1
    on_history = "past.peak_within({e}, {s})"


class WindowedMin(WindowedExtreme):
    name, direction = "running_min", -1
    on_history = "-past.peak_within(-({e}), {s})"


def _mean_over(move: Move) -> Expr:
    return move.first if move.left_sums else (move.first + move.last) / 2


class Integral(Operator):
    name = "integral"
    on_history = "past.integral({e})"

    def flow(self, state: State, value: Expr, move: Move) -> Expr:
        return value + move.length * _mean_over(move)

    def horizontal(self, state: State) -> Expr:
        return state.argument


class FirstTime(Integral):
    """`first_time(c)` is the integral of `not running_max(c)`, which is the argument here.

    While that is 1 the value is t itself and no sum of steps, so that `first_time(c) < T` does not hang on rounding.
    """

    name = "first_time"
    on_history = "np.where({e} == 1, past.t, past.integral({e}))"

    def flow(self, state: State, value: Expr, move: Move) -> Expr:
        return Where(move.first, move.end, value) if move.left_sums else move.lapse(value)


class WindowedIntegral(Windowed):
    name = "integral"
    on_history = "past.integral_within({e}, {s})"

    def flow(self, state: State, value: Expr, move: Move) -> Expr:
        return Where(self.watches(state, move.begin), value + move.length * _mean_over(move), value)

    def horizontal(self, state: State) -> Expr:
        return Where(self.watches(state), state.argument, 0)


class WindowedAverage(Windowed):
    name = "average"
    on_history = "past.average_within({e}, {s})"

    def flow(self, state: State, value: Expr, move: Move) -> Expr:
        elapsed = Maximum(move.begin - Entry(state.setting, 0), 0)
        within = value + move.length / (elapsed + move.length) * (_mean_over(move) - value)
        return Where(self.watches(state, move.begin), within, Where(self.awaits(state, move.begin), move.last, value))

    def arrive(self, state: State, value: Expr, e: Expr, begin: Expr, end: Expr) -> Expr:
        return Where(self.awaits(state, begin), e, value)

    def touch(self, state: State, value: Expr, e: Expr, time: Expr) -> Expr:
        return Where(self.follows(state, time), e, value)

    def horizontal(self, state: State) -> Expr:
        return Where(self.watches(state), (state.argument - state.variable) / (t - Entry(state.setting, 0)), 0)

    def follows(self, state: State, time: Expr = t) -> Expr:
        return LessEqual(time, Entry(state.setting, 0)) * (1 - self.finished(state, time))


class Average(Operator):
    name = "average"
    on_history = "np.where(past.t > 0, past.integral({e})/past.t, {e})"

    def flow(self, state: State, value: Expr, move: Move) -> Expr:
        return move.begin / move.end * value + move.length / move.end * _mean_over(move)

    def touch(self, state: State, value: Expr, e: Expr, time: Expr) -> Expr:
        return Where(self.follows(state, time), e, value)

    def horizontal(self, state: State) -> Expr:
        return (state.argument - state.variable) / t

    def follows(self, state: State, time: Expr = t) -> Expr:
        return LessEqual(time, 0)


class Ewma(Operator):
    name, setting = "ewma", "rate"
    on_history = "past.decay({e}, {s})"

    def flow(self, state: State, value: Expr, move: Move) -> Expr:
        z = -state.setting * move.length
        kept, mean = sympy.exp(z), MeanGrowth(z)
        if move.left_sums:
            return kept * value + (1 - kept) * move.first
        # Exact for a Brownian argument at any rate: the chord's share, and that of the bridge around the chord.
        spread = sympy.sqrt(move.length * Maximum(MeanGrowth(2 * z) - mean**2, 0))
        return kept * value + (mean - kept) * move.first + (1 - mean) * move.last + spread * move.wiggle()

    def horizontal(self, state: State) -> Expr:
        return state.setting * (state.argument - state.variable)


class Tracking(Operator):
    """An operator that equals its argument for a while."""

    discrete = True

    def touch(self, state: State, value: Expr, e: Expr, time: Expr) -> Expr:
        return Where(self.follows(state, time), e, value)


class At(Tracking):
    name = "at"
    setting: ClassVar[Setting] = "time"
    on_history = "past.stopped({e}, {s})"

    def arrive(self, state: State, value: Expr, e: Expr, begin: Expr, end: Expr) -> Expr:
        return self.touch(state, value, e, begin)

    def follows(self, state: State, time: Expr = t) -> Expr:
        return 1 - self.finished(state, time)

    def finished(self, state: State, time: Expr = t) -> Expr:
        return sympy.S.One if state.setting == 0 else DatesUpTo(state.setting, time)


class AtEach(At):
    """A scalar argument at each of the dates: one vector, so that code does not grow with their number."""

    setting = "dates"
    on_history = "past.stopped_at_each({e}, {s})"

    def shape(self, argument: Expr, setting: Expr | None) -> Shape:
        return shape_of(setting)

    def finished(self, state: State, time: Expr = t) -> Expr:
        (count,) = shape_of(state.setting)
        return LessEqual(Linspace(1, count, count), DatesUpTo(state.setting, time))


class Delay(Operator):
    name, setting = "delay", "lag"
    on_history = "past.delayed({e}, {s})"

    def flow(self, state: State, value: Expr, move: Move) -> Expr:
        # The step's own end has a share only when the lag is shorter than the step.
        return move.lagged() + Maximum(1 - state.setting / move.length, 0) * move.last

    def touch(self, state: State, value: Expr, e: Expr, time: Expr) -> Expr:
        return Where(self.follows(state, time), e, value)

    def horizontal(self, state: State) -> None:
        return None

    def follows(self, state: State, time: Expr = t) -> Expr:
        return LessEqual(state.setting, 0)


class Dated(Operator):
    setting, discrete = "dates", True

    def is_date(self, state: State, begin: Expr, end: Expr) -> Expr:
        return DatesUpTo(state.setting, end) - DatesUpTo(state.setting, begin)

    def finished(self, state: State, time: Expr = t) -> Expr:
        return LessEqual(shape_of(state.setting)[0], DatesUpTo(state.setting, time))


class DatedSummary(Dated, Tracking):
    """A summary of the fixings so far, which equals the argument before the first."""

    def include(self, value: Expr, e: Expr, count: Expr) -> Expr:
        """The summary with fixing number `count` included."""
        raise NotImplementedError

    def arrive(self, state: State, value: Expr, e: Expr, begin: Expr, end: Expr) -> Expr:
        included = self.include(value, e, Maximum(DatesUpTo(state.setting, end), 1))
        return Where(self.follows(state, begin), e, Where(self.is_date(state, begin, end), included, value))

    def follows(self, state: State, time: Expr = t) -> Expr:
        return LessEqual(DatesUpTo(state.setting, time), 0)


class DatedMax(DatedSummary):
    name, direction = "running_max", 1
    on_history = "past.hold(np.maximum.accumulate(past.fixings({e}, {s}), axis=-1), {s}, {e})"

    def include(self, value: Expr, e: Expr, count: Expr) -> Expr:
        return Maximum(value, e)


class DatedMin(DatedSummary):
    name, direction = "running_min", -1
    on_history = "past.hold(np.minimum.accumulate(past.fixings({e}, {s}), axis=-1), {s}, {e})"

    def include(self, value: Expr, e: Expr, count: Expr) -> Expr:
        return Minimum(value, e)


class DatedAverage(DatedSummary):
    name = "average"
    on_history = "past.hold(ops.running_mean(past.fixings({e}, {s})), {s}, {e})"

    def include(self, value: Expr, e: Expr, count: Expr) -> Expr:
        return (1 - 1 / count) * value + e / count


class RunningSum(Dated):
    name = "running_sum"
    on_history = "past.hold(np.cumsum(past.fixings({e}, {s}), axis=-1), {s}, 0.0)"

    def arrive(self, state: State, value: Expr, e: Expr, begin: Expr, end: Expr) -> Expr:
        return Where(self.is_date(state, begin, end), value + e, value)


#: 1 on every step but the one that ends at the horizon.
before_horizon = Variable("before_horizon", Role.TIME)


class Previous(Dated):
    name = "previous"
    on_history = "past.hold(past.fixings({e}, {s}), {s}, past.stopped({e}, 0.0), strict=True)"

    def leave(self, state: State, value: Expr, e: Expr, begin: Expr, end: Expr) -> Expr:
        return Where(both(Less(0, self.is_date(state, begin, end)), before_horizon), e, value)


OPERATORS: tuple[Operator, ...] = (
    RunningMax(),
    RunningMin(),
    Integral(),
    Average(),
    Ewma(),
    At(),
    Delay(),
    DatedMax(),
    DatedMin(),
    DatedAverage(),
    RunningSum(),
    Previous(),
    WindowedMax(),
    WindowedMin(),
    WindowedIntegral(),
    WindowedAverage(),
    AtEach(),
    FirstTime(),
)


def extreme_like(operator: Operator, direction: int) -> Operator:
    """The maximum (+1) or the minimum (−1) that looks at the same times as the given one."""
    return find_operator("running_max" if direction > 0 else "running_min", *operator.form)


def find_operator(name: str, *form: Setting) -> Operator:
    return next(op for op in OPERATORS if (op.name, op.form) == (name, form))
