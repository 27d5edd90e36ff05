"""Fits a block of paths backward in time, by Picard iteration on windows of one step."""

import math
from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from ppdesym.solver.methods.regression.fit import Fit, Snapshot, Tangent, bounded, dot, finite, is_breakpoint, squares
from ppdesym.solver.methods.regression.selection import (
    SMOOTHINGS,
    Richness,
    Sample,
    propose_basis,
    regularised,
    validate,
)
from ppdesym.solver.paths.draws import REPLICATES, Noise
from ppdesym.solver.paths.faults import Fault, describe_fault
from ppdesym.solver.paths.grid import Grid
from ppdesym.solver.paths.model import Model
from ppdesym.solver.paths.outcome import Outcome
from ppdesym.solver.paths.walk import Walk

# Of the Picard iteration on one step; one that contracts so slowly is better served by a shorter step.
_MOST_PASSES = 40
# The change, as a share of the step's drive and scatter, at which passes stop; the Newton step removes the rest.
_SETTLED = 0.01
_MEMORY = 0.25  # the share of the horizon over which a residual fades from the targets


@dataclass(frozen=True)
class Plan:
    grid: Grid
    lanes: int  # of a block
    richness: Richness
    noise: Noise
    paper: bool = False  # fit the paper's scheme on this grid, not the solution that it tends to
    guide: Fit | None = None  # an earlier fit, whose ∂f/∂Z is the drift of the importance sampling
    pattern: Fit | None = None  # a fit whose bases to use

    def walk(self, model: Model) -> Walk:
        return (model if model.paper == self.paper else replace(model, paper=self.paper)).walk(self.grid)


class TrainingPaths:
    """One block's paths, with each step's increments dξ and its drift in units of them."""

    def __init__(self, walk: Walk, plan: Plan, block: int) -> None:
        self.walk, self.states, self.tilts = walk, [walk.start(plan.lanes)], list[np.ndarray]()
        self._outcomes: list[Outcome] = []
        points = plan.lanes // REPLICATES
        draw = plan.noise.stored(walk, block * points, points)
        for index, root in enumerate(np.sqrt(walk.grid.lengths)):
            before, state, normals = self.states[-1], self.states[-1].copy(), draw.normals[index]
            if plan.guide:
                self.tilts.append(bounded(plan.guide.read(walk, index, state)[0].tilt, root**2))
                normals = normals + root * self.tilts[-1]
            walk.advance(state, index, normals[None], draw.uniforms[index][None])
            if not (sound := np.isfinite(state).all(axis=0)).all():
                raise describe_fault(walk, index + 1, state[:, sound.argmin()], before[:, sound.argmin()])
            if walk.layout.statements and (outcome := walk.outcome(state.copy())):
                self._outcomes.append(outcome)
                # A path that has ended is replaced, so that the later fits rest on as many paths.
                ended, going = np.flatnonzero(outcome.kept == 0), np.flatnonzero(outcome.kept)
                state[:, ended] = state[:, np.resize(going, len(ended))] if len(going) else before
                state[walk.layout.outcome_row] = 1.0
            self.states.append(state)
        self.increments = np.multiply(draw.normals, np.sqrt(walk.grid.lengths)[:, None, None], out=draw.normals)
        self.terminal = walk.terminal(self.states[-1])
        if self._outcomes:
            self.terminal = np.where(self._outcomes[-1].kept, self.terminal, 0.0)
        if not np.isfinite(self.terminal).all():
            raise Fault(
                f"the terminal value {walk.layout.terminal} {_kind(self.terminal)} at t = {walk.model.horizon:.6g}"
            )

    def before(self, index: int, after: np.ndarray) -> np.ndarray:
        """Values just after a step, carried back across its events."""
        return self._outcomes[index].before(after) if self._outcomes else after

    def untilted(self, index: int, tangent: Tangent) -> np.ndarray:
        """The driver, less what this step's drift accounts for."""
        return tangent.value - dot(self.tilts[index], tangent.z) if self.tilts else tangent.value


