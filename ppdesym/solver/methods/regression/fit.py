"""The fitted Ŷ and Ẑ, readable at any time and state."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ppdesym.runtime.arrays import SAME_TIME
from ppdesym.solver.methods.regression.splines import Basis, Rows
from ppdesym.solver.paths.walk import Walk

# In units of the data's scatter, nearest first; a driver that is still undefined after these is at fault itself.
_RETREATS = (1 / 16, -1 / 16, 1 / 2, -1 / 2, 4.0, -4.0)
# Of one step's normals; a larger one follows ∂f/∂Z further, but lets a bad fit throw paths far off.
_LARGEST_SHIFT = 1.5


def finite(values: np.ndarray) -> np.ndarray:
    """With 0 for whatever is not finite. For what only guides an estimate, never for what enters it."""
    return values if math.isfinite(values.sum()) else np.where(np.isfinite(values), values, 0.0)


def dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """For each lane, over the factors."""
    return first[0] * second[0] if len(first) == 1 else np.einsum("ij,ij->j", first, second)


def bounded(tilt: np.ndarray, h: float) -> np.ndarray:
    """As much of ∂f/∂Z as one step can take as a drift. It is unbounded where σ vanishes and f reads ∇u."""
    return np.clip(tilt, -_LARGEST_SHIFT / math.sqrt(h), _LARGEST_SHIFT / math.sqrt(h))


def squares(z: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """The normals' square along Z and, with several factors, across it: uncorrelated, of mean 0 and variance 1."""
    if len(normals) <= 1:
        return (normals**2 - 1) * math.sqrt(0.5)
    length = dot(z, z)
    scale = 1 / (length + 1e-100)
    along = (dot(z, normals) ** 2 - length) * scale
    across = (dot(normals, normals) - len(normals) - along) / math.sqrt(len(normals) - 1)
    return np.array([along, across]) * math.sqrt(0.5)


@dataclass(frozen=True)
class Snapshot:
    """The fit at one time, as coefficients on one basis."""

    basis: Basis
    smoothing: float
    for_y: np.ndarray
    for_z: np.ndarray | None  # of the function whose slopes give Ẑ, if that is not Ŷ
    low: float  # Ŷ stays within the range of the data
    high: float
    scatter: float  # of the data around the fit
    #: For each of `squares`, of its share in Y's change per unit of time.
    for_curvature: np.ndarray | None = None

    def y(self, rows: Rows, lanes: int) -> np.ndarray:
        return np.clip(self.basis.value(rows, self.for_y, lanes), self.low, self.high)

    def slopes(self, rows: Rows, shape: tuple[int, ...]) -> np.ndarray:
        return self.basis.gradient(rows, self.for_y if self.for_z is None else self.for_z, shape)

    def read(self, features: np.ndarray, curved: bool, sloped: bool, compiled: bool) -> tuple[np.ndarray, np.ndarray]:
        """Ŷ and, if `curved`, the curvature after it; and the slopes in the features, if `sloped`."""
        for_slopes = (self.for_y if self.for_z is None else self.for_z) if sloped else None
        values, slopes = self.basis.read(features, self._levels if curved else self.for_y[None], for_slopes, compiled)
        np.minimum(np.maximum(values[0], self.low, out=values[0]), self.high, out=values[0])
        return values, slopes

    @cached_property
    def _levels(self) -> np.ndarray:
        assert self.for_curvature is not None
        return np.vstack([self.for_y, self.for_curvature])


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
        read = z if walk.layout.uses_z else z[:0]  # a long Z costs more to hand over than f does to compute
        value, rate, tilt = walk.slopes(index, state, y, read)
        for retreat in _RETREATS if walk.layout.uses_y else ():
            if (sound := np.isfinite(value)).all():
                break
            moved = y + retreat * scatter
            y = np.where(~sound & np.isfinite(walk.driver(index, state, moved, z)), moved, y)
            value, rate, tilt = walk.slopes(index, state, y, z)
        return Tangent(y, z, value, finite(rate), finite(tilt) if walk.layout.uses_z else tilt)


@dataclass(frozen=True)
class Fit:
    times: np.ndarray  # the grid that it was fitted on, with a snapshot for each but the last
    snapshots: tuple[Snapshot, ...]
    #: The mean of ∫|∂f/∂Z − the paths' drift|² dt. If it is large, the paths were not where the solution is decided.
    drift_change: float = 0.0
    #: Likewise for the change in that drift from step to step. If it is large, the steps are too long.
    drift_variation: float = 0.0

    def read(self, walk: Walk, index: int, state: np.ndarray, hedge: bool = False) -> tuple[Tangent, np.ndarray | None]:
        """The curvature comes with `hedge` only, and so does Ẑ if the driver has no use for it."""
        features, sloped = finite(walk.features(index, state)), hedge or walk.layout.uses_z
        wanted, ((_, near), *later) = (features, hedge, sloped, walk.model.compiled), self._around(walk, index)
        values, slopes = near.read(*wanted)
        for share, other in later:
            for own, theirs in zip((values, slopes), other.read(*wanted), strict=True):
                own += share * (theirs - own)
        if sloped:
            z = finite(walk.feature_z(index, state, slopes))
        else:
            z = np.broadcast_to(0.0, (walk.layout.factors, state.shape[1]))
        return Tangent.at(walk, index, state, values[0], z, near.scatter), values[1:] if hedge else None

    def _around(self, walk: Walk, index: int) -> list[tuple[float, Snapshot]]:
        """The snapshots to interpolate between, with their shares.

        Features and solution may jump at a breakpoint, so its snapshot serves no earlier time. Nor does it serve
        a later one: features that coincide there, and so were not told apart, part at once. The start's saw a single
        state, so it would not serve a bumped one, and only the paper's scheme, which has a Z of its own, needs it.
        """
        times, time = self.times, walk.grid.times[index]
        before = min(int(np.searchsorted(times, time + SAME_TIME * times[-1])), len(self.snapshots)) - 1
        share = (time - times[before]) / (times[before + 1] - times[before])
        if before == 0 and self.snapshots[0].for_z is None:
            return [(1.0, self.snapshots[1])]
        if share < 1e-6 or is_breakpoint(walk, times[before + 1]):
            return [(1.0, self.snapshots[before])]
        if is_breakpoint(walk, times[before]):
            return [(1.0, self.snapshots[before + 1])]
        return [(1 - share, self.snapshots[before]), (share, self.snapshots[before + 1])]

    @staticmethod
    def average(fits: Sequence["Fit"]) -> "Fit":
        """Of fits on the same bases."""

        def mean(group: tuple[Snapshot, ...]) -> Snapshot:
            names = [name for name in ("for_y", "for_z", "for_curvature") if getattr(group[0], name) is not None]
            return replace(group[0], **{name: np.mean([getattr(one, name) for one in group], 0) for name in names})

        return replace(fits[0], snapshots=tuple(map(mean, zip(*(fit.snapshots for fit in fits), strict=True))))


def is_breakpoint(walk: Walk, time: float) -> bool:
    """Whether it is the horizon or a breakpoint."""
    named, horizon = walk.model.setting.named_times, walk.model.horizon
    tolerance = SAME_TIME * horizon
    return bool(time >= horizon - tolerance or (named.size and np.abs(named - time).min() <= tolerance))
