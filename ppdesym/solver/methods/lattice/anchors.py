"""Finds the places on an axis that should be nodes, so that their share in the error falls evenly."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ppdesym.solver.methods.lattice.axes import Domain
from ppdesym.solver.methods.lattice.dynamics import Dynamics
from ppdesym.solver.methods.lattice.survey import Period

_SCAN = 257  # points on a line, in each round of a search
_SHARP = 8.0  # a kink bends this much more than the curve beside it; less would take a tight curve for one


class Line:
    """Along one axis at a period's end, through a typical state."""

    def __init__(self, dynamics: Dynamics, period: Period, domain: Domain) -> None:
        self._dynamics, self._period, self.domain, self._step = dynamics, period, domain, period.steps[-1]
        low, high = domain.stretched(np.array(domain.ends))
        self._y = domain.centre + domain.core * np.sinh(np.linspace(low, high, _SCAN))

    def anchors(self, at_horizon: bool) -> tuple[float, ...]:
        """The barriers, then the obstacles' ridges, then the kinks of g if something nonlinear feeds on them."""
        dynamics, layout = self._dynamics, self._dynamics.layout
        barriers = self._changes(self._sheet) if dynamics.sheet_rows or dynamics.has_boundary else []
        nonlinear = dynamics.has_obstacle or bool(layout.controls) or not layout.linear
        kinks = self._changes(self._piece) if nonlinear and at_horizon else []
        ridges = [y for side in self.ridges for y in side]
        return (*barriers, *ridges, *(y for y in kinks if not np.isclose(y, ridges, 0, 1e-4 * self.domain.core).any()))

    @cached_property
    def ridges(self) -> tuple[list[float], list[float]]:
        """The concave kinks of a lower obstacle, and the convex ones of an upper. Stopping there acts as a barrier."""
        found: tuple[list[float], list[float]] = [], []
        for side in range(2 * self._dynamics.has_obstacle):
            heights = self._obstacle(side, self._y)
            bends = -np.convolve(heights, [1, -1, -1, 1], "valid")  # A kink in a cell bends both of its ends.
            beside = np.abs(bends[:-6]) + np.abs(bends[6:]) + 1e-10 * np.abs(heights[4:-5])
            peaks = (bends[3:-3] > bends[2:-4]) & (bends[3:-3] >= bends[4:-2]) & (bends[3:-3] > _SHARP * beside / 2)
            for cell in self._nearest(np.flatnonzero(peaks) + 4):
                near = self._y
                for _ in range(3):
                    near = np.linspace(near[max(cell - 1, 0)], near[min(cell + 2, _SCAN - 1)], _SCAN)
                    cell = 1 + int(np.diff(self._obstacle(side, near), 2).argmin())
                found[side].append(float(near[cell]))
        return found

    def _changes(self, label: Callable[[np.ndarray], np.ndarray]) -> list[float]:
        found = []
        for cell in self._nearest(np.flatnonzero(np.abs(np.diff(label(self._y))) > 0)):
            near = self._y
            for _ in range(4):
                near = np.linspace(near[cell], near[cell + 1], _SCAN)
                cell = int(np.argmax(np.diff(label(near)) != 0))
            found.append(float(near[cell]))
        return found

    def _nearest(self, cells: np.ndarray) -> list[int]:
        return sorted(cells.tolist(), key=lambda cell: abs(self._y[cell] - self.domain.centre))[:2]

    def _states(self, y: np.ndarray) -> np.ndarray:
        dynamics, period = self._dynamics, self._period
        state = np.repeat(period.states[:, -1, :1], len(y), axis=1)
        state[dynamics.sheet_rows] = period.typical[dynamics.sheet_rows, None]
        state[self.domain.chart.row] = self.domain.chart.plain(y)
        return dynamics.touch(2 * self._step + 1, state)

    def _sheet(self, y: np.ndarray) -> np.ndarray:
        moment, state = 2 * self._step + 1, self._states(y)
        return self._dynamics.sheet(moment, state) + self._dynamics.boundary(moment, state)[0]

    def _piece(self, y: np.ndarray) -> np.ndarray:
        return self._dynamics.terminal(self._dynamics.jump(self._step, self._states(y)).after)[1]

    def _obstacle(self, side: int, y: np.ndarray) -> np.ndarray:
        """The lower one, or minus the upper."""
        return (1 - 2 * side) * self._dynamics.obstacles(self._step, self._states(y))[side]
