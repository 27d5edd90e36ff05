"""How much a stopping rule can fall short of the best: the duality gap of Andersen and Broadie (2004).

Along an outer path, inner paths that follow the rule estimate the advantage a of stopping at each date. The gap is the
mean of G, where G = max(a, G′) if the rule goes on and max(0, G′ − a) if it stops, G′ being G at the next date. That is
convex in the estimates, so their noise can only widen it.
"""

import math
from dataclasses import dataclass

import numpy as np

from ppdesym.solver.job.job import Job
from ppdesym.solver.means.tally import Tally, student
from ppdesym.solver.methods.exercise.legs import FAR, Fresh, travel
from ppdesym.solver.methods.exercise.rule import Rule
from ppdesym.solver.paths.draws import REPLICATES
from ppdesym.solver.paths.faults import Fault
from ppdesym.solver.paths.grid import Grid
from ppdesym.solver.paths.model import Model
from ppdesym.solver.paths.walk import Walk

_MARGIN = 3.0  # standard errors that the inner paths aim to keep between an advantage and 0
_THINNEST = 16  # a clear decision gets one inner path in so many; fewer would trust the fit too far
# Outer paths that must have met a decision, unless so many have been tried that decisions are too rare to matter.
_LEAST_DECIDING, _MOST_SEARCHING = 100, 2**16
_TASK_PATHS = 2**16  # outer × inner; more hide Python's cost for each call, and leave fewer tasks to share out
_BATCH_NUMBERS = 2**18  # in the state of the inner paths that run together, so that it stays in cache


@dataclass(frozen=True)
class _Setup:
    rule: Rule
    grid: Grid
    inner: int  # paths for a close decision
    outer: int  # in a task
    key: tuple[int, ...]


def _sample(model: Model, setup: _Setup, block: int) -> tuple[Tally, float]:
    """G, its growth with half the inner paths, and whether there was a decision. Then the length of all paths."""
    rule, walk, lanes, is_lower = (
        setup.rule,
        model.walk(setup.grid),
        np.arange(setup.outer),
        model.layout.obstacles[0][0],
    )
    state, weight, places = walk.start(setup.outer), np.ones(setup.outer), rule.places(walk)
    # The outer paths do not depend on the inner ones' number.
    outer, inner, dates, length = (
        Fresh(walk, (*setup.key, block, 0)),
        Fresh(walk, (*setup.key, block, 1)),
        [],
        float(setup.outer),
    )
    for number in range(1, len(places) - 1):
        leg = travel(walk, state, outer.between(places[number - 1], places[number], lanes))
        weight, obstacle = weight * leg.growth, leg.floor if is_lower else leg.ceiling
        fitted = rule.continuations[number]
        # A date on which stopping is worse than any path's going on can be left out (Broadie and Cao, 2008).
        futile = obstacle <= max(fitted.low, -FAR) if is_lower else obstacle >= min(fitted.high, FAR)
        if not len(due := np.flatnonzero((weight != 0) & ~futile)):
            continue
        y = rule.read(walk, number, places[number], state)[0]
        needed = (_MARGIN * fitted.scatter / (np.abs(obstacle - y)[due] + 1e-100)) ** 2
        pairs = np.clip(needed / 2, max(setup.inner / _THINNEST / 2, 2), setup.inner / 2)
        halves = _inner_means(walk, rule, number, state[:, due], pairs.astype(int), inner)
        advantages = (obstacle[due] - np.vstack([halves.mean(axis=0), halves])) * weight[due] * (1 if is_lower else -1)
        dates.append((due, (leg.clipped(y) != y)[due], advantages))
        length += 2 * pairs.sum() * (1 - number / len(places))
    gaps, decided = np.zeros((3, setup.outer)), np.zeros(setup.outer)
    for due, stops, advantages in reversed(dates):
        gaps[:, due] = np.where(stops, np.maximum(gaps[:, due] - advantages, 0), np.maximum(gaps[:, due], advantages))
        decided[due] = 1.0
    if not np.isfinite(gaps).all():
        raise Fault("an obstacle or a payment is not a finite number on a rare path")
    return Tally.of(np.array([gaps[0], gaps[1:].mean(axis=0) - gaps[0], decided])), length


def _inner_means(
    walk: Walk, rule: Rule, number: int, states: np.ndarray, pairs: np.ndarray, source: Fresh
) -> np.ndarray:
    """The value of going on from each state, twice over: (2, states)."""
    groups, sums = np.repeat(np.arange(2 * len(pairs)), np.repeat(pairs, 2)), np.zeros(2 * len(pairs))
    batch = int(np.clip(_BATCH_NUMBERS // walk.rows, 2**10, 2**14))
    for part in np.array_split(groups, -(-len(groups) // batch)):
        sums += np.bincount(part, rule.follow(walk, states.take(part // 2, axis=1), source, number), len(sums))
    return sums.reshape(-1, 2).T / pairs


class Gap:
    """The estimate, for one rule and one number of inner paths."""

    def __init__(self, job: Job, rule: Rule, grid: Grid, inner: int, key: tuple[int, ...]) -> None:
        outer = int(np.clip(_TASK_PATHS // inner, REPLICATES, 256))
        self._job, self._setup, self.inner = job, _Setup(rule, grid, inner, outer, key), inner
        self._path_cost = job.path_cost(grid, linear=True) + rule.cost(job.model.layout.factors)
        self._tallies: list[Tally] = []
        self.work = 0.0

    def grow(self, outer: int, finish: bool = False) -> None:
        blocks = range(self.outer // self._setup.outer, -(-outer // self._setup.outer))
        for tally, length in self._job.map(_sample, self._setup, blocks, 0.0, finish):
            self._tallies = [sum(self._tallies, tally)]
            self.work += length * self._path_cost
            self._job.spent += length * self._path_cost

    @property
    def outer(self) -> int:
        return sum(tally.paths for tally in self._tallies)

    @property
    def saw_enough(self) -> bool:
        return self._tallies[0].sums[2].sum() >= _LEAST_DECIDING or self.outer >= _MOST_SEARCHING

    @property
    def size(self) -> float:
        return float(self._tallies[0].mean[0])

    @property
    def sampling(self) -> float:
        """The half-width of a 95% interval. G is 0 on most paths, which the skew factor allows for."""
        (tally,) = self._tallies
        return student(REPLICATES) * tally.skew_factor * tally.deviation / math.sqrt(tally.paths)

    @property
    def from_noise(self) -> float:
        """About how much of the size is the inner paths' noise, whose effect falls like their number or its root."""
        return float(np.clip(1.5 * self._tallies[0].mean[1], 0.0, self.size))
