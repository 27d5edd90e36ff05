"""What continuous boundaries, barriers and obstacles mean to a lattice."""

from ppdesym.scheme.flags import margin
from ppdesym.scheme.lattice.state import threshold_tests
from ppdesym.scheme.program import Program, Rows, end, in_order
from ppdesym.symbolic.calculus import directional
from ppdesym.symbolic.events import UNBOUNDED, Event, constrained, continuous, cross, obstacles_in, on_a_date
from ppdesym.symbolic.expressions.algebra import ONE, ZERO, substitute
from ppdesym.symbolic.expressions.functions import Less, Maximum, Sign, Where, either, negation
from ppdesym.symbolic.expressions.nodes import Expr, Largest, shape_of, t
from ppdesym.symbolic.expressions.operators import RunningExtreme
from ppdesym.symbolic.fbsde import FBSDE


def overshoot(fbsde: FBSDE) -> Expr:
    """Positive beyond a boundary, or beyond a barrier that has not been touched, and smooth across it."""
    gaps = [found[0] for event in continuous(fbsde.events) if event.ends != 0 and (found := margin(event.ends))]
    for state in fbsde.states:
        if not isinstance(state.operator, RunningExtreme):
            continue
        for test in threshold_tests(fbsde, state):
            excess = test.args[1] - test.args[0]
            side = Sign(state.operator.direction * directional(excess, {state.variable: ONE}))
            untouched = state.operator.watches(state) * Where(Less(0, side), negation(test), test)
            gaps.append(Where(untouched, side * substitute(excess, {state.variable: state.argument}), -UNBOUNDED))
    furthest = -UNBOUNDED
    for gap in gaps:
        furthest = Maximum(furthest, Largest(gap) if shape_of(gap) else gap)
    return furthest


def any_ends(events: list[tuple[Expr, Event]]) -> Expr:
    """1 if one of the events, each with whether it is due, ends the problem."""
    ended = ZERO
    for due, event in events:
        ended = either(ended, due * event.ends)
    return ended


def boundary_values(fbsde: FBSDE) -> list[Expr]:
    """Whether a continuous boundary holds; its value; and the limit of u on the way to it.

    These differ where an obstacle is worth more than the boundary, and so is taken at the last moment.
    """
    events = continuous(fbsde.events)
    value = constrained([event for event in events if event.ends != 0], ZERO)
    return [any_ends([(ONE, event) for event in events]), value, constrained(obstacles_in(fbsde.events), value)]


def obstacle_bounds(fbsde: FBSDE) -> list[Expr]:
    """Two values between which the obstacles clip u at the step's end; and by how much the continuous ones cross."""
    obstacles = obstacles_in(fbsde.events)
    crossing = cross(on_a_date(obstacles), (), {t: end}, lambda event: event.is_due(t, end))
    lower = constrained([event for event in obstacles if event.lower], -UNBOUNDED)
    upper = constrained([event for event in obstacles if not event.lower], UNBOUNDED)
    return [crossing.backward(-UNBOUNDED), crossing.backward(UNBOUNDED), substitute(lower - upper, {t: end})]


def obstacle_programs(fbsde: FBSDE, rows: Rows) -> list[Program]:
    if not obstacles_in(fbsde.events):
        return []
    purpose = "The bounds on u, and by how much the continuous ones cross."
    outputs = in_order([(value, ()) for value in obstacle_bounds(fbsde)])
    return [Program("obstacles", purpose, {"state": rows}, {}, outputs, hot=False)]
