"""Scrambled Sobol points in independent replicates."""

from collections.abc import Callable

import numpy as np

from ppdesym.runtime.quantile import invert_normcdf
from ppdesym.solver.paths.noise.arrays import fill_contiguous, require_shape, row_batches
from ppdesym.solver.paths.noise.directions import BITS, SOBOL_DIMENSIONS, reverse_bits, reversed_directions
from ppdesym.solver.paths.noise.scrambling import offset, scramble
from ppdesym.solver.paths.noise.seeding import key_seed, splitmix64


def sobol(
    key: tuple[int, ...],
    replicates: int,
    first: int,
    count: int,
    dimension: int,
    out: np.ndarray,
    normal: bool,
    compiled: bool,
) -> None:
    """Fill `out`, of shape (rows, replicates × count), with scrambled Sobol points, or their normal quantiles.

    Row i holds coordinate `dimension + i`, and lane `r * count + j` holds point `first + j` of replicate r. A number
    depends only on the key, its coordinate, its replicate and its point, so the work can be divided in any way. Each
    is uniform on (0, 1), and replicates are independent.
    """
    rows = len(out)
    require_shape("out", out, (rows, replicates * count))
    if not 0 <= dimension <= SOBOL_DIMENSIONS - rows:
        raise ValueError(f"there are {SOBOL_DIMENSIONS} Sobol coordinates, not {dimension} to {dimension + rows - 1}")
    if count < 0 or not 0 <= first <= 2**BITS - count:
        raise ValueError(f"there are 2^{BITS} Sobol points, not {first} to {first + count - 1}")
    if out.size == 0:
        return
    fill: Callable[..., None] = _fill_sobol
    if compiled:
        from ppdesym.solver.paths.noise import kernels

        fill = kernels.fill_sobol
    directions = reversed_directions(dimension, dimension + rows)
    fill_contiguous(out, fill, key_seed("sobol", key), directions, dimension, first, count, normal)


def reversed_points(directions: np.ndarray, first: int, count: int) -> np.ndarray:
    """Unscrambled points in Gray-code order, in which each differs from the last by one direction number."""
    gray = first ^ (first >> 1)
    start = np.bitwise_xor.reduce(directions[:, [bit for bit in range(BITS) if gray >> bit & 1]], axis=1)
    later = np.arange(first + 1, first + count)
    trailing_zeros = np.bitwise_count((later & -later) - 1)
    return np.bitwise_xor.accumulate(np.column_stack([start, directions[:, trailing_zeros]]), axis=1)


def _fill_sobol(
    seed: np.uint64, directions: np.ndarray, dimension: int, first: int, count: int, normal: bool, out: np.ndarray
) -> None:
    rows, lanes = out.shape
    points = reversed_points(directions, first, count)[:, None, :]
    coordinates = np.arange(dimension, dimension + rows, dtype=np.uint64)[:, None, None]
    seeds = splitmix64(seed, (coordinates << 32) + np.arange(lanes // count, dtype=np.uint64)[:, None])
    low, high = seeds.astype(np.uint32), (seeds >> 32).astype(np.uint32)
    offsets = offset(high)
    for batch in row_batches(out):
        cells = reverse_bits(scramble(points[batch], low[batch], high[batch]))
        numbers = np.add(cells, offsets[batch], out=out[batch].reshape(cells.shape)).ravel()
        numbers *= 2.0**-32
        if normal:
            invert_normcdf(numbers)