def _kind(values: np.ndarray) -> str:
    return "is not a number (NaN)" if np.isnan(values).any() else "overflows"


class Projection:
    """Conditional expectations at one time, by least squares.

    A target is matched by φ + ∇φ·σ ΔW, which takes the step's own noise out of it and ties down the slope of φ.
    The paper's Z is not the slope of its Y, so for its scheme the two parts get coefficients of their own.
    """

    def __init__(
        self, paths: TrainingPaths, index: int, plan: Plan, target: np.ndarray, least_smoothing: float = 0.0
    ) -> None:
        self._walk, self._index, self._state = paths.walk, index, paths.states[index]
        features = self._walk.features(index, self._state)
        moves = self._walk.feature_moves(index, self._state, paths.increments[index])
        undefined = ~np.isfinite(features.sum(axis=1) + moves.sum(axis=1))
        features[undefined] = moves[undefined] = 0.0
        lanes, pattern = plan.lanes, plan.pattern.snapshots[index] if plan.pattern else None
        basis = pattern.basis if pattern else propose_basis(Sample(features, moves, target), plan.richness)
        self._rows = basis.rows(features)
        self._design = basis.design(self._rows, moves, lanes)
        if pattern:
            gram, smoothing = self._design @ self._design.T, pattern.smoothing
        else:
            basis, columns, gram, smoothing = validate(basis, self._design, target)
            self._design = self._design if len(columns) == len(self._design) else self._design[columns]
        smoothing = max(smoothing, least_smoothing)
        self._basis, self._smoothing = basis, smoothing
        matrices = [regularised(gram, basis, smoothing, lanes)]
        if plan.paper:
            parts = basis.design(self._rows, None, lanes), basis.design(self._rows, moves, lanes, level=0.0)
            self._design = np.vstack(parts)
            shares = 1.0, self._walk.grid.lengths[index] / (self._walk.model.horizon - self._walk.model.start)
            matrices = [regularised(x @ x.T, basis, smoothing * s, lanes) for x, s in zip(parts, shares, strict=True)]
            across = parts[0] @ parts[1].T
            matrices = [np.block([[matrices[0], across], [across.T, matrices[1]]])]
        self._matrix = matrices[0]

    def __call__(self, target: np.ndarray) -> tuple[Snapshot, Tangent, np.ndarray]:
        """The fit, the driver at it, and the residuals. Z is left at 0 for a driver that has no use for it."""
        walk, mean, size = self._walk, target.mean(), self._basis.size
        coefficients = np.linalg.solve(self._matrix, self._design @ (target - mean))
        coefficients[0] += mean
        residuals = target - coefficients @ self._design
        for_z = coefficients[size:] if len(coefficients) > size else None
        limits = float(target.min()), float(target.max()), float(residuals.std())
        snapshot = Snapshot(self._basis, self._smoothing, coefficients[:size], for_z, *limits)
        y, unread = snapshot.y(self._rows, len(target)), np.broadcast_to(0.0, (walk.layout.factors, len(target)))
        z = self.z(snapshot) if walk.layout.uses_z else unread
        if not math.isfinite(snapshot.scatter):
            raise diverged(walk, self._index, math.inf)
        return snapshot, require_driver(walk, self._index, self._state, y, z, snapshot.scatter), residuals

    def z(self, snapshot: Snapshot) -> np.ndarray:
        slopes = snapshot.slopes(self._rows, (len(self._walk.layout.features), self._state.shape[1]))
        return finite(self._walk.feature_z(self._index, self._state, slopes))

    def coefficients(self, targets: np.ndarray) -> np.ndarray:
        """A row for each of several targets, of which only the level is wanted."""
        return np.linalg.solve(self._matrix, self._design @ targets.T)[: self._basis.size].T


