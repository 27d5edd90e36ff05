"""Brackets u between a rule's earnings and its dual bound, and refines whatever holds them apart."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np

from ppdesym.solver.job.control import Derivatives, Differentiator, Estimate
from ppdesym.solver.job.job import Job
from ppdesym.solver.methods.certain import by_formula
from ppdesym.solver.methods.exercise.differences import held, spanning
from ppdesym.solver.methods.exercise.dual import Gap
from ppdesym.solver.methods.exercise.earnings import Earnings, Limit
from ppdesym.solver.methods.exercise.plan import Plan, why_one_sided
from ppdesym.solver.methods.exercise.regions import exercise_maps
from ppdesym.solver.methods.exercise.slopes import of_going_on, of_obstacle, reaching
from ppdesym.solver.paths.faults import Fault
from ppdesym.solver.paths.model import Model
from ppdesym.solver.paths.resolution import unresolved

_FIRST_PATHS, _FIRST_INNER, _FIRST_OUTER = 2**13, 64, 256  # enough to tell which of them should grow
_MOST_INNER = 2**18  # a task of the fewest outer paths then takes seconds
_LEAST_EVENTS = 16  # paths on which the variance rests; with fewer, the error is itself uncertain
_MOST_FLAT_PATHS = 2**21  # that are tried in search of any spread
_QUICK_WORK = 3e8  # a first estimate of at most so much is short enough to run past the deadline
_ONE_SIDED_WORK = 2.5e9  # of a fit with no second bound, about ten seconds
_SHARE = 0.35  # of the tolerance, beyond which a new fit or grid comes before the samples that it would discard
_ROUNDING = 1e-13
_EARNINGS, _DUAL = range(2)


@dataclass
class _Round:
    """The rules of one level and size, and all that is sampled with them."""

    level: int
    size: int
    earnings: Earnings
    gap: Gap | None  # of the finest rule, if duality gives one


def _obstacle_at_start(side: int, model: Model) -> float:
    return float(model.at_start.obstacles(0, model.at_start.start(1))[side, 0])


class Exercise:
    def __init__(self, job: Job) -> None:
        self._job, self._plan, self._one_sided = job, Plan(job), why_one_sided(job.model.layout)
        self._obstacles = np.array([_obstacle_at_start(side, job.model) for side in (0, 1)])
        self._rounds: list[_Round] = []  # the last two: until the newer has caught up, the older may be the better
        self._limit: str | None = None

    def start(self) -> None:
        plan = self._plan
        if np.isnan(self._obstacles).any():
            raise Fault(f"an obstacle is not a number (NaN) at t = {self._job.model.start:.6g}")
        if not plan.has_room(plan.first_level, 0):
            raise Fault(f"the fit on {plan.base.steps << plan.first_level:,} steps would need too much memory")
        self._begin(plan.first_level, 0, finish=plan.work(plan.first_level, 0) <= _QUICK_WORK)

    def _begin(self, level: int, size: int, finish: bool = False) -> None:
        job, plan, gap = self._job, self._plan, None
        job.expect(3 * plan.work(level, size))
        noise = job.noise.branch(_EARNINGS, level, size)
        earnings = Earnings(job, plan.policy(level, size, finish), plan.grids(level), noise, plan.rough)
        earnings.grow(min(_FIRST_PATHS, job.options.paths or _FIRST_PATHS), finish)
        if not self._one_sided:
            inner = next((each.gap.inner for each in reversed(self._rounds) if each.gap), _FIRST_INNER)
            gap = self._gap(earnings, size, inner, finish)
        self._rounds = [*filter(None, [self._best()]), _Round(level, size, earnings, gap)]

    def _gap(self, earnings: Earnings, size: int, inner: int, finish: bool = False) -> Gap:
        grid = earnings.grids[0]
        key = self._job.noise.branch(_DUAL, grid.refinements, size, inner).key
        gap = Gap(self._job, earnings.policy.rule_for(grid), grid, inner, key)
        gap.grow(_FIRST_OUTER, finish)
        return gap

    def _best(self) -> _Round | None:
        def rank(each: _Round) -> tuple[bool, float]:
            return self._doubt(each) is not None, self._going_on(each).error

        # Without a gap nothing measures a fit, and the later is the better.
        rivals = self._rounds[-1:] if self._one_sided or self._job.options.paths else self._rounds
        return min(reversed(rivals), key=rank, default=None)

    def _reach(self, limit: Limit) -> tuple[float, float]:
        """How many gaps u can lie short of the earnings, and beyond them. Each grid's rule may fall short by one."""
        return (limit.weight - 1, limit.weight) if self._plan.every_step else (0.0, 1.0)

    def _going_on(self, found: _Round) -> Estimate:
        """The value if no obstacle is taken at the start."""
        earnings, gap, layout = found.earnings, found.gap, self._job.model.layout
        limit = earnings.limit(lean=self._plan.any_time)
        value, sampling, bias, lower, upper, sure = limit.value, limit.sampling, limit.bias, None, None, 0.0
        if gap:
            (short, beyond), size = self._reach(limit), gap.size if layout.obstacles[0][0] else -gap.size
            lower, upper = sorted([float(value - short * size), float(value + beyond * size)])
            value, sampling = (lower + upper) / 2, math.hypot(sampling, beyond * gap.sampling)
            bias += (upper - lower) / 2
        steps = earnings.grids[0].steps
        if self._job.options.steps:
            offset = earnings.values[-1] - limit.value
            value, bias, steps = value + offset, bias + abs(offset), self._plan.base.steps
            sure = max(abs(offset) - limit.bias - 2 * limit.sampling, 0.0)
        sampling += _ROUNDING * abs(value)
        deviation = earnings.tally.deviation
        return Estimate(
            value, limit.stderr, sampling, bias, earnings.paths, steps, deviation, sure, lower=lower, upper=upper
        )

    def estimate(self) -> Estimate | None:
        if (found := self._best()) is None:
            return None
        going = self._going_on(found)

        def clipped(value: float) -> float:
            return float(np.clip(value, *self._obstacles))

        least, most = clipped(going.value - going.error), clipped(going.value + going.error)
        # On ever finer dates, going on tends to the value of an obstacle that binds. So the finest dates decide.
        decisive = going.value + found.earnings.values[0] - found.earnings.limit(lean=True).value
        taken = clipped(decisive if self._plan.any_time else going.value)
        binds = taken in self._obstacles and least <= taken <= most
        value = taken if binds else clipped(going.value)
        error = max(value - least, most - value)
        return replace(
            going,
            value=value,
            stderr=min(going.stderr, error),
            sampling=min(going.sampling, error),
            bias=max(error - going.sampling, 0.0),
            fixed_bias=0.0 if binds else going.fixed_bias,
            lower=None if going.lower is None else min(clipped(going.lower), value),
            upper=None if going.upper is None else max(clipped(going.upper), value),
            exercise=bool(binds),
            doubt=self._doubt(found) or self._missing_bound(),
            limit=self._limit,
            maps=partial(exercise_maps, self._job.model, found.earnings.policy, found.earnings.grids[0]),
        )

    def _missing_bound(self) -> str | None:
        if not self._one_sided:
            return None
        return (
            f"with {self._one_sided} regression has no second bound, so the estimate is what a fitted stopping rule "
            "earns, and its error leaves out how far that rule falls short"
        )

    def _few_paths(self, found: _Round) -> str | None:
        if self._plan.is_certain:
            return None
        if (tally := found.earnings.tally).low == tally.high:
            return f"all {tally.paths:,} paths gave the same value, so an event that none has hit may be missing"
        if tally.events < _LEAST_EVENTS and not self._job.options.paths:
            return "the result rests on very few paths, so its error is itself uncertain"
        return None

    def _doubt(self, found: _Round) -> str | None:
        """One that more work can lift."""
        if found.gap and not found.gap.saw_enough:
            return "too few paths of the dual bound have met a decision"
        coarse = unresolved(self._job.model, found.earnings.grids[0].steps) if self._plan.first_level else None
        return self._few_paths(found) or coarse

    def refine(self, tolerance: float | None) -> bool:
        action = self._next(self._rounds[-1], tolerance)
        if action:
            action()
        return action is not None

    def _next(self, now: _Round, tolerance: float | None) -> Callable[[], None] | None:
        plan, earnings, gap, wanted = self._plan, now.earnings, now.gap, self._job.options.paths
        limit, can_deepen = earnings.limit(plan.any_time), plan.first_level and not self._job.options.steps
        deepen = self._rebuilt(now.level + 1, now.size) if can_deepen else None
        refit = self._rebuilt(now.level, now.size + 1) if plan.has_room(now.level, now.size + 1) else None
        if not gap:  # such a run cannot converge, so it gets a fixed effort: first for the fit, then for the grid
            refit = refit if plan.work(now.level, now.size + 1) <= _ONE_SIDED_WORK else None
            deepen = deepen if plan.work(now.level + 1, now.size) <= _ONE_SIDED_WORK else None
        more_paths = partial(earnings.grow, min(2 ** earnings.paths.bit_length(), wanted or 2**62))
        if gap and not gap.saw_enough:
            return partial(gap.grow, 4 * gap.outer)
        if not wanted and self._few_paths(now):
            return more_paths if earnings.paths < _MOST_FLAT_PATHS else None
        if plan.first_level and unresolved(self._job.model, earnings.grids[0].steps):
            return deepen
        # The sampling error in the end, and the work to get there. A fit that is cheap beside that comes first.
        aim = limit.sampling * math.sqrt(earnings.paths / wanted) if wanted else (tolerance or 0.0) / 2
        to_come = earnings.work * min(limit.sampling / (aim + 1e-300), 1e6) ** 2
        self._job.expect(to_come / 4)
        if refit and (plan.work(now.level, now.size + 1) < to_come / 2 or not (gap or wanted)):
            return refit
        if wanted and earnings.paths < wanted:
            return more_paths

        # Each part of the error, and what would lower it. None if nothing can.
        parts: list[tuple[float, Callable[[], None] | None]] = [
            (limit.bias, deepen if limit.is_clear or not limit.sampling else None if wanted else more_paths)
        ]
        if gap:
            short, beyond = self._reach(limit)
            share, from_fit = (short + beyond) / 2, gap.size - gap.from_noise
            more_inner = partial(self._more_inner, now) if gap.inner < _MOST_INNER else None
            more_outer = partial(gap.grow, 2 * gap.outer)
            parts.append((share * from_fit, refit if from_fit > gap.sampling else more_outer))
        for part, action in parts:
            if action and action in (deepen, refit) and part > 2 * _SHARE * aim and not wanted:
                return action
        if gap:
            parts += [(share * gap.from_noise, more_inner), (beyond * gap.sampling / 2, more_outer)]
        if wanted:  # the gap gets a few times the work that was asked for
            parts = [each for each in parts[2:] if gap and gap.work < 2 * earnings.work and each[0] > aim / 2]
        else:
            parts.append((limit.sampling, more_paths))
        stuck = sum(part for part, action in parts if action is None)
        largest, action = max((each for each in parts if each[1]), key=lambda each: each[0], default=(0.0, None))
        if stuck > 2 * aim and largest < stuck / 4:
            self._limit = "no larger fit or finer grid is possible"
            return None
        is_done = largest <= _ROUNDING * abs(limit.value) or (not gap and limit.sampling + limit.bias <= 2 * aim)
        return None if is_done else action

    def _rebuilt(self, level: int, size: int) -> Callable[[], None] | None:
        """Finer dates leave room for fewer paths in the fit."""
        sizes = [each for each in range(size + 1) if self._plan.has_room(level, each)]
        return partial(self._begin, level, sizes[-1]) if sizes else None

    def _more_inner(self, now: _Round) -> None:
        assert now.gap is not None
        now.gap = self._gap(now.earnings, now.size, 4 * now.gap.inner)

    def _choices(self) -> tuple[_Round, list[int | None]]:
        """What may be best at the start, the likelier first: to take the obstacle on side 0 or 1, or None to go on."""
        found, estimate = self._best(), self.estimate()
        assert found is not None and estimate is not None
        going = self._going_on(found)
        distances = np.abs(self._obstacles - going.value)
        choices = [int(distances.argmin()), None][:: 1 if estimate.exercise else -1]
        return found, choices if distances.min() <= going.error else choices[:1]

    def derivatives(self) -> Derivatives:
        job, (found, choices) = self._job, self._choices()
        shortfall = found.gap.size if found.gap else self._going_on(found).error
        going_on = partial(of_going_on, job, found.earnings, self._plan.tail, shortfall)
        return reduce(reaching, (going_on() if side is None else of_obstacle(job.model, side) for side in choices))

    def differentiator(self) -> Differentiator:
        job, (found, choices), ways = self._job, self._choices(), list[Differentiator]()
        earnings, spread = found.earnings, found.earnings.tally.high - found.earnings.tally.low
        for side in choices:
            if side is not None:
                ways.append(by_formula(partial(_obstacle_at_start, side)))
                continue
            rivals = [(earnings.policy, grid) for grid in earnings.grids[:2]]
            if len(rivals) == 1:
                rivals.append((self._plan.policy(found.level, abs(found.size - 1), False), earnings.grids[0]))
            ways += [held(job, policy, grid, spread) for policy, grid in rivals]
        return spanning(ways, self._plan.tail) if len(ways) > 1 else ways[0]

    def iterates(self) -> list[float]:
        return [found.value] if (found := self.estimate()) else []
