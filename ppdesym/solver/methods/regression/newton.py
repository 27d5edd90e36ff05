"""One Newton step from a fit. With the driver linearised there, u is a plain mean along paths.

The linearisation is the only approximation, so the mean's error is of second order in the fit's.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ppdesym.solver.job.job import Job
from ppdesym.solver.methods.regression.fit import Fit, Tangent, bounded, dot, is_breakpoint, squares
from ppdesym.solver.methods.regression.linearised import linearised_at
from ppdesym.solver.paths.coupling import coarsened
from ppdesym.solver.paths.draws import REPLICATES, Draw, Noise, Stored
from ppdesym.solver.paths.grid import Grid
from ppdesym.solver.paths.model import Model
from ppdesym.solver.paths.reverse import Linearised
from ppdesym.solver.paths.walk import Walk

_TRIAL_POINTS = 256  # for each replicate; the trial only has to tell which of two spreads is smaller
_FEW_FACTORS = 3  # a secant costs two driver calls for each factor, so with more the tangent serves
_SECANT_RADIUS = 3.0  # about two deviations of Z's move


class WeightedPaths:
    """Lanes on their way to the horizon. The state moves in place."""

    def __init__(self, fit: Fit, walk: Walk, index: int, state: np.ndarray, hedged: bool) -> None:
        self._fit, self._walk, self.index, self.state, self._hedged = fit, walk, index, state, hedged
        lanes = state.shape[1]
        self.weight, self._collected = np.ones(lanes), np.zeros(lanes)
        #: The weighted ∫Ẑ dW, with its terms of second order in each step's noise. Its mean is 0.
        self.hedge = np.zeros(lanes)
        self._secants = walk.layout.kinked_in_z and walk.layout.factors <= _FEW_FACTORS
        self.tangent, self._curvature = fit.read(walk, index, state, hedged or self._secants)

    def step(self, normals: np.ndarray, uniforms: np.ndarray) -> None:
        """The noise is (channels, lanes)."""
        h, z = float(self._walk.grid.lengths[self.index]), self.tangent.z
        if self._hedged and self._curvature is not None:
            self.hedge += self.weight * (math.sqrt(h) * dot(z, normals) + h * dot(self._curvature, squares(z, normals)))
        (self._paper_step if self._walk.model.paper else self._tilted_step)(h, normals, uniforms)

    def unweighted_step(self, normals: np.ndarray, uniforms: np.ndarray) -> None:
        """A first step with f at the fit and no weights, so that the paper's Z is the sample's mean times ΔW/h."""
        drive = self._walk.grid.lengths[self.index] * self.tangent.value
        self.step(normals, uniforms)
        self.weight, self._collected = np.ones_like(drive), drive
        self._settle()

    def finish(self) -> np.ndarray:
        return self._collected + self.weight * self._walk.terminal(self.state)

    def _settle(self, log_growth: np.ndarray | float = 0.0) -> None:
        """Take in the events of the step just made."""
        if outcome := self._walk.outcome(self.state):
            self._collected += self.weight * outcome.cash(log_growth)
            self.weight *= outcome.kept

    def _advance(self, normals: np.ndarray, uniforms: np.ndarray) -> None:
        self._walk.advance(self.state, self.index, normals[None], uniforms[None])
        self.index += 1
        if self.index < self._walk.grid.steps:
            self.tangent, self._curvature = self._fit.read(
                self._walk, self.index, self.state, self._hedged or self._secants
            )

    def _tilted_step(self, h: float, normals: np.ndarray, uniforms: np.ndarray) -> None:
        """The slopes are held over the step, as a discount and a drift. What they leave of f goes by trapezoids."""
        walk, held = self._walk, self.tangent
        tilt = bounded(self._mean_tilt(h), h) if walk.layout.uses_z else None

        def source(at: Tangent) -> np.ndarray:
            return at.value - held.rate * at.y - (0.0 if tilt is None else dot(tilt, at.z))

        self._advance(normals if tilt is None else normals + math.sqrt(h) * tilt, uniforms)
        first, outcome = source(held), walk.outcome(self.state)
        # At a breakpoint the later end already belongs to the next stretch.
        last = first if is_breakpoint(walk, walk.grid.times[self.index]) else source(self.tangent)
        early, late = outcome.trapezoid if outcome else (0.5, 0.5)
        mean = early * first + late * last
        exponent = h * held.rate + 1e-300
        growth = np.expm1(exponent)
        self._collected += self.weight * mean * (h * growth / exponent)
        self._settle(exponent)
        self.weight *= 1 + growth

    def _mean_tilt(self, h: float) -> np.ndarray:
        """Across a kink in f, its secant over the range that Z will cover in the step.

        A drift that jumped with the state would spoil Sobol points, coupled grids and bumps alike.
        """
        walk, at = self._walk, self.tangent
        if not self._secants or self._curvature is None:
            return at.tilt
        radius = _SECANT_RADIUS * math.sqrt(h) * np.sqrt(dot(self._curvature, self._curvature))
        radius += 1e-3 * np.sqrt(dot(at.z, at.z)) + 1e-4 * np.abs(at.value) * math.sqrt(h) + 1e-100
        tilt = np.empty_like(at.tilt)
        for row, unit in zip(tilt, np.eye(len(tilt))[..., None], strict=True):
            up, down = (walk.driver(self.index, self.state, at.y, at.z + sign * unit * radius) for sign in (1, -1))
            row[:] = (up - down) / (2 * radius)
        return np.where(np.isfinite(tilt), tilt, at.tilt)

    def _paper_step(self, h: float, normals: np.ndarray, uniforms: np.ndarray) -> None:
        """Yᵢ = E[Yᵢ₊₁] + h f(Yᵢ, Zᵢ) with Zᵢ = E[Yᵢ₊₁ ΔW/h], linearised. Ŷ centres the weight ΔW/h."""
        held = self.tangent
        self._advance(normals, uniforms)
        push = math.sqrt(h) * dot(held.tilt, normals)
        self.weight /= 1 - h * held.rate
        source = held.value - held.rate * held.y - dot(held.tilt, held.z)
        self._collected += self.weight * (h * source - push * (held.y - h * held.value))
        self.weight *= 1 + push
        self._settle()


@dataclass(frozen=True)
class Newton:
    """The functional whose mean is u, but for the remainder that `audit` measures."""

    fit: Fit
    own: Fit | None  # serves on its own grid, where the paper's scheme has a solution of its own
    hedged: bool  # whether the hedge is subtracted
    effort: float
    linear = False

    def fit_for(self, walk: Walk) -> Fit:
        return self.own if self.own and len(self.own.snapshots) == walk.grid.steps else self.fit

    def run(self, walk: Walk, state: np.ndarray, draw: Draw) -> WeightedPaths:
        paths = WeightedPaths(self.fit_for(walk), walk, 0, state, self.hedged)
        for _, normals, uniforms in draw.chunks():
            for noise in zip(normals, uniforms, strict=True):
                paths.step(*noise)
        return paths

    def __call__(self, walk: Walk, state: np.ndarray, draw: Draw) -> np.ndarray:
        paths = self.run(walk, state, draw)
        return paths.finish() - paths.hedge

    def unhedged(self) -> "Newton":
        return replace(self, hedged=False)

    def linearised(self, walk: Walk, draw: Stored) -> Linearised:
        return linearised_at(self.fit, walk, draw)


def tuned(job: Job, fit: Fit, own: Fit | None, base: Grid, noise: Noise) -> Newton:
    """Hedged if a trial shows that to pay. The hedge removes most of the variance, but what it leaves is spread over
    all steps, where Sobol points and coupled grids gain little."""
    reading = 6 + max(snapshot.basis.size for snapshot in fit.snapshots) / 6
    newton = Newton(fit, own, hedged=True, effort=2 + reading * base.steps / job.path_cost(base))
    work = 3 * REPLICATES * _TRIAL_POINTS * job.path_cost(base) * newton.effort
    (hedged,) = job.map(_hedge_pays, (newton, noise), [base], work, finish=True)
    return replace(newton, hedged=hedged)


def _hedge_pays(model: Model, shared: tuple[Newton, Noise], base: Grid) -> bool:
    (newton, noise), fine = shared, model.walk(base.refined())
    points = min(_TRIAL_POINTS, noise.block_points(fine, linear=False, stored=True))

    def replicates(walk: Walk, draw: Stored) -> np.ndarray:
        paths = newton.run(walk, walk.start(REPLICATES * points), draw)
        plain = paths.finish()
        return np.array([plain, plain - paths.hedge]).reshape(2, REPLICATES, points).mean(axis=2)

    draw = noise.stored(fine, 0, points)
    coarse = replicates(model.walk(base), coarsened(draw, fine, linear=False))
    # The cost of a multilevel mean goes with the sum over levels of deviation times the root of the cost.
    plain, hedged = coarse.std(axis=1) + 3 * (replicates(fine, draw) - coarse).std(axis=1)
    return bool(hedged < 0.999 * plain)
