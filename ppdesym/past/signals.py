"""The primitives from which generated code builds every path operator on the past.

A signal is an array whose last axis runs over lanes, one for each node of each panel, in no promised
order. Signals combine by plain NumPy arithmetic, and an argument may be anything that broadcasts to one.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ppdesym.past.audit import Audit, Fit
from ppdesym.past.basis import damp
from ppdesym.past.mesh import Mesh


class Updates(NamedTuple):
    """What a memory holds just after each of some marks."""

    times: np.ndarray
    values: np.ndarray  # (..., times)


class Signals:
    """One pass over a mesh. Each primitive tells the audit how well it needs its argument resolved."""

    def __init__(self, mesh: Mesh, paths: Sequence[np.ndarray], audit: Audit, histories: np.ndarray) -> None:
        self._mesh = mesh
        self._paths = paths
        self._audit = audit
        self._histories = histories
        self._has_length = bool(mesh.starts.any())
        self.t = _lanes(mesh.times)
        self.looked_back = False
        """Whether any result depends on what lies between the nodes."""
        self.updates: Iterator[Updates] = iter(())
        """For the memories, in the order in which they are asked for. Any further ones never change."""

    def path(self, index: int) -> np.ndarray:
        return _lanes(self._paths[index])

    def each(self, values: ArrayLike) -> np.ndarray:
        """In a batch, the signal that is constant at values[..., i] throughout history i."""
        return self._steps(np.repeat(np.asarray(values)[..., self._histories], self._mesh.length, axis=-1))

    def peak(self, signal: ArrayLike) -> np.ndarray:
        """The running maximum."""
        mesh, values = self._mesh, self.on_panels(signal)
        peaks = values.reshape(-1, *values.shape[-2:]).copy()
        for node in range(1, mesh.basis.size):
            np.maximum(peaks[:, node], peaks[:, node - 1], out=peaks[:, node])
        record = self._record_before(peaks)
        if self._has_length:
            fit = self._fit(values)
            if self._add_summits(peaks, fit, record):
                record = self._record_before(peaks)
            self._note_crossings(peaks, fit, record)
        return _lanes(np.maximum(peaks, record[:, None], out=peaks).reshape(values.shape))

    def peak_within(self, signal: ArrayLike, window: ArrayLike) -> np.ndarray:
        """The running maximum over the part of a window between two named times; the signal itself before it."""
        first, last = np.maximum.accumulate(np.ravel(window))
        held, opened = self.stopped(signal, last), self._has_reached(first)
        lowest = np.fmin.reduce(held, axis=-1, keepdims=True)
        return np.where(opened, self.peak(np.where(opened, held, lowest)), held)

    def integral(self, signal: ArrayLike) -> np.ndarray:
        mesh, values = self._mesh, self.on_panels(signal)
        if not self._has_length:
            return _lanes(np.zeros(values.shape))
        self._audit.require_mean(self._fit(values))
        within = mesh.basis.integral(values)
        within *= mesh.width
        within[..., mesh.width == 0] = 0  # An instant adds nothing, whatever the value there.
        totals = np.cumsum(mesh.by_history(within[..., -1, :]), axis=-1, dtype=np.longdouble)
        within += mesh.preceding(totals, 0.0)[..., None, :]
        return _lanes(within)

    def integral_within(self, signal: ArrayLike, window: ArrayLike) -> np.ndarray:
        """The integral over the part of a window between two named times."""
        first, last = np.ravel(window)
        return self.integral(np.where(self._has_reached(first) & ~self._has_reached(last), signal, 0.0))

    def average_within(self, signal: ArrayLike, window: ArrayLike) -> np.ndarray:
        """The same for the average, which is the signal itself until the window has some length."""
        elapsed = self.integral_within(1.0, window)
        before = self.stopped(signal, np.ravel(window)[-1])
        return np.where(elapsed > 0, self.integral_within(signal, window) / elapsed, before)

    def decay(self, signal: ArrayLike, rate: float) -> np.ndarray:
        """The solution of y' = rate·(signal − y) that starts at the signal's first value."""
        mesh, values = self._mesh, self.on_panels(signal)
        origin = np.repeat(values[..., :1, :: mesh.length], mesh.length, axis=-1)
        if not self._has_length:
            return _lanes(np.broadcast_to(origin, values.shape))
        fit, rates = self._fit(values), rate * mesh.width
        self._audit.require_values(fit, np.minimum(np.abs(rates), 1.0))
        series = fit.series.reshape(values.shape).copy()
        series[..., :1, :] -= origin
        within = mesh.basis.relaxation(series, rates)
        fading = np.exp(-mesh.basis.nodes[:, None] * rates)
        ends = _linear_scan(mesh.by_history(fading[-1]), mesh.by_history(within[..., -1, :]))
        return _lanes(origin + within + damp(mesh.preceding(ends, 0.0)[..., None, :], fading))

    def stopped(self, signal: ArrayLike, time: float) -> np.ndarray:
        """The signal at min(t, time), where the time is one of the mesh's marks."""
        dates = np.reshape(time, 1)
        return self.hold(self.fixings(signal, dates), dates, signal)

    def stopped_at_each(self, signals: np.ndarray, dates: np.ndarray) -> np.ndarray:
        """Entry i of a vector, stopped at date i."""
        return np.array([self.stopped(signal, date) for signal, date in zip(signals, dates, strict=True)])

    def remembered(self, first: ArrayLike) -> np.ndarray:
        """The next memory, which starts at this signal's first value."""
        start, updates = self.stopped(first, 0.0), next(self.updates, None)
        return start if updates is None else self.hold(updates.values, updates.times, start, strict=True)

    def delayed(self, signal: ArrayLike, lag: float) -> np.ndarray:
        """The signal at max(t − lag, 0), for one of the lags that the mesh was built with."""
        mesh, values = self._mesh, self.on_panels(signal)
        if lag <= mesh.marks.tolerance:
            return _lanes(values)
        rows = np.repeat(mesh.rows, mesh.length)
        if self._has_length:
            self._audit.require_values(self._fit(values), mesh.left <= mesh.starts[rows] - lag)
        times = mesh.times - lag
        sides = np.zeros(times.shape, dtype=np.int8)
        # Next to a jump, rounding must not pick the side: the lane's place beside the delayed jump does.
        marks = mesh.marks.nearest(times)
        node, panel = np.nonzero(np.abs(times - marks) <= mesh.marks.tolerance)
        mark, time = marks[node, panel], times[node, panel]
        echo = mesh.panel_at(rows[panel], mark + lag)
        side = np.sign(panel - echo)
        exact = (side * (time - mark) <= 0) | (mesh.times[node, panel] == mesh.left.take(echo, mode="clip"))
        sides[node, panel], times[node, panel] = side, np.where(exact, mark, time)
        return _lanes(mesh.sample(values, rows, np.maximum(times, 0.0), sides))

    def fixings(self, signal: ArrayLike, dates: ArrayLike) -> np.ndarray:
        """The values at the dates up to the start: (..., dates), or in a batch (..., histories, dates).

        In a batch, entries past a history's own start are padding, which `hold` never reads.
        """
        panels = np.minimum(self._past_dates(dates), self._mesh.width.size - 1)
        values = self.on_panels(signal)[..., 0, :][..., panels]
        return values[..., 0, :] if self._mesh.count == 1 else values

    def hold(self, values: ArrayLike, dates: ArrayLike, before: ArrayLike, strict: bool = False) -> np.ndarray:
        """`before` until the first date, then values[..., j] from date j on, or only after it if `strict`."""
        mesh, panels = self._mesh, self._past_dates(dates)
        values, earlier = np.asarray(values, dtype=float), _lanes(self.on_panels(before))
        if mesh.count == 1:
            values = values[..., None, :]
        if not panels.size:
            return earlier + np.zeros((*values.shape[:-2], 1))
        changes = np.zeros((mesh.count, mesh.length + 2), dtype=int)
        np.add.at(changes, (mesh.rows, panels - mesh.rows * mesh.length + strict), 1)
        passed = np.cumsum(changes[:, : mesh.length], axis=1)
        held = mesh.flat(values[..., mesh.rows, np.maximum(passed - 1, 0)])
        return np.where(self._steps(passed.ravel() > 0), self._steps(held), earlier)

    def on_panels(self, signal: ArrayLike) -> np.ndarray:
        """The signal as (..., nodes, panels)."""
        values = np.asarray(signal, dtype=float)
        entries = values.shape[:-1]
        return np.broadcast_to(values, (*entries, self.t.size)).reshape(*entries, *self._mesh.times.shape)

    def _has_reached(self, time: float) -> np.ndarray:
        return self.hold(self.fixings(1.0, [time]), [time], 0.0) > 0

    def _fit(self, values: np.ndarray) -> Fit:
        self.looked_back = True
        return Fit(values, self._mesh)

    def _steps(self, by_panel: np.ndarray) -> np.ndarray:
        return np.tile(by_panel, self._mesh.basis.size)

    def _past_dates(self, dates: ArrayLike) -> np.ndarray:
        """The panels, (histories, dates), of the dates that some history has reached."""
        mesh = self._mesh
        panels = mesh.panel_at(mesh.rows, np.asarray(dates, dtype=float).ravel())
        return panels[:, (panels < (mesh.rows + 1) * mesh.length).any(axis=0)]

    def _record_before(self, peaks: np.ndarray) -> np.ndarray:
        return self._mesh.preceding(np.maximum.accumulate(self._mesh.by_history(peaks[:, -1]), axis=-1), -np.inf)

    def _add_summits(self, peaks: np.ndarray, fit: Fit, record: np.ndarray) -> bool:
        """Raise `peaks` by the maxima that lie between nodes, and say whether there may be any."""
        basis = self._mesh.basis
        # Four tails allow for the terms left out. A wider margin examines more panels, a narrower may miss a maximum.
        ceiling = fit.series[:, 0] + np.abs(fit.series[:, 1:]).sum(axis=1) + 4 * fit.tail
        suspect = (ceiling > record) & basis.may_turn(fit.series)
        if not suspect.any():
            return False
        self._audit.require_values(fit, suspect)
        slack = self._audit.accuracy.pointwise * fit.size
        entry, panel = np.nonzero(suspect & fit.holds(self._audit.accuracy.pointwise) & (ceiling > record + slack))
        column, position, height = basis.turning_points(fit.series[entry, :, panel].T)
        entry, panel = entry[column], panel[column]
        higher = height > np.maximum(record[entry, panel], fit.values[entry, 0, panel])
        entry, panel, position, height = entry[higher], panel[higher], position[higher], height[higher]
        raised = np.where(basis.nodes >= position[:, None], height[:, None], -np.inf)
        np.maximum.at(peaks, (entry[:, None], np.arange(basis.size), panel[:, None]), raised)
        self._audit.note_corners(panel, position)
        return True

    def _note_crossings(self, peaks: np.ndarray, fit: Fit, record: np.ndarray) -> None:
        """The running maximum has a corner wherever the signal overtakes its record."""
        slack = self._audit.accuracy.in_the_mean * fit.size
        entry, panel = np.nonzero((fit.values[:, 0] < record - slack) & (peaks[:, -1] > record + slack))
        if panel.size:
            excess = fit.series[entry, :, panel].T
            excess[0] -= record[entry, panel]
            column, position = self._mesh.basis.roots(excess)
            self._audit.note_corners(panel[column], position)


def _lanes(values: np.ndarray) -> np.ndarray:
    return values.reshape(*values.shape[:-2], -1)


def _linear_scan(factors: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """Solve y[j] = factors[j]·y[j − 1] + terms[j] along the last axis, by doubling."""
    factors, totals = factors.copy(), terms.copy()
    reach = 1
    while reach < totals.shape[-1]:
        totals[..., reach:] += damp(totals[..., :-reach], factors[..., reach:])
        factors[..., reach:] = factors[..., reach:] * factors[..., :-reach]
        reach *= 2
    return totals
