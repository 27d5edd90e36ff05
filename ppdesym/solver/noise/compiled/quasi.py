"""Scrambled Sobol points and their normal quantiles, a row at a time."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import float64, int64, uint32, uint64
from numba.core import cgutils
from numba.extending import intrinsic

from ppdesym.runtime.quantile import TAIL_PROBABILITY
from ppdesym.runtime.vecmath import gaussian, normcdf_inverse, prefer_wide_vectors
from ppdesym.runtime.vecmath.emit import inlined
from ppdesym.solver.noise import scrambling, seeding
from ppdesym.solver.noise.compiled.options import helper, routine

# Lanes that are searched together for a number in the tails; about one run in eight has one.
_RUN = 128

_splitmix64 = helper(seeding.splitmix64)
_scramble = helper(scrambling.scramble)
_offset = helper(scrambling.offset)
_central_normcdf_inverse = inlined(gaussian.central_normcdf_inverse)


@intrinsic
def _reverse_bits(typing_context: Any, word: Any) -> tuple[Any, Callable[..., Any]]:
    return uint32(uint32), lambda context, builder, signature, values: builder.bitreverse(values[0])


@intrinsic
def _trailing_zeros(typing_context: Any, word: Any) -> tuple[Any, Callable[..., Any]]:
    return uint64(uint64), lambda context, builder, signature, values: builder.cttz(values[0], cgutils.false_bit)


@helper
def _in_tail(p: float) -> bool:
    return abs(p - 0.5) > 0.5 - TAIL_PROBABILITY


@routine
def fill_sobol(
    seed: np.uint64, directions: np.ndarray, dimension: int, first: int, count: int, normal: bool, out: np.ndarray
) -> None:
    prefer_wide_vectors()
    rows, lanes = out.shape
    points = np.empty(count, np.uint32)
    uniforms = np.empty(lanes)
    for row in range(rows):
        point = uint32(0)
        gray = first ^ first >> 1
        while gray:
            point = uint32(point ^ directions[row, _trailing_zeros(gray)])
            gray &= gray - 1
        points[0] = point
        for j in range(1, count):
            point = uint32(point ^ directions[row, _trailing_zeros(first + j)])
            points[j] = point

        target = uniforms if normal else out[row]
        for replicate in range(lanes // count):
            bits = _splitmix64(seed, uint64(((dimension + row) << 32) + replicate))
            low, high = uint32(bits), uint32(bits >> uint64(32))
            for j in range(count):
                cell = _reverse_bits(_scramble(points[j], low, high))
                target[uint64(replicate * count + j)] = (float64(cell) + _offset(high)) * 2.0**-32

        for start in range(0, lanes if normal else 0, _RUN):
            run = range(uint64(start), uint64(min(start + _RUN, lanes)))
            tails = int64(0)
            for lane in run:
                out[row, lane] = _central_normcdf_inverse(uniforms[lane])
                tails += _in_tail(uniforms[lane])
            lane = uint64(start)
            while tails:
                if _in_tail(uniforms[lane]):
                    out[row, lane] = normcdf_inverse(uniforms[lane])
                    tails -= 1
                lane += uint64(1)
