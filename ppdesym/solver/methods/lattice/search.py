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


class _Entry(NamedTuple):
    row: int
    sign: float  # +1 to maximise
    trials: int
    points: int  # at which the optimum is sought


class Search:
    """A control that enters linearly is tried at its ends, and one that enters quadratically gives a parabola."""

    def __init__(self, layout: Layout, ranges: np.ndarray, level: int, local: bool = False) -> None:
        self._layout, self._ranges = layout, ranges
        many = 1 + math.ceil(_COARSEST_TRIALS * math.sqrt(2**level))
        # Reading a parabola costs no steps, and its vertices err by a higher power of the spacing.
        fine = 1 + math.ceil(_COARSEST_TRIALS * 2 ** (level / 4))
        # Outside a game the trials only pick the hill that a `LocalSearch` climbs.
        is_game = len({maximise for maximise, _ in layout.control_facts}) > 1
        trials = {"linear": 2, "quadratic": 3, "other": 3 if local else many if is_game else fine}
        entries = [
            _Entry(
                row, 1.0 if maximise else -1.0, trials[shape], fine if is_game and trials[shape] == 3 else trials[shape]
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
        #: For each control: between its trials, as a share of its range; and whether only its ends are tried.
        self.spacing = np.array([1 / (entry.trials - 1) for entry in entries])
        self.at_ends = self.spacing == 1
        #: +1 if all controls maximise, −1 if all minimise, and 0 in a game.
        self.sign = entries[0].sign if entries and not is_game else 0.0
        #: Whether a `LocalSearch` follows up. In a game a better trial for one side proves nothing.
        self.is_followed = bool(self.sign) and not self.at_ends.all()

    def local(self) -> "Search":
        """For a box so small that every control is quadratic in it."""
        return Search(self._layout, self._ranges, 0, local=True)

    @cached_property
    def shares(self) -> np.ndarray:
        """The trials, as shares of the ranges: (count, controls)."""
        shares = np.empty((self.count, len(self._entries)))
        grids = (np.linspace(0, 1, entry.trials) for entry in self._entries)
        shares[:, [entry.row for entry in self._entries]] = list(itertools.product(*grids))
        return shares

    def choices(self, shares: np.ndarray) -> np.ndarray:
        """Both have a row for each control."""
        return (self._ranges[0] + shares.T * (self._ranges[1] - self._ranges[0])).T

    def best(self, values: np.ndarray, choose: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """From (count, …), the optimal values (…), and if asked the shares that give them (controls, …)."""
        values = values.reshape(*(entry.trials for entry in self._entries), *values.shape[1:])
        for axis, entry in enumerate(self._entries):
            if entry.points != entry.trials:
                x = np.linspace(-1, 1, entry.points)[:, None]
                parabola = np.hstack([x * (x - 1) / 2, 1 - x * x, x * (x + 1) / 2])
                values = np.moveaxis(np.tensordot(parabola, values, (1, axis)), 0, axis)
        shares: dict[int, np.ndarray] = {}
        for axis, entry in reversed(list(enumerate(self._entries))):
            along = entry.sign * np.moveaxis(values, axis, 0)
            vertices, offsets = _vertices(along)
            values = entry.sign * np.maximum(along.max(axis=0), vertices.max(axis=0, initial=-np.inf))
            if choose:
                grid = np.indices(along.shape)[0]
                index = np.concatenate([along, vertices]).argmax(axis=0)[None]
                place = np.take_along_axis(np.concatenate([grid, grid[1:-1] + offsets]), index, 0)
                shares = {row: _between(np.moveaxis(inner, axis, 0), place) for row, inner in shares.items()}
                shares[entry.row] = place[0] / (len(along) - 1)
        return values, np.reshape([shares[row] for row in sorted(shares)], (len(shares), *values.shape))


def _between(shares: np.ndarray, place: np.ndarray) -> np.ndarray:
    """An inner control's answer to a choice between two trials: between its answers to those, unless it jumps."""
    low, high, nearest = (np.take_along_axis(shares, f(place).astype(int), 0) for f in (np.floor, np.ceil, np.round))
    return np.where(np.abs(high - low) < 0.5, low + place % 1 * (high - low), nearest)[0]


def _vertices(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each three neighbours along the first axis, the top of their parabola and its offset from the middle one.

    A top that lies outside them, or is none, gives the middle value.
    """
    left, centre, right = values[:-2], values[1:-1], values[2:]
    bend, slope = 2 * centre - left - right, (right - left) / 2
    offsets = np.divide(slope, bend, out=np.zeros_like(slope), where=np.abs(slope) < bend)
    return centre + slope * offsets / 2, offsets
