"""Scrambled Sobol points and their normal quantiles, a row at a time."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import float64, uint32, uint64
from numba.core import cgutils
from numba.extending import intrinsic

from ppdesym.runtime.quantile import TAIL_PROBABILITY
from ppdesym.runtime.vecmath import gaussian, independent_lanes, normcdf_inverse, prefer_wide_vectors
from ppdesym.runtime.vecmath.emit import inlined
from ppdesym.solver.paths.noise import scrambling, seeding
from ppdesym.solver.paths.noise.compiled.options import helper, routine

# Lanes that are searched together for a number in the tails; about one run in eight has one.
_RUN = 128

_splitmix64 = helper(seeding.splitmix64)
_scramble = helper(scrambling.scramble)
_offset = helper(scrambling.offset)
_central_normcdf_inverse = inlined(gaussian.central_normcdf_inverse)


def _emit_reverse_bits(typing_context: Any, word: Any) -> tuple[Any, Callable[..., Any]]:
    return uint32(uint32), lambda context, builder, signature, values: builder.bitreverse(values[0])


def _emit_trailing_zeros(typing_context: Any, word: Any) -> tuple[Any, Callable[..., Any]]:
    return uint64(uint64), lambda context, builder, signature, values: builder.cttz(values[0], cgutils.false_bit)


_reverse_bits: Any = intrinsic(_emit_reverse_bits)
_trailing_zeros: Any = intrinsic(_emit_trailing_zeros)


@helper
def _in_tail(p: float) -> bool:
    return abs(p - 0.5) > 0.5 - TAIL_PROBABILITY


@routine
def _fill_points(directions: np.ndarray, first: int, points: np.ndarray) -> None:
    """Unscrambled points in Gray-code order, in which each differs from the last by one direction number."""
    point = uint32(0)
    gray = first ^ first >> 1
    while gray:
        point = uint32(point ^ directions[_trailing_zeros(gray)])
        gray &= gray - 1
    points[0] = point
    for j in range(1, len(points)):
        point = uint32(point ^ directions[_trailing_zeros(first + j)])
        points[uint64(j)] = point


@routine
def _fill_scrambled(seed: np.uint64, coordinate: int, points: np.ndarray, out: np.ndarray) -> None:
    prefer_wide_vectors()
    count = len(points)
    for replicate in range(len(out) // count):
        bits = _splitmix64(seed, uint64((coordinate << 32) + replicate))
        low, high = uint32(bits), uint32(bits >> uint64(32))
        for j in range(count):
            cell = _reverse_bits(_scramble(points[j], low, high))
            out[uint64(replicate * count + j)] = (float64(cell) + _offset(high)) * 2.0**-32
    independent_lanes(1)


@routine
def _fill_quantiles(uniforms: np.ndarray, out: np.ndarray) -> None:
    """Take every number to be central, and then redo the one in a thousand that is not."""
    prefer_wide_vectors()
    for start in range(0, len(out), _RUN):
        tails = 0
        for lane in range(uint64(start), uint64(min(start + _RUN, len(out)))):
            p = uniforms[lane]
            out[lane] = _central_normcdf_inverse(p)
            tails += _in_tail(p)
        suspect = start
        while tails:
            if _in_tail(uniforms[suspect]):
                out[suspect] = normcdf_inverse(uniforms[suspect])
                tails -= 1
            suspect += 1


@routine
def fill_sobol(
    seed: np.uint64, directions: np.ndarray, dimension: int, first: int, count: int, normal: bool, out: np.ndarray
) -> None:
    prefer_wide_vectors()
    points = np.empty(count, np.uint32)
    uniforms = np.empty(out.shape[1])
    for row in range(len(out)):
        _fill_points(directions[row], first, points)
        _fill_scrambled(seed, dimension + row, points, uniforms if normal else out[row])
        if normal:
            _fill_quantiles(uniforms, out[row])
