"""Running sums over replicates, and the sampling error that they support."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ppdesym.solver.paths.draws import REPLICATES

# The 97.5% points of Student's t, for 1 to 15 degrees of freedom.
_STUDENT = (12.706, 4.303, 3.182, 2.776, 2.571, 2.447, 2.365, 2.306, 2.262, 2.228, 2.201, 2.179, 2.160, 2.145, 2.131)
_TAIL = 512  # samples kept to judge the tail by: its shape is then good to 0.05, and keeping them costs little
_FAR_BETTER = 10.0  # the error then falls almost like 1/paths, so a wider interval costs few more of them
_ORDERS = np.arange(1, 5)


def _unit(low: float, high: float) -> float:
    """1, or for samples whose fourth powers would overflow or underflow, their size."""
    size = max(-low, high)
    return float(size) if 0 < size < 1e-60 or 1e60 < size < math.inf else 1.0


def _largest(sizes: np.ndarray) -> np.ndarray:
    """Reorders `sizes`."""
    if len(sizes) > _TAIL:
        sizes.partition(-_TAIL)
    return sizes[-_TAIL:].copy()


def student(replicates: int) -> float:
    """Standard errors in the half-width of a 95% interval."""
    return _STUDENT[min(replicates - 1, len(_STUDENT)) - 1] if replicates > 1 else math.inf


@dataclass(frozen=True)
class Tally:
    sums: np.ndarray  # (quantities, replicates)
    counts: np.ndarray  # (replicates,)
    # Of the first quantity alone:
    powers: np.ndarray  # the sums of its first four powers, in units of `_unit(low, high)`
    low: float
    high: float
    largest: np.ndarray  # its largest absolute values, in no order

    @staticmethod
    def of(samples: np.ndarray, paths: int | None = None) -> "Tally":
        """`samples` is (quantities, lanes). With `paths`, only so many count, taken from each replicate in turn."""
        samples = samples.reshape(len(samples), REPLICATES, -1)
        first, counts = samples[0].ravel(), np.full(REPLICATES, samples.shape[2])
        if paths is not None and paths < first.size:
            kept = paths > np.arange(first.size).reshape(-1, REPLICATES).T
            samples, first, counts = samples * kept, samples[0][kept], kept.sum(axis=1)
        sums, low, high = samples.sum(axis=2), first.min(), first.max()
        scaled = first if (unit := _unit(low, high)) == 1 else first / unit
        square = scaled * scaled
        powers = np.array([sums[0].sum() / unit, scaled @ scaled, square @ scaled, square @ square])
        return Tally(sums, counts, powers, low, high, _largest(np.abs(first, out=square)))

    def __add__(self, other: "Tally") -> "Tally":
        low, high = min(self.low, other.low), max(self.high, other.high)
        own, added = (
            part.powers * min(_unit(part.low, part.high) / _unit(low, high), 1.0) ** _ORDERS for part in (self, other)
        )
        largest = _largest(np.concatenate([self.largest, other.largest]))
        return Tally(self.sums + other.sums, self.counts + other.counts, own + added, low, high, largest)

    @cached_property
    def paths(self) -> int:
        return int(self.counts.sum())

    @cached_property
    def replicates(self) -> int:
        return int(np.count_nonzero(self.counts))

    @cached_property
    def mean(self) -> np.ndarray:
        return self.sums.sum(axis=1) / self.paths

    @cached_property
    def stderr(self) -> np.ndarray:
        return self.stderr_of(lambda means: means)

    def stderr_of(self, combine: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """For linear combinations of the quantities."""
        used = self.replicates
        means = combine(self.sums[:, :used] / self.counts[:used])
        return np.where(np.ptp(means, axis=1) == 0, 0.0, means.std(axis=1, ddof=1) / math.sqrt(used))

    @cached_property
    def deviation(self) -> float:
        """The first quantity's standard deviation on one path."""
        m1, m2 = self.powers[:2] / self.paths
        return _unit(self.low, self.high) * math.sqrt(max(m2 - m1 * m1, 0.0)) if self.high > self.low else 0.0

    @cached_property
    def events(self) -> float:
        """How many paths the variance effectively rests on: the number of hits, for a rare event."""
        m1, m2, m3, m4 = self.powers / self.paths
        fourth, variance = m4 - 4 * m3 * m1 + 6 * m2 * m1**2 - 3 * m1**4, m2 - m1 * m1
        kurtosis = fourth / variance**2 if self.deviation > 0 and fourth > 1e-9 * m4 else 1.0
        return self.paths / max(kurtosis, 1.0) if math.isfinite(kurtosis) else 1.0

    @property
    def gain(self) -> float:
        """How many times larger the first quantity's standard error would be on independent paths."""
        spread = float(self.stderr[0]) * math.sqrt(self.paths)
        return self.deviation / spread if spread else math.inf if self.deviation else 1.0

    @cached_property
    def skew_factor(self) -> float:
        """A factor on the interval, because replicates are not normal.

        The constant is for Sobol points, whose error can come from one skewed stratum, and mostly does once they
        beat random points by far. The rest follows the Poisson upper limit for a few rare hits.
        """
        return (1.35 if self.gain > _FAR_BETTER else 1.12) + 1.1 / math.sqrt(self.events)
