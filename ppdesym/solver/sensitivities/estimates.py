"""The estimate of some targets, improved a step at a time: by more work, or by a narrower bump."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ppdesym.solver.job.control import Differences, Differentiator
from ppdesym.solver.paths.faults import Fault
from ppdesym.solver.paths.model import Model
from ppdesym.solver.paths.stencil import Stencil
from ppdesym.solver.sensitivities.neighbours import NoDerivative, Undefined
from ppdesym.solver.sensitivities.targets import Parameter, Sum, Target

_AIM = 0.01  # of a target's largest entry
_NARROW = 1e-5  # the bump that gives an adjoint its direction, near the cube root of the rounding unit
_ROUNDING = 1e-15  # of a value
# A bump shrinks by these factors at a time. One that is still too wide at the last share of its first size is taken to
# straddle a kink; a smaller share would tell a kink from a sharper bend, at the cost of more rounds.
_FASTEST, _SLOWEST, _NARROWEST = 1 / 8, 1 / 2, 1 / 4000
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
    def of(targets: list[Parameter], centre: Model, way: Differentiator, goal: Goal) -> "ByAdjoint | None":
        """For those of the targets that it can serve."""
        sums = {}
        for target in targets if way.adjoint else ():
            with suppress(Undefined, NoDerivative):
                own = [target.narrow(entry, _NARROW) for entry in target.entries]
                # At the edge of its range a parameter may act through a root, whose slope no narrow bump finds.
                if not any(each.side for each in own):
                    sums[target] = own
        with suppress(Fault):
            stencil = stencil_of([each for own in sums.values() for each in own], centre) if sums else None
            if stencil and way.adjoint and (differences := way.adjoint(stencil)):
                return ByAdjoint(list(sums), differences, goal)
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
        #: By the number of each entry that may still have a derivative.
        self._bumps = dict.fromkeys(range(len(target.entries)), self._first)
        self._missing, self._spent = "", 0.0
        self._estimate()

    def _estimate(self) -> None:
        for share, side in _RETREATS:
            sums = {}
            for number, bump in self._bumps.items():
                try:
                    sums[number] = self._target.sum(self._target.entries[number], share * bump, side)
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
                self._bumps = {number: share * self._bumps[number] for number in sums}
                self._sides = {each.side for each in sums.values()} - {0}
                self._rounding = _ROUNDING * abs(self._goal.value) * stencil.gain.reshape(3, -1)
                return

    @property
    def work(self) -> float:
        return self._spent + self._differences.work

    def _read(self) -> tuple[np.ndarray, ...]:
        """The estimates, the method's error, the bump's, and the part of the latter that is not noise."""
        measures, noise = (each.reshape(3, -1) for each in self._differences.read())
        noise = noise + self._rounding
        cruder, kink = sizes = np.abs(measures[1:])
        # The measures are looked at after every step, and a bump that shrank by chance would be left far noisier.
        sure = np.where(sizes > 2 * noise[1:], sizes, 0.0).sum(axis=0)
        return measures[0], noise[0], cruder + np.maximum(kink - noise[2], 0.0), sure

    def findings(self) -> dict[Target, Finding]:
        slopes, noise, bias, _ = self._read()
        found = Finding.none(self._target, self._missing)
        found.values[list(self._bumps)], found.errors[list(self._bumps)] = slopes, noise + bias
        side = {(1,): ", from above", (-1,): ", from below", (): ""}.get(tuple(self._sides), ", from one side")
        aim = self._goal.aim(self._target, found.values, found.errors)
        missing = self._missing if len(slopes) < len(found.values) else None
        return {self._target: replace(found, aim=aim, how=self._way.how + side, missing=missing)}

    def _too_wide(self) -> np.ndarray:
        (_, noise, bias, sure), aim = self._read(), self.findings()[self._target].aim
        return (noise + bias > aim) & (sure > np.minimum(aim / 2, 8 * noise))

    def forecast(self) -> float:
        """The least work in all that could reach the aim. Nothing is known of that of a narrower bump."""
        return self.work * (1.0 if self._too_wide().any() else self.findings()[self._target].shortfall)

    def improve(self) -> bool:
        (_, noise, bias, _), aim, too_wide = self._read(), self.findings()[self._target].aim, self._too_wide()
        if not too_wide.any():
            return self._differences.refine(int((noise + bias).argmax()), aim)
        # The measures of the bias go with the square of the bump.
        factors = np.clip(np.sqrt(aim / 5 / np.maximum(bias, 1e-300)), _FASTEST, _SLOWEST)
        for number, factor in zip(np.array(list(self._bumps))[too_wide], factors[too_wide], strict=True):
            self._bumps[number] *= factor
            if self._bumps[number] < _NARROWEST * self._first:
                del self._bumps[number]
                self._missing = "it does not exist, for u has a kink or a jump here"
        self._spent = self.work
        self._estimate()
        return True
