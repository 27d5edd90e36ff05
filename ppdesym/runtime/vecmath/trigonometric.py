"""sin, cos, tan and atan."""

import math
from functools import cache

import numpy as np
from llvmlite import ir
from numba.core import cgutils

from ppdesym.runtime.vecmath import coefficients
from ppdesym.runtime.vecmath.emit import (
    DOUBLE,
    EXPONENT_BIAS,
    INFINITY,
    MANTISSA_BITS,
    NAN,
    Real,
    Word,
    exact_product,
    exact_sum,
    polynomial,
    where,
)

_HALF_PI_LOW = 6.123233995736766e-17  # π/2 less its nearest float
_ROUNDER = 1.5 * 2.0**MANTISSA_BITS  # A sum this large has no bits for a fraction.
_PIECES = 4
_PIECE_BITS = 50
_TABLE_NAME = "ppdesym.quarter_turns"


def _scaled_pi(bits: int) -> int:
    """π × 2^bits, but for its last dozen bits, by Machin's formula."""

    def arccot(n: int) -> int:
        return sum((-1) ** k * ((1 << bits) // (n ** (2 * k + 1) * (2 * k + 1))) for k in range(bits // 4))

    return 16 * arccot(5) - 4 * arccot(239)


@cache
def _quarter_turn_table() -> bytes:
    """For each exponent from −1 up, the quarter turns in one unit of the mantissa, modulo 4, as a sum of pieces."""
    bits = 1280
    two_over_pi = (2 << 2 * bits) // _scaled_pi(bits)
    places = [_PIECE_BITS * (piece + 1) - 2 for piece in range(_PIECES)]
    table = [
        math.ldexp((two_over_pi >> (bits - place - exponent + MANTISSA_BITS)) % (1 << _PIECE_BITS), -place)
        for exponent in range(-1, EXPONENT_BIAS + 2)
        for place in places
    ]
    return np.array(table).tobytes()


def _quarter_turns_per_unit(row: Word) -> list[Real]:
    builder = row.builder
    table = builder.module.globals.get(_TABLE_NAME)
    if table is None:
        table = cgutils.global_constant(builder.module, _TABLE_NAME, cgutils.make_bytearray(_quarter_turn_table()))
        table.align = 8 * _PIECES
    rows = builder.bitcast(table, ir.ArrayType(DOUBLE, _PIECES).as_pointer())
    return [Real(builder, builder.load(cgutils.gep_inbounds(builder, rows, row.value, i))) for i in range(_PIECES)]


def _reduce(magnitude: Real) -> tuple[Word, Real]:
    """A non-negative angle as q π/2 + r with |r| ≤ π/4: a word whose low two bits are those of q, and r.

    This is the reduction of Payne and Hanek (1983). Every angle takes it, because a branch for the huge ones alone
    would keep the whole loop from being vectorised.
    """
    small = magnitude < math.pi / 4
    bits = where(small, 0.5, magnitude).bits()
    mantissa = (bits & (1 << MANTISSA_BITS) - 1 | (EXPONENT_BIAS + MANTISSA_BITS) << MANTISSA_BITS).as_real()
    first, second, third, fourth = _quarter_turns_per_unit((bits >> MANTISSA_BITS) - (EXPONENT_BIAS - 1))
    # The pieces are short enough that nothing is rounded before the whole quarter turns are gone.
    turns, turns_low = exact_product(mantissa, first)
    turns = (0.25 * turns).call("rint").muladd(-4.0, turns) + turns_low
    more, more_low = exact_product(mantissa, second)
    turns, error = exact_sum(turns, more)
    shifted = turns + _ROUNDER
    turns, error = exact_sum(turns - (shifted - _ROUNDER), error + more_low)
    turns = mantissa.fma(third, turns) + mantissa.muladd(fourth, error)
    remainder = where(magnitude < INFINITY, turns.fma(math.pi / 2, turns * _HALF_PI_LOW), NAN)
    return shifted.bits(), where(small, magnitude, remainder)


def _sine_and_cosine(r: Real) -> tuple[Real, Real]:
    square = r * r
    sine = (r * square).muladd(polynomial(square, coefficients.SIN), r)
    return sine, square.muladd(polynomial(square, coefficients.COS), 1.0)


def _flip_sign(x: Real, flags: Word) -> Real:
    """−x where the lowest bit of `flags` is set."""
    return (x.bits() ^ flags << 63).as_real()


def _sine_in_quadrant(quadrant: Word, r: Real) -> Real:
    sine, cosine = _sine_and_cosine(r)
    return _flip_sign(where(quadrant.is_odd(), cosine, sine), quadrant >> 1)


def sin(x: Real) -> Real:
    return _flip_sign(_sine_in_quadrant(*_reduce(abs(x))), x.bits() >> 63)


def cos(x: Real) -> Real:
    quadrant, r = _reduce(abs(x))
    return _sine_in_quadrant(quadrant + 1, r)


def tan(x: Real) -> Real:
    quadrant, r = _reduce(abs(x))
    sine, cosine = _sine_and_cosine(r)
    odd = quadrant.is_odd()
    return _flip_sign(where(odd, -cosine, sine) / where(odd, sine, cosine), x.bits() >> 63)


def atan(x: Real) -> Real:
    # Turn back by 0, π/4 or π/2, whichever is nearest, which leaves a tangent of at most √2 − 1.
    magnitude = abs(x)
    low, high = magnitude < math.sqrt(2) - 1, magnitude > math.sqrt(2) + 1
    t = where(low, magnitude, where(high, -1.0, magnitude - 1.0))
    t = t / where(low, 1.0, where(high, magnitude, magnitude + 1.0))
    turns = where(low, 0.0, where(high, 1.0, 0.5))
    square = t * t
    rest = (t * square).muladd(polynomial(square, coefficients.ATAN), turns * _HALF_PI_LOW) + t
    return turns.muladd(math.pi / 2, rest).with_sign_of(x)
