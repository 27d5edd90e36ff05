"""The lattices of one problem, from the coarsest up: their nodes, their sheets and what they cost."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ppdesym.errors import InputError
from ppdesym.runtime.layout import Layout
from ppdesym.solver.methods.lattice.anchors import Line
from ppdesym.solver.methods.lattice.axes import Nodes, Sheets, UnknownSheets
from ppdesym.solver.methods.lattice.dynamics import Dynamics
from ppdesym.solver.methods.lattice.interpolation import WIDTH
from ppdesym.solver.methods.lattice.richardson import extrapolate
from ppdesym.solver.methods.lattice.search import Search
from ppdesym.solver.methods.lattice.survey import Period, survey
from ppdesym.solver.methods.lattice.trials import LANES
from ppdesym.solver.paths.grid import Grid
from ppdesym.solver.paths.model import Model

MOST_AXES = 3
_MOST_SHEETS = 4096
_NEAR = 0.05  # as a share of u's spread; the gaps are seen at a few times only, and u may touch between them
_MOST_TRIALS = 512  # choices of the controls, each of which costs a whole step
# Numbers and steps. More would sharpen the maps and the check of a policy, for seconds of work.
_MOST_KEPT, _MOST_KEPT_STEPS = 2**22, 512
# In units of work: Python's cost for a step and for a date, which is all that a small lattice costs.
_STEP_WORK, _DATE_WORK = 6e3, 1.5e5


class TooLarge(InputError):
    """No lattice holds this state."""

    def __init__(self, reason: str, layout: Layout | None = None) -> None:
        why = "a control in the noise, or with no formula in Z, needs the lattice; " * bool(layout and layout.controls)
        super().__init__(f"{why}the lattice method holds up to three continuous coordinates, but {reason}")


def require_kernels(model: Model) -> None:
    layout = model.layout
    if layout.coordinates is not None:
        return
    if model.kernels.format < 2:
        raise InputError("these kernels are older than the lattice method; compile again, or use another method")
    if layout.delays:
        raise TooLarge("a delay needs the whole recent past", layout)
    names = [b.name for b in layout.paths if b.name in layout.relevant_paths] + [b.formula for b in layout.states]
    raise TooLarge(f"the state has too many coordinates: {', '.join(names)}", layout)


class Focus(NamedTuple):
    """What paths under the best controls have shown."""

    cores: dict[tuple[int, int], tuple[float, float]]  # for a period and a row: the centre and the core of its axis
    deviation: float


class Plan:
    def __init__(self, model: Model, base: Grid, reach: float, focus: Focus | None = None) -> None:
        self.base, self.reach, self.focus = base, reach, focus
        self._array_work: dict[int, float] = {}
        self.periods = survey(model, base, reach)
        self._dynamics = Dynamics(model, base)
        widest = max(self.periods, key=lambda period: len(period.domains))
        self.names = [model.layout.name_of(domain.chart.row) for domain in widest.domains]
        if len(self.names) > MOST_AXES:
            raise TooLarge(
                f"the state has {len(self.names)} continuous coordinates: {', '.join(self.names)}", model.layout
            )
        if (count := self.search(0).count) > _MOST_TRIALS:
            raise InputError(f"the controls have {count:,} combinations to try, and the lattice takes {_MOST_TRIALS}")
        axes = {domain.chart.row for domain in self.periods[0].domains}
        felt = (each.row for each in self._dynamics.coordinates if each.row < model.layout.dimension)
        #: The rows of the paths that matter, but are the same on all trial paths at first.
        self.noiseless_paths = [row for row in felt if row not in axes]
        last = self.periods[-1].states[:, -1, :LANES]
        terminal = self._dynamics.terminal(self._dynamics.jump(base.steps - 1, last).after)[0]
        #: Of u just before the horizon, which gives a value of zero its scale.
        self.deviation = float(np.nanstd(self._dynamics.before_date(base.steps - 1, last, terminal[None])[1]))
        if focus:
            self.deviation = min(self.deviation, focus.deviation)
            for number, period in enumerate(self.periods):
                cores = (focus.cores.get((number, each.chart.row), (each.centre, each.core)) for each in period.domains)
                domains = tuple(each.around(*core) for each, core in zip(period.domains, cores, strict=True))
                self.periods[number] = replace(period, domains=domains)
        self.sheets: list[Sheets] = []
        # For the lower obstacle and the upper: whether it has a ridge, and whether u has come near it on any lattice.
        self._ridged, self._touched = np.zeros((2, 2), dtype=bool)
        for number, period in enumerate(self.periods):
            self.sheets.append(self._reachable(number))
            lines = [Line(self._dynamics, period, domain) for domain in period.domains]
            anchored = tuple(replace(line.domain, anchors=line.anchors(period is self.periods[-1])) for line in lines)
            self._ridged |= [any(line.ridges[side] for line in lines) for side in range(2)]
            self.periods[number] = replace(period, domains=anchored)

    def note_gaps(self, gaps: np.ndarray) -> None:
        """The least distances of a solved lattice from the two obstacles."""
        self._touched |= gaps <= _NEAR * self.deviation

    @property
    def rough(self) -> bool:
        """Whether there is a cause for order ½: a jump that a nonlinearity feeds on or that no noise smooths, or u
        pinched between two obstacles or held up by the ridge of one."""
        dynamics, layout = self._dynamics, self._dynamics.layout
        quadratic = layout.uses_z and not layout.linear and not layout.kinked_in_z
        feeds = quadratic or bool(layout.controls) or dynamics.has_obstacle
        feeds |= any(period.flowing < len(period.domains) for period in self.periods)
        pinched = bool(self._touched.all() or (self._touched & self._ridged).any())
        return layout.rough or layout.jumping_integrand or (feeds and not layout.continuous) or pinched

    def extrapolate(self, results: np.ndarray, level: int) -> tuple[np.ndarray, np.ndarray]:
        """The limit and its error, from the results of successive levels up to this one."""
        decides = bool(self._dynamics.layout.controls or self._touched.any())
        return extrapolate(results, self.base.steps << level, self.rough, decides)

    def nodes(self, number: int, level: int, narrow: bool = False) -> Nodes:
        axes = (domain.axis(level) for domain in self.periods[number].domains)
        return Nodes(tuple(a.narrowed() if narrow else a for a in axes), self.sheets[number], self._dynamics.sheet_rows)

    def search(self, level: int) -> Search:
        return Search(self._dynamics.layout, self._dynamics.ranges, level)

    def add_sheets(self, unknown: UnknownSheets) -> None:
        """A finer lattice can reach values that the coarsest missed. Later periods may hold them as well."""
        first = next(number for number, sheets in enumerate(self.sheets) if sheets is unknown.sheets)
        self.sheets[first] = _limited(unknown.sheets.including(unknown.labels, unknown.states))
        for number in range(first + 1, len(self.sheets)):
            reachable = self._reachable(number)
            self.sheets[number] = _limited(self.sheets[number].including(reachable.labels, reachable.states))

    def _reachable(self, number: int) -> Sheets:
        """The sheets of the trial paths, those that the period before leads to, and those that barriers lead to."""
        dynamics, period = self._dynamics, self.periods[number]
        moment, states = 2 * period.steps.start, period.states[:, 0]
        if not dynamics.sheet_rows:
            return Sheets(np.zeros(1), states[:, :1])
        if number:
            step, nodes = period.steps.start - 1, self.nodes(number - 1, 0)
            before = nodes.states(nodes.points(), self.periods[number - 1].states[:, -1, 0])
            jump = dynamics.jump(step, dynamics.touch(moment - 1, before))
            states = np.hstack([states, jump.after[:, ~jump.ended]])
        sheets = _limited(Sheets.of(dynamics.sheet(moment, states), states))
        while True:
            nodes = Nodes(tuple(domain.axis(0) for domain in period.domains), sheets, dynamics.sheet_rows)
            touched = dynamics.touch(moment, nodes.states(nodes.points(), period.typical))
            if len((more := _limited(sheets.including(dynamics.sheet(moment, touched), touched))).labels) == len(
                sheets.labels
            ):
                return sheets
            sheets = more

    def work(self, level: int) -> float:
        """In the solver's units, of which a normal variate costs about one."""
        step_work = _STEP_WORK * (1 if self._dynamics.layout.linear else 2) * self.search(level).count
        return self.array_work(level) + (self.base.steps << level) * step_work + len(self.periods) * _DATE_WORK

    def array_work(self, level: int) -> float:
        """The part that compiled kernels would speed up."""
        if level not in self._array_work:
            total = 0.0
            for number, period in enumerate(self.periods):
                size, steps = self.nodes(number, level).size, len(period.steps) << level
                points, weights = size * period.rule.points.shape[1] * self.search(level).count, WIDTH**period.flowing
                changes = self._flow_changes[period.steps.start : period.steps.stop - 1].any() or period.drifts
                total += points * (8 + weights / 3) * (steps if changes else 1) + steps * points * (1 + weights / 12)
                total += (size + projection_points(period, size, level)) * (20 + WIDTH ** len(period.domains) / 2)
            self._array_work[level] = total
        return self._array_work[level]

    def size(self, level: int) -> int:
        return max(self.nodes(number, level).size for number in range(len(self.periods)))

    def keepable(self, level: int) -> int:
        """The finest level up to this one whose values and controls fit in memory for all steps at once."""
        rows, levels = 1 + self._dynamics.ranges.shape[1], {n: self.base.steps << n for n in range(level + 1)}
        few = (n for n, steps in levels.items() if steps <= _MOST_KEPT_STEPS)
        return max((n for n in few if levels[n] * self.size(n) * rows <= _MOST_KEPT), default=0)

    @cached_property
    def _flow_changes(self) -> np.ndarray:
        changes = Dynamics(self._dynamics.model, self.base.refined(2)).changes("flow", "touch").reshape(-1, 4)
        return changes[:, 1]


