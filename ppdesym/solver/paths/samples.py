"""A few whole paths for a picture: the past, and futures simulated from its end."""

import numpy as np

from ppdesym.past.evaluation import Recalled
from ppdesym.results import Signal
from ppdesym.runtime.layout import Block
from ppdesym.solver.paths.draws import REPLICATES, Noise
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
        future_times, future = _simulate(model, seed, np.concatenate(kept))
        futures = np.split(_drawable(future), np.cumsum([len(rows) for rows in kept])[:-1])
        pasts = [_drawable(_past(past, index, block, past_times)) for index, block in enumerate(blocks)]
    return [
        Signal(block, index < len(layout.paths), past_times, pasts[index], future_times, futures[index])
        for index, block in enumerate(blocks)
    ]


def _past(past: Recalled, index: int, block: Block, times: np.ndarray) -> np.ndarray:
    values = past.at(index, times) if len(times) else times
    return np.broadcast_to(values, (*block.shape, len(times))).reshape(block.size, len(times))[:_MOST_ENTRIES]


def _simulate(model: Model, seed: int, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if model.start == model.horizon:
        return np.array([model.start]), model.values[rows, None, None]
    walk = model.walk(model.grid(_FUTURE_STEPS))
    state = walk.start(REPLICATES)
    snapshots = [state[rows]]
    for first, normals, uniforms in Noise("random", (seed, _NOISE_LABEL)).draw(walk, 0, 1).chunks():
        for step in range(len(normals)):
            walk.advance(state, first + step, normals[step : step + 1], uniforms[step : step + 1])
            snapshots.append(state[rows])
    return walk.grid.times, np.stack(snapshots, axis=-1)


def _drawable(values: np.ndarray) -> np.ndarray:
    """Matplotlib cannot place ticks on an axis whose length overflows."""
    return np.where(np.abs(values) < 1e150, values, np.nan)
