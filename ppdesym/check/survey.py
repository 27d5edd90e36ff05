"""The reachable states at which `exact` is tested: at random, before each date, on each extreme and each switch."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import islice

import numpy as np

from ppdesym.check.moves import Mover
from ppdesym.check.precise import Number, Point, entries, is_defined
from ppdesym.check.subject import Subject
from ppdesym.check.switches import Switch, bisect, side
from ppdesym.check.trajectories import ORDINARY, Floats, Trajectory, marks, trajectories
from ppdesym.solver.paths.model import Model
from ppdesym.symbolic.expressions.evaluate import evaluate
from ppdesym.symbolic.expressions.nodes import Expr, shaped, t
from ppdesym.symbolic.expressions.operators import RunningExtreme, State

_SEED = 2024
#: On each trajectory: times looked at, and how many of those serve as random states.
_SCANNED, _SAMPLED, _LONG_VECTOR = 40, 2, 10
#: Of the horizon: how far from a named time a trajectory is read, so that it is not taken for that time.
_CLEARANCE = 4e-9
#: Each interval and each date is visited by at least two trajectories, and by more up to this many visits in all.
_VISITS = 96
_ZOOM, _ZOOMS, _HALVINGS = 64, 4, 64


@dataclass(frozen=True)
class Crossing:
    """A trajectory on a switch's surface, and on its two sides: very near it, and a hundred times as far."""

    on: Point
    near: tuple[Point, Point]
    far: tuple[Point, Point]


@dataclass(frozen=True)
class _Scan:
    trajectory: Trajectory
    states: list[Floats]  # in order of time
    samples: list[Floats]
    before: dict[int, Floats]  # by the mark's index


def _continued(first: Floats, second: Floats) -> Floats:
    """The state after nearly as long again, on the straight line through the two."""
    return {each: value + (1 - 1e-4) * (value - first[each]) for each, value in second.items()}


