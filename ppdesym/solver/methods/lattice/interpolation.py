"""Reads values between a lattice's nodes, by polynomials through the nearest ones on each axis."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

# Quintics err by the cube of the time step on each step. Cubics would need twice the nodes on each axis, and still
# leave an error of first order that wobbles with the place of each point in its cell.
WIDTH = 6
_POWERS = np.linalg.inv(np.vander(np.arange(WIDTH) - (WIDTH - 1) / 2, increasing=True))
_PEAK = 0.25  # as a share of the second difference: twice what a parabola needs
_AT_ONCE = 2**21  # weights, for a reading that is not kept; it bounds the memory


class Reading:
    """Interpolation at fixed points, along the last `len(positions)` axes of an array of that shape.

    `outer` is each point's flat index in the axes before those. The positions must lie on their axes.
    """

    def __init__(self, shape: Sequence[int], outer: np.ndarray, positions: np.ndarray, compiled: bool) -> None:
        self.counts = np.array(shape[len(shape) - len(positions) :], dtype=np.int64)
        self._size, self._compiled = math.prod(shape), compiled
        self._offsets = outer.astype(np.int64) * int(self.counts.prod())
        self._positions = np.ascontiguousarray(positions, dtype=float)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """(channels, nodes) → (channels, points)."""
        if not len(self.counts):
            return values[:, self._offsets]
        if self._compiled:
            from ppdesym.solver.methods.lattice.compiled import interpolate

            out = np.empty((len(values), len(self._offsets)))
            interpolate(np.ascontiguousarray(values), self.counts, self._offsets, self._positions, out)
            return out
        if len(self._blocks) == 1:
            return (self.matrix @ values[0])[None] if len(values) == 1 else (self.matrix @ values.T).T
        return np.hstack([(self._rows(block) @ values.T).T for block in self._blocks])

    def bounded(self, values: np.ndarray, limits: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        """The same, kept within the `cell_limits` of each point's cell."""
        found = self(values)
        np.maximum(found, limits[0].take(self._cells, axis=1), out=found)
        return np.minimum(found, limits[1].take(self._cells, axis=1), out=found)

    @cached_property
    def _cells(self) -> np.ndarray:
        corners = np.minimum(self._positions.astype(int), self.counts[:, None] - 2)
        return self._offsets + (np.ravel_multi_index(tuple(corners), tuple(self.counts)) if len(corners) else 0)

    @cached_property
    def _blocks(self) -> list[slice]:
        points = _AT_ONCE // WIDTH ** len(self.counts)
        return [slice(first, first + points) for first in range(0, max(len(self._offsets), 1), points)]

    @cached_property
    def matrix(self) -> Any:
        """Sparse, (points, nodes), for as many points as are read at once."""
        return self._rows(self._blocks[0])

    def _rows(self, block: slice) -> Any:
        from scipy.sparse import csr_array

        corner, within = np.zeros(len(self._offsets[block]), dtype=np.int32), np.zeros(1, dtype=np.int32)
        weights: Any = None
        for count, position in zip(self.counts.tolist(), self._positions[:, block], strict=True):
            first = np.clip(position.astype(np.int32) - (WIDTH // 2 - 1), 0, count - WIDTH)
            corner = corner * count + first
            within = (within[:, None] * count + np.arange(WIDTH, dtype=np.int32)).ravel()
            own = lagrange_weights(position - first)
            weights = (
                own if weights is None else np.einsum("pi,pj->pij", weights, own).reshape(len(corner), len(within))
            )
        columns = (corner + self._offsets[block].astype(np.int32))[:, None] + within
        starts = np.arange(0, columns.size + 1, len(within), dtype=np.int32)
        return csr_array((np.ravel(weights), columns.ravel(), starts), shape=(len(corner), self._size))


def cell_limits(values: np.ndarray, counts: np.ndarray, smooth: bool) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest value at the corners of each cell. Within them, no jump is overshot.

    A `smooth` function may pass a node that is higher or lower than its neighbours, as a parabola would.
    """
    low, high = values.copy(), values.copy()
    strides = np.cumprod([1, *counts[:0:-1]])[: len(counts)]
    for stride in strides if smooth else ():
        rises = values[:, stride:] - values[:, :-stride]
        before, after = rises[:, :-stride], rises[:, stride:]
        room = (before - after) * (before * after <= 0) * _PEAK
        low[:, stride:-stride] += np.minimum(room, 0.0)
        high[:, stride:-stride] += np.maximum(room, 0.0)
    for stride in strides:
        low, high = np.minimum(low[:, :-stride], low[:, stride:]), np.maximum(high[:, :-stride], high[:, stride:])
    return low, high


def lagrange_weights(position: np.ndarray) -> np.ndarray:
    """Lagrange's, for nodes 0 to WIDTH − 1: (*position.shape, WIDTH)."""
    powers = np.empty((WIDTH, position.size))
    powers[0], powers[1] = 1.0, position.ravel() - (WIDTH - 1) / 2
    for degree in range(2, WIDTH):
        np.multiply(powers[degree - 1], powers[1], out=powers[degree])
    return (powers.T @ _POWERS).reshape(*position.shape, WIDTH)
