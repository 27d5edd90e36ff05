"""The choices that a solved lattice makes at any time and state, and what they earn on fresh paths."""

from collections import defaultdict
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from ppdesym.results import DecisionMap
from ppdesym.solver.methods.decisions import Frame, map_decisions
from ppdesym.solver.methods.lattice.axes import Points, UnknownSheets
from ppdesym.solver.methods.lattice.driver_step import DriverStep
from ppdesym.solver.methods.lattice.plan import Level, Plan
from ppdesym.solver.methods.lattice.quadrature import Rule
from ppdesym.solver.methods.lattice.sweep import Sweep
from ppdesym.solver.methods.lattice.transition import Transition
from ppdesym.solver.methods.lattice.trials import LANES
from ppdesym.solver.paths.model import Model

_T = TypeVar("_T")

# With u as a control variate, these measure a policy's value to about a thousandth of the payoff's spread.
_PATHS = 2048
_VISITORS = 256  # of those paths, enough to show where they go
_FRAMES = 96
_LAST_FRAME = 0.96  # as a share of the steps; later, g's kinks are sharper than a cell, and ripples decide
_NEGLIGIBLE = 1e-4  # as a share of u's spread; where u and an obstacle are both smaller, ripples decide which is higher


class _Choice(NamedTuple):
    points: Points
    state: np.ndarray
    controls: np.ndarray
    rises: np.ndarray  # of u, from the central point of the quadrature to each of the others
    driven: np.ndarray  # what the driver adds over the step
    going: np.ndarray  # the value of going on
    bounded: np.ndarray  # the same, clipped by the obstacles


class Run(NamedTuple):
    """What one lattice's controls and exercise rule do on fresh paths."""

    earned: float
    stderr: float
    deviation: float  # of a path's payoff, unhedged
    places: list[np.ndarray]  # for each period that a path reaches: (axes, visits), in y


def run_policy(model: Model, plan: Plan, level: int, check_time: Callable[[], None]) -> Run:
    return _with_policy(model, plan, level, check_time, _Policy.run)


def decision_maps(model: Model, plan: Plan, level: int) -> list[DecisionMap]:
    if not (model.layout.controls or model.layout.declared_controls or "obstacle" in model.layout.statements):
        return []
    return _with_policy(model, plan, plan.keepable(level), lambda: None, _Policy.maps)


def _with_policy(
    model: Model, plan: Plan, level: int, check_time: Callable[[], None], use: Callable[["_Policy"], _T]
) -> _T:
    while True:
        sweep = Sweep(Level(model, plan, level), map, check_time, keeps_all=True)
        try:
            with np.errstate(all="ignore"):
                return use(_Policy(sweep.run(), plan.deviation))
        except UnknownSheets as unknown:
            plan.add_sheets(unknown)


