"""Cheap estimates of u, and of its slope along one vertical bump, for a batch of starts at one time.

An affine driver makes u a plain mean along paths. For any other, a label is the next Picard iterate after a guess,
with the driver's linear part taken implicitly (Newton's form): its error is of second order in that of the guess.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ppdesym.solver.methods.linear import Limit
from ppdesym.solver.paths.draws import Stored, bridged
from ppdesym.solver.paths.grid import Grid
from ppdesym.solver.paths.kernels import Kernels
from ppdesym.solver.paths.model import Model
from ppdesym.solver.paths.noise import sobol
from ppdesym.solver.paths.resolution import base_grid
from ppdesym.solver.paths.walk import Walk
from ppdesym.surrogate.starts import WINDOW, Starts, interpolation

#: u and ∇u at any starts.
Guess = Callable[[Starts], tuple[np.ndarray, np.ndarray]]

_BASE_STEPS = 12
_SOBOL_ROWS = 32
_MOST_NUMBERS = 2**21  # of noise, at once
# In lengths of a direction. Across a jump only a wide bump sees the slope.
_NARROW, _WIDE = 0.005, 0.05


@dataclass(frozen=True)
class Labels:
    values: np.ndarray
    slopes: np.ndarray


def label(
    kernels: Kernels, starts: Starts, directions: np.ndarray, paths: int, key: tuple[int, ...], guess: Guess | None
) -> Labels:
    """Means over paths from each start, bumped up and down along its direction. A nonlinear driver needs `guess`."""
    start, delays = float(starts.times[0]), zip(starts.setting.lags, starts.windows, strict=True)
    delayed = tuple((start - lag * WINDOW, window[..., 0]) for lag, window in delays)
    model = Model(kernels, starts.setting, start, False, starts.values[:, 0], delayed)
    walk, layout, count = Walk(model, _grid(model)), model.layout, len(starts.times)
    bumps = directions * (_NARROW if (layout.continuous_payoff if layout.linear else layout.continuous) else _WIDE)
    numbers = count * (walk.grid.steps * (layout.factors + 1) + walk.rows)
    block = min(paths, 2 ** max(_MOST_NUMBERS // numbers, 1).bit_length() // 2)
    sums = np.zeros((2, count))
    for first in range(0, paths, block):
        points = min(block, paths - first)
        lanes = starts.take(np.tile(np.repeat(np.arange(count), points), 2))
        lanes.values[: layout.dimension] += np.repeat(np.hstack([bumps, -bumps]), points, axis=1)
        samples = _samples(walk, lanes, _noise(walk, key, count, first, points), guess)
        sums += samples.reshape(2, count, points).sum(axis=-1)
    up, down = sums / paths
    return Labels((up + down) / 2, (up - down) / 2 * np.abs(directions).max(axis=0) / np.abs(bumps).max(axis=0))


def _grid(model: Model) -> Grid:
    """The base grid's points are those at which a nonlinear driver is evaluated."""
    layout, root = model.layout, math.sqrt(1 - model.start / model.horizon)
    slow = layout.rough or bool(layout.delays)  # the step bias falls slowly, or starts high
    if layout.exact_mean:
        return base_grid(model, None, 1)
    base = base_grid(model, None, math.ceil(_BASE_STEPS * root))
    return base if layout.exact_steps and not layout.linear else base.refined(2 if slow else 1)


def _samples(walk: Walk, lanes: Starts, draw: Stored, guess: Guess | None) -> np.ndarray:
    """Extrapolated from two coupled grids. That removes a first-order bias, and leaves a second-order one small."""

    def on(walk: Walk, draw: Stored) -> np.ndarray:
        return Limit()(walk, _state(walk, lanes), draw) if guess is None else _next_iterate(walk, lanes, draw, guess)

    if not walk.grid.refinements:
        return on(walk, draw)
    return 2 * on(walk, draw) - on(Walk(walk.model, walk.grid.coarsened()), draw.coarsened())


def _window_times(walk: Walk, index: int) -> list[np.ndarray]:
    return [walk.grid.times[index] - lag * WINDOW for lag in walk.model.setting.lags]


