"""One step of the whole state: the paths first, then each path operator in order of nesting."""

from copy import copy
from dataclasses import dataclass

import sympy

from ppdesym.scheme.barriers import Barriers, corridor_row, survival_row
from ppdesym.scheme.coordinates import PathStep, euler_step
from ppdesym.scheme.dates import arrive, define_next, leave
from ppdesym.scheme.extremes import bridge_of
from ppdesym.scheme.increments import correlate
from ppdesym.scheme.outcomes import OUTCOME_ROWS, Foresight, Outcome, Passage, at_step_end, kept, obstacle_rows
from ppdesym.scheme.patterns import is_random
from ppdesym.scheme.program import Locals, Program, Rows, end, length, stack_rows
from ppdesym.scheme.switches import is_switch, within_step
from ppdesym.scheme.touch_times import Touch, share_before_touch, touches_in
from ppdesym.symbolic.events import cross, moved_paths, on_a_date
from ppdesym.symbolic.expressions.algebra import subexpressions, substitute
from ppdesym.symbolic.expressions.functions import Less, Maximum, Minimum, NormalQuantile, Where, both, either
from ppdesym.symbolic.expressions.nodes import Expr, Role, Variable, shaped, t, variables_of
from ppdesym.symbolic.expressions.operators import RunningExtreme, State, states_behind
from ppdesym.symbolic.fbsde import FBSDE

Values = dict[Variable, Expr]


def argument_row(state: State) -> Variable:
    """Holds the operator's argument from one step to the next."""
    return Variable(f"{state.variable.name}_argument#", Role.STATE, state.variable.extent)


def lagged_row(state: State) -> Variable:
    """Where the solver puts a delayed argument before each step."""
    return Variable(f"{state.variable.name}_lagged#", Role.STATE, state.variable.extent)


def unjumped_rows(fbsde: FBSDE) -> Values:
    """For each path that jumps, a row with its value before the last step's events, for the search for rare ones."""
    jumping = (path.variable for path in fbsde.paths if path.variable in moved_paths(fbsde.events))
    return {x: Variable(f"{x.name}_unjumped#", Role.STATE, x.extent) for x in jumping}


def keeps_argument(state: State) -> bool:
    """Whether to store the argument: the solver needs it, or it saves evaluating it at both ends of every step."""
    if state.operator.setting == "lag":
        return True
    plain = not state.argument.is_Atom and not any(map(is_switch, subexpressions(state.argument)))
    return plain and is_random(state.argument) and not state.operator.discrete


