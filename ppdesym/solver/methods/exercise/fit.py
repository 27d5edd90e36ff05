"""Fits a stopping rule backward in time, on what paths earn that follow it (Longstaff and Schwartz, 2001)."""

import itertools
import math
from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import numpy as np

from ppdesym.solver.job.job import Job
from ppdesym.solver.methods.exercise.continuation import Continuation
from ppdesym.solver.methods.exercise.legs import FAR, Fresh, travel
from ppdesym.solver.methods.exercise.rule import Rule
from ppdesym.solver.methods.regression.fit import dot, finite
from ppdesym.solver.methods.regression.selection import Richness, Sample, propose_basis, regularised, validate
from ppdesym.solver.methods.regression.sweep import diverged, require_driver
from ppdesym.solver.paths.faults import Fault, describe_fault, require_ordered
from ppdesym.solver.paths.grid import Grid
from ppdesym.solver.paths.model import Model
from ppdesym.solver.paths.walk import Walk


class Size(NamedTuple):
    paths: int
    richness: Richness


#: Each costs about six times the one before.
SIZES = (
    Size(2**13, Richness(cells=8, paired_cells=3, functions=60)),
    Size(2**15, Richness(cells=14, paired_cells=4, functions=130)),
    Size(2**17, Richness(cells=22, paired_cells=6, functions=240)),
    Size(2**19, Richness(cells=32, paired_cells=8, functions=400)),
)
_BLOCK = 2**12  # lanes, in a task and in a piece of the design matrix
_MOST_BYTES = 5e8  # of training data; more would allow larger fits on many dates
_CHOOSING = 2**15  # lanes that choose the basis and fit the hedge; more would refine a hedge that is good enough
_CLOSE = 0.15  # the share of decisions that count as close; fewer sharpen the fit there, on less data
_LEAST_WEIGHT = 0.02  # of a decision that is not close; less would let the fit stray there
_SMOOTHING = 2e-5  # of the second fit; more holds it closer to the first
_LANES_PER_FUNCTION = 8  # with fewer decisions than so many for each, the first fit stands


@dataclass(frozen=True)
class Data:
    """One leg of the training paths. The last axis is the lanes."""

    features: np.ndarray  # at its beginning
    moves: np.ndarray  # their first-order changes over it
    state: np.ndarray  # at its beginning, if a nonlinear driver needs it
    cash: np.ndarray
    growth: np.ndarray
    limits: np.ndarray  # the floor and the ceiling at its end


def most_paths(model: Model, stops: int) -> int:
    """That the training data has room for."""
    numbers = 2 * len(model.layout.features) + 4 + (0 if model.layout.linear else model.layout.rows)
    return int(_MOST_BYTES / (8 * numbers * stops)) // _BLOCK * _BLOCK


def fit_work(job: Job, grid: Grid, stops: np.ndarray, size: Size) -> float:
    paths = min(size.paths, most_paths(job.model, len(stops)))
    return paths * (job.path_cost(grid, job.model.layout.linear) + len(stops) * size.richness.functions * 2)


def _simulate(
    model: Model, shared: tuple[Grid, np.ndarray, tuple[int, ...]], block: int
) -> tuple[list[Data], np.ndarray]:
    """The legs, and g. No path stops, and one that a boundary ends is replaced, so that every fit has as many."""
    grid, stops, key = shared
    walk, legs, lanes = model.walk(grid), [], np.arange(_BLOCK)
    state, source = walk.start(_BLOCK), Fresh(walk, (*key, block))
    for begin, end in itertools.pairwise(stops):
        before = state.copy()
        if {(True, False), (False, False)} <= set(walk.layout.obstacles):
            require_ordered(walk, grid.times[begin], state, walk.obstacles(begin, state))
        leg = travel(walk, state, source.between(begin, end, lanes))
        limits = np.clip([leg.floor, leg.ceiling], -FAR, FAR)
        _require_finite(walk, end, before, state, leg.growth != 0)
        features, moves = finite(walk.features(begin, before)), finite(walk.feature_moves(begin, before, leg.noise))
        kept = before[:0].copy() if model.layout.linear else before
        legs.append(Data(features, moves, kept, leg.cash.copy(), leg.growth, limits))
        ended, going = np.flatnonzero(leg.growth == 0), np.flatnonzero(leg.growth)
        state[:, ended] = state[:, np.resize(going, len(ended))] if len(going) else before
    terminal = np.where(legs[-1].growth, walk.terminal(state), 0.0)
    if not np.isfinite(terminal).all():
        raise Fault(f"the terminal value {walk.layout.terminal} is not a finite number at t = {model.horizon:.6g}")
    return legs, terminal


def _require_finite(walk: Walk, index: int, before: np.ndarray, state: np.ndarray, goes_on: np.ndarray) -> None:
    sound = np.isfinite(state[walk.layout.collected_row]) & (np.isfinite(state).all(axis=0) | ~goes_on)
    if not sound.all():
        raise describe_fault(walk, index, state[:, sound.argmin()], before[:, sound.argmin()])


