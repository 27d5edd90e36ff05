"""Where a lattice's nodes lie."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ppdesym.runtime.layout import Kind
from ppdesym.solver.methods.lattice.interpolation import WIDTH, Reading

# A narrower domain loses this share of each tail: enough to show the edge's effect, yet not to overstate it by far.
_NARROWED = 0.35
# Two anchors are both put on nodes only this many cells apart; nearer, that would change the spacing too much.
_ANCHORS_APART = 3


@dataclass(frozen=True)
class Chart:
    """A coordinate x in the form y that makes its moves even: x itself, log|x| or √|x − floor|."""

    row: int
    kind: Kind
    floor: float = 0.0
    side: float = 1.0  # the sign of x − floor

    def even(self, x: np.ndarray) -> np.ndarray:
        if self.kind == "log":
            return np.log(np.maximum(self.side * x, 1e-300))
        return np.sqrt(np.maximum(self.side * (x - self.floor), 0.0)) if self.kind == "floor" else x

    def plain(self, y: np.ndarray) -> np.ndarray:
        if self.kind == "log":
            return self.side * np.exp(y)
        return self.floor + self.side * y * y if self.kind == "floor" else y


@dataclass(frozen=True)
class Domain:
    """An axis at every level of refinement. Nodes are evenly spaced in asinh((y − centre)/core): tails are cheap."""

    chart: Chart
    centre: float
    core: float
    ends: tuple[float, float]  # in y
    bulk: tuple[float, float]  # the part that ordinary trial paths reach
    closed: tuple[bool, bool]  # whether no path can pass that end
    spacing: float  # in y, at the centre of the coarsest lattice
    anchors: tuple[float, ...] = ()  # in y: the first is a node, and if it can be, the second

    @property
    def margins(self) -> tuple[int, int]:
        """Nodes past an open end, which keep every stencil centred: a lopsided one makes images unstable."""
        low, high = (0 if closed else WIDTH // 2 - 1 for closed in self.closed)
        return low, high

    def stretched(self, y: np.ndarray) -> np.ndarray:
        return np.arcsinh((y - self.centre) / self.core)

    def around(self, centre: float, core: float) -> "Domain":
        return replace(self, centre=centre, core=core, spacing=self.spacing * (core / self.core))

    def axis(self, level: int) -> "Axis":
        """The spacing falls like the root of the time step, so that every part of the error keeps its proportion."""
        ends = self.stretched(np.array(self.ends))
        spacing = min(self.spacing / self.core, (ends[1] - ends[0]) / (WIDTH - 1)) / math.sqrt(2**level)
        anchors = [*ends[list(self.closed)], *self.stretched(np.array(self.anchors)), 0.0]
        if len(anchors) > 2 and (cells := abs(anchors[1] - anchors[0]) / spacing) > _ANCHORS_APART:
            spacing *= cells / (math.ceil(cells - 1e-9) if all(self.closed) else round(cells))
        first, last = np.round((ends - anchors[0]) / spacing, 6)
        first, last = math.floor(first) - self.margins[0], math.ceil(last) + self.margins[1]
        return Axis(self, anchors[0] + first * spacing, spacing, last - first + 1)


@dataclass(frozen=True)
class Axis:
    domain: Domain
    first: float
    spacing: float
    count: int

    def position(self, y: np.ndarray) -> np.ndarray:
        """In units of the spacing, from the first node. What lies beyond an end is put on it."""
        low, high = self.domain.margins
        return np.fmin(np.fmax((self.domain.stretched(y) - self.first) / self.spacing, low), self.count - 1 - high)

    def at(self, position: np.ndarray) -> np.ndarray:
        return self.domain.centre + self.domain.core * np.sinh(self.first + self.spacing * position)

    def narrowed(self) -> "Axis":
        """The same nodes without the outermost."""
        domain = self.domain
        tails = np.abs(domain.stretched(np.array(domain.ends)) - domain.stretched(np.array(domain.bulk))) / self.spacing
        drop = np.where(domain.closed, 0, np.fmax(_NARROWED * tails, tails > 1)).astype(int)
        if self.count - drop.sum() < WIDTH + sum(self.domain.margins):
            return self
        return replace(self, first=self.first + drop[0] * self.spacing, count=self.count - int(drop.sum()))


@dataclass(frozen=True)
class Points:
    """Places on a lattice, between its nodes or on them."""

    even: np.ndarray  # (axes, points): y
    sheet: np.ndarray

    def __getitem__(self, which: np.ndarray | slice) -> "Points":
        return Points(self.even[:, which], self.sheet[which])


class UnknownSheets(Exception):
    """Some states have flags or counters for which the lattice has no sheet."""

    def __init__(self, sheets: "Sheets", labels: np.ndarray, states: np.ndarray) -> None:
        self.sheets, self.labels, self.states = sheets, labels, states


@dataclass(frozen=True)
class Sheets:
    """The values that the flags and counters take together. Each is known by its label, and by a state that has it."""

    labels: np.ndarray  # increasing
    states: np.ndarray  # (rows, sheets)

    def find(self, labels: np.ndarray, states: np.ndarray) -> np.ndarray:
        found = np.searchsorted((self.labels[:-1] + self.labels[1:]) / 2, labels)
        if (unknown := np.abs(self.labels[found] - labels) > _rounding(self.labels)).any():
            raise UnknownSheets(self, labels[unknown], states[:, unknown])
        return found

    @staticmethod
    def of(labels: np.ndarray, states: np.ndarray) -> "Sheets":
        order = np.argsort(labels, kind="stable")[: np.count_nonzero(np.isfinite(labels))]
        kept = order[np.diff(labels[order], prepend=-np.inf) > _rounding(labels[order]) / 2]
        return Sheets(labels[kept], states[:, kept])

    def including(self, labels: np.ndarray, states: np.ndarray) -> "Sheets":
        return Sheets.of(np.append(self.labels, labels), np.hstack([self.states, states]))


def _rounding(labels: np.ndarray) -> float:
    return 1e-11 * max(abs(labels[0]), abs(labels[-1]))


@dataclass(frozen=True)
class Nodes:
    """One period's lattice. Values on it are (channels, size), with the sheet the slowest index."""

    axes: tuple[Axis, ...]
    sheets: Sheets
    sheet_rows: list[int]

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return (len(self.sheets.labels), *(axis.count for axis in self.axes))

    @cached_property
    def size(self) -> int:
        return math.prod(self.shape)

    def at(self, sheet: np.ndarray, positions: np.ndarray) -> Points:
        even = [axis.at(position) for axis, position in zip(self.axes, positions, strict=True)]
        return Points(np.reshape(even, positions.shape), sheet)

    def points(self, numbers: np.ndarray | None = None) -> Points:
        """Of the nodes with these numbers, or of all."""
        indices = np.array(np.unravel_index(np.arange(self.size) if numbers is None else numbers, self.shape))
        return self.at(indices[0], indices[1:])

    def positions(self, even: np.ndarray) -> np.ndarray:
        return np.reshape([axis.position(y) for axis, y in zip(self.axes, even, strict=True)], even.shape)

    def states(self, points: Points, rest: np.ndarray) -> np.ndarray:
        """`rest` is a state that supplies the rows that are neither axes nor flags."""
        state = np.repeat(rest[:, None], len(points.sheet), axis=1)
        if self.sheet_rows:
            state[self.sheet_rows] = self.sheets.states[self.sheet_rows][:, points.sheet]
        for axis, y in zip(self.axes, points.even, strict=True):
            state[axis.domain.chart.row] = axis.domain.chart.plain(y)
        return state

    def even(self, state: np.ndarray) -> np.ndarray:
        charts = (axis.domain.chart for axis in self.axes)
        return np.reshape([chart.even(state[chart.row]) for chart in charts], (len(self.axes), state.shape[1]))

    def reading(self, points: Points, compiled: bool) -> Reading:
        return Reading(self.shape, points.sheet, self.positions(points.even), compiled)

    def locate(self, state: np.ndarray, labels: np.ndarray) -> Points:
        return Points(self.even(state), self.sheets.find(labels, state))
