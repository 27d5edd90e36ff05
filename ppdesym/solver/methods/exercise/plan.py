"""The grids and the dates of exercise, and the rules that are fitted on them."""

from functools import cached_property

import numpy as np

from ppdesym.runtime.layout import Layout
from ppdesym.solver.job.job import Job
from ppdesym.solver.job.options import MOST_STEPS
from ppdesym.solver.methods.exercise.fit import SIZES, fit_rule, fit_work, most_paths
from ppdesym.solver.methods.exercise.legs import FAR, Fresh
from ppdesym.solver.methods.exercise.ridges import has_ridge
from ppdesym.solver.methods.exercise.rule import Policy, Rule
from ppdesym.solver.paths.grid import Grid
from ppdesym.solver.paths.resolution import BASE_STEPS, base_grid

_FIT = 3  # the label of its noise


def _is_game(layout: Layout) -> bool:
    return len({lower for lower, _ in layout.obstacles}) > 1


def why_one_sided(layout: Layout) -> str | None:
    """What keeps duality from bounding u, if anything does."""
    if _is_game(layout):
        return "two obstacles"
    return None if layout.linear else "a nonlinear driver"


class Plan:
    """A level is the base grid with its steps halved so many times."""

    def __init__(self, job: Job) -> None:
        self._job, model, layout = job, job.model, job.model.layout
        self.base = base_grid(model, job.options.steps)
        self.any_time = not all(dated for _, dated in layout.obstacles)
        #: Whether a rule looks at every grid point, so that each level needs its own.
        self.every_step = self.any_time or not layout.linear
        self.first_level = 0 if layout.exact_mean and not self.every_step else 2
        self.rough = layout.rough or (
            self.any_time
            and (not layout.continuous_payoff or _is_game(layout) or has_ridge(model.walk(self.base), (_FIT,)))
        )
        #: The bias that is left on a grid, as a multiple of the change from the one before.
        self.tail = 1 / (2**0.5 - 1) if self.rough else 1.0
        self._dates = np.empty(0, int) if self.every_step else self._dates_to_look()
        self._rules: dict[tuple[int, int], Rule] = {}

    def _dates_to_look(self) -> np.ndarray:
        """Those of exercise, and enough between them for the hedge to be renewed."""
        walk, times = self._job.model.walk(self.base), self.base.times
        state, span = walk.start(1), (times[-1] - times[0]) / BASE_STEPS
        is_due = [not (np.abs(walk.obstacles(index, state)[:2]) >= FAR).all() for index in range(1, self.base.steps)]
        dates = np.flatnonzero([True, *is_due, True])
        even = np.searchsorted(times, times[0] + span * (np.arange(1, BASE_STEPS) - 1e-6))
        return np.union1d(dates, even[np.abs(times[even, None] - times[dates]).min(axis=1) > 0.6 * span])

    @cached_property
    def is_certain(self) -> bool:
        """Whether noise moves nothing that matters."""
        walk, lanes = self._job.model.walk(self.base), np.arange(64)
        state = walk.start(len(lanes))
        for index, normals, uniforms in Fresh(walk, (_FIT,)).between(0, self.base.steps, lanes):
            walk.advance(state, index, normals, uniforms, walk.layout.linear)
        return not np.ptp(state, axis=1).any() or walk.is_settled()

    def grids(self, level: int) -> tuple[Grid, ...]:
        """Those that an estimate on this level rests on, the finest first."""
        return tuple(self.base.refined(level - back) for back in range(self.first_level + 1))

    def _stops(self, level: int) -> np.ndarray:
        return np.arange((self.base.steps << level) + 1) if self.every_step else self._dates << level

    def has_room(self, level: int, size: int) -> bool:
        """A size is of use as long as it brings more paths than the one before."""
        if size == len(SIZES) or self.base.steps << level > MOST_STEPS:
            return False
        return most_paths(self._job.model, len(self._stops(level))) > (SIZES[size - 1].paths if size else 0)

    def work(self, level: int, size: int) -> float:
        """Of the fits."""
        grid, stops = self.base.refined(level), self._stops(level)
        return fit_work(self._job, grid, stops, SIZES[size]) * (1.75 if self.every_step else 1.0)

    def policy(self, level: int, size: int, finish: bool) -> Policy:
        levels, job = [grid.refinements for grid in self.grids(level)], self._job
        for each in levels if self.every_step else levels[:1]:
            if (each, size) not in self._rules:
                grid, key = self.base.refined(each), job.noise.branch(_FIT, each, size).key
                self._rules[each, size] = fit_rule(job, grid, self._stops(each), SIZES[size], key, finish)
        rules = {each: self._rules[each if self.every_step else level, size] for each in levels}
        linear = job.model.layout.linear
        effort = 1 + rules[level].cost(job.model.layout.factors) / job.path_cost(self.base.refined(level), linear)
        return Policy(rules, linear, effort)
