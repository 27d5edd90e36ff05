"""The reverse sweep: the derivative of what a block of paths pays, in every number that its kernels are given."""

import math
from dataclasses import dataclass, field
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from ppdesym.runtime.arrays import group_sums
from ppdesym.runtime.layout import AdjointLayout
from ppdesym.runtime.loader import load_module
from ppdesym.solver.paths.draws import Stored
from ppdesym.solver.paths.walk import Walk

# States kept for the way back, 16 MB. Beyond this some are recomputed from checkpoints, for one more forward pass.
_TAPE_NUMBERS = 2**21

Weights = np.ndarray | float


@dataclass(frozen=True)
class Linearised:
    """What the paths pay, to first order: a sum of the kernels' results, with weights and noise that are held fixed."""

    draw: Stored
    linear: bool = True
    final: Weights = 1.0  # on `payoff` after the linear steps, else on g
    #: By grid point: the weight on f, and the rows of Y and Z at which it is taken.
    drivers: dict[int, tuple[Weights, np.ndarray]] = field(default_factory=dict)
    paid: dict[int, Weights] = field(default_factory=dict)  # by grid point, on what the step up to it pays

    def value(self, walk: Walk) -> np.ndarray:
        """On any walk of as many steps."""
        normals, uniforms = self.draw.normals, self.draw.uniforms
        state, total = walk.start(normals.shape[-1]), np.zeros(normals.shape[-1])
        if self.linear:
            walk.run(state, self.draw, linear=True)
            return self.final * walk.payoff(state)
        for index in range(walk.grid.steps + 1):
            if index in self.drivers:
                weight, given = self.drivers[index]
                total += weight * walk.driver(index, state, given[0], given[1:])
            if index in self.paid and (outcome := walk.outcome(state)):
                total += self.paid[index] * outcome.paid
            if index < walk.grid.steps:
                walk.advance(state, index, normals[index : index + 1], uniforms[index : index + 1])
        return total + self.final * walk.terminal(state)


class Adjoints:
    """A module of adjoint kernels with or without the bars of the `tables`. It travels as its source."""

    def __init__(self, source: str, tables: bool) -> None:
        self._source, self._module = source, load_module(source)
        self.layouts: dict[str, AdjointLayout] = self._module.LAYOUTS
        self.tabled = list(self.layouts) if tables else []
        self._tables: WeakKeyDictionary[Walk, dict[str, tuple[np.ndarray, np.ndarray]]] = WeakKeyDictionary()

    def __reduce__(self) -> tuple[Any, ...]:
        return Adjoints, (self._source, bool(self.tabled))

    def inputs(self, walk: Walk) -> np.ndarray:
        """All that paths on this walk are given besides noise: the start state, then each kernel's tables."""
        tables = [walk.table(name, _takes_steps(name)) for name in self.tabled]
        return np.concatenate([walk.start(1).ravel(), *(table.ravel() for pair in tables for table in pair)])

    def call(self, name: str, walk: Walk, indices: range, *arrays: np.ndarray) -> None:
        known = self._tables.setdefault(walk, {})
        if name not in known:
            make = getattr(self._module, f"{name}_tables")
            known[name] = make(walk.model.setting.parameters, walk.clock(_takes_steps(name)))
        fixed, timed = known[name]
        getattr(self._module, name)(fixed, timed[indices.start : indices.stop], *arrays)


def kernel_names(walk: Walk, linear: bool) -> tuple[str, ...]:
    """Those whose adjoints a sweep needs."""
    step = walk.model.step_kernel(linear)
    steps = [name for name in (step, f"{step}_paired") if name in walk.layout.uniforms]
    return (*steps, "payoff") if linear else (*steps, "terminal", "driver")


def _takes_steps(name: str) -> bool:
    return name.startswith("advance")