class Step:
    """Builds a step program. The extremes in `barriers` are weighted instead of drawn."""

    def __init__(self, fbsde: FBSDE, paper: bool, barriers: Barriers | None = None, paired: bool = False) -> None:
        self.fbsde, self.paper, self.barriers = fbsde, paper, barriers or Barriers({})
        self.names = Locals()
        self.normals = [Variable(f"normal_{b.name}#", Role.NOISE, b.differential.extent) for b in fbsde.brownians]
        self.uniforms: dict[object, Variable] = {}
        #: For each row of `barriers`, the chance of surviving this step.
        self.survivals: Values = {}
        #: If `paired`, the step stands in for two of a finer grid, and is given the normals of their middle.
        self._middle = [Variable(f"middle_{b.name}#", Role.NOISE, b.z.extent) for b in fbsde.brownians if paired]
        self._take(list(self.normals))

    def given(self, normals: list[Expr]) -> "Step":
        """The same step on other normals, within the same program."""
        other = copy(self)
        other.survivals = {}
        other._take(normals)
        return other

    def _increments(self, normals: list[Expr]) -> Values:
        scaled = [sympy.sqrt(length) * item for item in correlate(self.fbsde, normals)]
        return {b.differential: item for b, item in zip(self.fbsde.brownians, scaled, strict=True)}

    def _take(self, normals: list[Expr]) -> None:
        fbsde, self.increments = self.fbsde, self._increments(normals)
        if self.paper:
            paths, self.typical = euler_step(fbsde, self.increments, self.names), Values()
        else:
            stepped = PathStep(fbsde, self.increments, self.names)
            paths, self.typical = stepped.next, stepped.typical
        #: Every variable just before the step's end, and once the step is over.
        self.before_end: Values = {**paths, t: end}
        for state in fbsde.states:
            flowed = state.operator.flow(state, state.variable, _Move(self, state))
            self.before_end[state.variable] = define_next(self.names, state, flowed)
        self.at_end = arrive(fbsde, self.names, self.before_end)
        events = on_a_date(fbsde.events)
        self.crossing = cross(events, fbsde.states, self.at_end, lambda event: event.is_due(t, end), self.names.define)
        self.after = leave(fbsde, self.names, self.at_end, self.crossing.after)

    def outcome(self, timed: bool = False) -> Outcome:
        """With `timed`, the time of a touch is drawn even where nothing is paid then. The paper tests on the grid."""
        if self.paper:
            return at_step_end(self.crossing, self.names)
        bend = self._increments([normal / 2 for normal in self._middle]) if self._middle else None
        passage = Passage(self.fbsde, self.names, self.before_end, self.typical, bend)
        touches = passage.touches(lambda: self.uniform("touch"), self._foresee, timed)
        return at_step_end(self.crossing, self.names, *touches)

    def _foresee(self) -> Foresight:
        calm = self.given([shaped(sympy.S.Zero, normal.extent) for normal in self.normals])
        return Foresight(calm.before_end, self.increments)

    def uniform(self, key: object, state: State | None = None) -> Variable:
        shape = state.variable.extent if state else ()
        return self.uniforms.setdefault((key, shape), Variable(f"uniform#{len(self.uniforms)}", Role.NOISE, shape))

    def program(self, name: str, purpose: str, rows: Rows, extra: Values | None = None) -> Program:
        values = {variable: value for variable, value in self.after.items() if variable != t} | (extra or {})
        for state in filter(keeps_argument, self.fbsde.states):
            # A delay must give the value at a date; the others need the next step's first value.
            moment = self.at_end if state.operator.setting == "lag" else self.after
            values[argument_row(state)] = substitute(state.argument, moment)
        values |= {row: self.at_end[x] for x, row in unjumped_rows(self.fbsde).items()} | obstacle_rows(self.crossing)
        values = self._stopped(values) if any(event.ends != 0 for event in self.fbsde.events) else values
        outputs = [(rows[v], shaped(value, v.extent)) for v, value in values.items() if value != v]
        extras = stack_rows([*self.uniforms.values(), *self._middle])
        inputs = {"state": rows, "normals": stack_rows(self.normals), "uniforms": extras}
        if self._middle:
            name, purpose = f"{name}_paired", f"{purpose} The last uniforms are the normals of each step's middle."
        return Program(name, purpose, inputs, self.names.definitions, outputs, steps=True)

    def _stopped(self, values: Values) -> Values:
        """A path stays where it ended, since the problem may have no meaning beyond its boundary.

        For the same reason, an operator that no condition reads does not take that last step.
        """
        read = states_behind(self.fbsde.states, [event.ends for event in self.fbsde.events])
        spared = {v for state in self.fbsde.states if state not in read for v in (state.variable, argument_row(state))}
        goes_on = self.names.define("kept_next", Where(kept, values[kept], 0))
        stopped = {v: Where(goes_on if v in spared else kept, new, v) for v, new in values.items() if new != v}
        return stopped | {row: Where(kept, values[row], 0) for row in OUTCOME_ROWS if row in values}


