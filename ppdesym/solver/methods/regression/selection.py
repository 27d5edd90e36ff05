"""Chooses the basis for one time from the data: the features, their knots, the terms and the smoothing."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from ppdesym.solver.methods.regression.splines import Axis, Basis, Term

_RIDGE = 1e-7  # of each column's own square; it keeps collinear features apart from rounding
# From next to none to nearly straight, a factor of 20 apart; each costs two solves.
SMOOTHINGS = (1e-6, 2e-5, 4e-4, 8e-3, 0.16)
_SCREENING_LANES, _SCREENING_CELLS = 4096, 4  # for ranking the features, which needs only their rough shapes
_MOST_FEATURES = 7  # their pairs grow with the square, and share one budget of functions
_REDUNDANT = 1e-4  # the share of a feature's variance that the ones before it leave unexplained
# In standard deviations; narrower cells follow a kink better, but their curvature is mostly noise.
_NARROWEST_CELL = 0.02
_LANES_IN_A_TAIL = 24  # beyond the last knot; fewer let the spline bend further out, on less data
_HEAD_START = 1.02  # of the earlier of two candidates, so that rounding never decides between equals
_NOISELESS = 1e-12  # the share of the target's squares below which a residual is rounding


@dataclass(frozen=True)
class Richness:
    """The most that a basis may hold."""

    cells: int  # of a leading feature's own spline
    paired_cells: int
    functions: int


@dataclass(frozen=True)
class Sample:
    """For each lane: the features at a step's beginning, their first-order moves over it, and the target."""

    features: np.ndarray
    moves: np.ndarray
    target: np.ndarray

    def design(self, basis: Basis) -> np.ndarray:
        return basis.design(basis.rows(self.features), self.moves, len(self.target))


class _Feature:
    def __init__(self, index: int, values: np.ndarray, moves: np.ndarray) -> None:
        self._index, self._sorted = index, np.sort(values)
        self._centre, spread, move = float(values.mean()), float(values.std()), float(moves.std())
        self._spread = spread if spread > 1e-9 * abs(self._centre) else 0.0
        self._scale = math.hypot(self._spread, move)
        self.usable = 1e-9 * abs(self._centre) < self._scale < math.inf

    def axis(self, cells: int) -> Axis:
        """Knots at the quantiles of evenly spaced logistic scores: close in the bulk, yet reaching into the tails."""
        lanes, knots = len(self._sorted), list[float]()
        if cells and self._spread:
            tail = min(_LANES_IN_A_TAIL / lanes * max(8 / cells, 1), 0.1)
            last_score = math.log(1 / tail - 1)
            scores = np.linspace(-1, 1, cells + 1)
            shares = 1 / (1 + np.exp(-last_score * scores * (0.65 + 0.35 * scores**2)))
            for knot in (self._sorted[(shares * lanes).astype(int)] - self._centre) / self._scale:
                if not knots or knot > knots[-1] + _NARROWEST_CELL:
                    knots.append(knot)
        # Two distinct knots mean two distinct values, which a line joins.
        return Axis(self._index, self._centre, self._scale, np.array(knots if len(knots) > 2 else []))


def propose_basis(sample: Sample, richness: Richness) -> Basis:
    """Splines in the leading features, then pairs of them, the most promising first, until the basis is full."""
    features = [_Feature(index, *pair) for index, pair in enumerate(zip(sample.features, sample.moves, strict=True))]
    ranked, redundant = _rank([feature for feature in features if feature.usable], sample)
    fine = [feature.axis(richness.cells) for feature in ranked[:2]]
    coarse = [feature.axis(richness.paired_cells) for feature in ranked]
    straight = [feature.axis(0) for feature in ranked]
    terms: list[Term] = [(axis,) for axis in fine + coarse[2:]]
    terms += [(feature.axis(richness.paired_cells * 2),) for feature in redundant]
    pairs = sorted(itertools.combinations(range(len(ranked)), 2), key=lambda pair: (sum(pair), pair))
    chosen: dict[tuple[int, int], Term] = {(a, b): (straight[a], straight[b]) for a, b in pairs}
    # A feature with two values splits the paths into groups, and each deserves a fine spline.
    partner = [*fine, *coarse[2:]]
    for both_curved in (False, True):
        for a, b in pairs:
            first = partner[a] if coarse[b].size == 1 else coarse[a]
            second = partner[b] if coarse[a].size == 1 else coarse[b] if both_curved else straight[b]
            if Basis((*terms, *(chosen | {(a, b): (first, second)}).values())).size <= richness.functions:
                chosen[a, b] = first, second
    return Basis((*terms, *chosen.values()))


