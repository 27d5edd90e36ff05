"""What is differentiated. Each entry of a target is a weighted sum of the values of neighbouring models."""

import itertools
import math
from abc import ABC, abstractmethod
from functools import cache
from typing import NamedTuple

import numpy as np

from ppdesym.solver.means.bumps import bump_sizes, pushes
from ppdesym.solver.paths.faults import Fault
from ppdesym.solver.paths.model import Model
from ppdesym.solver.paths.stencil import Shift
from ppdesym.solver.sensitivities.formulas import CENTRAL, DETACHED, ONE_SIDED, formula
from ppdesym.solver.sensitivities.neighbours import Neighbours, NoDerivative, Undefined

Entry = tuple[int, ...]

_SHRINKS = (1.0, 1 / 2, 1 / 4, 1 / 16, 1 / 256)  # of a bump that leads to no sound problem; less would be all noise
_SMALL_ENTRY = 0.25  # of the mean entry: the least scale of one, so that an entry near 0 still gets a bump that shows
_SHIFT = 1e-4  # of the scale, for an adjoint; a smaller one would let a kink pass for rounding
_ZERO = 0.1  # the scale of a parameter that is 0, which is most often a rate or a correlation
SMALL = 0.01  # a parameter below this may need the bumps of one that is 0; a higher limit would cost more second tries
_VERTICAL = 2.0  # times the gradient's wide bump: a second difference is far noisier, and its formula of higher order


class Sum(NamedTuple):
    models: list[Model]
    weights: np.ndarray  # (the estimate and the measures of its bias, models)
    side: int  # +1 or −1 if all the models lie on that side


class Target(ABC):
    name: str
    shape: tuple[int, ...]
    entries: list[Entry]
    #: A wider bump would have less noise, but might carry a parameter or a path out of its range.
    widest_bump = 0.2

    @abstractmethod
    def sum(self, entry: Entry, bump: float, side: int = 0) -> Sum:
        """With bumps up to this share of their scale, on one side if that is given. It may raise as a move does."""

    def first_bump(self, usual: float) -> float:
        return usual

    @abstractmethod
    def harmless(self, tolerance: float, vanishes: bool) -> float:
        """An error that is too small to matter beside the value's tolerance."""

    def arranged(self, values: np.ndarray) -> np.ndarray:
        """In the target's shape, from a number for each entry."""
        return values.reshape(self.shape)


class Slope(Target):
    """A first derivative."""

    def __init__(self, neighbours: Neighbours) -> None:
        self._neighbours, self._centre = neighbours, neighbours.model

    @abstractmethod
    def _scale(self, entry: Entry) -> float: ...

    @abstractmethod
    def _moved(self, entry: Entry, amount: float) -> Model: ...

    def sum(self, entry: Entry, bump: float, side: int = 0) -> Sum:
        """Central if it can be. The horizon and the dates must keep their number, or no noise is common to all."""
        sides = [side] if side else [1, -1]
        patterns = [[tuple(each * offset for offset in ONE_SIDED[1]) for each in sides]]
        patterns = [[CENTRAL[1]]] * (not side) + patterns
        if not self.shape:
            patterns.append([tuple(each * offset for offset in DETACHED) for each in sides])
        return self._first_sound(entry, bump, patterns)

    def _first_sound(self, entry: Entry, bump: float, patterns: list[list[tuple[float, ...]]]) -> Sum:
        moved = cache(lambda amount: self._moved(entry, amount) if amount else self._centre)
        failure: Exception = Undefined()
        for group in patterns:
            for shrink, offsets in itertools.product(_SHRINKS, group):
                size = bump * shrink * self._scale(entry)
                try:
                    models = [moved(size * offset) for offset in offsets]
                    if len({len(model.breakpoints) for model in models}) > 1:
                        raise Undefined("any move parts two dates, or a date from the start or the horizon")
                except (Undefined, NoDerivative) as fault:
                    failure = fault
                else:
                    return Sum(models, formula(offsets, 1) / size, int(np.sign(sum(offsets))))
            if isinstance(failure, NoDerivative):
                break
        raise failure


class Parameter(Slope):
    """In a correlation matrix an entry moves with its mirror image, and each is given half of the effect."""

    def __init__(self, neighbours: Neighbours, name: str, as_zero: bool = False) -> None:
        super().__init__(neighbours)
        self.name, self._value = name, neighbours.value(name)
        self.shape, self._symmetric = self._value.shape, name in (self._centre.layout.symmetric or ())
        self.entries, sizes = list(np.ndindex(self.shape)), np.abs(self._value)
        self._scales = np.maximum(sizes, _ZERO if as_zero else _SMALL_ENTRY * sizes.mean() or _ZERO)
        self.size = SMALL if as_zero else float(sizes.sum())
        if self._symmetric:
            moves_diagonal = (np.diag(self._value) != 1).any()
            self.entries = [(i, j) for i, j in self.entries if i < j + moves_diagonal]

    def twin(self) -> "Parameter":
        return Parameter(self._neighbours, self.name, as_zero=True)

    def _scale(self, entry: Entry) -> float:
        return float(self._scales[entry])

    def _moved(self, entry: Entry, amount: float) -> Model:
        value = self._value.copy()
        value[entry] += amount / (2 if self._symmetric else 1)
        if self._symmetric:
            value[entry[::-1]] += amount / 2
        return self._neighbours.with_parameter(self.name, value)

    def shift(self) -> Shift:
        def moved(amounts: np.ndarray) -> Model:
            moves = self.arranged(amounts)
            if self._symmetric:
                moves = (moves + np.diag(np.diag(moves))) / 2
            try:
                return self._neighbours.with_parameter(self.name, self._value + moves)
            except (Undefined, NoDerivative) as reason:
                raise Fault(str(reason)) from None

        return Shift(_SHIFT * np.array([self._scales[entry] for entry in self.entries]), moved)

    def harmless(self, tolerance: float, vanishes: bool) -> float:
        return tolerance / (self.size or 1.0)

    def arranged(self, values: np.ndarray) -> np.ndarray:
        return _mirrored(self, values) if self._symmetric else super().arranged(values)


