"""The best choice of the controls at each node, from a step's value under a few trial choices."""

import itertools
import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ppdesym.runtime.layout import Layout

# Trial choices in the range of a control with no formula, on the coarsest lattice. Their spacing falls like the nodes',
# so the search's error falls with the rest and is measured with it. More would slow every step in proportion.
_COARSEST_TRIALS = 4
_FINE = 2  # a parabola is read at this many times as many points, which cost no further steps


class _Entry(NamedTuple):
    row: int
    sign: float  # +1 to maximise
    trials: int
    points: int  # at which the optimum is sought


class Search:
    """A control that enters linearly is tried at its ends, and one that enters quadratically gives a parabola."""

    def __init__(self, layout: Layout, ranges: np.ndarray, level: int) -> None:
        self._ranges, many = ranges, 1 + math.ceil(_COARSEST_TRIALS * math.sqrt(2**level))
        trials = {"linear": 2, "quadratic": 3, "other": many}
        entries = [
            _Entry(
                row, 1.0 if maximise else -1.0, trials[shape], _FINE * many if shape == "quadratic" else trials[shape]
            )
            for block, (maximise, shape) in zip(layout.controls, layout.control_facts, strict=True)
            for row in range(block.row, block.row + block.size)
        ]
        # One player's controls commute. With the parabolas innermost, the last of them needs only its vertex.
        self._entries = [
            entry
            for _, run in itertools.groupby(entries, key=lambda entry: entry.sign)
            for entry in sorted(run, key=lambda entry: entry.trials == 3)
        ]
        if entries:
            self._entries[-1] = self._entries[-1]._replace(points=self._entries[-1].trials)
        self.count = math.prod(entry.trials for entry in entries)

    @cached_property
    def trials(self) -> np.ndarray:
        """(count, controls)."""
        shares = np.empty((self.count, len(self._entries)))
        grids = (np.linspace(0, 1, entry.trials) for entry in self._entries)
        shares[:, [entry.row for entry in self._entries]] = list(itertools.product(*grids))
        return self._choices(shares)

    def _choices(self, shares: np.ndarray) -> np.ndarray:
        return self._ranges[0] + shares * (self._ranges[1] - self._ranges[0])

    def best(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From (count, …), the optimal values (…) and the choices that give them (…, controls)."""
        values = values.reshape(*(entry.trials for entry in self._entries), *values.shape[1:])
        for axis, entry in enumerate(self._entries):
            if entry.points != entry.trials:
                x = np.linspace(-1, 1, entry.points)[:, None]
                parabola = np.hstack([x * (x - 1) / 2, 1 - x * x, x * (x + 1) / 2])
                values = np.moveaxis(np.tensordot(parabola, values, (1, axis)), 0, axis)
        shares: dict[int, np.ndarray] = {}
        for axis, entry in reversed(list(enumerate(self._entries))):
            top, index, place = _summit(entry.sign * np.moveaxis(values, axis, 0))
            shares = {row: np.take_along_axis(np.moveaxis(s, axis, 0), index, 0)[0] for row, s in shares.items()}
            values, shares[entry.row] = entry.sign * top, place
        return values, self._choices(np.stack([shares[row] for row in sorted(shares)], axis=-1))


def _summit(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The maximum along the first axis, by a parabola through the best three; the best index; its place in [0, 1]."""
    index, last = values.argmax(axis=0)[None], len(values) - 1
    top, place = np.take_along_axis(values, index, 0)[0], index[0].astype(float)
    if last > 1:
        middle = np.clip(index, 1, last - 1)
        left, centre, right = (np.take_along_axis(values, middle + side, 0)[0] for side in (-1, 0, 1))
        bend, slope = 2 * centre - left - right, (right - left) / 2
        inside = np.abs(slope) < bend
        offset = np.divide(slope, bend, out=np.zeros_like(slope), where=inside)
        top, place = np.where(inside, centre + slope * offset / 2, top), np.where(inside, middle[0] + offset, place)
    return top, index, place / last
