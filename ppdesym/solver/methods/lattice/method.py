"""Solve ever finer lattices, extrapolate, and test that the domain is wide enough."""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from ppdesym.solver.job.control import Derivatives, Differentiator, Estimate, tolerance_for
from ppdesym.solver.job.job import Job
from ppdesym.solver.job.options import MOST_STEPS
from ppdesym.solver.job.workers import OutOfTime, open_workers
from ppdesym.solver.means.bumps import own_scale
from ppdesym.solver.methods.lattice.axes import UnknownSheets
from ppdesym.solver.methods.lattice.blocks import Block
from ppdesym.solver.methods.lattice.differences import BUMP, LatticeDifferences, Solved
from ppdesym.solver.methods.lattice.focus import focused
from ppdesym.solver.methods.lattice.iterates import shown_iterates
from ppdesym.solver.methods.lattice.plan import Level, Plan, TooLarge, require_kernels
from ppdesym.solver.methods.lattice.policy import decision_maps, run_policy
from ppdesym.solver.methods.lattice.readout import at_start, controls_at_start, exercises_now, is_limited, profiles
from ppdesym.solver.methods.lattice.richardson import LEAST_LEVELS
from ppdesym.solver.methods.lattice.sweep import BlowUp, Sweep
from ppdesym.solver.paths.model import Model
from ppdesym.solver.paths.resolution import base_grid, unresolved

_BASE_STEPS = 4  # on fewer a lattice is too small for its stencils
_LINE_STEPS = 16  # on one axis finer lattices cost next to nothing, and coarser ones are too erratic to show an order
# Trial paths are magnified so much, in turn. The first reaches about 8 deviations, and each costs a fifth more nodes.
_REACHES = (2.5, 4.0, 6.5)
_EDGE_LAG = 2  # the edge is tested so many levels below the finest, where that costs little
_BLOW_UP_STEPS = 512  # an overflow on fewer may be the step's own; so many also time a true one to about 1%
_MOST_BYTES = 2e9
_DERIVATIVE_AIM = 0.01  # as a share of the largest entry
_DERIVATIVE_WORK = 3e7, 3e8  # Z gets four times the value's work within these bounds, about 0.3 and 3 seconds
# A policy may miss its lattice's value by this many times that value's own error. Sound results reach about 0.8.
_POLICY_SLACK = 1.5
_ROUNDING = 1e-15  # on each step, as a share of u