class Time(Slope):
    """Dupire's horizontal derivative, which looks forward. Points on one side are noisy, so its bumps are wider."""

    widest_bump = 0.4

    def __init__(self, neighbours: Neighbours) -> None:
        super().__init__(neighbours)
        self.name, self.shape, self.entries = "u_t", (), [()]

    def first_bump(self, usual: float) -> float:
        return 2 * usual

    def sum(self, entry: Entry, bump: float, side: int = 0) -> Sum:
        return super().sum(entry, bump, 1)._replace(side=0)

    def _scale(self, entry: Entry) -> float:
        return float(np.diff(self._centre.breakpoints)[0]) if len(self._centre.breakpoints) > 1 else 1.0

    def _moved(self, entry: Entry, amount: float) -> Model:
        return self._neighbours.later(amount)

    def harmless(self, tolerance: float, vanishes: bool) -> float:
        return vanishes * tolerance / ((self._centre.horizon - self._centre.start) or 1.0)


class Hessian(Target):
    """A mixed derivative follows from the curvatures along two paths and along their diagonal."""

    widest_bump = 3.0

    def __init__(self, neighbours: Neighbours) -> None:
        self._centre, self._known_sizes = neighbours.model, dict[float, np.ndarray]()
        self._bumped = cache(lambda shifts: neighbours.bumped(np.array(shifts)) if any(shifts) else self._centre)
        self.name, self.shape = "u_xx", (self._centre.layout.dimension,) * 2
        self.entries = [(i, j) for i, j in np.ndindex(self.shape) if i <= j]

    def first_bump(self, usual: float) -> float:
        return 1.0

    def _sizes(self, bump: float) -> np.ndarray:
        model, widening = self._centre, max(bump, 1.0)
        if widening not in self._known_sizes:
            span = max([*np.diff(model.breakpoints)[:1], (model.horizon - model.start) / 4]) or model.horizon
            self._known_sizes[widening] = _VERTICAL * bump_sizes(model, wide=True, span=span * widening**2)
        return self._known_sizes[widening] * min(bump, 1.0)

    def sum(self, entry: Entry, bump: float, side: int = 0) -> Sum:
        for shrink in _SHRINKS[:-1]:
            try:
                return self._sum(entry, self._sizes(shrink * bump), side)
            except NoDerivative:
                continue
        return self._sum(entry, self._sizes(_SHRINKS[-1] * bump), side)

    def _sum(self, entry: Entry, sizes: np.ndarray, side: int) -> Sum:
        # A bump that pushed a running extreme would cross a seam, at which the curvature jumps.
        # Where u is a formula the slope can jump too, and only points on both sides show that.
        model = self._centre
        is_formula = model.start == model.horizon or model.ending is not None
        down, up = np.zeros((2, len(sizes)), bool) if is_formula else pushes(model, 1.5 * sizes)
        sides = np.full(len(sizes), side) if side else down.astype(float) - up
        (i, j), steps = entry, sizes * np.where(sides, sides, 1.0)
        offsets = ONE_SIDED[2] if sides[[i, j]].any() else CENTRAL[2]
        lines = {(i,): 1.0} if i == j else {(i, j): 0.5, (i,): -0.5, (j,): -0.5}
        directions = [np.where(np.isin(range(len(steps)), line), steps, 0.0) for line in lines]
        models = [self._bumped(tuple(offset * each)) for each in directions for offset in offsets]
        weights = np.hstack(
            [share * formula(offsets, 2, seam=bool((down & up)[[i, j]].any())) for share in lines.values()]
        )
        return Sum(models, weights / (steps[i] * steps[j]), int(sides[i] or sides[j]))

    def harmless(self, tolerance: float, vanishes: bool) -> float:
        deviations = self._sizes(1.0) / (0.1 * _VERTICAL)
        return vanishes * tolerance / math.fsum(deviations**2)

    def arranged(self, values: np.ndarray) -> np.ndarray:
        return _mirrored(self, values)


def _mirrored(target: Target, values: np.ndarray) -> np.ndarray:
    matrix = np.zeros(target.shape)
    for entry, value in zip(target.entries, values, strict=True):
        matrix[entry] = matrix[entry[::-1]] = value
    return matrix