class Sweep:
    """`bars` has a row for each of `Adjoints.inputs`, and a column with the sum over each of `groups` runs of lanes."""

    def __init__(self, adjoints: Adjoints, walk: Walk, paths: Linearised, groups: int) -> None:
        self._adjoints, self._walk, self._paths = adjoints, walk, paths
        self._weights = 1.0 if paths.draw.weights is None else paths.draw.weights
        self._step, lanes = walk.step_kernel(paths.draw.uniforms, paths.linear), paths.draw.normals.shape[-1]
        # Whatever happens between two steps, or has to be gathered from every path, is done outside the kernels.
        self._singly = bool(walk.delay_buffers or not paths.linear or adjoints.layouts[self._step].rows)
        self._tables = {
            name: _TableBars(layout, walk.table(name, _takes_steps(name)), groups, lanes)
            for name, layout in adjoints.layouts.items()
        }
        self.state, self._bar = walk.start(lanes), np.zeros((walk.rows, lanes))  # the state ends at the horizon
        self._run()
        tables = (part for name in adjoints.tabled for part in self._tables[name].finished())
        self.bars = np.vstack([group_sums(self._bar, lanes, groups), *tables])

    def _run(self) -> None:
        walk, state, steps = self._walk, self.state, self._walk.grid.steps
        span = min(max(_TAPE_NUMBERS // state.size, math.isqrt(steps), 1), steps)
        tape, checkpoints = np.empty((span, walk.layout.rows, state.shape[1])), []
        # The last stretch is taken only once, so it is a full one.
        stretches = [range(max(last - span, 0), last) for last in range(steps, 0, -span)]
        for stretch in stretches[:0:-1]:
            checkpoints.append(state.copy())
            walk.advance(state, stretch.start, *self._noise(stretch), self._paths.linear)
        for stretch, running in zip(stretches, [state, *checkpoints[::-1]], strict=True):
            runs = [(stretch, tape[: len(stretch)])]
            if self._singly:
                runs = [(stretch[k : k + 1], tape[k : k + 1]) for k in range(len(stretch))]
            for run, kept in runs:
                for buffer in walk.delay_buffers:
                    buffer.prepare(running, run.start)
                self._adjoints.call(f"{self._step}_taped", walk, run, running, *self._noise(run), kept)
            if running is state:
                self._add("payoff" if self._paths.linear else "terminal", steps, self._paths.final, state, state[None])
                self._collect(steps, state[None])
            for run, kept in runs[::-1]:
                self._reverse(self._step, run, *self._noise(run), kept)
                for buffer in walk.delay_buffers:
                    buffer.reverse(self._bar, run.start)
                self._collect(run.start, kept)

    def _noise(self, run: range) -> tuple[np.ndarray, np.ndarray]:
        return self._paths.draw.normals[run.start : run.stop], self._paths.draw.uniforms[run.start : run.stop]

    def _collect(self, index: int, tape: np.ndarray) -> None:
        """Take in the driver at a grid point, and what the step up to it pays."""
        paths, row = self._paths, self._walk.layout.outcome_row
        if index in paths.drivers:
            self._add("driver", index, *paths.drivers[index], tape)
        if index in paths.paid and row is not None:
            self._bar[row + 1] += self._weights * paths.paid[index]

    def _add(self, name: str, index: int, weight: Weights, given: np.ndarray, tape: np.ndarray) -> None:
        seed = np.full((1, 1, tape.shape[-1]), weight * self._weights)
        self._reverse(name, range(index, index + 1), given[None], seed, tape)

    def _reverse(self, name: str, run: range, *arrays: np.ndarray) -> None:
        tables = self._tables[name]
        logs = tables.sums[run.start : run.stop], tables.out
        self._adjoints.call(f"{name}_adjoint", self._walk, run, self._bar, *arrays, *logs)
        tables.gather(run.start)


class _TableBars:
    """The bars of one kernel's tables, summed over each group of lanes."""

    def __init__(self, layout: AdjointLayout, tables: tuple[np.ndarray, np.ndarray], groups: int, lanes: int) -> None:
        self._layout, self._groups = layout, groups
        self._fixed, self._timed = (np.zeros((*table.shape, groups)) for table in tables)
        self._columns = np.array([first + k for first, count in layout.sums for k in range(count)], dtype=int)
        #: For the adjoint kernel to write to.
        self.sums, self.out = (
            np.zeros((len(self._timed), len(self._columns), groups)),
            np.empty((1, layout.rows, lanes)),
        )

    def gather(self, index: int) -> None:
        """Take in `out`, after one step."""
        groups, out = self._groups, self.out[0]
        for column, row, m, n in self._layout.outers:
            factors = out[row : row + m + n].reshape(m + n, groups, -1).swapaxes(0, 1)
            products = factors[:, :m] @ factors[:, m:].swapaxes(1, 2)
            self._from(index, column)[: m * n] += products.reshape(groups, -1).T
        for column, row, count in self._layout.picks:
            places, bars = out[row : row + 2 * count].reshape(2, count, groups, -1)
            # A place is NaN only in a branch that was not taken, whose bar is 0.
            cells = np.fmax(places, 0).astype(np.intp) * groups + np.arange(groups)[:, None]
            np.add.at(self._from(index, column).reshape(-1), cells.ravel(), bars.ravel())

    def _from(self, index: int, column: int) -> np.ndarray:
        return self._fixed[column:] if column < len(self._fixed) else self._timed[index, column - len(self._fixed) :]

    def finished(self) -> tuple[np.ndarray, np.ndarray]:
        """Those of `fixed`, and those of `timed` row after row."""
        is_fixed = self._columns < len(self._fixed)
        self._fixed[self._columns[is_fixed]] += self.sums[:, is_fixed].sum(axis=0)
        self._timed[:, self._columns[~is_fixed] - len(self._fixed)] += self.sums[:, ~is_fixed]
        return self._fixed, self._timed.reshape(-1, self._groups)
