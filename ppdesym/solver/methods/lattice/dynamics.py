"""A model's kernels on one grid, as the lattice calls them."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ppdesym.solver.methods.lattice.interpolation import Reading, cell_limits
from ppdesym.solver.paths.grid import Clock, Grid
from ppdesym.solver.paths.model import Model

# "Just before" a date, as a share of the horizon: far enough not to be taken for the date, near enough to cost nothing.
_INSTANT = 1e-8


class Jump(NamedTuple):
    after: np.ndarray  # the state
    piece: np.ndarray  # a label of the piece on which the date acts smoothly
    ended: np.ndarray  # whether what comes after no longer matters


class Dynamics:
    """A kernel that looks at one time takes a `moment`: 2k is just after grid point k, 2k + 1 just before the next."""

    def __init__(self, model: Model, grid: Grid) -> None:
        assert model.layout.coordinates is not None
        self.model, self.grid, self.layout, self.coordinates = model, grid, model.layout, model.layout.coordinates
        self.rows = np.array([each.row for each in self.coordinates], dtype=int)
        #: The rows that `flow` gives, after the outer points' share.
        self.flowing = [each.row for each in self.coordinates if each.flows]
        self.sheet_rows = [each.row for each in self.coordinates if each.kind == "sheet"]
        self.has_boundary, self.has_obstacle = "boundary" in model.kernels, "obstacles" in model.kernels
        #: A control would feed on any overshoot at a jump, and could keep it for ever by stopping the noise.
        self.monotone = bool(self.layout.controls) and not self.layout.continuous
        #: Likewise on the ripples of a steep u between nodes far apart, where generous ranges reach.
        self.limited = self.monotone or any(shape != "linear" for _, shape in self.layout.control_facts)
        times, horizon = grid.times, model.horizon
        before, middles = times[1:] - np.minimum(grid.lengths / 2, _INSTANT * horizon), (times[:-1] + times[1:]) / 2
        moments = np.insert(times, np.arange(1, len(times)), before)
        self._clocks = {
            "flow": Clock(times[:-1], times[1:], horizon),
            "jump": Clock(before, times[1:], horizon),
            "before_date": Clock(before, times[1:], horizon),
            # Of the obstacles on dates, only those at the start are left to this kernel.
            "obstacles": Clock(np.append(times[0] - _INSTANT * horizon, times[1:]), times, horizon),
            "slopes": Clock(middles, middles, horizon),
            "controlled_slopes": Clock(middles, middles, horizon),
            "driver": Clock(middles, middles, horizon),
        }
        self._moments = Clock(moments, moments, horizon)
        self._limits: tuple[np.ndarray, int, tuple[np.ndarray, np.ndarray]] | None = None
        self._tables: dict[str, tuple[np.ndarray, np.ndarray]] = {}

    def read(self, reading: Reading, values: np.ndarray) -> np.ndarray:
        """`values` must not change afterwards: every block of a step reads the same, and they share its limits."""
        if not self.limited:
            return reading(values)
        known = self._limits
        if known is None or known[0] is not values or known[1] != len(reading.counts):
            known = self._limits = values, len(reading.counts), cell_limits(values, reading.counts, not self.monotone)
        return reading.bounded(values, known[2])

    def flow(self, step: int, state: np.ndarray, normals: np.ndarray, controls: np.ndarray) -> np.ndarray:
        """`controls` has a row for each, with one column or one for each lane."""
        return self._call("flow", step, state, 1 + len(self.flowing), _with(normals, controls))

    def moved(
        self, step: int, state: np.ndarray, normals: np.ndarray, controls: np.ndarray, uniforms: np.ndarray
    ) -> np.ndarray:
        """A path's step. A lazy one keeps its noise only with the chance that `flow` gives."""
        flowed, later = self.flow(step, state, normals, controls), state.copy()
        if (lazy := uniforms > flowed[0]).any():
            flowed = self.flow(step, state, normals * ~lazy, controls)
        later[self.flowing] = flowed[1:]
        return later

    def jump(self, step: int, state: np.ndarray) -> Jump:
        """What the date at the step's end does to the state just before it."""
        out, after = self._call("jump", step, state, 2 + len(self.rows)), state.copy()
        after[self.rows] = out[2:]
        return Jump(after if step + 1 == self.grid.steps else self.touch(2 * step + 2, after), out[0], out[1] == 1)

    def before_date(self, step: int, state: np.ndarray, after: np.ndarray) -> tuple[np.ndarray | float, np.ndarray]:
        """A label of a smooth piece, and each channel of u just before the date at the step's end."""
        if "before_date" not in self.model.kernels:
            return 0.0, after
        found = np.array([self._call("before_date", step, state, 2, channel[None].copy()) for channel in after])
        return found[0, 0], found[:, 1]

    def boundary(self, moment: int, state: np.ndarray) -> np.ndarray:
        """Whether a continuous boundary holds, its value, and the limit of u on the way to it."""
        return self._call("boundary", moment, state, 3) if self.has_boundary else np.zeros((3, state.shape[1]))

    def obstacles(self, index: int, state: np.ndarray) -> np.ndarray:
        """At a grid point: the bounds on u, and by how much the continuous ones cross."""
        return self._call("obstacles", index, state, 3)

    def touch(self, moment: int, state: np.ndarray) -> np.ndarray:
        """With the operators following the paths: an extreme is never short of its argument."""
        return self._call("touch", moment, state, state.copy()) if self.layout.states else state

    def terminal(self, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """g, and a label of the smooth piece that it is on."""
        moment = 2 * self.grid.steps
        return self._call("terminal", moment, state, 1)[0], self._call("terminal_piece", moment, state, 1)[0]

    def sheet(self, moment: int, state: np.ndarray) -> np.ndarray:
        return self._call("sheet", moment, state, 1)[0] if self.sheet_rows else np.zeros(state.shape[1])

    def overshoot(self, moment: int, state: np.ndarray) -> np.ndarray:
        return self._call("overshoot", moment, state, 1)[0]

    def driver(self, step: int, state: np.ndarray, given: np.ndarray, controls: np.ndarray) -> np.ndarray:
        """f in the middle of the step. `given` holds Y, then Z."""
        if len(controls):
            return self.slopes(step, state, given, controls)[0]
        return self._call("driver", step, state, 1, given)[0]

    def slopes(self, step: int, state: np.ndarray, given: np.ndarray, controls: np.ndarray) -> np.ndarray:
        """f and ∂f/∂Y."""
        if len(controls):
            return self._call("controlled_slopes", step, state, 2, _with(given, controls))
        return self._call("slopes", step, state, 2 + self.layout.factors, given)[:2]

    def loadings(self, controls: np.ndarray) -> np.ndarray:
        """σᵀ at the start: (factors, dimension)."""
        walk, units = self.model.at_start, np.eye(self.layout.dimension)
        if not len(controls):
            return walk.exposure(units)
        return self._call("controlled_exposure", 0, walk.start(len(units)), self.layout.factors, _with(units, controls))

    def policy(self, step: int, state: np.ndarray, value: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """The best controls, where the compiler took their optimum."""
        z = self._call("exposure", 2 * step, state, self.layout.factors, gradient)
        count = sum(block.size for block in self.layout.declared_controls)
        return self._call("policy", 2 * step, state, count, np.vstack([value, z]))

    @cached_property
    def ranges(self) -> np.ndarray:
        """The lower and the upper ends of the controls: (2, controls)."""
        count = sum(block.size for block in self.layout.controls)
        if not count:
            return np.empty((2, 0))
        return self._call("control_ranges", 0, self.model.at_start.start(1), 2 * count).reshape(2, count)

    @cached_property
    def floors(self) -> np.ndarray:
        return self._call("floors", 0, self.model.at_start.start(1), len(self.rows))[:, 0]

    def changes(self, *names: str) -> np.ndarray:
        """For each step, whether any of these kernels acts otherwise than on the step after it."""
        rows = np.hstack(
            [
                self._table(name)[1][:: 1 if name in self._clocks else 2][: self.grid.steps]
                for name in names
                if name in self.model.kernels
            ]
        )
        return np.append(~np.isclose(rows[:-1], rows[1:], rtol=1e-11, atol=0.0).all(axis=1), True)

    def _table(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        if name not in self._tables:
            clock = self._clocks.get(name, self._moments)
            self._tables[name] = self.model.kernels[f"{name}_tables"](self.model.setting.parameters, clock)
        return self._tables[name]

    def _call(
        self, name: str, index: int, state: np.ndarray, out: int | np.ndarray, given: np.ndarray | None = None
    ) -> np.ndarray:
        (fixed, timed), state = self._tables.get(name) or self._table(name), np.ascontiguousarray(state)
        out = np.empty((out, state.shape[1])) if isinstance(out, int) else out
        self.model.kernels[name](fixed, timed[index : index + 1], state, state if given is None else given, out)
        return out


def _with(given: np.ndarray, controls: np.ndarray) -> np.ndarray:
    return np.vstack([given, np.broadcast_to(controls, (len(controls), given.shape[1]))]) if len(controls) else given
