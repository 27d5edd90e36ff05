"""Tests for a part of the mean that lies on paths too rare to have been sampled, and so is not in the spread."""

import math
from dataclasses import dataclass

import numpy as np

from ppdesym.solver.means.rare_events import RareEvent
from ppdesym.solver.means.tally import Tally
from ppdesym.solver.paths.draws import Proposal

_FEWEST_IN_TAIL = 16  # distinct samples; the shape's standard error is about 1/√ of their number
_HEAVIEST = 0.97  # the largest shape assumed; at 1 the mean itself is infinite
_HITS = 4.0  # each so many expected hits leave 1/e of a rare event's bound, as the spread takes over from it
_SIGNIFICANT = 2.0  # half-widths by which a known mean is missed; it is tested often, so luck must seldom do that


@dataclass(frozen=True)
class Unsampled:
    size: float  # a bound on what the samples have left out of the mean
    cause: str
    decay: float  # the size falls like paths to the power of minus this,
    paths: float = 0.0  # but only once there are so many

    def paths_for(self, aim: float, paths: int) -> float:
        """About how many would bring the size down to the aim."""
        return max(paths, self.paths) * math.exp(min(math.log(self.size / aim) / self.decay, 100.0))


def fitted_tail(tally: Tally) -> tuple[float, float]:
    """An upper estimate of k, where the chance of exceeding x falls like x^(−1/k). The variance is finite if k < ½.
    With it, the size of the largest sample, or the size that this tail leads one to expect if that is more.

    It is the moment estimator of Dekkers, Einmahl and de Haan (1989), on the largest 3√n samples.
    """
    top = np.unique(np.sort(tally.largest)[-int(min(3 * math.sqrt(tally.paths), tally.paths / 5)) - 1 :])
    top = top[top > 0]
    if len(top) <= _FEWEST_IN_TAIL:
        return 0.0, 0.0
    excess = np.log(top[1:] / top[0])
    mean, variance = float(excess.mean()), float(excess.var())
    if not variance > 0:
        return 0.0, 0.0
    shape = mean + (1 - mean**2 / variance) / 2
    shape = min(shape + math.sqrt((1 + max(shape, 0.0) ** 2) / len(excess)), _HEAVIEST)
    return shape, float(max(top[-1], top[0] * len(excess) ** shape))


def heavy_tail(tally: Tally) -> Unsampled | None:
    """Beyond the largest of n samples x, a Pareto tail holds x/(n(1 − k)) of the mean. The interval already allows
    for that at k = ½. Four times the rest is taken, since a run tends to stop when k looks small."""
    shape, largest = fitted_tail(tally)
    if shape <= 0.5:
        return None
    cause = "the samples have a heavy tail, so their variance is unknown and rare paths may hold much of the mean"
    return Unsampled(4 * (1 / (1 - shape) - 2) * largest / tally.paths, cause, 1 - shape)


def missed_mean(gap: float, error: float, names: str) -> Unsampled | None:
    """`gap` ± `error` is the paths' sample mean less their known one, in units of the payoff."""
    if not -gap > _SIGNIFICANT * error:
        return None
    cause = f"the samples of {names} fall short of their known mean: a heavy tail holds a part that no path reached"
    return Unsampled(error - gap, cause, 1 - _HEAVIEST)


def unreached(event: RareEvent, proposal: Proposal | None, paths: int) -> Unsampled:
    return fading(event, event.bound, event.hit_rate(proposal), paths, "may matter")


def fading(event: RareEvent, size: float, rate: float, paths: int, why: str) -> Unsampled:
    """An allowance for an event, which fades as paths hit it at this rate."""
    cause = f"too few paths cross {event.formula}, which has a chance of about {event.chance:.0e} and {why}"
    return Unsampled(size * math.exp(-paths * rate / _HITS), cause, _HITS, _HITS / rate)