def _rank(features: list[_Feature], sample: Sample) -> tuple[list[_Feature], list[_Feature]]:
    """Forward selection on coarse splines. Apart come the useful features that are functions of earlier ones."""
    if len(features) < 2:
        return features, []
    stride = max(len(sample.target) // _SCREENING_LANES, 1)
    sample = Sample(sample.features[:, ::stride], sample.moves[:, ::stride], sample.target[::stride])
    basis = Basis(tuple((feature.axis(_SCREENING_CELLS),) for feature in features))
    data = np.vstack([sample.design(basis), sample.target])
    data -= data.mean(axis=1, keepdims=True)
    left = data @ data.T  # the moments of what the chosen features leave unexplained
    whole = np.diag(left) + 1e-30 * len(sample.target)
    waiting, ranked, redundant = dict(zip(features, basis.spans, strict=True)), list[_Feature](), list[_Feature]()

    def explained(span: slice) -> np.ndarray:
        return left[:, span] @ np.linalg.solve(left[span, span] + np.diag(_RIDGE * whole[span]), left[span])

    while waiting and len(ranked) < _MOST_FEATURES:
        floor = _RIDGE * whole[-1]
        remainders = [max(left[-1, -1] - explained(span)[-1, -1], 0.0) + floor for span in waiting.values()]
        scores = np.array(remainders) * _HEAD_START ** (np.arange(len(waiting)) / (1 + 9 * bool(ranked)))
        feature = list(waiting)[int(scores.argmin())]
        span = waiting.pop(feature)
        change = explained(span)
        if left[span.start, span.start] > _REDUNDANT * whole[span.start]:
            ranked.append(feature)
        elif change[-1, -1] > 0.01 * left[-1, -1] + floor:
            redundant.append(feature)
        else:
            continue
        left = left - change
    return ranked, redundant


def regularised(gram: np.ndarray, basis: Basis, smoothing: float, lanes: int) -> np.ndarray:
    penalty = _RIDGE * np.diag(gram) + smoothing * lanes * basis.roughness
    penalty[0] = 1e-300
    return gram + np.diag(penalty)


def validate(basis: Basis, design: np.ndarray, target: np.ndarray) -> tuple[Basis, np.ndarray, np.ndarray, float]:
    """The terms that explain more than noise would, their columns and Gram matrix, and the smoothing with which a fit
    to one half of the lanes best predicts the other."""
    lanes, target = len(target), target - target.mean()
    halves = [(design[:, part], target[part]) for part in (slice(lanes // 2), slice(lanes // 2, None))]
    grams, moments = np.array([x @ x.T for x, _ in halves]), np.array([x @ y for x, y in halves])
    gram, total = grams.sum(axis=0), float(target @ target)
    root = np.linalg.cholesky(regularised(gram, basis, SMOOTHINGS[0], lanes))
    gains = np.linalg.solve(root, moments.sum(axis=0)) ** 2
    noise = max(total - gains.sum(), _NOISELESS * total) / max(lanes - basis.size, 1)
    kept = [k for k, span in enumerate(basis.spans) if gains[span].mean() > 2 * noise]
    columns, basis = basis.columns(kept), Basis(tuple(basis.terms[k] for k in kept))
    grams, moments = grams[:, columns[:, None], columns], moments[:, columns]

    def loss(smoothing: float) -> float:
        fits = [np.linalg.solve(regularised(grams[k], basis, smoothing, lanes), moments[k]) for k in (1, 0)]
        return total + sum(c @ g @ c - 2 * c @ m for c, g, m in zip(fits, grams, moments, strict=True))

    losses = np.array([loss(smoothing) for smoothing in SMOOTHINGS])
    # Among fits that noise cannot tell apart, the smoothest has the best Z.
    best = np.flatnonzero(losses <= losses.min() + 4 * noise + _NOISELESS * total)
    return basis, columns, grams.sum(axis=0), SMOOTHINGS[int(best.max(initial=0))]
