"""The past on [0, start], and the path operators evaluated on it to near machine precision.

Generated code describes the operators as `recall(past)`. It is run on a mesh of polynomial panels, and again on a
finer one for as long as some operator finds a jump, a kink or an oscillation that the panels do not resolve.
"""

import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import count

import numpy as np
from numpy.typing import ArrayLike

from ppdesym.past.audit import Accuracy, Audit, Fit
from ppdesym.past.basis import basis_of
from ppdesym.past.mesh import Marks, Mesh
from ppdesym.past.signals import Signals
from ppdesym.runtime.arrays import SAME_TIME

# Accuracy against time, by the number of values in a table. The short panels of a long one need few nodes, and the
# misfit that few nodes report is far above their true error.
_ACCURACIES = ((5_000, Accuracy(13, 1e-14, 1e-15)), (150_000, Accuracy(7, 1e-12, 1e-15)))
_LONG_TABLE_ACCURACY = Accuracy(5, 1e-9, 1e-14)
# Batches feed the network, whose own error is far larger: more digits would only slow it.
_BATCH_ACCURACY = Accuracy(6, 2e-6, 1e-6)
# Even panels under any other edges. More catch a briefer spike, and slow every past; a batch pays for each history.
_LEAST_PANELS = 64
_LEAST_BATCH_PANELS = 16
# The size of a group of histories. Larger groups spread Python's overhead, smaller ones stay in the processor's cache.
_BATCH_VALUES = 8_000
# Caps on the values of one signal: in a pass (memory), and over all passes (time). Higher ones resolve rougher pasts.
_MOST_VALUES = 12_000_000
_MOST_WORK = 30_000_000
# Even cuts narrow a jump at least fourfold a pass, so this reaches rounding. More would only prolong a hopeless case.
_MOST_PASSES = 40
# A cut at an estimated corner resolves it at once or stalls. After this many passes, even cuts are added to be sure.
_GUIDED_PASSES = 4
# Cutting at a formula's extremes catches brief crossings of a level, but the panels multiply with its entries.
_MOST_WATCHED_ENTRIES = 16
# Delays of delays multiply the marks. Past this many, refinement finds the remaining jumps, more slowly.
_MOST_MARKS = 20_000
# A fault is located to this share of the past, in at most two rounds of this many panels. Finer delays the message.
_FAULT_WIDTH = 1e-5
_FAULT_PANELS = 500


@dataclass(frozen=True, eq=False)
class Formula:
    """A past given by a function from times (n,) to values that broadcast to (n,) or (d, n)."""

    function: Callable[[np.ndarray], ArrayLike]

    def __call__(self, times: np.ndarray) -> np.ndarray:
        return np.asarray(self.function(times), dtype=float)


@dataclass(frozen=True, eq=False)
class Table:
    """A past given by rows joined by straight lines: increasing times (n,), and values (n,) or (d, n)."""

    times: np.ndarray
    values: np.ndarray

    def __call__(self, times: np.ndarray) -> np.ndarray:
        if np.ndim(self.values) == 1:
            return np.interp(times, self.times, self.values)
        return np.array([np.interp(times, self.times, entry) for entry in self.values])


Past = Sequence[Formula | Table]
Recall = Callable[[Signals], Sequence[ArrayLike]]


