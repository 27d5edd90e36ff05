"""The fitted Ŷ and Ẑ, readable at any time and state."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ppdesym.runtime.arrays import SAME_TIME
from ppdesym.solver.methods.regression.splines import Basis, Rows
from ppdesym.solver.walk import Walk

_RETREATS = (1 / 16, -1 / 16, 1 / 2, -1 / 2, 4.0, -4.0)


def finite(values: np.ndarray) -> np.ndarray:
    """With 0 for whatever is not finite. For what only guides an estimate, never for what enters it."""
    return values if np.isfinite(values.sum()) else np.where(np.isfinite(values), values, 0.0)


@dataclass(frozen=True)
class Snapshot:
    """The fit at one time. Ẑ comes from differentiating a function of the features: Ŷ, or one fitted for it."""

    basis: Basis
    smoothing: float
    for_y: np.ndarray
    for_z: np.ndarray | None
    low: float  # Ŷ stays within the range of the data
    high: float
    scatter: float  # of the data around the fit

    def read(self, rows: Rows, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        """Ŷ, and the slopes in the features that give Ẑ; `shape` is that of the features."""
        y, slopes = self.basis.evaluate(rows, self.for_y, shape)
        if self.for_z is not None:
            slopes = self.basis.evaluate(rows, self.for_z, shape)[1]
        return np.clip(y, self.low, self.high, out=y), slopes


@dataclass(frozen=True)
class Tangent:
    """The driver and its slopes at the fit: f ≈ value + rate·(Y − y) + tilt·(Z − z)."""

    y: np.ndarray
    z: np.ndarray
    value: np.ndarray
    rate: np.ndarray
    tilt: np.ndarray

    @staticmethod
    def at(walk: Walk, index: int, state: np.ndarray, y: np.ndarray, z: np.ndarray, scatter: float) -> "Tangent":
        """A fit can stray just outside the domain of a driver such as sqrt(Y). It is moved back, but only so far."""
        value, rate, tilt = walk.slopes(index, state, y, z)
        for retreat in _RETREATS if walk.layout.uses_y else ():
            if (sound := np.isfinite(value)).all():
                break
            moved = y + retreat * scatter
            y = np.where(~sound & np.isfinite(walk.driver(index, state, moved, z)), moved, y)
            value, rate, tilt = walk.slopes(index, state, y, z)
        return Tangent(y, z, value, finite(rate), finite(tilt))


@dataclass(frozen=True)
class Fit:
    times: np.ndarray  # the grid that it was fitted on, with a snapshot for each but the last
    snapshots: tuple[Snapshot, ...]

    def tangent(self, walk: Walk, index: int, state: np.ndarray) -> Tangent:
        """Between two times of the fit it interpolates, but never towards a named time, where features may jump."""
        times, time, features = self.times, walk.grid.times[index], finite(walk.features(index, state))
        before = min(int(np.searchsorted(times, time + SAME_TIME * times[-1])), len(self.snapshots)) - 1
        share, snapshot = (time - times[before]) / (times[before + 1] - times[before]), self.snapshots[before]
        y, slopes = snapshot.read(snapshot.basis.rows(features), features.shape)
        if share > 1e-6 and not is_mark(walk, times[before + 1]):
            after = self.snapshots[before + 1]
            for mine, later in zip((y, slopes), after.read(after.basis.rows(features), features.shape), strict=True):
                mine += share * (later - mine)
        return Tangent.at(walk, index, state, y, finite(walk.feature_z(index, state, slopes)), snapshot.scatter)

    @staticmethod
    def average(fits: Sequence["Fit"]) -> "Fit":
        """Of fits on the same bases."""

        def mean(group: tuple[Snapshot, ...]) -> Snapshot:
            for_z = [snapshot.for_z for snapshot in group if snapshot.for_z is not None]
            return replace(
                group[0],
                for_y=np.mean([snapshot.for_y for snapshot in group], axis=0),
                for_z=np.mean(for_z, axis=0) if for_z else None,
            )

        return Fit(fits[0].times, tuple(map(mean, zip(*(fit.snapshots for fit in fits), strict=True))))


def is_mark(walk: Walk, time: float) -> bool:
    """Whether it is the horizon or a named time."""
    model = walk.model
    return bool((np.abs(np.append(model.setting.named_times, model.horizon) - time) <= SAME_TIME * model.horizon).any())


def dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """For each lane, over the factors."""
    return np.einsum("ij,ij->j", first, second)
