"""How shifts move the numbers that kernels are given. That takes no paths, so differences serve."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ppdesym.solver.job.job import Job
from ppdesym.solver.paths.faults import Fault
from ppdesym.solver.paths.grid import Grid
from ppdesym.solver.paths.reverse import Adjoints
from ppdesym.solver.paths.stencil import Shift, carried
from ppdesym.solver.paths.walk import Walk

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_FEWEST_SHIFTED_TOGETHER = 16  # entries; trying that costs three differences, which a smaller group would not repay
_ROUNDING = 1e-13  # relative; a smaller change of an input is no dependence
_AGREEMENT = 1e-4  # relative; above what curvature does to a central difference, and below any error that is reported


def jacobian(inputs: Callable[[np.ndarray], np.ndarray], sizes: np.ndarray) -> "csr_array":
    """(entries, inputs), by differences. Entries that reach different inputs, as a table's do, are moved together."""
    from scipy.sparse import csr_array

    floor, found = _ROUNDING * np.abs(inputs(np.zeros(len(sizes)))), []

    def change(entries: np.ndarray, shares: np.ndarray | float) -> np.ndarray:
        moves = np.zeros(len(sizes))
        moves[entries] = shares * sizes[entries]
        # An input that is not finite anyway lies in a branch that is not taken.
        return np.where(np.isfinite(floor), (inputs(moves) - inputs(-moves)) / 2, 0.0)

    pending = [np.arange(len(sizes))]
    while pending:
        entries = pending.pop()
        if 1 < len(entries) < _FEWEST_SHIFTED_TOGETHER:
            pending += list(entries[:, None])
            continue
        plain = change(entries, 1.0)
        owners = np.zeros(len(plain), int)
        if len(entries) > 1:
            # Moves that grow with the entry's number tell which one an input follows, and irregular ones test that.
            ramp, irregular = np.arange(len(entries)) / len(entries), np.cos(np.arange(len(entries)) ** 2.0)
            ratios = np.nan_to_num(change(entries, ramp) / np.where(plain == 0, 1.0, plain))
            owners = np.rint(np.clip(ratios * len(entries), 0, len(entries) - 1)).astype(int)
            if (np.abs(change(entries, irregular) - irregular[owners] * plain) > _AGREEMENT * abs(plain) + floor).any():
                pending += [entries[::2], entries[1::2]]
                continue
        moved = np.flatnonzero(~(np.abs(plain) <= np.nan_to_num(floor)))
        found.append((entries[owners[moved]], moved, plain[moved] / sizes[entries[owners[moved]]]))
    entries, moved, slopes = map(np.concatenate, zip(*found, strict=True))
    return csr_array((slopes, (entries, moved)), shape=(len(sizes), len(floor)))


class Chain:
    """The shifts' Jacobians on each grid. They are made where the shifts are, and workers receive them alone."""

    def __init__(self, adjoints: Adjoints, stretches: bool) -> None:
        """`stretches`: all that depends on the grid is in the tables, so a shift may move the breakpoints."""
        self._adjoints, self._stretches, self.shifts = adjoints, stretches, list[Shift]()
        self._by_steps: dict[int, list[csr_array]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {"_by_steps": self._by_steps}

    def moved(self, job: Job, shift: Shift, moves: np.ndarray, grid: Grid) -> Walk:
        job.workers.check_time()
        model = shift.moved(moves)
        old, new = job.model.breakpoints, model.breakpoints
        if len(old) != len(new) or not (self._stretches or np.array_equal(old, new)):
            raise Fault("the shift moves a date")
        return Walk(model, replace(grid, times=carried(grid.times, old, new)))

    def jacobian(self, job: Job, shift: Shift, grid: Grid) -> "csr_array":
        count = len(self._adjoints.inputs(job.model.walk(grid)))

        def inputs(moves: np.ndarray) -> np.ndarray:
            if len(found := self._adjoints.inputs(self.moved(job, shift, moves, grid))) != count:
                raise Fault("the shift moves a lag")
            return found

        return jacobian(inputs, shift.sizes)

    def add(self, shift: Shift, grid: Grid, slopes: "csr_array") -> None:
        self.shifts.append(shift)
        self._by_steps.setdefault(grid.steps, []).append(slopes)

    def prepare(self, job: Job, grid: Grid) -> None:
        if grid.steps not in self._by_steps:
            self._by_steps[grid.steps] = [self.jacobian(job, shift, grid) for shift in self.shifts]

    def apply(self, grid: Grid, bars: np.ndarray) -> np.ndarray:
        return np.vstack([slopes @ bars for slopes in self._by_steps[grid.steps]])
