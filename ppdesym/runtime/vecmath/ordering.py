"""The larger and the smaller of two numbers, or NaN if either is NaN."""

from ppdesym.runtime.vecmath.emit import Real, where


def maximum(x: Real, y: Real) -> Real:
    return where(x.equals(x), where(x > y, x, y), x)


def minimum(x: Real, y: Real) -> Real:
    return where(x.equals(x), where(x < y, x, y), x)
