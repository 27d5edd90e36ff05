"""Fits of growing accuracy: each stage has more steps, more paths and a larger basis than the one before."""

from dataclasses import dataclass, replace

import numpy as np

from ppdesym.runtime.layout import Layout
from ppdesym.solver.job.job import Job
from ppdesym.solver.methods.regression.fit import Fit
from ppdesym.solver.methods.regression.selection import Richness
from ppdesym.solver.methods.regression.sweep import Plan, sweep
from ppdesym.solver.paths.draws import Noise
from ppdesym.solver.paths.grid import Grid
from ppdesym.solver.paths.model import Model
from ppdesym.solver.paths.resolution import base_grid

_MOST_NUMBERS = 2**24  # that one block keeps: 128 MB
_FEWEST_LANES, _MOST_LANES = 2**10, 2**14  # of a block: more carry a larger basis, but blocks are what runs in parallel
_MOST_BLOCKS = 16  # averaging more lowers only the noise in a fit, not the bias of its basis
_MOST_GUIDES = 4  # fits of the first block while its drift settles; each is a whole backward pass
_MANY_STEPS = 100  # beyond which a slight drift does not justify a second fit
# About the variance of the log likelihood ratio between the paths' law and the one that decides u; below this the two
# overlap well, and another fit is not worth its cost.
SETTLED_DRIFT_CHANGE = 0.5
_LANES_PER_FUNCTION = 24  # a fit's noise grows with functions/lanes, and its bias falls with the functions


@dataclass(frozen=True)
class Stage:
    steps: int
    paths: int
    richness: Richness


# Steps, paths and basis grow together, since the worst of the three sets the error; a stage costs about 4 to 12 times
# the one before.
STAGES = (
    Stage(16, 2**10, Richness(cells=5, paired_cells=2, functions=24)),
    Stage(16, 2**12, Richness(cells=8, paired_cells=3, functions=50)),
    Stage(32, 2**13, Richness(cells=13, paired_cells=5, functions=90)),
    Stage(64, 2**14, Richness(cells=20, paired_cells=7, functions=150)),
    Stage(128, 2**15, Richness(cells=30, paired_cells=10, functions=240)),
    Stage(256, 2**17, Richness(cells=48, paired_cells=13, functions=400)),
)
SKETCH, FIRST, SECOND, THIRD = range(4)
_MANY_FACTORS = 32  # with fewer, a first fit is mostly Python's own time, so a sketch would save little


def first_stage(layout: Layout) -> int:
    """A driver without Z asks little of the fit, so on dear paths a sketch is tried first. In one feature the second
    stage is cheap, and Z, which the audit does not watch, gains from it."""
    if len(layout.features) == layout.factors == 1 and not layout.linear:
        return SECOND
    return SKETCH if layout.factors >= _MANY_FACTORS and not layout.uses_z else FIRST


def fitting_grid(model: Model, steps: int) -> Grid:
    """The last step before each breakpoint is halved, and the one before the horizon twice: kinks are sharp there."""
    grid, breakpoints = base_grid(model, None, steps), model.grid(1).times[1:]
    last = grid.lengths[np.searchsorted(grid.times, breakpoints) - 1]
    return Grid(np.unique(np.concatenate([grid.times, breakpoints - last / 2, [breakpoints[-1] - last[-1] / 4]])))


def plan_for(model: Model, stage: Stage, grid: Grid, noise: Noise, paper: bool = False) -> Plan:
    """With as many lanes in a block as memory allows."""
    numbers = grid.steps * (model.walk(grid).rows + 2 * model.layout.factors + 1)
    lanes = min(max(2 ** (_MOST_NUMBERS // numbers).bit_length() // 2, _FEWEST_LANES), _MOST_LANES, stage.paths)
    richness = replace(stage.richness, functions=min(stage.richness.functions, lanes // _LANES_PER_FUNCTION))
    return Plan(grid, lanes, richness, noise, paper)


def block_work(job: Job, plan: Plan) -> float:
    """Of the kernels alone, which is all that a faster backend could save."""
    return 5 * plan.lanes * job.path_cost(plan.grid)


def stage_work(job: Job, stage: Stage, earlier: Fit) -> float:
    """With the least squares, whose size is judged from an earlier fit."""
    functions = 1.5 * np.mean([snapshot.basis.size for snapshot in earlier.snapshots])
    grid = fitting_grid(job.model, stage.steps)
    return float(stage.paths * (5 * job.path_cost(grid) + 2 * functions * grid.steps))


def fit_stage(job: Job, stage: Stage, plan: Plan, guide: Fit | None, finish: bool) -> Fit:
    """The first block chooses the bases, and is fitted again until its paths have its own fit's drift.
    The other blocks fit on those bases, and the coefficients are averaged."""
    work, guided = block_work(job, plan), job.model.layout.uses_z and not plan.paper
    for _ in range(2 if finish else _MOST_GUIDES):
        plan = replace(plan, guide=guide if guided else None)
        (guide,) = job.map(sweep, plan, [0], work, finish)
        if not guided or ((plan.guide or plan.grid.steps > _MANY_STEPS) and guide.drift_change <= SETTLED_DRIFT_CHANGE):
            break
    assert guide is not None
    others = range(1, 1 if finish else min(stage.paths // plan.lanes, _MOST_BLOCKS))
    return Fit.average([guide, *job.map(sweep, replace(plan, pattern=guide), others, work * len(others), finish)])
