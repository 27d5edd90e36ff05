"""The events of the past: what the memories hold at the start, and whether a boundary has been met."""

from collections.abc import Callable

import numpy as np

from ppdesym.past.evaluation import Recalled
from ppdesym.past.signals import Updates
from ppdesym.runtime.arrays import SAME_TIME
from ppdesym.solver.paths.binding import Ending, Setting
from ppdesym.solver.paths.grid import Clock
from ppdesym.solver.paths.kernels import Kernels

_FACTS = 3  # the rows of the kernel `replay` before the memories
_SEARCH_POINTS, _SEARCHES = 64, 6  # narrow the time of a touch to 1e-11 of the past; each search is a pass over it


class Dates:
    """The kernel `replay` at some times, which must increase and hold every date between them."""

    def __init__(self, kernels: Kernels, setting: Setting, times: np.ndarray) -> None:
        earlier = np.maximum(times - 4 * SAME_TIME * setting.horizon, np.append(-np.inf, times[:-1]))
        self._kernel, layout = kernels["replay"], kernels.layout
        self._fixed, self._timed = kernels["replay_tables"](setting.parameters, Clock(earlier, times, setting.horizon))
        self._rows = _FACTS + sum(layout.states[number].size for number in layout.memories)

    def cross(self, number: int, state: np.ndarray) -> np.ndarray:
        """For each lane: 1 if it ends, with what value, 1 if the date is one of payment, and then the memories."""
        out = np.empty((self._rows, state.shape[1]))
        with np.errstate(all="ignore"):
            self._kernel(self._fixed, self._timed[number : number + 1], state, state, out)
        return out


class Replayed(Recalled):
    """A past with what its events have left."""

    def __init__(self, recalled: Recalled, updates: list[Updates], ending: Ending | None) -> None:
        vars(self).update(vars(recalled))
        self.updates, self.ending = updates, ending


def replay(kernels: Kernels, setting: Setting, start: float, evaluate: Callable[[list[Updates]], Recalled]) -> Replayed:
    """`evaluate` gives the signals of the past, from the values that the memories were given.

    An update may read an operator that reads a memory. Each round then settles at least one more date.
    """
    layout, tolerance = kernels.layout, SAME_TIME * setting.horizon
    named = np.append(0.0, setting.named_times)
    named = named[(np.diff(named, prepend=-np.inf) > tolerance) & (named < start - tolerance)]
    times = np.append(named, start)
    dates, updates, seen = Dates(kernels, setting, times), list[Updates](), None
    for _ in range(len(times) + 2):
        recalled = evaluate(updates)
        states = _states(kernels, recalled, times)
        if seen is not None and np.allclose(states, seen, rtol=1e-13, atol=0, equal_nan=True):
            break
        facts = _through(kernels, dates, seen := states)
        blocks = [layout.states[number] for number in layout.memories]
        values = np.split(facts[_FACTS:], np.cumsum([block.size for block in blocks], dtype=int))
        updates = [Updates(times, part.reshape(*b.shape, -1)) for b, part in zip(blocks, values, strict=False)]
        if not updates:
            break
    # At the horizon the signals stop short of the last date's updates.
    for number, update in zip(layout.memories, updates, strict=True):
        recalled.now[len(layout.paths) + number] = update.values[..., -1]
    ends = np.flatnonzero(facts[0] == 1)
    first = min(times[ends[0]] if len(ends) else np.inf, _first_touch(kernels, recalled, start))
    if first < start - tolerance:
        return Replayed(recalled, updates, Ending(float(first), None))
    return Replayed(recalled, updates, Ending(start, states[:, -1]) if len(ends) else None)


def _states(kernels: Kernels, recalled: Recalled, times: np.ndarray) -> np.ndarray:
    """A column for each time, once its fixings are taken."""
    layout = kernels.layout
    states = np.zeros((layout.rows, len(times)))
    for index, block in enumerate(layout.paths + layout.states):
        values = np.broadcast_to(recalled.at(index, times), (*block.shape, len(times)))
        states[block.rows] = values.reshape(block.size, -1)
    return states


def _through(kernels: Kernels, dates: Dates, states: np.ndarray) -> np.ndarray:
    """Cross the dates in turn. Each column of `states` is given the memories that the one before has left."""
    layout, columns = kernels.layout, list[np.ndarray]()
    rows = [row for number in layout.memories for row in range(layout.rows)[layout.states[number].rows]]
    for number in range(states.shape[1]):
        if columns:
            states[rows, number] = columns[-1][_FACTS:, 0]
        columns.append(dates.cross(number, states[:, [number]]))
    return np.hstack(columns)


def _first_touch(kernels: Kernels, recalled: Recalled, start: float) -> float:
    """When a continuous boundary was first met, by the signal that follows the layout's states."""
    layout = kernels.layout
    index, low, high = len(layout.paths + layout.states), 0.0, start
    if not layout.bridged or not np.nanmax(recalled.at(index, np.linspace(0, start, _SEARCH_POINTS)), initial=0):
        return np.inf
    for _ in range(_SEARCHES):
        times = np.linspace(low, high, _SEARCH_POINTS + 1)
        first = int(np.argmax(np.append(recalled.at(index, times)[:-1], 1.0) != 0))
        low, high = times[max(first - 1, 0)], times[first]
    return high
