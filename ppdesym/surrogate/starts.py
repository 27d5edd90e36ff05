"""Many pairs (t, γ) at once, each reduced to what the solution can depend on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ppdesym.past.evaluation import Past, evaluate_pasts
from ppdesym.solver.paths.binding import Setting
from ppdesym.solver.paths.kernels import Kernels

#: The paper's input is the stopped path at these shares of the horizon.
GRID = np.linspace(0, 1, 17)
#: A delay's argument is kept at these shares of its lag, counted back from the start.
WINDOW = np.linspace(1, 0, 65)


@dataclass(frozen=True)
class Starts:
    """They share their parameters. The last axis of every array counts them."""

    setting: Setting
    times: np.ndarray
    values: np.ndarray  # the paths and the path operators, as in a state's first rows
    windows: tuple[np.ndarray, ...] = ()  # for each delay, its argument at `WINDOW`: (size, times, starts)
    stopped: np.ndarray | None = None  # the paths at `GRID`: (dimension, times, starts)

    def take(self, chosen: np.ndarray) -> "Starts":
        return replace(
            self,
            times=self.times[chosen],
            values=self.values[:, chosen],
            windows=tuple(window[..., chosen] for window in self.windows),
            stopped=None if self.stopped is None else self.stopped[..., chosen],
        )


def recall_starts(kernels: Kernels, setting: Setting, times: np.ndarray, pasts: Sequence[Past], grid: bool) -> Starts:
    layout, count = kernels.layout, len(times)
    wanted = [times[:, None] - lag * WINDOW for lag in setting.lags]
    if grid:
        wanted.append(np.broadcast_to(setting.horizon * GRID, (count, len(GRID))))
    recalled = evaluate_pasts(
        partial(kernels["recall"], p=setting.parameters),
        pasts,
        [path.shape for path in layout.paths],
        times,
        setting.horizon,
        setting.named_times,
        setting.lags,
        np.hstack(wanted) if wanted else None,
    )

    def sampled(signal: int, size: int, first: int, length: int) -> np.ndarray:
        values = recalled.sampled[signal][..., first : first + length].reshape(-1, count, length)
        return np.broadcast_to(values, (size, count, length)).swapaxes(1, 2)

    blocks, width = layout.paths + layout.states, len(WINDOW)
    pairs = zip(blocks, recalled.now, strict=False)
    values = np.vstack([np.broadcast_to(now, (*block.shape, count)).reshape(-1, count) for block, now in pairs])
    windows = tuple(sampled(len(blocks) + i, delay.size, i * width, width) for i, delay in enumerate(layout.delays))
    if not grid:
        return Starts(setting, times, values, windows)
    stopped = [sampled(i, path.size, len(windows) * width, len(GRID)) for i, path in enumerate(layout.paths)]
    return Starts(setting, times, values, windows, np.concatenate(stopped))


def interpolation(known: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The matrix that takes values at the increasing times `known` to those at `wanted`, along straight lines."""
    position = np.interp(wanted, known, np.arange(len(known)))
    return np.maximum(1 - np.abs(position[:, None] - np.arange(len(known))), 0)
