"""A few whole paths for a picture: the past, and futures simulated from its end."""

from collections.abc import Iterator

import numpy as np

from ppdesym.past.evaluation import Recalled
from ppdesym.results import Barrier, Signal
from ppdesym.runtime.layout import Block
from ppdesym.solver.paths.draws import REPLICATES, Noise
from ppdesym.solver.paths.grid import Clock, Grid
from ppdesym.solver.paths.model import Model

_PAST_POINTS = 801  # about one for each pixel of a panel
_FUTURE_STEPS = 250  # enough for a path to look Brownian
_MOST_ENTRIES = 16  # of a vector; more would hide each other
_NOISE_LABEL = 2**16  # apart from those of the solver


def sample_signals(model: Model, past: Recalled, seed: int) -> list[Signal]:
    """The paths, then their operators. What overflows is NaN, which a plot leaves out."""
    layout = model.layout
    blocks = layout.paths + layout.states
    kept = [np.arange(block.row, block.row + min(block.size, _MOST_ENTRIES)) for block in blocks]
    past_times = np.linspace(0.0, model.start, _PAST_POINTS if model.start > 0 else 0)
    with np.errstate(all="ignore"):
        future_times, future, ends = _simulate(model, seed, np.concatenate(kept))
        futures = np.split(_drawable(future), np.cumsum([len(rows) for rows in kept])[:-1])
        pasts = [_drawable(_past(past, index, block, past_times)) for index, block in enumerate(blocks)]
        barriers = [tuple(_barriers(model, block.name)) if block in layout.paths else () for block in blocks]
    return [
        Signal(block, block in layout.paths, past_times, pasts[n], future_times, futures[n], ends, barriers[n])
        for n, block in enumerate(blocks)
    ]


def _barriers(model: Model, path: str) -> Iterator[Barrier]:
    if not (barriers := model.layout.barriers):
        return
    times = Grid.equal(0.0, model.horizon, _FUTURE_STEPS, model.setting.named_times).times
    clock, state = Clock(np.append(-model.horizon, times[:-1]), times, model.horizon), model.at_start.start(1)
    fixed, timed = model.kernels["barriers_tables"](model.setting.parameters, clock)
    out = np.empty((len(times), 2 * len(barriers), 1))
    for index, rows in enumerate(out):
        model.kernels["barriers"](fixed, timed[index : index + 1], state, state, rows)
    for (name, dated), (watched, levels) in zip(barriers, out[..., 0].T.reshape(-1, 2, len(times)), strict=True):
        if name == path:
            yield Barrier(times, np.where(watched == 1, _drawable(levels), np.nan), dated)


def _past(past: Recalled, index: int, block: Block, times: np.ndarray) -> np.ndarray:
    values = past.at(index, times) if len(times) else times
    return np.broadcast_to(values, (*block.shape, len(times))).reshape(block.size, len(times))[:_MOST_ENTRIES]


def _simulate(model: Model, seed: int, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The times, the rows at them, and where each sample ends. A sample is tested against boundaries on this grid."""
    if model.start == model.horizon or model.ending:
        return np.array([model.start]), model.values[rows, None, None], np.full(1, -1)
    walk = model.walk(model.grid(_FUTURE_STEPS))
    state = walk.start(REPLICATES)
    snapshots, ends = [state[rows]], np.full(REPLICATES, -1)
    for first, normals, uniforms in Noise("random", (seed, _NOISE_LABEL)).draw(walk, 0, 1).chunks():
        for step in range(len(normals)):
            walk.advance(state, first + step, normals[step : step + 1], uniforms[step : step + 1])
            snapshots.append(np.where(ends < 0, state[rows], np.nan))
            if outcome := walk.outcome(state):
                ends[(ends < 0) & (outcome.kept == 0)] = first + step + 1
    return walk.grid.times, np.stack(snapshots, axis=-1), ends


def _drawable(values: np.ndarray) -> np.ndarray:
    """Matplotlib cannot place ticks on an axis whose length overflows."""
    return np.where(np.abs(values) < 1e150, values, np.nan)
