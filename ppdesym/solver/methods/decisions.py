"""Maps a method's decisions against time and the coordinates of the state on which they depend most."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ppdesym.results import DecisionMap

_RESOLUTION = {1: 200, 2: 64}  # points along each coordinate, by their number
_PANELS = 4  # times at which a map of two coordinates is made
_SWAPPED = 128  # paths at each time on which the coordinates are ranked; more would only settle near ties
_MATTERS = 0.1  # a second coordinate is drawn if it changes decisions this much, as a share of what the first does


class Frame(NamedTuple):
    """One time of the maps."""

    time: float
    paths: np.ndarray  # (rows, lanes): states that paths reach. The first is typical, and supplies the rows not drawn.
    decide: Callable[[np.ndarray], np.ndarray]  # from states to (decisions, lanes), as `DecisionMap.values`


def map_decisions(names: Sequence[str | None], frames: Sequence[Frame], rows: dict[int, str]) -> list[DecisionMap]:
    """`rows` names those of the state that may be drawn. Of two that matter alike, the earlier is taken."""
    if not rows or not frames:
        return []
    # (frames, decisions, 1 + rows, paths)
    swapped = np.array([_with_swaps(frame, list(rows)) for frame in frames])
    influence = np.nansum(np.abs(swapped[:, :, 1:] - swapped[:, :, :1]), axis=(0, 3))
    reached, maps = np.hstack([frame.paths for frame in frames]), []
    for index, name in enumerate(names):
        order = np.argsort(-influence[index], kind="stable")[:2]
        matters = influence[index, order] > _MATTERS * influence[index, order[0]]
        drawn = [list(rows)[k] for k in sorted(order[: max(matters.sum(), 1)])]
        low, high = np.quantile(reached[drawn], [0.002, 0.998], axis=1)
        places = np.linspace(low, high, _RESOLUTION[len(drawn)]).T
        mesh, values = np.array(np.meshgrid(*places, indexing="ij")), []
        shown = frames if len(drawn) == 1 else _spread(frames, np.nan_to_num(swapped[:, index]).any(axis=(1, 2)))
        for frame in shown:
            state = np.repeat(frame.paths[:, :1], mesh[0].size, axis=1)
            state[drawn] = mesh.reshape(len(drawn), -1)
            values.append(frame.decide(state)[index].reshape(mesh[0].shape))
        if np.isfinite(values).any():
            times, labels = np.array([frame.time for frame in shown]), tuple(rows[row] for row in drawn)
            maps.append(DecisionMap(name, labels, times, tuple(places), np.array(values)))
    return maps


def _with_swaps(frame: Frame, rows: list[int]) -> np.ndarray:
    """The decisions on some paths; then as the paths swap their values of each row, which ranks the rows."""
    paths = frame.paths[:, :_SWAPPED]
    swapped = np.repeat(paths[:, None], 1 + len(rows), axis=1)
    swapped[rows, np.arange(1, 1 + len(rows))] = np.roll(paths[rows], 1, axis=1)
    return frame.decide(swapped.reshape(len(paths), -1)).reshape(-1, *swapped.shape[1:])


def _spread(frames: Sequence[Frame], active: np.ndarray) -> list[Frame]:
    """A few of the times at which anything is decided, which for a Bermudan option are its dates."""
    places = np.flatnonzero(active) if active.any() else np.arange(len(frames))
    return [frames[k] for k in np.unique(places[np.linspace(0, len(places) - 1, _PANELS).round().astype(int)])]