def fit_rule(job: Job, grid: Grid, stops: np.ndarray, size: Size, key: tuple[int, ...], finish: bool) -> Rule:
    """With `finish` it goes on past the deadline, as a first estimate may."""
    paths, work = min(size.paths, most_paths(job.model, len(stops))), fit_work(job, grid, stops, size)
    blocks = list(job.map(_simulate, (grid, stops, key), range(paths // _BLOCK), work, finish))
    walk, continuations = job.model.walk(grid), list[Continuation]()

    def pop() -> Data:
        parts = [legs.pop() for legs, _ in blocks]
        return Data(*(np.concatenate([getattr(part, field.name) for part in parts], axis=-1) for field in fields(Data)))

    data = pop()
    # What each path earns from a stop on, with the fit's martingale taken out and as it is.
    hedged = plain = np.clip(np.concatenate([terminal for _, terminal in blocks]), *data.limits)
    for number in reversed(range(len(stops) - 1)):
        if not finish:
            job.workers.check_time()
        hedged, plain = data.cash + data.growth * hedged, data.cash + data.growth * plain
        earlier = pop() if number else None
        limits = earlier.limits if earlier else np.full((2, paths), [[-FAR], [FAR]])
        fitted, hedged = _fit_stop(walk, stops[number], data, hedged, size.richness)
        fitted = _sharpened(walk, fitted, data.features, hedged, plain, limits)
        y, slopes = fitted(data.features, walk.model.compiled)
        continuations.append(fitted)
        taken = np.clip(y, *limits)
        hedged, plain = (np.where(taken != y, taken, each) for each in (hedged, plain))
        data = earlier or data
    factors = walk.layout.factors
    first_z = finite(walk.feature_moves(0, walk.start(factors), np.eye(factors))).T @ slopes[:, :1]
    return Rule(stops, tuple(reversed(continuations)), float(y[0]), first_z)


def _fit_stop(
    walk: Walk, index: int, data: Data, target: np.ndarray, richness: Richness
) -> tuple[Continuation, np.ndarray]:
    """Match the target by φ + ∇φ·σ ΔW, which ties down the slopes. Returns φ, and the target less that last term."""
    if not math.isfinite(target.std()):
        raise Fault(f"the solution overflows at t = {walk.grid.times[index]:.6g}")
    sample = Sample(data.features[:, :_CHOOSING], data.moves[:, :_CHOOSING], target[:_CHOOSING])
    basis = propose_basis(sample, richness)
    design = sample.design(basis)
    basis, columns, gram, smoothing = validate(basis, design, sample.target)
    matrix = regularised(gram, basis, smoothing, len(sample.target))

    def fitted_to(target: np.ndarray) -> tuple[Continuation, np.ndarray, np.ndarray]:
        mean = target.mean()
        coefficients = np.linalg.solve(matrix, (design @ (target[:_CHOOSING] - mean))[columns])
        coefficients[0] += mean
        fitted = Continuation(basis, coefficients, coefficients, -math.inf, math.inf, 0.0)
        return fitted, *fitted(data.features, walk.model.compiled)

    fitted, y, slopes = fitted_to(target)
    if not walk.layout.linear:
        z, h = finite(walk.feature_z(index, data.state, slopes)), walk.grid.lengths[index]
        tangent = require_driver(walk, index, data.state, y, z, float(np.std(target - y)))
        if h * np.quantile(np.abs(tangent.rate), 0.99) > 1:
            raise diverged(walk, index, float(np.abs(y).max()))
        fitted, y, slopes = fitted_to(target := target + h * tangent.value)
    hedged = target - dot(slopes, data.moves)
    return replace(fitted, scatter=float(np.std(hedged - y))), hedged


def _sharpened(
    walk: Walk, fitted: Continuation, features: np.ndarray, hedged: np.ndarray, plain: np.ndarray, limits: np.ndarray
) -> Continuation:
    """Fit the residuals again, on the paths that have a decision to make and most of all where it is close."""
    (floor, ceiling), basis = limits, fitted.basis
    low, high = plain.min() if floor.max() > -FAR else -math.inf, plain.max() if ceiling.min() < FAR else math.inf
    if not walk.layout.linear:  # the driver reads the fit on every path, and `plain` leaves it out
        low, high = -math.inf, math.inf
    fitted, y = replace(fitted, low=low, high=high), fitted(features, walk.model.compiled)[0]
    deciding = np.flatnonzero((floor > max(low, -FAR)) | (ceiling < min(high, FAR)))
    if len(deciding) < _LANES_PER_FUNCTION * basis.size or not fitted.scatter:
        return fitted
    distance, residuals = np.abs(limits - y).min(axis=0)[deciding], (hedged - y)[deciding]
    weights = _LEAST_WEIGHT + 1 / (1 + (distance / (np.quantile(distance, _CLOSE) + 1e-6 * fitted.scatter)) ** 2)
    roots = np.sqrt(weights / weights.mean())
    gram, moments = np.zeros((basis.size, basis.size)), np.zeros(basis.size)
    for first in range(0, len(deciding), _BLOCK):
        part = slice(first, first + _BLOCK)
        design = basis.design(basis.rows(features[:, deciding[part]]), None, len(roots[part]))
        design *= roots[part]
        gram += design @ design.T
        moments += design @ (roots[part] * residuals[part])
    change = np.linalg.solve(regularised(gram, basis, _SMOOTHING, len(deciding)), moments)
    return replace(fitted, for_y=fitted.for_y + change, scatter=math.sqrt(np.mean((roots * residuals) ** 2)))