@dataclass(frozen=True)
class _Pass:
    """The signals, (..., nodes, panels), that one run of `recall` gave for the numbered histories."""

    mesh: Mesh
    signals: list[np.ndarray]
    audit: Audit
    histories: np.ndarray

    def now(self, horizon: float) -> list[np.ndarray]:
        mesh = self.mesh
        ended = mesh.starts >= horizon - mesh.marks.tolerance
        rows = mesh.rows[:, 0]
        panels = np.where(ended, mesh.panel_at(rows, mesh.starts), (rows + 1) * mesh.length - 1)
        return [signal[..., 0, panels] for signal in self.signals]

    def at(self, index: int, times: np.ndarray) -> np.ndarray:
        return self.mesh.sample(self.signals[index], self.mesh.rows, times, 0)

    def faulty_panel(self) -> tuple[float, float, int] | None:
        """The ends of the first panel on which a signal is not finite, and the first such signal."""
        mesh = self.mesh
        faults = [~np.isfinite(signal).reshape(-1, mesh.length).all(axis=0) for signal in self.signals]
        firsts = [(int(fault.argmax()), index) for index, fault in enumerate(faults) if fault.any()]
        if not firsts:
            return None
        panel, index = min(firsts)
        return float(mesh.left[panel]), float(mesh.right[panel]), index