class _Policy:
    """Of a sweep that has kept every step."""

    def __init__(self, sweep: Sweep, deviation: float) -> None:
        self._sweep, self._level, self._dynamics = sweep, sweep.level, sweep.level.dynamics
        self._snapshots = {snapshot.index: snapshot for snapshot in sweep.snapshots}
        self._deviation = deviation

    def run(self) -> Run:
        """A path starts with the lattice's u, and each step adds what it brought less what the lattice foresaw. That
        telescopes to the path's payoff, less a martingale: the hedge, by each step's antithetic, and its gamma.
        """
        dynamics, random = self._dynamics, np.random.default_rng(1)
        state, alive = dynamics.model.at_start.start(_PATHS), np.arange(_PATHS)
        earned, variance, places = self._snapshots[0](state)[0], 0.0, defaultdict(list)
        for number in range(len(self._level.periods)):
            for step in (steps := self._level.steps(number)):
                if not len(alive):
                    break
                choice = self._choose(number, step, state)
                normals = random.standard_normal((dynamics.layout.factors, len(alive)))
                draws = random.uniform(size=len(alive))
                moved = [dynamics.moved(step, choice.state, s * normals, choice.controls, draws) for s in (1, -1)]
                up, down = (self._reached(number, step, choice.points.sheet, each) for each in moved)
                variance += np.nansum((up - down) ** 2) / (4 * _PATHS)
                places[number].append(choice.points.even[:, :_VISITORS].copy())
                reached = (up + down) / 2 - _second_order(self._level.periods[number].rule, choice.rises, normals)
                # At a period's start the obstacles have acted already, with the date.
                ended = (choice.bounded != choice.going) & (step != steps.start)
                brought = np.where(ended, choice.bounded, reached + choice.driven)
                earned[alive] += np.nan_to_num(brought - self._snapshots[step](state)[0])
                state = dynamics.touch(2 * step + 1, moved[0])
                ended |= (dynamics.boundary(2 * step + 1, state)[0] == 1) | ~np.isfinite(brought)
                if step == steps[-1] and step + 1 < dynamics.grid.steps:
                    ended[~ended] = self._on_date(step, state[:, ~ended]) != 0
                    state = dynamics.jump(step, state).after
                state, alive = state[:, ~ended], alive[~ended]
                self._sweep.check_time()
        visits = [np.hstack(each) for each in places.values()]
        return Run(float(earned.mean()), float(earned.std() / np.sqrt(_PATHS)), float(np.sqrt(variance)), visits)

    def maps(self) -> list[DecisionMap]:
        level, dynamics, frames = self._level, self._dynamics, []
        dates = np.array([level.steps(number).stop for number in range(len(level.periods))])
        wanted = np.linspace(0, _LAST_FRAME * (dynamics.grid.steps - 1), _FRAMES)
        nearest = dates[np.abs(dates[:, None] - wanted).argmin(axis=0)]
        on_date = (np.abs(nearest - wanted) <= wanted[1] / 2) & (nearest < dates[-1])
        for index in np.unique(np.where(on_date, nearest, wanted.round().astype(int))):
            number = int(np.searchsorted(dates, index))
            steps, states = level.steps(number), level.periods[number].states
            paths = states[:, (index - steps.start) * (states.shape[1] - 1) // len(steps), :LANES]
            frames.append(Frame(float(dynamics.grid.times[index]), paths, partial(self._decide, number, int(index))))
        rows = sorted({domain.chart.row for period in level.periods for domain in period.domains})
        names = [
            f"{block.name}[{entry + 1}]" if block.shape else block.name
            for block in dynamics.layout.controls or dynamics.layout.declared_controls
            for entry in range(block.size)
        ]
        labels = {row: dynamics.model.layout.name_of(row) for row in rows}
        return map_decisions([None] * dynamics.has_obstacle + [*names], frames, labels)

    def _decide(self, number: int, index: int, state: np.ndarray) -> np.ndarray:
        """At a grid point, or just before it if it is a date: which obstacle binds, if there is one; the controls."""
        dynamics, dated = self._dynamics, index == self._level.steps(number).stop
        step, moment = index - dated, 2 * index - dated
        touched = dynamics.touch(moment, state)
        choice = self._choose(number, step, touched)
        if dated:
            binding = self._on_date(step, touched)
        else:
            matters = np.maximum(np.abs(choice.going), np.abs(choice.bounded)) > _NEGLIGIBLE * self._deviation
            binding = np.sign(choice.bounded - choice.going) * matters
        if "policy" in dynamics.model.kernels:
            controls = self._by_formula(step, choice)
        else:
            controls = self._where_they_matter(number, step, choice)
        # A path cannot lie beyond its own extreme, nor go on beyond a boundary.
        rows = [axis.domain.chart.row for axis in self._level.nodes[number].axes]
        void = (touched[rows] != state[rows]).any(axis=0) | (dynamics.boundary(moment, touched)[0] == 1)
        stopped = void | (binding != 0)
        decided = [np.where(void, np.nan, binding)] * dynamics.has_obstacle
        return np.array([*decided, *np.where(stopped, np.nan, controls)])

    def _choose(self, number: int, step: int, state: np.ndarray, controls: np.ndarray | None = None) -> _Choice:
        level, dynamics, nodes = self._level, self._dynamics, self._level.nodes[number]
        points = nodes.locate(state, dynamics.sheet(2 * step, state))
        controls = self._snapshots[step].choices(points) if controls is None else controls
        rest = level.rest(number, step)
        transition = Transition(dynamics, step, level.periods[number], nodes, points, rest, controls[:, None])
        last = step == level.steps(number)[-1]
        given, reached = transition(self._sweep.closings[number].values if last else self._snapshots[step + 1].values)
        mean = going = given[0, 0]
        if dynamics.layout.driver != "0":
            going = DriverStep(dynamics, step, transition.state, controls)(given[0], reached[0])
        low, high = dynamics.obstacles(step, transition.state)[:2] if dynamics.has_obstacle else (-np.inf, np.inf)
        rises, bounded = reached[0, 1:] - reached[0, 0], np.fmin(np.fmax(going, low), high)
        return _Choice(points, transition.state, controls, rises, going - mean, going, bounded)

    def _reached(self, number: int, step: int, sheet: np.ndarray, state: np.ndarray) -> np.ndarray:
        """u at the step's end. Past an extreme or a barrier it is the image, which counts touches within the step."""
        points = Points(self._level.nodes[number].even(state), sheet)
        if step == self._level.steps(number)[-1]:
            return self._sweep.closings[number].function(points)[1]
        return self._snapshots[step + 1].at(points)[0]

    def _on_date(self, step: int, state: np.ndarray) -> np.ndarray:
        """Just before the date at the step's end: ±1 where a lower or an upper obstacle binds, NaN at a boundary."""
        dynamics, jump = self._dynamics, self._dynamics.jump(step, state)
        after = np.zeros(len(jump.ended))
        after[~jump.ended] = self._snapshots[step + 1](jump.after[:, ~jump.ended])[0]
        scale = np.abs(after) + self._deviation + 1e-300
        own, near, far = dynamics.before_date(step, state, after + np.array([[0.0], [1e-7], [1e7]]) * scale)[1]
        binds = (near == own) & (np.maximum(np.abs(own), np.abs(after)) > _NEGLIGIBLE * self._deviation)
        return np.where(jump.ended, np.nan, np.where(far > own, 1.0, -1.0) * binds)

    def _where_they_matter(self, number: int, step: int, choice: _Choice) -> np.ndarray:
        """The controls, each NaN where the far end of its range would serve as well."""
        shown, least = choice.controls.copy(), _NEGLIGIBLE * self._deviation / self._dynamics.grid.steps
        for row, (low, high) in enumerate(self._dynamics.ranges.T):
            other = choice.controls.copy()
            other[row] = np.where(other[row] < (low + high) / 2, high, low)
            shown[row, np.abs(self._choose(number, step, choice.state, other).going - choice.going) < least] = np.nan
        return shown

    def _by_formula(self, step: int, choice: _Choice) -> np.ndarray:
        """Where the compiler took the optimum, from u and its slopes."""
        snapshot, dimension = self._snapshots[step], self._dynamics.layout.dimension
        gradient = np.zeros((dimension, len(choice.going)))
        for index, axis in enumerate(snapshot.nodes.axes):
            if (chart := axis.domain.chart).row < dimension:
                even = np.repeat(choice.points.even[None], 2, axis=0)
                even[:, index] = axis.at(axis.position(even[0, index]) + np.array([[-0.25], [0.25]]))
                down, up = (snapshot.at(Points(each, choice.points.sheet))[0] for each in even)
                gradient[chart.row] = (up - down) / np.diff(chart.plain(even[:, index]), axis=0)[0]
        return self._dynamics.policy(step, choice.state, choice.going, gradient)


def _second_order(rule: Rule, rises: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """The term of degree 2 in u's Hermite expansion over one step. Its mean is 0, however wrong u may be."""
    outer = rule.points[:, 1:]
    centred = (outer.T @ normals) ** 2 - (outer**2).sum(axis=0)[:, None]
    return rule.weights @ (rises * (centred - rule.weights @ centred)) / 2