class Survey:
    def __init__(self, subject: Subject, model: Model) -> None:
        self._subject, self._parameters = subject, subject.parameters
        self.random = np.random.default_rng(_SEED)
        self.mover = Mover(subject)
        self.marks = marks(subject, model)
        # One state of a long vector costs as much as many of a scalar, and tests as many cases.
        self._sampled = _SAMPLED if model.layout.dimension <= _LONG_VECTOR else 1
        found = list(trajectories(subject, model, self.random))
        self._scans = [self._scan(each, lane, len(found)) for lane, each in enumerate(found)]

    def _scan(self, trajectory: Trajectory, lane: int, lanes: int) -> _Scan:
        intervals, gaps = np.arange(len(self.marks) - 1), np.diff(self.marks)
        own = intervals[(lane - intervals) % lanes < max(2, _VISITS // len(gaps))]
        clearance = np.minimum(_CLEARANCE * self._subject.horizon, gaps[own] / 4)
        ends = self.marks[own + 1] - clearance
        within = self.marks[own] + gaps[own] * self.random.uniform(0.02, 0.98, len(own))
        shares = (np.arange(_SCANNED) + self.random.uniform(0.1, 0.9, _SCANNED)) / _SCANNED
        spread = self.marks[0] + gaps.sum() * shares
        times = np.unique(np.concatenate([self.marks[own] + clearance, ends - clearance, ends, within, spread]))
        states = {each[t]: each for each in trajectory.at(times) if each[t] < trajectory.end and self._is_usable(each)}
        sampled = [*within, *self.random.choice(spread, self._sampled, replace=False)]
        before = {
            int(index) + 1: _continued(states[end - step], states[end])
            for index, end, step in zip(own, ends, clearance, strict=True)
            if end in states and end - step in states
        }
        return _Scan(trajectory, list(states.values()), [states[each] for each in sampled if each in states], before)

    def _is_usable(self, floats: Floats) -> bool:
        return all(np.isfinite(value).all() for value in floats.values())

    def _evaluate(self, expr: Expr, floats: Floats) -> np.ndarray:
        return np.ravel(evaluate(expr, self._parameters | floats))

    @cached_property
    def _lifted(self) -> list[list[Point]]:
        return [[self.mover.lift(floats) for floats in scan.samples] for scan in self._scans]

    def samples(self, ordinary: bool = False) -> list[Point]:
        """In every interval between named times. The ordinary ones, which plain noise reaches, come first."""
        return [point for points in self._lifted[: ORDINARY if ordinary else None] for point in points]

    def before(self, mark: int) -> list[Point]:
        """States a moment before one of the `marks`."""
        return [self.mover.lift(scan.before[mark]) for scan in self._scans if mark in scan.before]

    def centre(self, gap: Expr, time: Number) -> Point | None:
        """A state a moment before the horizon where the gap is 0, found by a bump from one trajectory to another."""
        ends = [self.mover.slide(point, time) for point in self.before(len(self.marks) - 1)]
        paths, zero = [path.variable for path in self._subject.fbsde.paths], self.mover.number(0)
        for end in ends[1:]:
            along = partial(self.mover.bump, ends[0], {each: end(each) - ends[0](each) for each in paths})
            if share := bisect(partial(lambda move, each: side(move(each)(gap)), along), zero, zero + 1, _HALVINGS):
                return along(share)
        return None

    def touching(self, state: State) -> Iterator[Point]:
        """States at which the argument is on its running extreme: an early and a late one from each trajectory."""
        gap = shaped(state.argument, state.variable.extent) - state.variable
        for scan in self._scans:
            touches = []
            for floats in scan.states[_SCANNED // 8 :]:
                extreme = np.abs(floats[state.variable]).ravel()
                if (np.abs(self._evaluate(gap, floats)) < 1e-13 * extreme).any():
                    touches.append(floats)
            yield from map(self.mover.lift, touches[:: max(1, len(touches) // 2)][: min(self._sampled, 2)])

    def crossings(self, switch: Switch, count: int) -> list[Crossing]:
        """Up to `count`, each from another trajectory."""
        candidates = (self._crossing(switch, scan) for scan in self._scans)
        return list(islice(filter(None, candidates), count))

    def _crossing(self, switch: Switch, scan: _Scan) -> Crossing | None:
        if len(scan.states) < 2:
            return None
        sides = np.sign([self._evaluate(switch.gap, floats) for floats in scan.states])
        intervals = self.marks.searchsorted([floats[t] for floats in scan.states])
        changes = np.argwhere((np.abs(np.diff(sides, axis=0)) > 0) & (np.diff(intervals) == 0)[:, None])
        if not len(changes):
            return None
        index, entry = self.random.choice(changes)
        first, last = scan.states[index : index + 2]
        for _ in range(_ZOOMS):
            states = [first, *scan.trajectory.at(np.linspace(first[t], last[t], _ZOOM + 1)[1:-1]), last]
            low, high = 0, _ZOOM
            while high - low > 1:
                middle = (low + high) // 2
                unchanged = np.sign(self._evaluate(switch.gap, states[middle])[entry]) == sides[index, entry]
                low, high = (middle, high) if unchanged else (low, middle)
            first, last = states[low], states[high]
        return self._pinpoint(switch.gap, int(entry), self.mover.lift(first), self.mover.lift(last))

    def _pinpoint(self, gap: Expr, entry: int, first: Point, last: Point) -> Crossing | None:
        """Between two states so close that the trajectory is straight."""
        extremes = {s.variable for s in self._subject.fbsde.states if isinstance(s.operator, RunningExtreme)}
        moving = [each for each in first.values if each not in extremes]

        def along(share: Number) -> Point:
            values = {each: first(each) + (last(each) - first(each)) * share for each in moving}
            return self.mover.jump(first, values)

        zero = self.mover.number(0)
        # Rounding may have put the surface a little past the second state.
        share = bisect(lambda each: side(entries(along(each)(gap))[entry]), zero, zero + 2, _HALVINGS)
        if share is None or not all(map(is_defined, along(share).values.values())):
            return None
        # At unequal distances, so that an even pole shows too.
        near, far = ((along(share - offset), along(share + 2 * offset)) for offset in (1e-16, 1e-14))
        return Crossing(along(share), near, far)
