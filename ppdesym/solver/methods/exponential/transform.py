"""For f = c|Z|²/2 + β·Z + r, exp(cu) is the mean of exp(cξ), where ξ = g + ∫ r dt + the payments, under the drift σβ.

The samples are (exp(c(ξ − m)) − 1)/c for a centre m near u. So they have u's units, cannot overflow merely because u is
large, and tend to ξ − m with c.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ppdesym.solver.job.options import Options
from ppdesym.solver.methods.regression.fit import is_breakpoint
from ppdesym.solver.paths.draws import REPLICATES, Draw, Noise, Stored
from ppdesym.solver.paths.grid import Grid
from ppdesym.solver.paths.model import Model
from ppdesym.solver.paths.reverse import Linearised
from ppdesym.solver.paths.walk import Walk

_ROUNDING = 1e-11  # relative, in the driver's slopes
_CENTRE_POINTS = 16  # for each replicate; the centre need only keep the exponentials in range
_NO_CURVATURE = 1e-100  # stands for c = 0


def can_transform(model: Model, options: Options) -> bool:
    """The paper's scheme and iterates are those of the equation as written. A step averages what a continuous
    boundary pays, and the exponential of that mean is of no use."""
    layout = model.layout
    if layout.beside_square is None or layout.obstacles or layout.bridged or model.paper or options.picard:
        return False
    return curvature(model) is not None


def curvature(model: Model) -> float | None:
    """c, if the driver's second derivative in the Z of the independent noise is c times the identity."""
    walk, factors = model.at_start, model.layout.factors
    z = np.eye(factors, factors + 1)
    tilts = walk.slopes(0, walk.start(factors + 1), np.zeros(factors + 1), z)[2]
    hessian = tilts[:, :-1] - tilts[:, -1:]
    c = float(np.diag(hessian).mean())
    return (c or _NO_CURVATURE) if np.abs(hessian - c * z[:, :-1]).max() <= _ROUNDING * abs(c) < math.inf else None


def _curvature_on(walk: Walk) -> float:
    """The same, taken for granted."""
    z = np.eye(walk.layout.factors, 2) * [1, 0]
    tilts = walk.slopes(0, walk.start(2), np.zeros(2), z)[2]
    return float(tilts[0, 0] - tilts[0, 1]) or _NO_CURVATURE


def _later_shares(walk: Walk) -> np.ndarray:
    """Of each step in its trapezoid. At a breakpoint the later end already belongs to the next stretch."""
    return np.array([0.0 if is_breakpoint(walk, time) else 0.5 for time in walk.grid.times[1:]])


def totals(walk: Walk, state: np.ndarray, draw: Draw) -> np.ndarray:
    """ξ for each lane. The state ends at the horizon."""
    parts, lanes = walk.layout.beside_square, state.shape[1]
    if not parts and walk.layout.outcome_row is None:
        walk.run(state, draw)
        return walk.terminal(state)
    zero = np.zeros(lanes), np.zeros((walk.layout.factors, lanes))

    def rest(index: int) -> tuple[np.ndarray, np.ndarray | None]:
        if parts and "tilt" in parts:
            source, _, tilt = walk.slopes(index, state, *zero)
            return source, tilt
        return walk.driver(index, state, *zero) if parts else zero[0], None

    total, alive, shares, (source, tilt) = np.zeros(lanes), np.ones(lanes), _later_shares(walk), rest(0)
    for first, normals, uniforms in draw.chunks():
        for k, index in enumerate(range(first, first + len(normals))):
            h, noise = walk.grid.lengths[index], normals[k : k + 1]
            walk.advance(state, index, noise if tilt is None else noise + math.sqrt(h) * tilt, uniforms[k : k + 1])
            total += alive * (h * (1 - shares[index]) * source)
            source, tilt = rest(index + 1) if index + 1 < walk.grid.steps else (source, tilt)
            if shares[index]:
                total += alive * (h * shares[index] * source)
            if outcome := walk.outcome(state):
                total += alive * outcome.paid
                alive *= outcome.kept
    return total + alive * walk.terminal(state)


@dataclass(frozen=True)
class Exponentiated:
    """The functional whose mean is (exp(c(u − centre)) − 1)/c, with the c of whichever model it runs on."""

    centre: float
    effort: float
    linear = False

    def __call__(self, walk: Walk, state: np.ndarray, draw: Draw) -> np.ndarray:
        c, found = _curvature_on(walk), totals(walk, state, draw)
        # An infinite ξ is a fault, even where its exponential is 0.
        return np.where(np.isfinite(found), np.expm1(c * (found - self.centre)) / c, found)


class _WithAdjoint(Exponentiated):
    """Where β is the same on every path, so that it only shifts the noise."""

    def linearised(self, walk: Walk, draw: Stored) -> Linearised:
        lanes, lengths, parts = draw.normals.shape[-1], walk.grid.lengths, walk.layout.beside_square or ()
        weight = np.exp(_curvature_on(walk) * (totals(walk, walk.start(lanes), draw) - self.centre))
        zero, later = np.zeros((1 + walk.layout.factors, lanes)), lengths * _later_shares(walk)
        if "tilt" in parts:
            tilts = [walk.slopes(k, walk.start(1), zero[0, :1], zero[1:, :1])[2] for k in range(len(lengths))]
            draw = replace(draw, normals=draw.normals + np.sqrt(lengths)[:, None, None] * tilts)
        spans = lengths - later + np.append(0.0, later[:-1])
        drivers = {index: (span * weight, zero) for index, span in enumerate(spans) if "source" in parts}
        return Linearised(draw, False, weight, drivers, dict.fromkeys(range(1, len(lengths) + 1), weight))


def exponentiated(model: Model, centre: float) -> Exponentiated:
    parts = model.layout.beside_square or ()
    return (Exponentiated if "random tilt" in parts else _WithAdjoint)(centre, effort=2.0 if parts else 1.0)


def first_centre(model: Model, noise: Noise, grid: Grid) -> float:
    """u from a few paths."""
    walk = model.walk(grid)
    points = min(_CENTRE_POINTS, noise.block_points(walk, linear=False, stored=True))
    c, found = _curvature_on(walk), totals(walk, walk.start(REPLICATES * points), noise.stored(walk, 0, points))
    exponents = c * found
    return float(exponents.max() + np.log1p(np.expm1(exponents - exponents.max()).mean())) / c
