"""Whether `exact` solves the problem: the conditions under which u(t, X) + ∫f dt is a martingale that ends at g."""

import operator
import statistics
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

from ppdesym.check.boundaries import edges, unreached
from ppdesym.check.bounds import Bounder
from ppdesym.check.precise import Number, Point, is_defined
from ppdesym.check.proof import vanishes
from ppdesym.check.report import Finding
from ppdesym.check.subject import Subject, number_text
from ppdesym.check.survey import Crossing, Survey
from ppdesym.check.switches import Switch, layers_in, switches_in
from ppdesym.solver.paths.model import Model
from ppdesym.symbolic.calculus.derivatives import NotDifferentiable
from ppdesym.symbolic.calculus.ito import NoHorizontalDerivative, residual
from ppdesym.symbolic.events import constrained
from ppdesym.symbolic.expressions.algebra import ZERO, substitute
from ppdesym.symbolic.expressions.identity import is_zero
from ppdesym.symbolic.expressions.nodes import Expr, t, variables_of
from ppdesym.symbolic.expressions.operators import RunningExtreme

#: Of the terms that cancel. Parameters and states are doubles, so a true solution misses by some 1e-14 of them.
_TOLERANCE = 1e-11
#: How close to a limit a miss is taken: as a share of the horizon, and in standard deviations of the paths.
_MOMENT, _BUMP = 1e-13, 1e-20
_FURTHER = 100
_CROSSINGS, _LEAST_CROSSINGS_EACH, _MOST_CROSSINGS_EACH = 64, 3, 8
_LONGEST_FORMULA = 200


class Untestable(Exception):
    """Its argument says why the residual cannot be tested."""


@dataclass(frozen=True)
class _Trial:
    """A quantity that must be 0 at one state."""

    point: Point
    miss: Number
    allowed: Number
    complaint: Callable[[str], str]  # given the miss as text

    def of_limit(self, miss_further_off: Callable[[], Number]) -> "_Trial":
        """For a miss taken close to a limit: what it has lost on the way there, it may lose again."""
        if not abs(self.miss) > self.allowed:
            return self
        lost = abs(miss_further_off()) - abs(self.miss)
        return replace(self, allowed=self.allowed + lost) if lost > 0 else self


