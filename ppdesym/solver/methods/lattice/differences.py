"""A stencil's quantities from lattices of equal fineness, extrapolated together.

Each model's lattice is laid out by the same rule, so nodes follow a barrier or a strike that moves, and the errors of
neighbouring models nearly cancel. Models that differ only in today's value along an axis share one.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ppdesym.errors import InputError
from ppdesym.solver.job.job import Job
from ppdesym.solver.methods.lattice.axes import UnknownSheets
from ppdesym.solver.methods.lattice.plan import Plan
from ppdesym.solver.methods.lattice.readout import obstructed
from ppdesym.solver.methods.lattice.richardson import LEAST_LEVELS
from ppdesym.solver.methods.lattice.sweep import Snapshot, Sweep
from ppdesym.solver.paths.faults import Fault
from ppdesym.solver.paths.model import Model
from ppdesym.solver.paths.stencil import Stencil

#: As a share of a parameter. A narrower bump would magnify what does not cancel, a wider one often prove too wide.
BUMP = 0.03


@dataclass(frozen=True)
class Solved:
    """What the value's lattices leave to every stencil."""

    job: Job
    plan: Plan
    levels: range  # those that fit in memory
    edge: float  # what the nodes left out may change in u
    solve: Callable[[Model, Plan, int, bool], Sweep]  # it also takes whether to leave out the outermost nodes
    _own: dict[tuple[int, bool], tuple[Snapshot, float]] = field(default_factory=dict)

    def at_start(self, model: Model, plan: Plan, level: int, narrow: bool) -> tuple[Snapshot, float]:
        """And the weight of the atoms that lie too near a jump."""
        known = self._own if plan is self.plan else {}
        if (level, narrow) not in known:
            sweep = self.solve(model, plan, level, narrow)
            known[level, narrow] = sweep.snapshots[-1], sum(atom.weight for atom in sweep.atoms)
        return known[level, narrow]


class LatticeDifferences:
    def __init__(self, solved: Solved, stencil: Stencil) -> None:
        job, plan, levels = solved.job, solved.plan, solved.levels
        self._job, self._levels, self._solved, self._stencil = job, levels, solved, stencil
        self._results: list[np.ndarray] = []
        self._atoms, self.work = 0.0, 0.0
        #: For each model, the number of the one whose lattice it reads.
        self._owners = [0 if _shares(model, job.model, plan) else n for n, model in enumerate(stencil.models)]
        grids, self._plans = stencil.grids(stencil.base(job.model, plan.base)), dict[int, Plan]()
        for owner in sorted(set(self._owners)):
            job.workers.check_time()
            model = stencil.models[owner]
            try:
                self._plans[owner] = (
                    plan if _shares(model, job.model, plan) else Plan(model, grids[owner], plan.reach, plan.focus)
                )
            except InputError as refusal:
                raise Fault(str(refusal)) from None
        for level in levels[:LEAST_LEVELS]:
            self._results.append(self._at(level))
        self._edge = solved.edge * stencil.gain
        if self._edge.max() > self.read()[1].max() / 16:  # Then it pays to measure how much of it cancels.
            self._edge = np.abs(self._at(levels[LEAST_LEVELS - 2], narrow=True) - self._results[-2])

    def _at(self, level: int, narrow: bool = False) -> np.ndarray:
        self._job.expect(sum(plan.array_work(level) for plan in self._plans.values()) + self.work)
        models, atoms = self._stencil.using(self._job.model.kernels), 0.0
        values = np.empty(len(models))
        for owner, plan in self._plans.items():
            try:
                snapshot, weight = self._solved.at_start(models[owner], plan, level, narrow)
                for number in np.flatnonzero(np.equal(self._owners, owner)):
                    values[number] = obstructed(snapshot, models[number].at_start.start(1))[0, 0]
            except (InputError, UnknownSheets):
                raise Fault("the flags and counters take values that no lattice holds") from None
            self.work += plan.work(level)
            atoms = max(atoms, weight)
        self._atoms = self._atoms if narrow else atoms
        return self._stencil.combine(values)

    def read(self) -> tuple[np.ndarray, np.ndarray]:
        limit, error = self._solved.plan.extrapolate(np.array(self._results), self._levels[len(self._results) - 1])
        return limit, error + self._edge + self._atoms * self._stencil.gain

    def refine(self, quantity: int, aim: float) -> bool:
        if len(self._results) == len(self._levels):
            return False
        self._results.append(self._at(self._levels[len(self._results)]))
        return True


def _shares(model: Model, solved: Model, plan: Plan) -> bool:
    if model.setting is not solved.setting or model.start != solved.start:
        return False
    return set(np.flatnonzero(model.values != solved.values)) <= {each.chart.row for each in plan.periods[0].domains}