@dataclass
class _Move:
    step: Step
    state: State

    def __post_init__(self) -> None:
        self.begin, self.end, self.length, self.left_sums = t, end, length, self.step.paper
        e = self.state.argument
        inside = substitute if self.left_sums else within_step
        self.first = argument_row(self.state) if keeps_argument(self.state) else inside(e, {})
        self.last = self.step.names.define("argument", inside(e, self.step.before_end))

    def extreme(self, sign: int) -> Expr:
        step, state = self.step, self.state
        if step.paper:
            return self.last
        bridge = bridge_of(step.fbsde, state)
        if bridge.noise == 0:
            return self.last
        variance = step.names.define("variance", substitute(bridge.variance, step.typical) * length)
        levels, corridor = step.barriers.levels, step.barriers.corridor
        if state.variable in levels:
            assert isinstance(state.operator, RunningExtreme)
            span, watched = (self.first, self.last, variance), state.operator.watches(state)
            survival = bridge.survival(levels[state.variable], *span)
            step.survivals[survival_row(state.variable)] = Where(watched, survival, 1)
            if corridor and state == corridor[0]:
                low, high = (levels[side.variable] for side in corridor)
                step.survivals[corridor_row] = Where(watched, bridge.survival_between(low, high, *span, step.names), 1)
            return self.last
        # An inner extreme is held at its old value for the bridge; its new value counts at the end point.
        used = variables_of(state.argument)
        inner = [s for s in step.fbsde.states if s.variable in used and isinstance(s.operator, RunningExtreme)]
        held = {v: step.before_end[v] for v in used if v in step.before_end}
        held |= {s.variable: Where(s.operator.follows(s), held[s.variable], s.variable) for s in inner}
        last = step.names.define("held", within_step(state.argument, held))
        # Two like extremes driven by one noise peak together, so they share a draw.
        key = (sign, _direction(bridge.noise))
        drawn = step.names.define("extreme", bridge.extreme(sign, self.first, last, variance, step.uniform(key, state)))
        return (Maximum if sign > 0 else Minimum)(drawn, self.last) if inner else drawn

    def lapse(self, value: Expr) -> Expr:
        step = self.step
        touches = touches_in(self.state.argument, step.fbsde.states)
        if len(touches) == 1 and (row := survival_row(touches[0].extreme.variable)) in step.survivals:
            # A weighted barrier is touched in every step with some chance. One step is kept, drawn in proportion.
            missed = step.survivals[row] * self.last
            kept = Less(1 - row, step.uniform("kept step", self.state) * (1 - row * missed))
            return Where(both(self.first, kept), t + self._share(touches[0]) * length, value)
        # A lapse that no level explains is put in the middle of the step.
        share, explained = sympy.S.One, sympy.S.Zero
        for touch in touches:
            turned = touch.comparison - substitute(touch.comparison, step.before_end)
            share, explained = Where(turned, Minimum(share, self._share(touch)), share), either(turned, explained)
        return Where(self.first, Where(self.last, end, t + Where(explained, share, sympy.S.Half) * length), value)

    def _share(self, touch: Touch) -> Expr:
        step, move, bridge = self.step, _Move(self.step, touch.extreme), bridge_of(self.step.fbsde, touch.extreme)
        # An argument may have jumped past the level just as the step began.
        is_short = Less(0, touch.extreme.operator.direction * (touch.level - move.first))
        before = step.names.define("before", Where(is_short, bridge.distance(touch.level, move.first), 0))
        after = step.names.define("after", bridge.distance(touch.level, move.last))
        uniforms = step.uniform(("spread", touch), self.state), step.uniform(("root", touch), self.state)
        variance = substitute(bridge.variance, step.typical) * length
        return share_before_touch(before, after, variance, uniforms, step.names)

    def wiggle(self) -> Expr:
        bridge = bridge_of(self.step.fbsde, self.state)
        if bridge.noise == 0:
            return sympy.S.Zero
        size = sympy.sqrt(substitute(bridge.variance, self.step.typical)) * (self.last if bridge.logarithmic else 1)
        return size * NormalQuantile(self.step.uniform(("wiggle", _direction(bridge.noise)), self.state))

    def lagged(self) -> Expr:
        return lagged_row(self.state)


def _direction(noise: Expr) -> tuple[bool, Expr]:
    """The noise without its scalar factors, and whether its written sign is minus."""
    random = [f for f in sympy.Mul.make_args(noise) if any(v.role is Role.NOISE for v in variables_of(f))]
    return noise.could_extract_minus_sign(), sympy.Mul(*random)


def touch_program(fbsde: FBSDE, rows: Rows) -> Program:
    names, values = Locals(), Values()
    for state in fbsde.states:
        e = names.define("argument", substitute(state.argument, values), state.variable.extent)
        touched = state.operator.touch(state, state.variable, e, t)
        values[state.variable] = names.define(f"{state.variable.name}_next", touched, state.variable.extent)
        if keeps_argument(state):
            values[argument_row(state)] = e
    outputs = [(rows[variable], value) for variable, value in values.items()]
    purpose = "The path operators after the paths have jumped, just after t."
    return Program("touch", purpose, {"state": rows}, names.definitions, outputs, hot=False)
