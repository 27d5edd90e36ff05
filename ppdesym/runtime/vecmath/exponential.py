"""exp, log, power and the hyperbolic functions."""

import math

from ppdesym.runtime.vecmath import coefficients
from ppdesym.runtime.vecmath.emit import (
    EXPONENT_BIAS,
    INFINITY,
    MANTISSA_BITS,
    NAN,
    Real,
    Word,
    exact_ordered_sum,
    exact_product,
    horner,
    polynomial,
    where,
)

# ln 2 in two parts. The first has 32 bits, so its product with any exponent is exact.
_LN2_HIGH = float.fromhex("0x1.62e42feep-1")
_LN2_LOW = float.fromhex("0x1.a39ef35793c76p-33")
_TWO_THIRDS_LOW = 2.0**-53 / 3  # 2/3 less its nearest float
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD
_ONE_BITS = EXPONENT_BIAS << MANTISSA_BITS
# Past this, exp is 0 or infinity, while each half of its power of two is still a normal number.
_EXP_LIMIT = 1000.0


def _exp_parts(x: Real, correction: Real | None = None) -> tuple[Word, Real]:
    """exp(x + correction) as 2^k (1 + p): a word whose low bits are k + 2 × bias, and p."""
    rounder = 1.5 * 2.0**MANTISSA_BITS + 2 * EXPONENT_BIAS  # A sum this large has no bits for a fraction.
    shifted = x.muladd(1 / math.log(2), rounder)
    k = shifted - rounder
    r = k.muladd(-_LN2_HIGH, x)
    r = k.muladd(-_LN2_LOW, r) if correction is None else r + k.muladd(-_LN2_LOW, correction)
    return shifted.bits(), (r * r).muladd(polynomial(r, coefficients.EXP), r)


def _scaled(exponent: Word, p: Real) -> Real:
    """2^k (1 + p), by two factors so that it overflows and underflows exactly where it should."""
    half = exponent >> 1
    first = (half << MANTISSA_BITS).as_real()
    return first.muladd(p, first) * ((exponent - half) << MANTISSA_BITS).as_real()


def exp(x: Real) -> Real:
    return _scaled(*_exp_parts(x.at_least(-_EXP_LIMIT).at_most(_EXP_LIMIT)))


def exp_of_sum(x: Real, correction: Real) -> Real:
    """exp(x + correction), for |x| ≤ 1000 and a correction that x has no room for."""
    return _scaled(*_exp_parts(x, correction))


def _half_exp(magnitude: Real) -> Real:
    exponent, p = _exp_parts(magnitude.at_most(_EXP_LIMIT))
    return _scaled(exponent - 1, p)


def cosh(x: Real) -> Real:
    half = _half_exp(abs(x))
    return half + 0.25 / half


def sinh(x: Real) -> Real:
    magnitude, square = abs(x), x * x
    half = _half_exp(magnitude)
    near_zero = (magnitude * square).muladd(polynomial(square, coefficients.SINH), magnitude)
    return where(magnitude < 1.0, near_zero, half - 0.25 / half).with_sign_of(x)


def tanh(x: Real) -> Real:
    exponent, p = _exp_parts(2.0 * abs(x).at_most(20.0))
    scale = ((exponent - EXPONENT_BIAS) << MANTISSA_BITS).as_real()
    expm1 = scale.muladd(p, scale - 1.0)
    return (expm1 / (expm1 + 2.0)).with_sign_of(x)


def _log_parts(x: Real) -> tuple[Real, Real]:
    """A positive normal number as 2^k (1 + f), with 1 + f between √½ and √2: k and f."""
    shifted = x.bits() + (_ONE_BITS - _SQRT_HALF_BITS)
    # Integer to float by way of the mantissa of 2^52, because AVX2 has no instruction for it.
    biased = ((shifted >> MANTISSA_BITS) | (EXPONENT_BIAS + MANTISSA_BITS) << MANTISSA_BITS).as_real()
    mantissa = ((shifted & (1 << MANTISSA_BITS) - 1) + _SQRT_HALF_BITS).as_real()
    return biased - (2.0**MANTISSA_BITS + EXPONENT_BIAS), mantissa - 1.0


def _log_parts_with_subnormals(x: Real) -> tuple[Real, Real]:
    subnormal = x < 2.0**-1022
    k, f = _log_parts(where(subnormal, x * 2.0**54, x))
    return where(subnormal, k - 54.0, k), f


def _with_log_limits(x: Real, logarithm: Real) -> Real:
    """Put right the logarithm of zero, of a negative number, of infinity and of NaN."""
    return where(x > 0.0, where(x < INFINITY, logarithm, x), where(x.equals(0.0), -INFINITY, NAN))


def log(x: Real) -> Real:
    k, f = _log_parts_with_subnormals(x)
    # log(1 + f) = 2 atanh(s) = 2s + s³ P(s²), and 2s = f − s f keeps the leading term exact.
    s = f / (2.0 + f)
    square = s * s
    log_mantissa = s.muladd(square.muladd(polynomial(square, coefficients.LOG), -f), f)
    return _with_log_limits(x, k.muladd(_LN2_HIGH, k.muladd(_LN2_LOW, log_mantissa)))


def scaled_log(x: Real, factor: float) -> Real:
    """factor × log(x) to 4 ulp in half the operations, for an x known to be positive, finite and not subnormal."""
    k, f = _log_parts(x)
    s = f / (2.0 + f)
    series = horner(s * s, [factor * term for term in (2.0, *coefficients.LOG)])
    return s.muladd(series, k * (factor * math.log(2)))


def _extended_log(x: Real) -> tuple[Real, Real]:
    """log(x) to about 64 bits, as a sum: exp magnifies the error of its argument up to 700 times."""
    k, f = _log_parts_with_subnormals(x)
    reciprocal = 1.0 / (2.0 + f)
    s = f * reciprocal
    s_low = s.fma(-f, s.muladd(-2.0, f)) * reciprocal
    square, square_low = exact_product(s, s)
    cube, cube_low = exact_product(s, square)
    cubic, cubic_low = exact_product(cube, 2 / 3)
    cubic_low = s.muladd(square_low, cube_low).muladd(2 / 3, cubic_low)
    rest = cube.muladd(square.muladd(polynomial(square, coefficients.LOG_EXTENDED), _TWO_THIRDS_LOW), cubic_low)
    rest = s_low.muladd(2.0 * square.muladd(square, square) + 2.0, rest)  # The slope of 2 atanh at s.
    high, first_error = exact_ordered_sum(k * _LN2_HIGH, 2.0 * s)
    high, second_error = exact_ordered_sum(high, cubic)
    high, low = exact_ordered_sum(high, k.muladd(_LN2_LOW, first_error + second_error) + rest)
    return _with_log_limits(x, high), low


def power(x: Real, y: Real) -> Real:
    """x^y with the special cases of C's pow."""
    magnitude = abs(x)
    high, low = _extended_log(magnitude)
    product, product_low = exact_product(y, high)
    correction = where(abs(product) < _EXP_LIMIT, y.muladd(low, product_low), 0.0)
    result = exp_of_sum(product.at_least(-_EXP_LIMIT).at_most(_EXP_LIMIT), correction)
    result = where(magnitude.equals(1.0), 1.0, result)
    whole, half = y.call("trunc").equals(y), 0.5 * y
    result = where(whole & ~half.call("trunc").equals(half), result.with_sign_of(x), result)
    result = where((x < 0.0) & (x > -INFINITY) & ~whole, NAN, result)
    return where(y.equals(0.0), 1.0, result)
