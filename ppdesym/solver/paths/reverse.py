"""The reverse sweep: the derivative of what a block of paths pays, in every number that its kernels are given."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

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

    def call(self, name: str, walk: Walk, index: int, *arrays: np.ndarray) -> None:
        known = self._tables.setdefault(walk, {})
        if name not in known:
            make = getattr(self._module, f"{name}_adjoint_tables")
            known[name] = make(walk.model.setting.parameters, walk.clock(_takes_steps(name)))
        fixed, timed = known[name]
        getattr(self._module, f"{name}_adjoint")(fixed, timed[index : index + 1], *arrays)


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
        self._adjoints, self._walk, self._paths, self._groups = adjoints, walk, paths, groups
        self._lanes, self._linear = paths.draw.normals.shape[-1], paths.linear
        self._weights = 1.0 if paths.draw.weights is None else paths.draw.weights
        self._step = walk.step_kernel(paths.draw.uniforms, self._linear)
        shapes = {name: [table.shape for table in walk.table(name, _takes_steps(name))] for name in adjoints.tabled}
        self._tables = {name: _TableBars(adjoints.layouts[name], *shapes[name], groups) for name in shapes}
        #: At the horizon.
        self.state = walk.start(self._lanes)
        start = self._run()
        self.bars = np.vstack([start, *(part for table in self._tables.values() for part in table.finished())])

    def _run(self) -> np.ndarray:
        """Gives the bars of the start state."""
        walk, paths, rows = self._walk, self._paths, self._walk.layout.rows
        height = max(layout.rows for layout in self._adjoints.layouts.values())
        bar, self._spare = np.zeros((2, height, self._lanes))
        # A delay's memory has bars too, which lie below the state's where the kernels write those of the tables.
        memory = np.zeros((walk.rows, self._lanes)) if walk.delay_buffers else None
        for index, state in self._backward():
            if index == walk.grid.steps:
                self._add("payoff" if self._linear else "terminal", index, state, state, paths.final, bar)
            else:
                noise = paths.draw.normals[index : index + 1], paths.draw.uniforms[index : index + 1]
                self._reverse(self._step, index, state, *noise, bar)
                bar, self._spare = self._spare, bar
                if memory is not None:
                    memory[:rows] = bar[:rows]
                    for buffer in walk.delay_buffers:
                        buffer.reverse(memory, index)
                    bar[:rows] = memory[:rows]
            if index in paths.drivers:
                weight, given = paths.drivers[index]
                self._add("driver", index, state, given, weight, bar)
            if index in paths.paid and walk.layout.outcome_row is not None:
                bar[walk.layout.outcome_row + 1] += self._weights * paths.paid[index]
        return _sums(bar[:rows] if memory is None else np.vstack([bar[:rows], memory[rows:]]), self._groups)

    def _backward(self) -> Iterator[tuple[int, np.ndarray]]:
        """Each grid point from the last, with the state that the step from there reads."""
        walk, state, steps = self._walk, self.state, self._walk.grid.steps
        span = min(max(_TAPE_NUMBERS // state.size, math.isqrt(steps), 1), steps)
        tape, checkpoints = np.empty((span, walk.layout.rows, self._lanes)), []
        # The last stretch is taken only once, so it is a full one.
        stretches = [range(max(last - span, 0), last) for last in range(steps, 0, -span)]
        for indices in stretches[:0:-1]:
            checkpoints.append(state.copy())
            self._advance(state, indices.start, indices.stop)
        for indices, running in zip(stretches, [state, *checkpoints[::-1]], strict=True):
            for index, kept in zip(indices, tape, strict=False):
                for buffer in walk.delay_buffers:
                    buffer.prepare(running, index)
                kept[:] = running[: len(kept)]
                self._advance(running, index, index + 1)
            if running is state:
                yield steps, state
            yield from ((index, tape[index - indices.start]) for index in indices[::-1])

    def _advance(self, state: np.ndarray, first: int, last: int) -> None:
        draw = self._paths.draw
        self._walk.advance(state, first, draw.normals[first:last], draw.uniforms[first:last], self._linear)

    def _add(
        self, name: str, index: int, state: np.ndarray, given: np.ndarray, weight: Weights, bar: np.ndarray
    ) -> None:
        """Take in one result of a kernel at one time."""
        rows = self._walk.layout.rows
        self._reverse(name, index, state, given, np.full((1, self._lanes), weight * self._weights))
        bar[:rows] += self._spare[:rows]

    def _reverse(self, name: str, index: int, *arrays: np.ndarray) -> None:
        """Leaves the state's bars in `_spare`, and adds up those of the tables."""
        self._adjoints.call(name, self._walk, index, *arrays, self._spare)
        if name in self._tables:
            self._tables[name].add(index, self._spare, self._walk.layout.rows)


class _TableBars:
    """The bars of one kernel's tables, summed over each group of lanes."""

    def __init__(self, layout: AdjointLayout, fixed: tuple[int, ...], timed: tuple[int, ...], groups: int) -> None:
        self._layout, self._groups = layout, groups
        self._fixed, self._timed = np.zeros((*fixed, groups)), np.zeros((*timed, groups))
        self._entries = np.zeros((timed[0], sum(count for _, count in layout.entries), groups))

    def add(self, index: int, out: np.ndarray, first_row: int) -> None:
        groups = self._groups
        self._entries[index] = _sums(out[first_row : first_row + self._entries.shape[1]], groups)
        for column, row, m, n in self._layout.outers:
            factors = out[row : row + m + n].reshape(m + n, groups, -1).swapaxes(0, 1)
            self._add(index, column, (factors[:, :m] @ factors[:, m:].swapaxes(1, 2)).reshape(groups, -1).T)
        for column, size, row, count in self._layout.picks:
            places, bars = out[row : row + 2 * count].reshape(2, count, groups, -1)
            # A place is NaN only in a branch that was not taken, whose bar is 0.
            cells = np.fmax(places, 0).astype(np.intp) * groups + np.arange(groups)[:, None]
            self._add(index, column, np.bincount(cells.ravel(), bars.ravel(), size * groups).reshape(size, -1))

    def _add(self, index: int, column: int, sums: np.ndarray) -> None:
        fixed = self._fixed
        table, column = (fixed, column) if column < len(fixed) else (self._timed[index], column - len(fixed))
        table[column : column + len(sums)] += sums

    def finished(self) -> tuple[np.ndarray, np.ndarray]:
        """Those of `fixed`, and those of `timed` row after row."""
        columns = np.array([first + k for first, count in self._layout.entries for k in range(count)], dtype=int)
        is_fixed = columns < len(self._fixed)
        self._fixed[columns[is_fixed]] += self._entries[:, is_fixed].sum(axis=0)
        self._timed[:, columns[~is_fixed] - len(self._fixed)] += self._entries[:, ~is_fixed]
        return self._fixed, self._timed.reshape(-1, self._groups)


def _sums(rows: np.ndarray, groups: int) -> np.ndarray:
    return np.einsum("rgl->rg", rows.reshape(len(rows), groups, rows.shape[1] // groups))