class Lattice:
    """Any call may raise `TooLarge`."""

    def __init__(self, job: Job) -> None:
        self._job, self._fixed, self._picard = job, job.options.steps is not None, job.options.picard or 0
        require_kernels(job.model)
        self._results: list[np.ndarray] = []  # for each level, as from `at_start`
        self._finest: Sweep | None = None
        self._edge, self._edge_level = np.zeros(1), -1
        self._limit: str | None = None
        self._policy_level, self._contradiction = -1, ""  # of the last check of the policy
        self.spent = 0.0

    @cached_property
    def plan(self) -> Plan:
        model = self._job.model
        plan = Plan(model, base_grid(model, self._job.options.steps, _BASE_STEPS), _REACHES[0])
        return focused(model, plan, self._check_time)

    @cached_property
    def _first(self) -> int:
        """The level of the first result."""
        on_a_line = len(self.plan.names) <= 1 and not self._fixed
        first = (_LINE_STEPS // self.plan.base.steps // 2).bit_length() if on_a_line else 0
        if self._too_big(first + LEAST_LEVELS - 1):
            raise TooLarge(f"one fine enough for {', '.join(self.plan.names)} would not fit in memory")
        return first

    @property
    def _next(self) -> int:
        return self._first + len(self._results)

    def start(self) -> None:
        while not self._results:
            self._add_level()

    def refine(self, tolerance: float | None) -> bool:
        atoms = self._finest.atoms if self._finest else []
        if any(atom.on_jump for atom in atoms) and len(self._results) > 1:
            return False
        if len(self._results) >= LEAST_LEVELS:
            if self._edge_level < self._next - 1 - _EDGE_LAG:
                self._test_edge()
                return True
            edge, rest = self._edge.flat[0], self._extrapolated()[1].flat[0]
            if self.plan.reach < _REACHES[-1] and edge > max((tolerance or 0.0) / 4, rest / 4):
                self._widen()
                return True
            if self._policy_is_due():
                self._check_policy(tolerance or 0.0)
                return True
            if self._contradiction and self.plan.keepable(self._next - 1) < self._next - 1:
                return False  # no finer policy could be checked
            if not atoms and (edge > 4 * rest or rest <= _ROUNDING * abs(self._results[-1].flat[0])):
                return False
        if self._too_big(self._next):
            self._limit = "a finer lattice would need more than 2 GB or too many steps"
            return False
        self._add_level()
        return True

    def forecast(self, tolerance: float) -> float:
        """All the work to reach the tolerance, if the error falls by 3 at each level."""
        found, levels = self.estimate(), self._first + LEAST_LEVELS
        if len(self._results) >= LEAST_LEVELS and found:
            shortfall = found.error / max(tolerance, 1e-300)
            levels = self._next + (math.ceil(math.log(min(shortfall, 1e9), 3)) if shortfall > 1 else 0)
        return self.spent + sum(self.plan.work(level) for level in range(self._next, levels))

    def _too_big(self, level: int) -> bool:
        # The values in several copies, their images, and the states from which those are found.
        numbers = 8 * (1 + self._picard) + 6 * self._job.model.layout.rows + 40
        return self.plan.base.steps << level > MOST_STEPS or 8 * numbers * self.plan.size(level) > _MOST_BYTES / 2

    def _add_level(self) -> None:
        level = self._next
        # NumPy is about half as fast here as at sampling, and all earlier levels cost about half as much again.
        self._job.expect(3 * self.plan.array_work(level) * (1 + self._picard))
        try:
            sweep = self._solve(level, iterates=self._picard)
        except BlowUp:
            if self.plan.base.steps << level >= _BLOW_UP_STEPS or self._too_big(level + 1):
                raise
            self._first, self._results, self._finest, self._edge_level = level + 1, [], None, -1
            self.start()
        else:
            self._results.append(at_start(sweep.snapshots[-1]))
            self._finest = sweep

    def _test_edge(self) -> None:
        """What the outermost nodes change bounds what those left out would."""
        level = max(self._next - 1 - _EDGE_LAG, self._first + LEAST_LEVELS - 2)
        narrow = at_start(self._solve(level, narrow=True, iterates=self._picard).snapshots[-1])
        self._edge, self._edge_level = np.abs(narrow - self._results[level - self._first]), level

    def _policy_is_due(self, found: Estimate | None = None) -> bool:
        """Once the result would pass without the check. `found` is that result, if it is at hand."""
        layout = self._job.model.layout
        if not (layout.controls or layout.declared_controls) or self._policy_level == self._next:
            return False
        found = found or self._unchecked()
        assert found is not None
        tolerance = tolerance_for(self._job.options, found)
        return not found.doubt and not found.exercise and (tolerance is None or found.error <= tolerance)

    def _check_policy(self, tolerance: float) -> None:
        """A policy earns the lattice's value, but for that lattice's own distance from the limit."""
        level = max(self.plan.keepable(self._next - 2), self._first)
        self.spent += self.plan.work(level)
        earned, stderr, *_ = run_policy(self._job.model, self.plan, level, self._check_time)
        limit, error = (each[0, 0] for each in self._extrapolated())
        own, finer = (self._results[n - self._first][0, 0] for n in (level, level + 1))
        distance = max(abs(own - limit), 2 * abs(own - finer)) + error + 1e6 * _ROUNDING * abs(limit)
        self._policy_level, self._contradiction = self._next, ""
        if not abs(earned - own) <= 4 * stderr + _POLICY_SLACK * distance + tolerance:
            self._contradiction = f"on fresh paths the best controls found earn {earned:.6g} ± {2 * stderr:.2g}"

    def _check_time(self) -> None:
        self._job.workers.check_time()
        self._job.tick()

    def _widen(self) -> None:
        self.plan = Plan(
            self._job.model, self.plan.base, _REACHES[_REACHES.index(self.plan.reach) + 1], self.plan.focus
        )
        levels = range(max(self._next - LEAST_LEVELS, self._first), self._next)
        sweeps = [self._solve(level, iterates=self._picard) for level in levels]
        self._first, self._finest, self._edge_level = levels[0], sweeps[-1], -1
        self._results = [at_start(sweep.snapshots[-1]) for sweep in sweeps]

    def _solve(
        self, number: int, narrow: bool = False, iterates: int = 0, window: float = 1.0, bumped: Model | None = None
    ) -> Sweep:
        self.spent += self.plan.work(number) + self.plan.array_work(number) * iterates * window
        sweep = self._sweep(bumped or self._job.model, self.plan, number, narrow, iterates, window, bumped is not None)
        self.plan.note_gaps(sweep.gaps)
        return sweep

    def _sweep(
        self,
        model: Model,
        plan: Plan,
        number: int,
        narrow: bool,
        iterates: int = 0,
        window: float = 1.0,
        moved_start: bool = False,
    ) -> Sweep:
        job = self._job
        # Blocks exchange their values after every step, which only threads of this process can afford.
        with open_workers(job.options.threads) as workers:

            def run(advance: Callable[[Block], np.ndarray], blocks: Iterable[Block]) -> Iterator[np.ndarray]:
                for values in workers.map(lambda _, block: advance(block), None, blocks):
                    self._check_time()
                    yield values

            while True:
                level = Level(model, plan, number, narrow, moved_start)
                sweep = Sweep(level, run, self._check_time, iterates, math.ceil(window * level.dynamics.grid.steps))
                try:
                    return sweep.run()
                except UnknownSheets as unknown:
                    plan.add_sheets(unknown)

    def _extrapolated(self) -> tuple[np.ndarray, np.ndarray]:
        shape = self._results[0].shape
        results = np.reshape(self._results, (len(self._results), -1))
        limit, error = self.plan.extrapolate(results, self._next - 1)
        return limit.reshape(shape), error.reshape(shape)

    def _reported(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """u and its slopes as they are asked for; their sure distance from the limit; and the limit's error."""
        limit, error = self._extrapolated()
        asked = (self._results[0] if self._fixed and not self._first else limit)[-1]
        return asked, np.abs(asked - limit[0]), (error + self._edge)[0] + error[-1] * bool(self._picard)

    def estimate(self) -> Estimate | None:
        found = self._unchecked()
        if found is None or found.doubt:
            return found
        due = "the best controls found are not yet run on fresh paths" if self._policy_is_due(found) else None
        return replace(found, doubt=due or self._contradiction or None)

    def _unchecked(self) -> Estimate | None:
        if self._finest is None:
            return None
        (value, offset, error), level = (each[0] for each in self._reported()), self._finest.level
        steps = level.dynamics.grid.steps
        certain = self._finest.featureless and self._job.model.at_start.is_settled()
        error += sum(atom.weight for atom in self._finest.atoms)
        if error or not certain:
            error += _ROUNDING * steps * abs(value)
        return Estimate(
            value,
            stderr=0.0,
            sampling=0.0,
            bias=offset + error,
            paths=0,
            steps=self.plan.base.steps if self._fixed else steps,
            deviation=self.plan.deviation,
            fixed_bias=max(offset - error, 0.0),
            doubt=self._doubt(steps, certain),
            limit=self._limit,
            nodes=max(nodes.size for nodes in level.nodes),
            exercise=exercises_now(self._finest.snapshots[-1]),
            controls=controls_at_start(self._finest.snapshots[-1]) if level.search.count > 1 else None,
            profiles=partial(profiles, self._finest.snapshots, level.periods),
            maps=partial(decision_maps, self._job.model, self.plan, level.number),
        )

    def _doubt(self, steps: int, certain: bool) -> str | None:
        assert self._finest is not None
        for atom in self._finest.atoms:
            name = self._job.model.layout.name_of(atom.row)
            return f"u jumps at or next to a value that {name} takes with positive probability, too near for a lattice"
        if len(self._results) < LEAST_LEVELS or self._edge_level < self._next - 1 - _EDGE_LAG:
            return "too few lattices are solved to measure the error"
        if is_limited(self._finest.snapshots[-1]):
            return "the nodes lie too far apart to follow u next to the start; narrower ranges of the controls may help"
        if self._fixed and self._first:
            return f"the solution overflows on {self.plan.base.steps} steps"
        if self._finest.featureless and self.plan.names and not certain:
            return "u has one value on all nodes, so an event beyond them may be missing"
        return unresolved(self._job.model, steps)

    def derivatives(self) -> Derivatives:
        if self._finest and self._finest.atoms:
            return Derivatives.unknown(self._job.model.layout.factors, self._job.model.layout.dimension)
        budget = self.spent + np.clip(4 * self.spent, *_DERIVATIVE_WORK)
        with contextlib.suppress(OutOfTime):
            while not self._too_big(self._next) and self.spent + self.plan.work(self._next) < budget:
                slopes, _, errors = (each[1:] for each in self._reported())
                if errors.max() <= max(_DERIVATIVE_AIM * np.abs(slopes).max(), 1e-9 * abs(self._results[-1].flat[0])):
                    break
                self._add_level()
        gradient, offset, error = (each[1:].copy() for each in self._reported())
        for row in self.plan.noiseless_paths:
            gradient[row], error[row] = self._slope_by_bump(row)
        assert self._finest is not None
        start = self._finest.snapshots[-1]
        controls = controls_at_start(start) if len(start.controls) else np.empty(0)
        loadings, error = start.dynamics.loadings(controls[:, None]), error + offset
        return Derivatives(loadings @ np.nan_to_num(gradient), np.abs(loadings) @ np.nan_to_num(error), gradient, error)

    def _slope_by_bump(self, row: int) -> tuple[float, float]:
        """In a path that is no axis. If a bump would give it noise, as off an absorbing floor, that is unknown."""
        model = self._job.model
        size, values = 1e-6 * own_scale(model.values)[row], model.values.copy()
        values[row] += size
        bumped = replace(model, values=values)
        if bumped.at_start.exposure(np.eye(model.layout.dimension)[:, [row]]).any():
            return math.nan, math.nan

        def value(model: Model, level: int) -> float:
            return at_start(self._solve(level, iterates=self._picard, bumped=model).snapshots[-1])[-1, 0]

        levels = range(self._first, self._next)[-LEAST_LEVELS:]
        slopes = np.array([[(value(bumped, n) - value(model, n)) / size] for n in levels])
        slope, error = self.plan.extrapolate(slopes, levels[-1])
        return slope[0], error[0] + 1e-5 * abs(slope[0])

    def differentiator(self) -> Differentiator:
        levels = range(
            self._first, next(level for level in itertools.count(self._first + LEAST_LEVELS) if self._too_big(level))
        )
        differences = partial(LatticeDifferences, Solved(self._job, self.plan, levels, self._edge.flat[0], self._sweep))
        return Differentiator("differences on lattices of equal fineness", BUMP, differences)

    def iterates(self) -> list[float]:
        if self._picard:
            return (self._results[0] if self._fixed else self._extrapolated()[0])[1:, 0].tolist()
        found, levels = self._unchecked(), range(self._first, self._next)
        assert found is not None
        return shown_iterates(self._job.model, self.plan, levels, found, self.spent, self._iterates)

    def _iterates(self, level: int, count: int, window: float) -> np.ndarray:
        return at_start(self._solve(level, iterates=count, window=window).snapshots[-1])[1:, 0]
