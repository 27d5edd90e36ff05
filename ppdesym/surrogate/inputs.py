"""The numbers that describe a start to the network, and how a vertical bump moves them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import sympy

from ppdesym.runtime.arrays import SAME_TIME, plain
from ppdesym.runtime.layout import Layout
from ppdesym.scheme.extremes import vertical_tangents
from ppdesym.scheme.program import size_of
from ppdesym.solver.paths.binding import Setting
from ppdesym.surrogate import landmarks
from ppdesym.surrogate.starts import GRID, WINDOW, Starts, interpolation
from ppdesym.symbolic.calculus import directional, gradient
from ppdesym.symbolic.expressions.nodes import Role, Sum, Variable, shape_of, shaped, t
from ppdesym.symbolic.fbsde import FBSDE
from ppdesym.symbolic.printing import expression_text

# Local means of a delay's window. They lose far less of a rough path's integral than as many points would.
_HATS = interpolation(np.linspace(0, 1, 17), 1 - WINDOW).T
_HATS[:, -1] = 0  # so that a bump does not move them
_HATS /= _HATS.sum(axis=1, keepdims=True)


@dataclass(frozen=True)
class Reading:
    """The last axis counts starts. Times are shares of the horizon; named times cut it into periods."""

    levels: np.ndarray
    terminal: np.ndarray  # g, as if the horizon were now
    time: np.ndarray
    period: np.ndarray  # counted from 0
    opened: np.ndarray  # when the period began
    closes: np.ndarray

    @staticmethod
    def joined(parts: Sequence["Reading"]) -> "Reading":
        columns = zip(*(vars(part).values() for part in parts), strict=True)
        return Reading(*(np.concatenate(column, axis=-1) for column in columns))

    def take(self, chosen: np.ndarray) -> "Reading":
        return Reading(*(array[..., chosen] for array in vars(self).values()))


class Inputs:
    """The levels are, in order: the state, reductions, latches, gaps, delays' windows, varied parameters, the grid."""

    def __init__(self, fbsde: FBSDE, layout: Layout, varied: Sequence[str]) -> None:
        self._fbsde, self._varied, self._dimension = fbsde, varied, layout.dimension
        self._signals = [path.variable for path in fbsde.paths] + [state.variable for state in fbsde.states]
        gaps = landmarks.gaps(fbsde)
        derived = [*landmarks.reductions(fbsde), *landmarks.latches(fbsde), *gaps]
        self._exprs = [*self._signals, *derived, landmarks.final_value(fbsde)]
        self._evaluate = landmarks.numpy_function([(expr, shape_of(expr)) for expr in self._exprs])
        self._bumps = [Variable(f"bump#{i}", Role.UNKNOWN, p.variable.extent) for i, p in enumerate(fbsde.paths)]
        self._weights = [Variable(f"weight#{i}", Role.UNKNOWN, shape_of(e)) for i, e in enumerate(self._exprs)]

        #: What each level before the grid is called in messages.
        self.names = [
            expression_text(expr, fbsde) + (f"[{index + 1}]" if shape_of(expr) else "")
            for expr, weight in zip(self._exprs[:-1], self._weights, strict=False)
            for index in range(size_of(weight))
        ]
        self._symbolic = len(self.names)
        self.gap_rows = np.arange(self._symbolic - len(gaps), self._symbolic)
        self.names += ["the stretch that a delay reads"] * (len(_HATS) * sum(delay.size for delay in layout.delays))
        self.names += varied
        #: For each level before the grid, the length of the vector that it belongs to.
        self.lengths = np.ones(len(self.names))
        for block in layout.paths + layout.states:
            self.lengths[block.rows] = block.size
        self.state_rows = np.arange(len(self.names))
        self.varied_rows = self.state_rows[len(self.names) - len(varied) :]
        self.grid_rows = np.arange(len(self.names) - len(varied), len(self.names) + layout.dimension * len(GRID))

    def read(self, starts: Starts) -> Reading:
        setting, count = starts.setting, len(starts.times)
        evaluated = self._evaluate(self._known(starts), setting.horizon)
        rows = [evaluated[:-1], *((_HATS @ window).reshape(-1, count) for window in starts.windows)]
        rows += [np.full(count, plain(setting.parameters[name])) for name in self._varied]
        if starts.stopped is not None:
            rows.append(starts.stopped.reshape(-1, count))
        time, marks = starts.times / setting.horizon, _period_marks(setting)
        period = np.minimum(marks.searchsorted(time + SAME_TIME), len(marks) - 1) - 1
        return Reading(np.vstack(rows), evaluated[-1], time, period, marks[period], marks[period + 1])

    def push(self, starts: Starts, bump: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rates of change of the levels and of g along a vertical bump, (dimension, starts)."""
        rates = self._push(self._known(starts) | _split(self._bumps, bump), starts.setting.horizon)
        rows = [rates[:-1], np.zeros((len(self.names) - self._symbolic, bump.shape[1]))]
        if starts.stopped is not None:
            rows.append((bump[:, None] * _ahead(starts)).reshape(-1, bump.shape[1]))
        return np.vstack(rows), rates[-1]

    def pull(self, starts: Starts, by_level: np.ndarray, by_terminal: np.ndarray) -> np.ndarray:
        """Dupire's gradient of a function, from its derivatives in the levels and in g."""
        known = self._known(starts) | _split(self._weights[:-1], by_level)
        found = self._pull(known, starts.setting.horizon)
        of_levels, of_terminal = found[: self._dimension], found[self._dimension :]
        # Long before the horizon g has no weight, and may have no value.
        of_levels += by_terminal * np.where(by_terminal != 0, of_terminal, 0.0)
        if starts.stopped is not None:
            of_levels += (by_level[len(self.names) :].reshape(starts.stopped.shape) * _ahead(starts)).sum(axis=1)
        return of_levels

    def _known(self, starts: Starts) -> dict[Variable, Any]:
        given = starts.setting.parameters
        parameters = {each.variable: given[each.variable.name] for each in self._fbsde.parameters}
        return {t: starts.times, **parameters, **_split(self._signals, starts.values)}

    @cached_property
    def _rates(self) -> list[sympy.Expr]:
        tangents = vertical_tangents(self._fbsde, dict(zip(self._signals, self._bumps, strict=False)))
        return [directional(expr, tangents) for expr in self._exprs]

    @cached_property
    def _push(self) -> landmarks.Function:
        return landmarks.numpy_function([(r, w.extent) for r, w in zip(self._rates, self._weights, strict=True)])

    @cached_property
    def _pull(self) -> landmarks.Function:
        terms = [Sum(shaped(w * rate, w.extent)) for w, rate in zip(self._weights, self._rates[:-1], strict=False)]
        scalars = sympy.Add(*terms), self._rates[-1]
        return landmarks.numpy_function([(gradient(s, bump), bump.extent) for s in scalars for bump in self._bumps])


def _split(variables: Sequence[Variable], rows: np.ndarray) -> dict[Variable, np.ndarray]:
    ends = np.cumsum([size_of(variable) for variable in variables])
    return {v: rows[end - size_of(v) : end].reshape(*v.extent, -1) for v, end in zip(variables, ends, strict=True)}


def _period_marks(setting: Setting) -> np.ndarray:
    shares = setting.named_times / setting.horizon
    return np.concatenate([[0.0], shares[(shares > SAME_TIME) & (shares < 1 - SAME_TIME)], [1.0]])


def _ahead(starts: Starts) -> np.ndarray:
    """Which grid times show today's value, and so follow a bump."""
    return GRID[:, None] >= starts.times / starts.setting.horizon - SAME_TIME
