"""The estimate of some targets, improved a step at a time: by more work, or by a narrower bump."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ppdesym.solver.job.control import Differences, Differentiator
from ppdesym.solver.paths.faults import Fault
from ppdesym.solver.paths.model import Model
from ppdesym.solver.paths.stencil import Stencil
from ppdesym.solver.sensitivities.neighbours import NoDerivative, Undefined
from ppdesym.solver.sensitivities.targets import Parameter, Sum, Target

_AIM = 0.01  # of a target's largest entry
_ROUNDING = 1e-15  # of a value
# A bump shrinks by these factors at a time. One that is still too wide at the last share of its first size is taken to
# straddle a kink; a smaller share would tell a kink from a sharper bend, at the cost of more rounds.
_FASTEST, _SLOWEST, _NARROWEST = 1 / 8, 2 / 3, 1 / 4000
# Of a gap between the two sides, the most by which narrowing changes one that lasts. Where u is smooth it loses over
# two thirds, and at a jump it grows by a half or more.
_LASTING = 0.4
_MEASURABLE = 0.1  # of an entry; a larger bias shows a bump that steps over the bend in u, and then bounds nothing
# Sampling that is still so many times short of its aim after this work tries a wider bump, whose noise is less. Sooner,
# Sobol points would not yet show what they gain; later, more work would be thrown away.
_NOISY, _NOISY_WORK = 4.0, 5e7
# If a bumped problem has no finite value: a share of the bump and a side to try, in turn.
_RETREATS = ((1.0, 0), (1 / 8, 0), (1.0, 1), (1.0, -1))
_MOST_ENTRIES = 1000  # by differences; each is several models, whose tables alone take milliseconds


@dataclass(frozen=True)
class Finding:
    """Arrays hold a number for each entry of the target."""

    values: np.ndarray
    errors: np.ndarray
    aim: float = 0.0
    how: str | None = None
    missing: str | None = None  # why some entries are NaN
    stopped: str | None = None  # why refining ended early

    @staticmethod
    def none(target: Target, reason: str) -> "Finding":
        values, errors = np.full((2, len(target.entries)), math.nan)
        return Finding(values, errors, missing=reason)

    @property
    def shortfall(self) -> float:
        """The largest error, as a multiple of the aim."""
        return float(np.fmax.reduce(self.errors, initial=0.0)) / max(self.aim, 1e-300)


@dataclass(frozen=True)
class Goal:
    value: float
    tolerance: float

    def aim(self, target: Target, values: np.ndarray, errors: np.ndarray) -> float:
        vanishes = not (np.abs(values) > 2 * errors).any()
        return max(_AIM * float(np.fmax.reduce(np.abs(values), initial=0.0)), target.harmless(self.tolerance, vanishes))


class _Reading(NamedTuple):
    """With one set of bumps. An entry that has none is NaN."""

    slopes: np.ndarray
    noise: np.ndarray  # the method's error
    bias: np.ndarray  # the bump's
    sure: np.ndarray  # the same, if it stands clear of its own noise; else 0
    kink: np.ndarray  # the part of that which is a gap between the two sides

    @property
    def errors(self) -> np.ndarray:
        return self.noise + self.bias

    def too_wide(self, aim: float) -> np.ndarray:
        """Whether a narrower bump is a cheaper way to the aim than more work."""
        return (self.errors > aim) & (self.sure > np.maximum(np.minimum(2 / 3 * aim, 8 * self.noise), self.noise))


def stencil_of(sums: Sequence[Sum], centre: Model) -> Stencil:
    """The quantities are all the estimates, and then each measure of their bias in the same order."""
    from scipy.sparse import csr_array

    models = {id(model): model for each in sums for model in each.models}
    ordered = sorted(models.values(), key=lambda model: model is not centre)
    places = {id(model): place for place, model in enumerate(ordered)}
    triples = [
        (weight, kind * len(sums) + number, places[id(model)])
        for number, each in enumerate(sums)
        for kind, row in enumerate(each.weights)
        for weight, model in zip(row, each.models, strict=True)
    ]
    weights, rows, columns = zip(*triples, strict=True)
    shape = len(sums) * len(sums[0].weights), len(ordered)
    return Stencil(tuple(ordered), csr_array((weights, (rows, columns)), shape=shape))


class ByAdjoint:
    """One backward sweep serves all its targets."""

    def __init__(self, targets: list[Parameter], differences: Differences, goal: Goal) -> None:
        self.targets, self._differences, self._goal = targets, differences, goal
        self._edges = np.cumsum([0, *(len(target.entries) for target in targets)])

    @staticmethod
    def of(targets: list[Parameter], way: Differentiator, goal: Goal) -> "ByAdjoint | None":
        """For those of the targets that it can serve."""
        shifts = {target.shift(): target for target in targets}
        with suppress(Fault):
            if way.adjoint and (swept := way.adjoint(list(shifts))):
                return ByAdjoint([shifts[shift] for shift in swept.shifts], swept, goal)
        return None

    @property
    def work(self) -> float:
        return self._differences.work

    def findings(self) -> dict[Target, Finding]:
        parts = (np.split(each, self._edges[1:-1]) for each in self._differences.read())
        return {
            target: Finding(values, errors, self._goal.aim(target, values, errors), "adjoint")
            for target, values, errors in zip(self.targets, *parts, strict=True)
        }

    def forecast(self) -> float:
        return self.work * min(each.shortfall for each in self.findings().values() if each.shortfall > 1)

    def improve(self) -> bool:
        pairs = zip(self._edges, self.findings().values(), strict=False)
        first, worst = max(pairs, key=lambda pair: pair[1].shortfall)
        return self._differences.refine(first + int(worst.errors.argmax()), worst.aim)


class ByDifferences:
    def __init__(self, target: Target, centre: Model, way: Differentiator, goal: Goal) -> None:
        """It raises `Fault` if there is no estimate to be had."""
        if len(target.entries) > _MOST_ENTRIES:
            raise Fault(f"{len(target.entries):,} entries are too many for differences, which take {_MOST_ENTRIES:,}")
        self._target, self._centre, self._way, self._goal = target, centre, way, goal
        self._first = target.first_bump(way.bump)
        #: For each entry; 0 once it is known to have no derivative.
        self._bumps = np.full(len(target.entries), self._first)
        self._earlier = Finding.none(target, "")  # the best with other bumps
        #: The gap between the two sides at the last bump; and the same, if narrowing to that bump had left it standing.
        self._kink = self._lasting = np.zeros(len(target.entries))
        self._may_widen, self._missing, self._spent = way.noisy, "", 0.0
        self._estimate()

    def _estimate(self) -> None:
        for share, side in _RETREATS:
            sums = {}
            for number in np.flatnonzero(self._bumps):
                try:
                    sums[number] = self._target.sum(self._target.entries[number], share * self._bumps[number], side)
                except (Undefined, NoDerivative) as reason:
                    self._missing = str(reason)
            if not sums:
                raise Fault(self._missing)
            stencil = stencil_of(list(sums.values()), self._centre)
            try:
                self._differences = self._way.differences(stencil)
            except Fault as fault:
                if (share, side) == _RETREATS[-1]:
                    raise Fault(f"with a bump, {fault}") from None
            else:
                self._bumps *= share * np.isin(range(len(self._bumps)), list(sums))
                self._sides = {each.side for each in sums.values()} - {0}
                self._rounding = _ROUNDING * abs(self._goal.value) * stencil.gain
                return

    @property
    def work(self) -> float:
        return self._spent + self._differences.work

    def _read(self) -> _Reading:
        (values, errors), spread = self._differences.read(), np.full((2, 3, len(self._bumps)), math.nan)
        spread[..., self._bumps > 0] = np.reshape([values, errors + self._rounding], (2, 3, -1))
        (slopes, *measures), noise = spread
        cruder, kink = sizes = np.abs(measures)
        # The measures are looked at after every step, and a bump that shrank by chance would be left far noisier.
        sure = np.where(sizes > 2 * noise[1:], sizes, 0.0)
        # A bump so narrow that its noise drowns a lasting gap has not removed it.
        gap = np.maximum(kink - noise[2], np.minimum(self._lasting, kink + noise[2]))
        return _Reading(slopes, noise[0], cruder + gap, sure.sum(axis=0), sure[1])

    def _best(self) -> Finding:
        """An earlier bump's result stands while its error is the smaller, and the two agree."""
        now, earlier = self._read(), self._earlier
        aim = self._goal.aim(self._target, now.slopes, now.errors)
        own = np.where(now.too_wide(aim) & (now.sure > _MEASURABLE * np.abs(now.slopes)), math.inf, now.errors)
        kept = (earlier.errors < own) & (np.abs(earlier.values - now.slopes) <= earlier.errors + now.errors)
        values, errors = np.where(kept, [earlier.values, earlier.errors], [now.slopes, own])
        side = {(1,): ", from above", (-1,): ", from below", (): ""}.get(tuple(self._sides), ", from one side")
        missing = None if self._bumps.all() else self._missing
        return Finding(
            values,
            errors,
            self._goal.aim(self._target, values, np.minimum(errors, now.errors)),
            self._way.how + side,
            missing,
        )

    def findings(self) -> dict[Target, Finding]:
        return {self._target: self._best()}

    def forecast(self) -> float:
        """The least work in all that could reach the aim. Nothing is known of that with a narrower bump."""
        now, aim = self._read(), self._best().aim
        shortfall = 1.0 if now.too_wide(aim).any() else np.nanmax(now.errors) / max(aim, 1e-300)
        return self._spent + self._differences.work * shortfall

    def improve(self) -> bool:
        now, best = self._read(), self._best()
        narrowest = _NARROWEST * self._first
        # A slight gap that no bump resolves stays in the error, which then covers both sides.
        is_slight = (self._lasting > 0) & (now.sure <= _MEASURABLE * np.abs(now.slopes))
        is_final = is_slight & (self._bumps <= narrowest) & now.too_wide(best.aim)
        if not (short := (best.errors > best.aim) & ~is_final).any():
            return False
        if (too_wide := now.too_wide(best.aim) & short).any():
            # The measures of the bias go with the square of the bump.
            aim = np.maximum(best.aim, now.noise) / 4
            shares = np.clip(np.sqrt(aim / now.bias), _FASTEST, _SLOWEST)
            self._kink, self._lasting = now.kink, now.kink * (np.abs(now.kink - self._kink) < _LASTING * self._kink)
            lost = too_wide & (self._bumps <= narrowest)
            self._bumps[too_wide] = np.maximum(self._bumps * shares, narrowest)[too_wide]
            if lost.any():
                self._bumps[lost], self._missing = 0.0, "it does not exist, for u has a kink or a jump here"
        elif self._may_widen and self.work > _NOISY_WORK and best.shortfall > _NOISY and not now.sure.any():
            self._bumps *= self._target.widest_bump / self._first
        else:
            errors = np.where(short, now.errors, 0.0)
            return self._differences.refine(int(errors[self._bumps > 0].argmax()), best.aim)
        self._earlier, self._spent, self._may_widen = best, self.work, False
        self._estimate()
        return True
