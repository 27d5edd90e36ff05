"""The panels that cover [0, start], for one history or for many side by side.

A signal may take three values at a mark, such as a fixing date: its left limit, its value there and its right limit.
So a mark is an edge twice over, and the first panel of zero width there holds the value at it. Each history ends in
further panels of zero width, which hold the right limit at its start and pad all histories to one length.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ppdesym.past.basis import Basis


@dataclass(frozen=True)
class Marks:
    """The times at which a signal may jump: sorted, from 0, and more than `tolerance` apart."""

    times: np.ndarray
    tolerance: float

    def including(self, times: np.ndarray) -> "Marks":
        """These marks, and those of the times that are not one of them already."""
        fresh = np.sort(times[np.abs(self.nearest(times) - times) > self.tolerance])
        fresh = fresh[np.diff(fresh, prepend=-np.inf) > self.tolerance]
        return Marks(np.sort(np.concatenate([self.times, fresh])), self.tolerance)

    def nearest(self, times: np.ndarray) -> np.ndarray:
        return self.times[np.searchsorted((self.times[:-1] + self.times[1:]) / 2, times)]

    def snap(self, times: np.ndarray, starts: np.ndarray) -> np.ndarray:
        """Move each time onto the mark or the start that it is one with, if any."""
        nearest = self.nearest(times)
        times = np.where(np.abs(nearest - times) <= self.tolerance, nearest, times)
        return np.where(np.abs(times - starts) <= self.tolerance, starts, times)


class Mesh:
    """`edges` has a sorted row for each history. Panels are numbered through all the rows."""

    def __init__(self, edges: np.ndarray, marks: Marks, basis: Basis) -> None:
        self.edges = edges
        self.marks = marks
        self.basis = basis
        self.starts = edges[:, -1]
        self.count, self.length = edges.shape[0], edges.shape[1] - 1
        self.rows = np.arange(self.count)[:, None]
        self.left = edges[:, :-1].ravel()
        self.right = edges[:, 1:].ravel()
        self.width = self.right - self.left
        self.times = self.join(edges)

    @classmethod
    def through(cls, breaks: np.ndarray, starts: np.ndarray, marks: Marks, basis: Basis) -> "Mesh":
        """The mesh with edges at the marks and at `breaks`, a row for each history, as far as each start."""
        ends = starts[:, None]
        named = marks.snap(marks.times[marks.times <= starts.max()], ends)
        edges = np.minimum(np.concatenate([np.zeros_like(ends), ends, ends, ends, named, named, breaks], axis=1), ends)
        return cls(_tidy(edges), marks, basis)

    def cut(self, panels: np.ndarray, positions: np.ndarray, keep: np.ndarray) -> "Mesh":
        """The histories that the mask `keep` selects, with a new edge at each position in [0, 1] of a panel."""
        order = np.argsort(panels, kind="stable")
        panels, rows = panels[order], panels[order] // self.length
        times = np.minimum(self.left[panels] + self.width[panels] * positions[order], self.right[panels])
        places = np.arange(rows.size) - np.searchsorted(rows, rows)
        extra = np.repeat(self.starts[:, None], places.max() + 1, axis=1)
        extra[rows, places] = times
        return Mesh(_tidy(np.concatenate([self.edges, extra], axis=1)[keep]), self.marks, self.basis)

    def join(self, at_edges: np.ndarray) -> np.ndarray:
        """Straight lines between values at the edges, (..., histories, edges), as values at the nodes."""
        left, right = self.flat(at_edges[..., :-1]), self.flat(at_edges[..., 1:])
        values = (right - left)[..., None, :] * self.basis.nodes[:, None]
        values += left[..., None, :]
        values[..., -1, :] = right
        return values

    def by_history(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(*values.shape[:-1], self.count, self.length)

    def flat(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(*values.shape[:-2], self.count * self.length)

    def preceding(self, values: np.ndarray, first: float) -> np.ndarray:
        """For each panel the entry of `values`, (..., histories, length), that belongs to the panel before it."""
        shifted = np.full(values.shape, first)
        shifted[..., 1:] = values[..., :-1]
        return self.flat(shifted)

    def panel_at(self, rows: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The panel that holds the value at each mark; for a time after the start, the row's last plus one."""
        edge = self._search(rows, self.marks.snap(np.maximum(times, 0.0), self.starts[rows]))
        return rows * self.length + np.minimum(edge, self.length)

    def sample(self, values: np.ndarray, rows: np.ndarray, times: np.ndarray, sides: np.ndarray | int) -> np.ndarray:
        """A signal at any times in the past: its left limit, value or right limit, as the side is −1, 0 or 1."""
        panels = self.locate(rows, times, sides)
        positions = np.where(self.width[panels] > 0, (times - self.left[panels]) / self.width[panels], 0.0)
        series = self.basis.coefficients(values)
        # Clenshaw's recurrence, gathering one term at a time: all at once would take gigabytes on a long table.
        doubled, current, later = 4 * positions - 2, np.zeros(()), np.zeros(())
        for degree in range(self.basis.size - 1, 0, -1):
            current, later = series[..., degree, :].take(panels, axis=-1) + doubled * current - later, current
        result = series[..., 0, :].take(panels, axis=-1) + doubled / 2 * current - later
        result = np.where(positions <= 0, values[..., 0, :][..., panels], result)
        return np.where(positions >= 1, values[..., -1, :][..., panels], result)

    def locate(self, rows: np.ndarray, times: np.ndarray, sides: np.ndarray | int) -> np.ndarray:
        """The panel around each time; at an edge, the one on the given side."""
        edge = self._search(rows, np.where(np.greater(sides, 0), np.nextafter(times, np.inf), times))
        on_edge = np.equal(sides, 0) & (self.edges[rows, np.minimum(edge, self.length)] == times)
        return rows * self.length + np.clip(edge - 1 + on_edge, 0, self.length - 1)

    def _search(self, rows: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The number of edges before each time, in its own row."""
        return np.searchsorted(self._keys, rows + 1j * times) - rows * (self.length + 1)

    @cached_property
    def _keys(self) -> np.ndarray:
        # Complex numbers sort by their real part first, so one exact search serves every row.
        return (self.rows + 1j * self.edges).ravel()


def _tidy(edges: np.ndarray) -> np.ndarray:
    """Sort each row and drop the padding that no row needs."""
    edges = np.sort(edges, axis=1)
    return edges[:, : (edges < edges[:, -1:]).sum(axis=1).max() + 3]