@dataclass(frozen=True)
class _Evaluation:
    """Everything that the passes over one set of histories share."""

    recall: Recall
    pasts: Sequence[Past]
    shapes: Sequence[tuple[int, ...]]
    starts: np.ndarray
    marks: Marks
    lags: Sequence[float]
    accuracy: Accuracy
    least_panels: int

    def passes(self, histories: np.ndarray, wanted: np.ndarray) -> Iterator[_Pass]:
        """Ever finer passes, each over the histories still unresolved, with edges at the `wanted` times."""
        mesh, work = self._first_mesh(histories, wanted), 0
        for number in count(1):
            latest = self._run(mesh, histories)
            yield latest
            unresolved = np.count_nonzero(mesh.by_history(latest.audit.failed), axis=1) > 0
            if not unresolved.any() or number == _MOST_PASSES:
                return
            panels, positions = latest.audit.cuts(guided=number <= _GUIDED_PASSES)
            per_panel = mesh.basis.size * latest.audit.widest
            work += mesh.width.size * per_panel
            values = int(unresolved.sum() * (mesh.length + np.bincount(panels // mesh.length).max())) * per_panel
            if values > _MOST_VALUES or work + values > _MOST_WORK:
                return
            mesh, histories = mesh.cut(panels, positions, unresolved), histories[unresolved]

    def settle(self, times: np.ndarray) -> _Pass:
        """The last pass over a lone history."""
        passes = self.passes(np.zeros(1, dtype=int), times.reshape(1, -1))
        return deque(passes, maxlen=1).pop()

    def onto_past(self, times: np.ndarray) -> np.ndarray:
        """Times, a row for each history, within [0, start] and on the marks that they are one with."""
        ends = self.starts[:, None]
        return self.marks.snap(np.clip(times, 0.0, ends), ends)

    def _first_mesh(self, histories: np.ndarray, wanted: np.ndarray) -> Mesh:
        starts = self.starts[histories]
        rows = [self._breaks(self.pasts[history], start) for history, start in zip(histories, starts, strict=True)]
        breaks = np.full((len(rows), max(map(len, rows))), np.inf)
        for padded, row in zip(breaks, rows, strict=True):
            padded[: len(row)] = row
        return Mesh.through(np.hstack([breaks, wanted]), starts, self.marks, basis_of(self.accuracy.nodes))

    def _breaks(self, past: Past, start: float) -> np.ndarray:
        """The tables' rows and their shifts by each delay, and even steps if those are few or a formula needs them."""
        tables = list({id(source.times): source.times for source in past if isinstance(source, Table)}.values())
        rows = tables[0] if len(tables) == 1 else np.unique(np.concatenate([[], *tables]))
        if self.lags and len(rows):
            echoes = np.add.outer(self.lags, rows).ravel()
            known = Marks(np.asarray(rows), 4 * np.finfo(float).eps * start)
            rows = known.including(echoes[echoes < start]).times
        rows = rows[rows.searchsorted(0.0, "right") : rows.searchsorted(start)]
        if len(rows) < self.least_panels or any(isinstance(source, Formula) for source in past):
            return np.concatenate([rows, np.arange(1, self.least_panels) * (start / self.least_panels)])
        return rows

    def _run(self, mesh: Mesh, histories: np.ndarray) -> _Pass:
        with np.errstate(all="ignore"):
            paths = [self._path(index, mesh, histories) for index in range(len(self.shapes))]
            audit = Audit(mesh, self.accuracy)
            audit.path_size = max((float(np.abs(path[..., 0, :]).max()) for path in paths), default=0.0)
            past = Signals(mesh, paths, audit, histories)
            signals = [past.on_panels(signal) for signal in self.recall(past)]
            audit.widest = max([audit.widest, *map(math.prod, self.shapes)])
            for source, path, shape in zip(self.pasts[histories[0]], paths, self.shapes, strict=True):
                if past.looked_back and isinstance(source, Formula) and math.prod(shape) <= _MOST_WATCHED_ENTRIES:
                    fit = Fit(path, mesh)
                    audit.require_mean(fit)
                    audit.require_monotone(fit)
        return _Pass(mesh, signals, audit, histories)

    def _path(self, index: int, mesh: Mesh, histories: np.ndarray) -> np.ndarray:
        shape, sources = self.shapes[index], [self.pasts[history][index] for history in histories]
        if all(isinstance(source, Table) for source in sources):
            at_edges = np.empty((*shape, *mesh.edges.shape))
            for row, source in enumerate(sources):
                at_edges[..., row, :] = source(mesh.edges[row])
            return mesh.join(at_edges)
        times = mesh.by_history(mesh.times)
        values = np.empty((*shape, *times.shape))
        for row, source in enumerate(sources):
            own = times[:, row].ravel()
            values[..., row, :] = np.broadcast_to(source(own), (*shape, own.size)).reshape(*shape, -1, mesh.length)
        return mesh.flat(values)


class Recalled:
    """The signals that `recall` returned, on one past."""

    def __init__(self, evaluation: _Evaluation, horizon: float) -> None:
        self._evaluation = evaluation
        self._pass = evaluation.settle(np.empty(0))
        self._probed: tuple[np.ndarray, _Pass] | None = None
        self.now = [values.take(0, axis=-1) for values in self._pass.now(horizon)]
        """Each signal just after the start, or at it if it is the horizon."""
        self.error = float(self._pass.audit.error[0])
        """0, unless the past is too rough to resolve within the cap on work: then a rough relative error."""

    def at(self, index: int, times: ArrayLike) -> np.ndarray:
        """One signal at any times in [0, start], as (..., *times.shape)."""
        wanted = self._evaluation.onto_past(np.asarray(times, dtype=float).reshape(1, -1))
        with np.errstate(all="ignore"):
            values = self._pass_for(index, wanted).at(index, wanted)
        return values.reshape((*values.shape[:-2], *np.shape(times)))

    def first_fault(self) -> tuple[int, float] | None:
        """The index of the signal that first fails to be finite, and the time at which it does."""
        fault = self._pass.faulty_panel()
        # A fault spoils its whole panel in the signals built on it, so the panel is narrowed first.
        for _ in range(2):
            if fault and fault[1] - fault[0] > _FAULT_WIDTH * self._evaluation.starts[0]:
                fault = self._evaluation.settle(np.linspace(fault[0], fault[1], _FAULT_PANELS)).faulty_panel() or fault
        return (fault[2], fault[1]) if fault else None

    def _pass_for(self, index: int, times: np.ndarray) -> _Pass:
        """The pass at hand if it can be interpolated at these times, else one that has nodes there."""
        mesh = self._pass.mesh
        fit, panels = Fit(self._pass.signals[index], mesh), mesh.locate(mesh.rows, times, 0)
        smooth = fit.holds(self._evaluation.accuracy.pointwise)
        if (smooth[:, panels] | (times == mesh.left[panels])).all():
            return self._pass
        if self._probed is None or not np.array_equal(self._probed[0], times):
            self._probed = times, self._evaluation.settle(times)
        return self._probed[1]


@dataclass(frozen=True)
class RecalledBatch:
    """The signals on many pasts: `now[i]` is (..., histories) and `sampled[i]` is (..., histories, times)."""

    now: list[np.ndarray]
    sampled: list[np.ndarray]


def evaluate_past(
    recall: Recall,
    sources: Past,
    shapes: Sequence[tuple[int, ...]],
    start: float,
    horizon: float,
    named_times: np.ndarray,
    lags: Sequence[float],
) -> Recalled:
    """Run `recall` on one past. Every date and stopping time that it uses is in `named_times`, every lag in `lags`."""
    lags = sorted({float(lag) for lag in lags if lag > 0})
    size = _table_size(sources) * (1 + len(lags))
    accuracy = next((accuracy for most, accuracy in _ACCURACIES if size <= most), _LONG_TABLE_ACCURACY)
    marks = _marks(named_times, lags, start, horizon)
    starts = np.array([start], dtype=float)
    return Recalled(_Evaluation(recall, [sources], shapes, starts, marks, lags, accuracy, _LEAST_PANELS), horizon)


def evaluate_pasts(
    recall: Recall,
    pasts: Sequence[Past],
    shapes: Sequence[tuple[int, ...]],
    starts: ArrayLike,
    horizon: float,
    named_times: np.ndarray,
    lags: Sequence[float],
    times: np.ndarray | None = None,
) -> RecalledBatch:
    """`evaluate_past` for one or more pasts, each with its own start, to about 1e-6.

    `times`, (histories, m), asks for the signals there too; they are clipped to [0, start].
    """
    starts = np.asarray(starts, dtype=float)
    lags = sorted({float(lag) for lag in lags if lag > 0})
    marks = _marks(named_times, lags, starts.max(), horizon)
    evaluation = _Evaluation(recall, pasts, shapes, starts, marks, lags, _BATCH_ACCURACY, _LEAST_BATCH_PANELS)
    wanted = evaluation.onto_past(np.empty((len(pasts), 0)) if times is None else times)
    shared = (_LEAST_BATCH_PANELS + marks.times.size + wanted.shape[1]) * max(map(math.prod, shapes), default=1)
    sizes = np.array([_table_size(past) for past in pasts]) * (1 + len(lags)) + shared
    # Groups of like size waste little on padding, and small ones stay in the processor's cache.
    order = np.lexsort((starts, sizes))
    groups = np.split(order, np.flatnonzero(np.diff(np.cumsum(sizes[order]) // _BATCH_VALUES)) + 1)
    now: list[np.ndarray] = []
    sampled: list[np.ndarray] = []
    for latest in (latest for group in groups for latest in evaluation.passes(group, wanted[group])):
        now = now or [np.empty((*signal.shape[:-2], len(pasts))) for signal in latest.signals]
        sampled = sampled or [np.empty((*signal.shape[:-2], *wanted.shape)) for signal in latest.signals]
        for index, values in enumerate(latest.now(horizon)):
            now[index][..., latest.histories] = values
            if wanted.size:
                with np.errstate(all="ignore"):
                    sampled[index][..., latest.histories, :] = latest.at(index, wanted[latest.histories])
    return RecalledBatch(now, sampled)


def _table_size(past: Past) -> int:
    return max((np.size(source.values) for source in past if isinstance(source, Table)), default=0)


def _marks(named_times: np.ndarray, lags: Sequence[float], start: float, horizon: float) -> Marks:
    """Time 0, the spec's dates, and both shifted by each delay, also by delays of delays."""
    marks = Marks(np.zeros(1), SAME_TIME * horizon).including(np.maximum(np.ravel(named_times), 0.0))
    for depth in range(len(lags) + 2 if lags else 0):
        if depth and marks.times.size * len(lags) > _MOST_MARKS:
            break
        echoes = np.add.outer(lags, marks.times).ravel()
        marks = marks.including(echoes[echoes <= start + marks.tolerance])
    return marks
