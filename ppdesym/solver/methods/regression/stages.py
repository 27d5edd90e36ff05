"""Fits of growing accuracy: each stage has more steps, more paths and a larger basis than the one before."""

from dataclasses import dataclass, replace

import numpy as np

from ppdesym.solver.draws import Noise
from ppdesym.solver.grid import Grid
from ppdesym.solver.job import Job
from ppdesym.solver.methods.regression.fit import Fit
from ppdesym.solver.methods.regression.selection import Richness
from ppdesym.solver.methods.regression.sweep import Plan, sweep
from ppdesym.solver.model import Model
from ppdesym.solver.path_mean import base_grid

_MOST_NUMBERS = 2**24  # that one block keeps
_FEWEST_LANES, _MOST_LANES = 2**9, 2**14
_MOST_BLOCKS = 16
_LANES_PER_FUNCTION = 24


@dataclass(frozen=True)
class Stage:
    steps: int
    paths: int
    richness: Richness


STAGES = (
    Stage(16, 2**12, Richness(cells=8, paired_cells=3, functions=50)),
    Stage(32, 2**13, Richness(cells=12, paired_cells=5, functions=90)),
    Stage(32, 2**15, Richness(cells=18, paired_cells=7, functions=160)),
    Stage(64, 2**16, Richness(cells=26, paired_cells=10, functions=260)),
    Stage(128, 2**18, Richness(cells=40, paired_cells=13, functions=400)),
)


def fitting_grid(model: Model, steps: int) -> Grid:
    """With shorter steps before the horizon and each of a few named times, where kinks are still sharp."""
    grid, marks = base_grid(model, None, steps), model.grid(1).times[1:]
    if len(marks) > steps // 4:
        marks = marks[-1:]
    last = grid.lengths[np.searchsorted(grid.times, marks) - 1]
    return Grid(np.unique(np.concatenate([grid.times, marks - last / 2, [marks[-1] - last[-1] / 4]])))


def plan_for(model: Model, stage: Stage, grid: Grid, noise: Noise, paper: bool = False) -> Plan:
    """With as many lanes in a block as memory allows."""
    numbers = grid.steps * (model.walk(grid).rows + 2 * model.layout.factors + 1)
    lanes = min(max(2 ** (_MOST_NUMBERS // numbers).bit_length() // 2, _FEWEST_LANES), _MOST_LANES, stage.paths)
    richness = replace(stage.richness, functions=min(stage.richness.functions, lanes // _LANES_PER_FUNCTION))
    return Plan(grid, lanes, richness, noise, paper)


def block_work(job: Job, plan: Plan) -> float:
    """Of the kernels alone, which is all that a faster backend could save."""
    return 5 * plan.lanes * job.path_cost(plan.grid)


def fit_stage(job: Job, stage: Stage, plan: Plan, finish: bool) -> Fit:
    """The first block chooses the bases. The others fit on those, and the coefficients are averaged."""
    work, others = block_work(job, plan), range(1, min(stage.paths // plan.lanes, _MOST_BLOCKS))
    (first,) = job.map(sweep, plan, [0], work, finish)
    rest = () if finish else job.map(sweep, replace(plan, pattern=first), others, work * len(others))
    return Fit.average([first, *rest])
