"""Comparisons and choices. A NaN gives NaN, so that a faulty path never passes as true or false."""

import math

from ppdesym.runtime.vecmath.emit import Real, where


def maximum(x: Real, y: Real) -> Real:
    return where(x.equals(x), where(x > y, x, y), x)


def minimum(x: Real, y: Real) -> Real:
    return where(x.equals(x), where(x < y, x, y), x)


def less(x: Real, y: Real) -> Real:
    return where(x < y, 1.0, where(x >= y, 0.0, math.nan))


def less_equal(x: Real, y: Real) -> Real:
    return where(y >= x, 1.0, where(x > y, 0.0, math.nan))


def sign(x: Real) -> Real:
    return where(x > 0.0, 1.0, where(x < 0.0, -1.0, x))


def floor(x: Real) -> Real:
    return x.call("floor")


def choose(condition: Real, if_true: Real, if_false: Real) -> Real:
    return where(condition.equals(0.0), if_false, where(condition.equals(condition), if_true, condition))


def times(x: Real, y: Real) -> Real:
    """The exception to the rule on NaN: a factor of 0 gives 0, whatever the other is."""
    return where(x.equals(0.0), 0.0, where(y.equals(0.0), 0.0, x * y))


def accumulate(total: Real, x: Real) -> Real:
    """A sum whose order is left to LLVM, so that a loop over it can be vectorised."""
    return Real(x.builder, x.builder.fadd(total.value, x.value, flags=["reassoc", "nsz"]))
