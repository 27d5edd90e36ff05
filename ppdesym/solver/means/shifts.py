"""What a derivative is taken in, and how it moves the numbers that kernels are given."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ppdesym.solver.paths.walk import Walk

_FEWEST_SHIFTED_TOGETHER = 16  # entries; trying that costs three differences, which a smaller group would not repay
_ROUNDING = 1e-13  # relative; a smaller change of an input is no dependence
_AGREEMENT = 1e-4  # relative; above what curvature does to a central difference, and below any error that is reported


class Shift(Protocol):
    """The entries of a parameter, or of the paths' present value. Picklable."""

    @property
    def sizes(self) -> np.ndarray:
        """For each entry, a move so small that what depends on it is all but linear."""

    def __call__(self, walk: Walk, moves: np.ndarray) -> tuple[Walk, np.ndarray]:
        """The walk, with as many steps, and its start state on one lane, once each entry has moved so far."""


@dataclass(frozen=True)
class Vertical:
    sizes: np.ndarray

    def __call__(self, walk: Walk, moves: np.ndarray) -> tuple[Walk, np.ndarray]:
        state = walk.start(1)
        state[: len(moves), 0] += moves
        return walk, walk.touch(0, state)


@dataclass(frozen=True)
class Jacobian:
    """The slopes that are not 0, sorted by entry."""

    size: int
    entries: np.ndarray
    inputs: np.ndarray
    slopes: np.ndarray

    def chain(self, bars: np.ndarray) -> np.ndarray:
        """From derivatives in the inputs to those in the entries, for each column."""
        out, (entries, firsts) = np.zeros((self.size, bars.shape[1])), np.unique(self.entries, return_index=True)
        if len(entries):
            out[entries] = np.add.reduceat(self.slopes[:, None] * bars[self.inputs], firsts)
        return out


def jacobian(inputs: Callable[[np.ndarray], np.ndarray], sizes: np.ndarray) -> Jacobian:
    """By central differences. Entries that reach different inputs, as a table's mostly do, are moved together."""
    floor, found = _ROUNDING * np.abs(inputs(np.zeros(len(sizes)))), []

    def change(entries: np.ndarray, shares: np.ndarray | float) -> np.ndarray:
        moves = np.zeros(len(sizes))
        moves[entries] = shares * sizes[entries]
        # An input that is not finite anyway lies in a branch that is not taken.
        return np.where(np.isfinite(floor), (inputs(moves) - inputs(-moves)) / 2, 0.0)

    pending = [np.arange(len(sizes))]
    while pending:
        entries = pending.pop()
        if 1 < len(entries) < _FEWEST_SHIFTED_TOGETHER:
            pending += list(entries[:, None])
            continue
        plain = change(entries, 1.0)
        owners = np.zeros(len(plain), int)
        if len(entries) > 1:
            # Moves that grow with the entry's number tell which one an input follows, and irregular ones test that.
            ramp, irregular = np.arange(len(entries)) / len(entries), np.cos(np.arange(len(entries)) ** 2.0)
            ratios = np.nan_to_num(change(entries, ramp) / np.where(plain == 0, 1.0, plain))
            owners = np.rint(np.clip(ratios * len(entries), 0, len(entries) - 1)).astype(int)
            if (np.abs(change(entries, irregular) - irregular[owners] * plain) > _AGREEMENT * abs(plain) + floor).any():
                pending += [entries[::2], entries[1::2]]
                continue
        moved = np.flatnonzero(~(np.abs(plain) <= np.nan_to_num(floor)))
        found.append((entries[owners[moved]], moved, plain[moved] / sizes[entries[owners[moved]]]))
    entries, moved, slopes = map(np.concatenate, zip(*found, strict=True))
    order = np.argsort(entries, kind="stable")
    return Jacobian(len(sizes), entries[order], moved[order], slopes[order])
