"""Maps a method's decisions against time and the coordinates of the state on which they depend most."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ppdesym.results import DecisionMap

_RESOLUTION = {1: 200, 2: 64}  # points along each coordinate, by their number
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
    influence = np.zeros((len(rows), len(names)))
    if len(rows) > 1:
        influence += sum(_influence(frame, list(rows)) for frame in frames)
    reached, maps = np.hstack([frame.paths for frame in frames]), []
    for index, name in enumerate(names):
        order = np.argsort(-influence[:, index], kind="stable")[:2]
        matters = influence[order, index] > _MATTERS * influence[order[0], index]
        drawn = [list(rows)[k] for k in sorted(order[: max(matters.sum(), 1)])]
        places = [np.linspace(*np.quantile(reached[row], [0.002, 0.998]), _RESOLUTION[len(drawn)]) for row in drawn]
        mesh, values = np.array(np.meshgrid(*places, indexing="ij")), []
        for frame in frames:
            state = np.repeat(frame.paths[:, :1], mesh[0].size, axis=1)
            state[drawn] = mesh.reshape(len(drawn), -1)
            values.append(frame.decide(state)[index].reshape(mesh[0].shape))
        if np.isfinite(values).any():
            times, labels = np.array([frame.time for frame in frames]), tuple(rows[row] for row in drawn)
            maps.append(DecisionMap(name, labels, times, tuple(places), np.array(values)))
    return maps


def _influence(frame: Frame, rows: list[int]) -> np.ndarray:
    """How much each decision changes when the paths swap their values of each row (permutation importance)."""
    paths = frame.paths[:, :_SWAPPED]
    swapped = np.repeat(paths[:, None], 1 + len(rows), axis=1)
    swapped[rows, np.arange(1, 1 + len(rows))] = np.roll(paths[rows], 1, axis=1)
    decided = frame.decide(swapped.reshape(len(paths), -1)).reshape(-1, *swapped.shape[1:])
    return np.nansum(np.abs(decided[:, 1:] - decided[:, :1]), axis=2).T
