"""Finds the panels on which a polynomial does not stand for a signal, and says where to cut them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ppdesym.past.mesh import Mesh

# A few units in the last place. Less would chase rounding noise with cuts, more would give up real digits.
_ROUNDING = 4 * np.finfo(float).eps
# More failures than this, all as small as the paths' last digit, are rounding noise that no cut would cure.
# A lower count gives up sooner on real detail of that size; a higher one wastes passes.
_NOISY_PANELS = 2000
# A tail above this share of the signal's size is a jump. A lower share would take the rounding of times for one.
_JUMP = 1e-9
# A corner this close to a panel's edge is on it: a cut there would add a sliver and no accuracy.
_AT_EDGE = 1e-12
# Into how many pieces a failed panel is cut. More pieces save passes, and make every later pass dearer.
_LEAST_PIECES = 4
_MOST_PIECES = 1024
# New panels that a single history may always get in a pass: so few cost less than the pass's own overhead.
_SPARE_PANELS = 64


@dataclass(frozen=True)
class Accuracy:
    """A panel's nodes, and the misfit it may have beside the signal's size: at a point, and in a mean over time."""

    nodes: int
    pointwise: float
    in_the_mean: float


class Fit:
    """A signal's values, (entries, nodes, panels), with its polynomials and an estimate of their misfit."""

    def __init__(self, values: np.ndarray, mesh: Mesh) -> None:
        self.values = values.reshape(-1, *values.shape[-2:])
        self.series = mesh.basis.coefficients(self.values)
        self._mesh = mesh

    @cached_property
    def size(self) -> np.ndarray:
        """For each panel, about the largest magnitude that the signal has in the same history."""
        sizes = np.abs(self.series[:, 0]) + np.abs(self.series[:, 1])
        largest = self._mesh.by_history(np.where(np.isfinite(sizes), sizes, 0.0)).max(axis=-1)
        return np.repeat(np.maximum(largest, np.finfo(float).tiny), self._mesh.length, axis=-1)

    @cached_property
    def tail(self) -> np.ndarray:
        """The last two terms of the series, which measure how far the polynomial may be from the signal."""
        return np.abs(self.series[:, -1]) + np.abs(self.series[:, -2])

    @cached_property
    def misfit(self) -> np.ndarray:
        """The tail where a cut could lower it, and 0 where it comes from the rounding of the nodes' times."""
        mesh, tail = self._mesh, self.tail
        jitter = np.abs(self.series[:, 1]) * (_ROUNDING * mesh.right / mesh.width)
        divisible = mesh.width > _ROUNDING * np.repeat(mesh.starts, mesh.length)
        return np.where(divisible & np.isfinite(tail) & (tail > jitter), tail, 0.0)

    def holds(self, tolerance: float) -> np.ndarray:
        """Where the polynomial may be read between nodes. It never may across a jump, however narrow the panel."""
        return (self.misfit <= tolerance * self.size) & (self.tail <= max(tolerance, _JUMP) * self.size)


class Audit:
    """Collects, over one pass through the path operators, what the next mesh must do better."""

    def __init__(self, mesh: Mesh, accuracy: Accuracy) -> None:
        self.mesh = mesh
        self.accuracy = accuracy
        self.failed = np.zeros(mesh.width.size, dtype=bool)
        self.error = np.zeros(mesh.count)
        """For each history, a rough relative error that the failed panels leave."""
        self.widest = 1
        """The most entries that any signal had."""
        self.path_size = 0.0
        self._corners: list[tuple[np.ndarray, np.ndarray]] = []

    def require_values(self, fit: Fit, weights: np.ndarray | float) -> None:
        """The signal will be read between nodes, where a misfit counts with the given weight."""
        self._require(fit, weights, self.accuracy.pointwise)

    def require_mean(self, fit: Fit) -> None:
        """The signal will be integrated, and the integral perhaps divided by the time so far."""
        self._require(fit, self.mesh.width / self.mesh.right, self.accuracy.in_the_mean)

    def require_monotone(self, fit: Fit) -> None:
        """Cut at a path's local extremes, so that it cannot cross a level and come back between two nodes."""
        slack = self.accuracy.pointwise * fit.size
        entry, panel = np.nonzero(self.mesh.basis.may_turn(fit.series) & fit.holds(self.accuracy.pointwise))
        if panel.size:
            column, position, value = self.mesh.basis.turning_points(fit.series[entry, :, panel].T)
            entry, panel = entry[column], panel[column]
            gap = np.minimum(np.abs(value - fit.values[entry, 0, panel]), np.abs(value - fit.values[entry, -1, panel]))
            inside = gap > slack[entry, panel]
            self.failed[panel[inside]] = True
            self.note_corners(panel[inside], position[inside])

    def note_corners(self, panels: np.ndarray, positions: np.ndarray) -> None:
        """Should one of these panels fail, this position in it is the likely cause."""
        inside = (positions > _AT_EDGE) & (positions < 1 - _AT_EDGE)
        self._corners.append((panels[inside], positions[inside]))

    def cuts(self, guided: bool) -> tuple[np.ndarray, np.ndarray]:
        """The panel and position of each new edge: if `guided`, at known corners; elsewhere, evenly spaced."""
        cuts = [(panels[self.failed[panels]], positions[self.failed[panels]]) for panels, positions in self._corners]
        blind = self.failed.copy()
        for panels, _ in cuts if guided else []:
            blind[panels] = False
        panels = np.flatnonzero(blind)
        # A pass costs as much as the whole mesh, so a few failures are worth cutting finely: up to 25% more panels.
        spare = max(self.failed.size // 4, _SPARE_PANELS if self.mesh.count == 1 else 0)
        pieces = min(max(spare // max(panels.size, 1), _LEAST_PIECES), _MOST_PIECES)
        cuts.append((np.repeat(panels, pieces - 1), np.tile(np.arange(1, pieces) / pieces, panels.size)))
        return np.concatenate([cut[0] for cut in cuts]), np.concatenate([cut[1] for cut in cuts])

    def _require(self, fit: Fit, weights: np.ndarray | float, tolerance: float) -> None:
        self.widest = max(self.widest, len(fit.values))
        errors = fit.misfit * weights / fit.size
        failed = errors > tolerance
        if np.count_nonzero(failed) > _NOISY_PANELS * len(failed):
            failed &= fit.misfit > _ROUNDING * self.path_size
        if failed.any():
            self.failed |= failed.any(axis=0)
            worst = self.mesh.by_history(np.where(failed, errors, 0.0)).max(axis=(0, 2))
            self.error = np.maximum(self.error, worst)
