"""∇u in many dimensions. A bump for each path costs too much, but most of ∇u lies along the features' gradients."""

import contextlib
import math
from dataclasses import dataclass

import numpy as np

from ppdesym.solver.job.control import Derivatives
from ppdesym.solver.job.job import Job
from ppdesym.solver.job.workers import OutOfTime
from ppdesym.solver.means.bumps import bump_sizes, bumped
from ppdesym.solver.means.derivatives import loadings, relative_error
from ppdesym.solver.means.mlmc import MultilevelMonteCarlo
from ppdesym.solver.means.samplers import Coupled, evaluate
from ppdesym.solver.methods.regression.fit import Fit, finite
from ppdesym.solver.methods.regression.newton import Newton
from ppdesym.solver.paths.draws import REPLICATES, Draw, Noise
from ppdesym.solver.paths.faults import Fault
from ppdesym.solver.paths.grid import Grid
from ppdesym.solver.paths.model import Model
from ppdesym.solver.paths.walk import Walk

_AIM = 0.01  # the relative error at which refining stops, as for plain bumps
_ROUGH = 0.1  # a smaller relative error leaves every large entry clear of its noise
_MOST_DIRECTIONS = 4  # each costs four runs of every path
_INDEPENDENT = 1e-3  # the least singular value of unit gradients that counts as a direction
_FIRST_PATHS, _BUDGET = 128, 6e7  # a small start and a capped total keep the gradient from costing more than the fit
_SIGNIFICANT = 2.0  # in half-widths, since every entry gets its chance to pass by luck
_RANGE = 8.0  # about the range of a fit's data, in standard deviations
_OFFSETS = (-2, -1, 1, 2)
#: Weights on the offsets for the slope, and for its change on a wider stencil, which measures the bump's bias.
_STENCIL = np.array([(1 / 12, -2 / 3, 2 / 3, -1 / 12), (-0.25, 0.5, -0.5, 0.25)])


@dataclass(frozen=True)
class _Slopes(Coupled):
    """The functional's change along each shift of the start, then the measure of each one's bias."""

    shifts: np.ndarray  # (directions, dimension)

    def cost(self, job: Job, level: int) -> float:
        return self._path_cost(job, level) * len(_OFFSETS) * len(self.shifts)

    def block_points(self, model: Model, level: int) -> int:
        return self._block_points(model, level, stored=True)

    def sample(self, model: Model, level: int, first: int, count: int) -> np.ndarray:
        return self._sample(model, level, (first, count), True, self._on)

    def _on(self, walk: Walk, draw: Draw, lanes: int) -> np.ndarray:
        def shifted(shift: np.ndarray) -> np.ndarray:
            state = walk.start(lanes)
            state[: len(shift)] += shift[:, None]
            return evaluate(self.functional, walk, walk.touch(0, state), draw)

        values = np.array([[shifted(offset * shift) for shift in self.shifts] for offset in _OFFSETS])
        return np.tensordot(_STENCIL, values, axes=1).reshape(-1, lanes)


def _directions(walk: Walk, sizes: np.ndarray) -> np.ndarray:
    """Orthonormal rows that span the features' gradients at the start, with each path in units of its bump."""
    up, down = (finite(walk.features(0, bumped(walk, side * sizes))) for side in (1, -1))
    lengths = np.linalg.norm(up - down, axis=1)
    moving = lengths > 1e-9 * np.abs(up).max(axis=1)
    _, strengths, rows = np.linalg.svd((up - down)[moving] / lengths[moving, None], full_matrices=False)
    return rows[strengths > _INDEPENDENT][:_MOST_DIRECTIONS]


def _measure(job: Job, sampler: _Slopes, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The part of the gradient that the directions span, and its error."""
    mlmc, count = MultilevelMonteCarlo(job, sampler, exact=False, fixed=False), len(directions)

    def read() -> tuple[np.ndarray, np.ndarray]:
        reading = mlmc.read()
        slopes, bias = (reading.value + reading.likely).reshape(2, count)
        return slopes @ directions, (reading.error[:count] + np.abs(bias)) @ np.abs(directions)

    mlmc.start(2 * _FIRST_PATHS, _FIRST_PATHS)
    with contextlib.suppress(OutOfTime):
        while mlmc.work < _BUDGET:
            errors, aim = mlmc.read().error[:count], _AIM * float(np.linalg.norm(read()[0]))
            if errors.max() <= aim or not mlmc.refine(int(errors.argmax()), aim, least_paths=REPLICATES):
                break
    return read()


def _is_wanting(model: Model, rough: Derivatives, fit: Fit) -> bool:
    """A Z of zero, as at a point of symmetry, is judged against the Z that would explain Y's spread."""
    last, span = fit.snapshots[-1], model.horizon - model.start
    usual = (last.high - last.low) / _RANGE / math.sqrt(span)
    errors = float(np.linalg.norm(rough.z_error))
    settled = (np.abs(rough.z) <= _SIGNIFICANT * rough.z_error).all() and errors <= _ROUGH * usual
    return relative_error(rough) > _ROUGH and bool(np.isfinite(rough.gradient_error).all()) and not settled


def sharpened(job: Job, functional: Newton, base: Grid, noise: Noise, rough: Derivatives) -> Derivatives:
    """Along the features' gradients, bumps replace the rough estimate. Across them it stays only where it stands
    clear of its noise. Nothing else measures that part, so the error still allows for all of it."""
    model = job.model
    wanting = _is_wanting(model, rough, functional.fit)
    if model.layout.dimension <= _MOST_DIRECTIONS or not model.layout.continuous or not wanting:
        return rough
    sizes = bump_sizes(model, wide=True) / 2
    directions = _directions(model.at_start, sizes)
    if not len(directions) or job.workers.out_of_time():
        return rough
    try:
        along, along_error = _measure(job, _Slopes(functional, base, noise, directions * sizes), directions)
    except Fault:
        return rough  # A path on the edge of its domain cannot be shifted both ways.
    along, along_error = along / sizes, along_error / sizes
    if not along_error.max() < rough.gradient_error.max():
        return rough
    sigma = loadings(model)
    kept = np.abs(rough.gradient - along) > _SIGNIFICANT * (rough.gradient_error + along_error)
    gradient = np.where(kept, rough.gradient, along)
    z = sigma @ gradient
    return Derivatives(
        z, rough.z_error + np.abs(z - rough.z), gradient, rough.gradient_error + np.abs(gradient - rough.gradient)
    )