class Verification:
    def __init__(self, subject: Subject, model: Model, exact: Expr) -> None:
        self._subject, self._u, self._g = subject, exact, subject.fbsde.terminal
        self._events = subject.fbsde.events
        self._survey = Survey(subject, model)
        self._mover, self._states = self._survey.mover, subject.states_in(exact)
        bounds = Bounder(subject)
        switches = switches_in(*subject.with_arguments(exact))
        self._switches = [each for each in switches if not bounds(each.gap).keeps_its_sign]

    def findings(self) -> Iterator[Finding]:
        yield self._residual()
        yield self._terminal()
        yield self._smoothness()
        if len(self._survey.marks) > 2:
            claim = "it is continuous across each named date" + ", but for the events" * bool(self._events)
            yield self._judge("dates", claim, self._date_trials())
        if self._subject.outside != 0:
            yield self._boundaries()
        if any(isinstance(state.operator, RunningExtreme) for state in self._states):
            claim = "its derivative in a running extreme is 0 where the path touches it"
            yield self._judge("extremes", claim, self._extreme_trials(), may_be_empty=True)

    def _judge(self, name: str, claim: str, trials: Iterable[_Trial], may_be_empty: bool = False) -> Finding:
        made = [trial for trial in trials if is_defined(trial.miss) and is_defined(trial.allowed)]
        failed = [trial for trial in made if abs(trial.miss) > trial.allowed]
        if failed:
            # Ordinary states come first; among the first few, the plainest failure.
            shown = max(failed[:8], key=lambda trial: abs(trial.miss))
            detail = f"{shown.complaint(number_text(shown.miss))} at {self._place(shown.point)}"
            return Finding(
                name, claim, "fails", f"{detail}; it fails at {len(failed)} of {len(made)} states.", "mpmath"
            )
        if not made and not may_be_empty:
            return Finding(name, claim, "undecided", "It had a value at none of the states tried.", "mpmath")
        return Finding(name, claim, "holds", f"Tested at {len(made)} reachable states.", "mpmath")

    def _place(self, point: Point) -> str:
        paths = [path.variable for path in self._subject.fbsde.paths]
        states = [state.variable for state in self._subject.states_in(self._u, self._g)]
        return self._subject.place(point.values, [t, *paths, *states])

    @cached_property
    def _typical_size(self) -> Number:
        sizes = (point.size(self._u) for point in self._survey.samples(ordinary=True))
        return statistics.median_low([size for size in sizes if size > 0] or [0])

    def _size(self, point: Point) -> Number:
        """Of u's terms. They are taken in the middle of the interval, for they may blow up at its end, and cancel."""
        marks = self._survey.marks
        after = min(max(int(marks.searchsorted(float(point(t)))), 1), len(marks) - 1)
        middle = self._mover.number((marks[after - 1] + marks[after]) / 2)
        size = self._mover.constants.at({**point.values, t: middle}).size(self._u)
        return self._typical_size + (size if is_defined(size) else 0)

    def _residual(self) -> Finding:
        claim = "the equation's residual is 0"
        try:
            left_over = self._left_over()
        except Untestable as reason:
            return Finding("residual", claim, "undecided", str(reason))
        except NoHorizontalDerivative as error:
            detail = f"No finite state gives the derivative in t of {self._subject.quote(error.state.variable)}."
            return Finding("residual", claim, "undecided", detail, advice="`solve` prints its distance to `exact`.")
        except NotDifferentiable:
            return Finding("residual", claim, "undecided", "It needs the derivative of a matrix's root.")
        if vanishes(left_over):
            return Finding("residual", claim, "holds", method="sympy")
        formula = None if left_over.is_number else self._subject.formula(left_over)
        shown = f"{formula}, which is " if formula and len(formula) <= _LONGEST_FORMULA else ""
        # Random states can miss a narrow region, so those on either side of each switch are added.
        beside = [each for _, found in self._crossings for crossing in found[:2] for each in crossing.far]
        trials = []
        for point in map(self._off_extremes, self._survey.samples() + beside):
            miss, size = self._residual_at(point, left_over)
            trials.append(_Trial(point, miss, _TOLERANCE * size, f"The residual is {shown}{{}}".format))
        return self._judge("residual", claim, trials)

    def _left_over(self) -> Expr:
        return residual(self._subject.fbsde, self._subject.fbsde.states, self._u)

    def _residual_at(self, point: Point, left_over: Expr) -> tuple[Number, Number]:
        """Its value, and the size of the terms that cancel in it."""
        return point(left_over), point.size(left_over)

    def _off_extremes(self, point: Point) -> Point:
        """The state after a small wiggle of the paths, which leaves them strictly inside their running extremes."""
        if not any(isinstance(state.operator, RunningExtreme) for state in self._states):
            return point
        return self._mover.wiggle(point, self._mover.direction(point, self._survey.random), _BUMP**2)

    def _terminal(self) -> Finding:
        claim = "it tends to the terminal value as t → T"
        if self._is_continuous_at_horizon():
            at_horizon = substitute(self._u - self._g, {t: self._subject.fbsde.horizon})
            if vanishes(at_horizon):
                return Finding("terminal", claim, "holds", method="sympy")
        ends = self._survey.before(len(self._survey.marks) - 1)
        return self._judge("terminal", claim, [*map(self._terminal_trial, ends), *self._spike_trials()])

    def _spike_trials(self) -> Iterator[_Trial]:
        """A heat kernel solves the equation and tends to 0 at almost every state, so look at its centre."""
        mover, horizon = self._mover, self._mover.number(self._subject.horizon)
        for gap in layers_in(self._u):
            centres = [self._survey.centre(gap, horizon - horizon * each) for each in (_MOMENT, _FURTHER * _MOMENT)]
            if centres[0] and centres[1] and centres[0](self._subject.outside) == 0:
                # A hair off the centre, where the kernel's derivatives do not vanish either.
                direction = mover.direction(centres[0], self._survey.random)
                near = mover.bump(centres[0], direction, _MOMENT**0.5)
                far = mover.bump(centres[1], direction, (_FURTHER * _MOMENT) ** 0.5)
                allowed = 3 * abs(far(self._u)) + abs(near(self._g)) + _TOLERANCE * self._size(near)
                yield _Trial(near, near(self._u), allowed, "It grows without bound, and has reached {}".format)

    def _is_continuous_at_horizon(self) -> bool:
        if self._events:
            return False
        if any(state.operator.setting in ("dates", "lag") for state in self._subject.states_in(self._u, self._g)):
            return False
        in_time = [each for each in switches_in(*self._subject.with_arguments(self._u)) if t in variables_of(each.gap)]
        horizon = {t: self._subject.fbsde.horizon}
        return all(each.is_pole and not is_zero(substitute(each.gap, horizon)) for each in in_time)

    def _terminal_trial(self, point: Point) -> _Trial:
        horizon = self._mover.number(self._subject.horizon)

        def trial(gap: float) -> _Trial:
            before = self._mover.slide(point, horizon - horizon * gap)
            end = self._mover.arrive(before, horizon)
            last = self._mover.act(end)
            allowed = _TOLERANCE * (self._size(point) + last.size(self._g))
            miss = before(self._u) - self._mover.value_before(end, last(self._g))
            due = "g, with the last date's events," if self._events else "g"
            return _Trial(end, miss, allowed, f"Its limit minus {due} is {{}}".format)

        return trial(_MOMENT).of_limit(lambda: trial(_FURTHER * _MOMENT).miss)

    def _date_trials(self) -> Iterator[_Trial]:
        complaint = ("It misses the events' rule by {}" if self._events else "It jumps by {}").format
        for mark, time in enumerate(self._survey.marks[1:-1], start=1):
            for point in self._survey.before(mark):
                jump = partial(self._jump_at_date, point, self._mover.number(time))
                trial = _Trial(point, jump(_MOMENT), _TOLERANCE * self._size(point), complaint)
                yield trial.of_limit(partial(jump, _FURTHER * _MOMENT))

    def _jump_at_date(self, point: Point, date: Number, gap: float) -> Number:
        mover, moment = self._mover, gap * self._subject.horizon
        before = mover.slide(point, date - moment)
        arrived = mover.arrive(before, date)
        after = mover.slide(mover.leave(arrived), date + moment)(constrained(self._events, self._u))
        return self._just_before(arrived, after) - before(self._u)

    def _just_before(self, arrived: Point, after: Number) -> Number:
        """What u must be just before a date, given its value just after."""
        return self._mover.value_before(arrived, after)

    def _boundaries(self) -> Finding:
        claim, value = "it tends to each continuous boundary's value", constrained(self._events, ZERO)
        found = list(edges(self._subject, self._survey))
        trials = (
            _Trial(
                edge.inside,
                edge.inside(self._u) - edge.outside(value),
                _TOLERANCE * (self._size(edge.inside) + edge.outside.size(value)),
                "It differs from that value by {}".format,
            )
            for edge in found
        )
        finding, missed = self._judge("boundaries", claim, trials, may_be_empty=True), unreached(self._subject, found)
        if finding.verdict == "fails" or missed is None:
            return finding
        return Finding("boundaries", claim, "undecided", f"No bump of a path reached {self._subject.quote(missed)}.")

    def _extreme_trials(self) -> Iterator[_Trial]:
        for state in self._states:
            if isinstance(state.operator, RunningExtreme):
                name = self._subject.quote(state.variable)
                complaint = f"Its slope changes by {{}} per standard deviation as the path pushes {name}".format
                yield from (self._bend(point, complaint) for point in self._survey.touching(state))

    def _bend(self, point: Point, complaint: Callable[[str], str], settle: bool = False) -> _Trial:
        """The slope on one side minus that on the other, in a direction of the noise.

        With `settle` the path first goes to both sides. A barrier is then crossed for good, and has no kink left.
        """
        direction, bump = self._mover.direction(point, self._survey.random), self._mover.number(_BUMP)
        if settle:
            point = self._mover.wiggle(point, direction, 3 * _FURTHER * bump)

        @cache
        def slopes(distance: Number, expr: Expr) -> tuple[Number, Number]:
            u = [self._mover.bump(point, direction, steps * distance)(expr) for steps in (-2, -1, 1, 2)]
            return (u[3] - u[2]) / distance, (u[1] - u[0]) / distance

        def miss(distance: Number) -> Number:
            return self._unexplained(point, lambda expr: operator.sub(*slopes(distance, expr)))

        allowed = _TOLERANCE * (self._size(point) + sum(map(abs, slopes(bump, self._u))))
        return _Trial(point, miss(bump), allowed, complaint).of_limit(lambda: miss(_FURTHER * bump))

    def _unexplained(self, point: Point, bend_of: Callable[[Expr], Number]) -> Number:
        """The part of u's bend that a solution may not have."""
        return bend_of(self._u)

    @cached_property
    def _crossings(self) -> list[tuple[Switch, list[Crossing]]]:
        count = min(max(_CROSSINGS // max(len(self._switches), 1), _LEAST_CROSSINGS_EACH), _MOST_CROSSINGS_EACH)
        return [(switch, self._survey.crossings(switch, count)) for switch in self._switches]

    def _smoothness(self) -> Finding:
        claim = "it has no jump, kink or pole where the paths go"
        for point in self._survey.samples():
            if not is_defined(point(self._u)) and is_defined(point(self._g)):
                return Finding("smoothness", claim, "fails", f"It has no value at {self._place(point)}.", "mpmath")
        if not self._switches:
            return Finding("smoothness", claim, "holds", method="sympy")
        finding = self._judge("smoothness", claim, self._switch_trials(), may_be_empty=True)
        if finding.verdict == "fails":
            return finding
        unreached = [switch.node for switch, found in self._crossings if not (found or switch.is_pole)]
        detail = f"Tested at {sum(len(found) for _, found in self._crossings)} crossings of its switches."
        if not any(found for _, found in self._crossings):
            detail = "No path tried crosses a point where it could have one."
        elif unreached:
            detail += f" Between dates, no path tried switches {self._subject.quote(unreached[0])}."
        return Finding("smoothness", claim, "holds", detail, "mpmath")

    def _switch_trials(self) -> Iterator[_Trial]:
        for switch, found in self._crossings:
            where = f"where {self._subject.quote(switch.node)} {'is singular' if switch.is_pole else 'switches'},"
            for crossing in found:
                allowed = _TOLERANCE * sum(map(self._size, crossing.near))
                trial = _Trial(crossing.on, self._change(*crossing.near), allowed, f"It jumps by {{}} {where}".format)
                yield trial.of_limit(partial(self._change, *crossing.far))
                yield self._bend(crossing.on, f"Its slope jumps by {{}} per standard deviation {where}".format, True)

    def _change(self, before: Point, after: Point) -> Number:
        return after(self._u) - before(self._u)