def projection_points(period: Period, size: int, level: int) -> int:
    """About what the period's steps cost, and in one dimension enough that a jump's error falls faster than theirs."""
    return max(size * len(period.steps) * 2**level // 8, 2 ** min(7 + level, 16) * len(period.steps))


def _limited(sheets: Sheets) -> Sheets:
    if len(sheets.labels) > _MOST_SHEETS:
        raise TooLarge(f"the flags and counters take more than {_MOST_SHEETS:,} values")
    return sheets


class Level:
    """One lattice for each period, with the base grid's steps halved so many times."""

    def __init__(self, model: Model, plan: Plan, number: int, narrow: bool = False, moved_start: bool = False) -> None:
        self.number, self.periods = number, plan.periods
        self.dynamics = dynamics = Dynamics(model, plan.base.refined(number))
        self.nodes = [plan.nodes(index, number, narrow) for index in range(len(plan.periods))]
        self.search = plan.search(number)
        self.flow_changes = dynamics.changes("flow", "touch")
        self.has_images = dynamics.has_boundary or any(
            each.extreme or each.kind == "sheet" for each in dynamics.coordinates
        )
        self.image_changes = dynamics.changes("touch", "sheet", "overshoot", "boundary")
        self.obstacle_changes = dynamics.changes("touch", "obstacles")
        self._drifting = (
            self._noiseless_path() if moved_start or any(period.drifts for period in self.periods) else None
        )

    def steps(self, number: int) -> range:
        base = self.periods[number].steps
        return range(base.start << self.number, base.stop << self.number)

    @cached_property
    def step_changes(self) -> np.ndarray:
        return self.flow_changes | self.obstacle_changes | self.dynamics.changes("slopes")

    def projection_points(self, number: int) -> int:
        return projection_points(self.periods[number], self.nodes[number].size, self.number)

    def rest(self, number: int, step: int, at_end: bool = False) -> np.ndarray:
        """A state that holds the rows which are the same on every path."""
        return self.periods[number].typical if self._drifting is None else self._drifting[2 * step + at_end]

    def _noiseless_path(self) -> np.ndarray:
        """At each moment, on this level's own steps, so that its error falls with the others."""
        dynamics = self.dynamics
        state, still = dynamics.model.at_start.start(1), np.zeros((dynamics.layout.factors, 1))
        path = np.empty((2 * dynamics.grid.steps, len(state)))
        for step in range(dynamics.grid.steps):
            path[2 * step] = state[:, 0]
            state[dynamics.flowing] = dynamics.flow(step, state, still, dynamics.ranges[0, :, None])[1:]
            state = dynamics.touch(2 * step + 1, state)
            path[2 * step + 1] = state[:, 0]
            state = dynamics.jump(step, state).after
        return path
