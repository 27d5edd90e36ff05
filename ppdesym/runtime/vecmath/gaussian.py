"""The normal distribution function, its inverse and erf."""

import math

from ppdesym.runtime import quantile
from ppdesym.runtime.vecmath import coefficients
from ppdesym.runtime.vecmath.emit import INFINITY, Real, exact_product, horner, where
from ppdesym.runtime.vecmath.exponential import exp_of_sum, log, scaled_log


def _upper_tail(x: Real) -> Real:
    """P(Z > x) for x ≥ 0."""
    x = x.at_most(39.0)  # Here it has underflowed to zero.
    ratio = horner(x, coefficients.TAIL_NUMERATOR) / horner(x, coefficients.TAIL_DENOMINATOR)
    return ratio * exp_of_sum(*exact_product(x, -0.5 * x))


def normcdf(x: Real) -> Real:
    tail = _upper_tail(abs(x))
    return where(x < 0.0, tail, 1.0 - tail)


def erf(x: Real) -> Real:
    magnitude = abs(x)
    near_zero = magnitude * horner(x * x, coefficients.ERF)
    return where(magnitude < 1.0, near_zero, _upper_tail(math.sqrt(2) * magnitude).muladd(-2.0, 1.0)).with_sign_of(x)


def normcdf_inverse(p: Real) -> Real:
    nearer_end = where(p < 0.5, p, 1.0 - p)
    in_tail = nearer_end < quantile.TAIL_PROBABILITY
    # The centre and the tails share one logarithm and one division.
    w = -log(where(in_tail, nearer_end, 4.0 * p * (1.0 - p)))
    s = w.call("sqrt") - quantile.TAIL_ORIGIN
    numerator = where(in_tail, horner(s, quantile.TAIL_NUMERATOR), horner(w, quantile.CENTRE_NUMERATOR))
    denominator = where(in_tail, horner(s, quantile.TAIL_DENOMINATOR), horner(w, quantile.CENTRE_DENOMINATOR))
    ratio = where(w < INFINITY, numerator / denominator, w)
    centred = p.muladd(2.0, -1.0)
    return where(in_tail, ratio.with_sign_of(centred), ratio * centred)


def central_normcdf_inverse(p: Real) -> Real:
    """The same in half the time, for a p that is not in the tails."""
    w = scaled_log(p * p.muladd(-4.0, 4.0), -1.0)
    return horner(w, quantile.CENTRE_NUMERATOR) / horner(w, quantile.CENTRE_DENOMINATOR) * p.muladd(2.0, -1.0)