def _state(walk: Walk, lanes: Starts) -> np.ndarray:
    delays = zip(_window_times(walk, 0), walk.delay_buffers, lanes.windows, strict=True)
    return walk.start_from(lanes.values, [interpolation(t, buffer.past_times) @ window for t, buffer, window in delays])


def _noise(walk: Walk, key: tuple[int, ...], count: int, first: int, points: int) -> Stored:
    """Each start has Sobol points of its own scrambling, so that the labels' errors are independent and average out."""
    layout, steps, random = walk.layout, walk.grid.steps, np.random.default_rng([*key, first])
    normals = np.empty((steps * layout.factors, count * points))
    uniforms = 1 - random.random((steps * layout.uniforms[walk.model.step_kernel(layout.linear)], count * points))
    random.standard_normal(out=normals[_SOBOL_ROWS:])
    sobol(key, count, first, points, 0, normals[:_SOBOL_ROWS], True, False)
    if len(normals) < _SOBOL_ROWS // 4:
        sobol(key, count, first, points, len(normals), uniforms[: _SOBOL_ROWS // 4], False, False)
    return Stored(np.tile(bridged(walk, normals), 2), np.tile(uniforms.reshape(steps, -1, count * points), 2))


def _shared(slopes: np.ndarray) -> np.ndarray:
    """One value for both lanes of a bump. Any is valid here, so one that is not finite becomes 0."""
    up, down = np.split(np.nan_to_num(slopes, nan=0.0, posinf=0.0, neginf=0.0), 2, axis=-1)
    return np.tile((up + down) / 2, 2)


def _next_iterate(walk: Walk, lanes: Starts, draw: Stored, guess: Guess) -> np.ndarray:
    """With f = c + αY + β·Z around the guess: β tilts the noise, the rest goes by trapezoids, less ∫Z dW."""
    grid, stride, state = walk.grid, 2**walk.grid.refinements, _state(walk, lanes)
    # Each delay's argument on the past's window, then at every grid point.
    tape_times = [np.append(times, grid.times[1:]) for times in _window_times(walk, 0)]
    tapes = [np.pad(window, ((0, 0), (0, grid.steps), (0, 0))) for window in lanes.windows]
    total, discount = np.zeros(state.shape[1]), np.ones(state.shape[1])

    def linearised(index: int) -> tuple[np.ndarray, ...]:
        """f − αY, α, β and Z."""
        pieces = zip(tape_times, _window_times(walk, index), tapes, strict=True)
        windows = tuple(interpolation(known, wanted) @ tape for known, wanted, tape in pieces)
        times = np.full(state.shape[1], grid.times[index])
        y, gradient = guess(
            replace(lanes, times=times, values=state[: len(lanes.values)], windows=windows, stopped=None)
        )
        z = walk.z_of(index, state, gradient)
        f, rate, tilt = walk.slopes(index, state, y, z)
        rate = np.minimum(_shared(rate), 1 / (stride * grid.lengths.max()))
        return f - rate * y, rate, _shared(tilt), z

    rest, rate, tilt, z = linearised(0)
    for node in range(0, grid.steps, stride):
        half = (grid.times[node + stride] - grid.times[node]) / 2
        discount /= 1 - half * rate
        total += discount * half * (rest - (tilt * z).sum(axis=0))
        for index in range(node, node + stride):
            root, normals = math.sqrt(grid.lengths[index]), draw.normals[index : index + 1]
            total -= discount * root * (z * normals[0]).sum(axis=0)
            walk.advance(state, index, normals + root * tilt, draw.uniforms[index : index + 1])
            for tape, delay in zip(tapes, walk.layout.delays, strict=True):
                tape[:, len(WINDOW) + index] = state[delay.argument_row : delay.argument_row + delay.size]
        held = tilt
        rest, rate, tilt, z = linearised(node + stride)
        total += discount * half * (rest - (held * z).sum(axis=0))
        discount *= 1 + half * rate
    return total + discount * walk.terminal(state)
