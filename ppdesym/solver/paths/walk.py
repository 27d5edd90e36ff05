"""A model on a grid. Every method steps and evaluates through this class."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Protocol

import numpy as np

from ppdesym.past.evaluation import Table
from ppdesym.runtime.arrays import SAME_TIME
from ppdesym.solver.paths.binding import Binding
from ppdesym.solver.paths.delay_buffer import DelayBuffer
from ppdesym.solver.paths.grid import Clock, Grid
from ppdesym.solver.paths.outcome import Outcome


class Chunks(Protocol):
    def chunks(self) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """Runs of steps: the first one's index, its normals and its uniforms."""


class Walk:
    """A state is a C-ordered array of (rows, lanes), with a lane for each path; `index` counts grid points.

    Z here multiplies the independent noise dξ = √h·normal. `declared_z` gives the one that users see.
    """

    def __init__(self, model: Binding, grid: Grid) -> None:
        self.model, self.grid, self.layout = model, grid, model.layout
        self._tables: dict[str, tuple[np.ndarray, np.ndarray]] = {}
        self.rows = self.layout.rows
        self.delay_buffers: list[DelayBuffer] = []
        for delay, lag in zip(self.layout.delays, model.setting.lags, strict=True):
            self.delay_buffers.append(DelayBuffer(delay, lag, grid.times, self.rows))
            self.rows += self.delay_buffers[-1].rows

    def start(self, lanes: int) -> np.ndarray:
        return np.repeat(self._origin, lanes, axis=1)

    @cached_property
    def _origin(self) -> np.ndarray:
        pairs = zip(self.model.delayed, self.delay_buffers, strict=True)
        pasts = [Table(times, values)(buffer.past_times)[..., None] for (times, values), buffer in pairs]
        return self.start_from(self.model.values[:, None], pasts)

    def start_from(self, values: np.ndarray, pasts: Sequence[np.ndarray] = ()) -> np.ndarray:
        """A state from each lane's own paths and operators, and its delayed arguments at each buffer's `past_times`."""
        state = np.zeros((self.rows, values.shape[1]))
        state[: len(values)] = values
        state[self.layout.collected_row + 1 : self.layout.rows] = 1.0
        for buffer, past in zip(self.delay_buffers, pasts, strict=True):
            buffer.fill(state, past)
        return self.touch(0, state)

    def touch(self, index: int, state: np.ndarray) -> np.ndarray:
        """The state after a change to its path rows, as in a vertical bump: the operators follow, the past stays."""
        return self._point("touch", index, state, out=state.copy())

    def advance(
        self, state: np.ndarray, index: int, normals: np.ndarray, uniforms: np.ndarray, linear: bool = False
    ) -> None:
        """Take `len(normals)` steps from grid point `index`, in place. The noise is (steps, channels, lanes)."""
        name = self.step_kernel(uniforms, linear)
        kernel, (fixed, timed) = self.model.kernels[name], self.table(name, steps=True)
        if not self.delay_buffers:
            kernel(fixed, timed[index : index + len(normals)], state, normals, uniforms)
            return
        for k in range(len(normals)):
            for buffer in self.delay_buffers:
                buffer.prepare(state, index + k)
            kernel(fixed, timed[index + k : index + k + 1], state, normals[k : k + 1], uniforms[k : k + 1])

    def step_kernel(self, uniforms: np.ndarray, linear: bool) -> str:
        name = self.model.step_kernel(linear)
        paired = uniforms.shape[1] > self.layout.uniforms[name] and f"{name}_paired" in self.layout.uniforms
        return name + "_paired" * paired

    def run(self, state: np.ndarray, draw: Chunks, linear: bool = False) -> None:
        """Take every step, in place."""
        for index, normals, uniforms in draw.chunks():
            self.advance(state, index, normals, uniforms, linear)

    def outcome(self, state: np.ndarray) -> Outcome | None:
        """Of the step, not a linear one, that led to this state. It is a view; None without events."""
        if (row := self.layout.outcome_row) is None:
            return None
        return Outcome(*state[row : row + (5 if self.layout.bridged and not self.model.paper else 2)])

    def is_outside(self, state: np.ndarray) -> np.ndarray:
        """Whether a continuous boundary holds at the start, for each lane."""
        rows = 3 + sum(self.layout.states[number].size for number in self.layout.memories)
        return self._evaluate("replay", 0, state, rows)[0] == 1

    def obstacles(self, index: int, state: np.ndarray) -> np.ndarray:
        """The bounds that the obstacles alone put on u at a grid point, and by how much the continuous ones cross."""
        if "obstacles" not in self._tables:
            times, setting = self.grid.times, self.model.setting
            instant = Clock(times - 4 * SAME_TIME * setting.horizon, times, setting.horizon)
            self._tables["obstacles"] = self.model.kernels["obstacles_tables"](setting.parameters, instant)
        return self._evaluate("obstacles", index, state, 3)

    def terminal(self, state: np.ndarray) -> np.ndarray:
        return self._unless_ended(state, self._evaluate("terminal", self.grid.steps, state, 1)[0])

    def payoff(self, state: np.ndarray) -> np.ndarray:
        """A sample of u for an affine driver, after the linear steps."""
        return self._evaluate("payoff", self.grid.steps, state, 1)[0]

    def driver(self, index: int, state: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
        return self._unless_ended(state, self._evaluate("driver", index, state, 1, np.vstack([y, z]))[0])

    def slopes(self, index: int, state: np.ndarray, y: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, ...]:
        """f, ∂f/∂Y and ∂f/∂Z."""
        out = self._unless_ended(
            state, self._evaluate("slopes", index, state, 2 + self.layout.factors, np.vstack([y, z]))
        )
        return out[0], out[1], out[2:]

    def features(self, index: int, state: np.ndarray) -> np.ndarray:
        return self._evaluate("features", index, state, len(self.layout.features))

    def feature_moves(self, index: int, state: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """Each feature's first-order change under the increments dξ."""
        return self._evaluate("feature_moves", index, state, len(self.layout.features), noise)

    def feature_z(self, index: int, state: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """The Z of a function of the features, from its derivative in each."""
        return self._evaluate("feature_z", index, state, self.layout.factors, slopes)

    def exposure(self, gradients: np.ndarray, state: np.ndarray | None = None) -> np.ndarray:
        """The declared Z = σᵀ∇u for each column of `gradients`, at the start or at another state of the same time."""
        if state is None:
            return self._at_start("exposure", gradients)
        return self._evaluate("exposure", 0, state, self.layout.factors, gradients)

    def z_of(self, index: int, state: np.ndarray, gradients: np.ndarray) -> np.ndarray:
        """Z at any state, from each lane's ∇u."""
        declared = self._evaluate("exposure", index, state, self.layout.factors, gradients)
        return self._evaluate("solver_z", index, state, self.layout.factors, declared)

    def declared_z(self, z: np.ndarray) -> np.ndarray:
        return self._at_start("declared_z", z)

    def solver_z(self, z: np.ndarray) -> np.ndarray:
        return self._at_start("solver_z", z)

    def policy(self, given: np.ndarray) -> np.ndarray:
        """The declared controls at the start, for each column of Y and the declared Z."""
        rows = sum(block.size for block in self.layout.declared_controls)
        return self._evaluate("policy", 0, self.start(given.shape[1]), rows, given)

    def is_settled(self) -> bool:
        """Whether the start state already fixes f and g."""
        return bool(self._evaluate("settled", 0, self._origin, 1)[0, 0] == 1)

    def margins(self, index: int, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        """After the step from `index`: for each entry of the comparisons, a number whose sign tells its outcome."""
        fixed, timed = self.table("margins", steps=True)
        out = np.empty((sum(block.size for block in self.layout.comparisons), after.shape[1]))
        self.model.kernels["margins"](fixed, timed[index : index + 1], after, before, out)
        return out

    def known_means(self) -> np.ndarray:
        """At the horizon, with an affine driver's β·Z as a drift. 0 for a path that the layout does not list."""
        return self._evaluate("known_means", 0, self._origin, self.layout.dimension)[:, 0]

    def expected_moves(self, points: Sequence[int]) -> np.ndarray:
        """(2, stretches, dimension): from x at one of these grid points, a path's mean at the next is [0] + [1]·x.

        An affine driver's β·Z counts as a drift. NaN for a path whose mean the compiler does not know.
        """
        (fixed, timed), dimension = self.table("step_means", steps=True), self.layout.dimension
        ends, state = np.empty((len(points) - 1, dimension, 2)), self.start(2)
        for end, (first, last) in zip(ends, pairwise(points), strict=True):
            end[:] = 0.0, 1.0
            for index in range(first, last):
                state[:dimension] = end
                self.model.kernels["step_means"](fixed, timed[index : index + 1], state, state, end)
        return np.array([ends[..., 0], ends[..., 1] - ends[..., 0]])

    def rates(self) -> np.ndarray:
        return self._evaluate("rates", 0, self._origin, sum(self.layout.rates))[:, 0]

    def _unless_ended(self, state: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Beyond a boundary f and g have no weight, and need have no value."""
        if (row := self.layout.outcome_row) is None or np.isfinite(values).all():
            return values
        return np.where((state[row] == 0) & ~np.isfinite(values), 0.0, values)

    def _at_start(self, name: str, given: np.ndarray) -> np.ndarray:
        return self._evaluate(name, 0, self.start(given.shape[1]), self.layout.factors, given)

    def _evaluate(
        self, name: str, index: int, state: np.ndarray, rows: int, given: np.ndarray | None = None
    ) -> np.ndarray:
        return self._point(name, index, state, np.empty((rows, state.shape[1])), given)

    def _point(
        self, name: str, index: int, state: np.ndarray, out: np.ndarray, given: np.ndarray | None = None
    ) -> np.ndarray:
        fixed, timed = self.table(name, steps=False)
        state = np.ascontiguousarray(state)
        given = state if given is None else np.ascontiguousarray(given, dtype=float)
        self.model.kernels[name](fixed, timed[index : index + 1], state, given, out)
        return out

    def table(self, name: str, steps: bool) -> tuple[np.ndarray, np.ndarray]:
        """A kernel's `fixed` and `timed`, with a row for each step or else for each grid point."""
        if name not in self._tables:
            self._tables[name] = self.model.kernels[f"{name}_tables"](self.model.setting.parameters, self.clock(steps))
        return self._tables[name]

    def clock(self, steps: bool) -> Clock:
        times, setting = self.grid.times, self.model.setting
        return Clock(times[:-1], times[1:], setting.horizon) if steps else setting.clock(times)
