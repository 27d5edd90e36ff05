"""The Picard iterates from (0, 0) on one window, as distances from their limit."""

import math
from dataclasses import replace

import numpy as np

from ppdesym.solver.job.job import Job
from ppdesym.solver.means.tally import student
from ppdesym.solver.methods.regression.fit import Fit, is_breakpoint
from ppdesym.solver.methods.regression.stages import FIRST, SECOND, STAGES, block_work, fitting_grid, plan_for
from ppdesym.solver.methods.regression.sweep import Plan, Projection, TrainingPaths, require_driver
from ppdesym.solver.paths.draws import Noise
from ppdesym.solver.paths.faults import Fault
from ppdesym.solver.paths.model import Model

# The fewest whose spread gives an error, and a cap on the cost, as each block fits every iterate.
_FIRST_BLOCKS, _MOST_BLOCKS = 4, 256
_LANES = 2**13  # of a block; more lower each fit's own bias, which the spread between blocks cannot show
_OWN_BASES = 3  # later iterates resemble each other, and share the last one chosen
_BEYOND = 16  # iterates past the last one asked for, in search of the limit
_SETTLED = 1e-6  # relative change at which the iterates count as the limit; each further one costs a backward pass


def _next_iterate(paths: TrainingPaths, plan: Plan, drives: list[np.ndarray]) -> tuple[Fit, np.ndarray]:
    """Its fit, and its Y and Z at the start. `drives` holds f at each time, and changes to this iterate's."""
    walk, carried, snapshots, ahead = paths.walk, paths.terminal, [], drives[-1]
    for index in reversed(range(walk.grid.steps)):
        left_sum = plan.paper or is_breakpoint(walk, walk.grid.times[index + 1])
        h = walk.grid.lengths[index] / (1 if left_sum else 2)
        target = paths.before(index, carried if left_sum else carried + h * ahead) + h * drives[index]
        snapshot, tangent, residuals = (project := Projection(paths, index, plan, target))(target)
        ahead, drives[index], carried = drives[index], tangent.value, tangent.y + residuals
        snapshots.append(snapshot)
    return Fit(walk.grid.times, tuple(reversed(snapshots))), np.append(tangent.y[0], project.z(snapshot)[:, 0])


def _iterate_block(model: Model, shared: tuple[Plan, int], block: int) -> np.ndarray:
    """Rows of Y and Z at the start: one for each iterate, then the limit, or NaN if it was not reached."""
    plan, count = shared
    walk = plan.walk(model)
    paths, rows = TrainingPaths(walk, plan, block), list[np.ndarray]()
    zero = np.zeros(plan.lanes), np.zeros((walk.layout.factors, plan.lanes))
    drives = [require_driver(walk, index, state, *zero, 0.0).value for index, state in enumerate(paths.states[:-1])]
    while len(rows) < count + _BEYOND:
        try:
            fit, row = _next_iterate(paths, plan, drives)
        except Fault:
            if len(rows) >= count:
                break
            raise Fault(f"the Picard iteration from (0, 0) diverges at iterate {len(rows) + 1}") from None
        rows.append(row)
        plan = replace(plan, pattern=fit) if len(rows) == _OWN_BASES else plan
        if len(rows) > 2 and np.ptp(rows[-3:], axis=0).max() <= _SETTLED * np.abs(row).max():
            return np.array([*(rows + [row] * count)[:count], row])
    return np.array([*rows[:count], np.full_like(rows[0], math.nan)])


class Iterates:
    """Blocks of paths are fitted independently, and their spread gives the error."""

    def __init__(self, job: Job, count: int, noise: Noise) -> None:
        model, steps = job.model, job.options.steps
        grid = model.grid(steps, equal=True) if steps else fitting_grid(model, STAGES[FIRST].steps)
        plan = plan_for(
            model, replace(STAGES[SECOND], paths=_LANES), grid, noise, paper=model.paper and steps is not None
        )
        self._job, self._shared = job, (plan, count)
        self._blocks: list[np.ndarray] = []
        self.grow()

    def grow(self) -> bool:
        done, job = len(self._blocks), self._job
        blocks = range(done, min(max(2 * done, _FIRST_BLOCKS), _MOST_BLOCKS))
        work = block_work(job, self._shared[0]) * len(blocks) * self._shared[1]
        self._blocks += job.map(_iterate_block, self._shared, blocks, work, finish=not done)
        return bool(blocks)

    def gaps(self, limit: np.ndarray) -> tuple[np.ndarray, float, float]:
        """Each iterate's Y and Z less `limit`, then the last Y's standard error and half-width.

        A block's own limit stands in for `limit` if all reached one, so that most of a block's error cancels.
        """
        blocks = np.array(self._blocks)
        gaps = blocks[:, :-1] - (blocks[:, -1:] if np.isfinite(blocks).all() else limit)
        stderr = float(gaps[:, -1, 0].std(ddof=1)) / math.sqrt(len(blocks))
        return gaps.mean(axis=0), stderr, student(len(blocks)) * stderr