def require_driver(walk: Walk, index: int, state: np.ndarray, y: np.ndarray, z: np.ndarray, scatter: float) -> Tangent:
    tangent = Tangent.at(walk, index, state, y, z, scatter)
    if not (sound := np.isfinite(tangent.value)).all():
        place = f"at t = {walk.grid.times[index]:.6g}, where Y = {y[sound.argmin()]:.6g}"
        raise Fault(f"the driver {walk.layout.driver} {_kind(tangent.value)} {place}")
    return tangent


def diverged(walk: Walk, index: int, size: float) -> Fault:
    reached = f", where |Y| has reached {size:.3g}" if math.isfinite(size) else ""
    return Fault(
        f"the Picard iteration diverges at t = {walk.grid.times[index]:.4g}{reached}, on a window as short as "
        f"{walk.grid.lengths[index]:.2g}: the solution seems to blow up before the start, or is too steep to follow"
        + ("" if walk.layout.continuous else ", or stays on a jump of the driver")
    )


def sweep(model: Model, plan: Plan, block: int) -> Fit:
    walk = plan.walk(model)
    paths, span = TrainingPaths(walk, plan, block), model.horizon - model.start
    carried, later, snapshots = paths.terminal, None, []
    drift_change, drift_variation, tilts = 0.0, 0.0, deque[np.ndarray](maxlen=2)
    for index in reversed(range(walk.grid.steps)):
        share = h = float(walk.grid.lengths[index])
        target = carried
        if later and not plan.paper and not is_breakpoint(walk, walk.grid.times[index + 1]):
            share, ahead = h / 2, paths.untilted(index, later)
            carried, target = carried + share * ahead, carried + h * ahead
        carried, target = paths.before(index, carried), paths.before(index, target)
        project = Projection(paths, index, plan, target)
        try:
            snapshot, later, residuals = _iterate(paths, index, project, carried, target, share)
        except Fault:
            # A wiggle in Ẑ can feed itself through the driver. If that was the cause, the smoothest fit cures it.
            project = Projection(paths, index, plan, target, SMOOTHINGS[-1])
            snapshot, later, residuals = _iterate(paths, index, project, carried, target, share)
        if not plan.paper and h * float(np.quantile(later.rate, 0.99)) > 0.5:
            raise diverged(walk, index, float(np.abs(later.y).max()))
        # Carrying the residual on keeps the fits' errors from piling up; letting it fade keeps the noise from it.
        fading = np.exp(np.minimum(h * later.rate, 0.0) - h / (_MEMORY * span))
        carried = later.y + finite(fading) * residuals
        second_order = squares(
            later.z if walk.layout.uses_z else project.z(snapshot), paths.increments[index] / math.sqrt(h)
        )
        snapshots.append(replace(snapshot, for_curvature=project.coefficients(second_order * residuals / h)))
        if walk.layout.uses_z and not plan.paper:
            tilts.append(bounded(later.tilt, h))
            drift_change += (
                h * float(((tilts[-1] - (paths.tilts[index] if plan.guide else 0.0)) ** 2).sum()) / plan.lanes
            )
            drift_variation += h * float(((tilts[-1] - tilts[0]) ** 2).sum()) / plan.lanes
    return Fit(walk.grid.times, tuple(reversed(snapshots)), drift_change, drift_variation)


def _iterate(
    paths: TrainingPaths, index: int, project: Projection, carried: np.ndarray, target: np.ndarray, share: float
) -> tuple[Snapshot, Tangent, np.ndarray]:
    """Y = E[carried + share·f(Y, Z)], from a first guess at the target, until the target hardly moves."""
    changes: list[float] = []
    while len(changes) < _MOST_PASSES:
        snapshot, tangent, residuals = project(target)
        drive = share * paths.untilted(index, tangent)
        earlier, target = target, carried + drive
        changes.append(float(np.abs(target - earlier).mean()))
        scale = np.abs(drive).mean() + snapshot.scatter + 1e-9 * np.abs(target).mean()
        if len(changes) > 1 and changes[-1] <= _SETTLED * scale:
            return snapshot, tangent, residuals
        if len(changes) > 3 and not changes[-1] < changes[-3]:
            break
    raise diverged(paths.walk, index, float(np.abs(carried).max()))
