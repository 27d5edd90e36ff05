"""Difference formulas on a line, each with two measures of its own bias."""

import math
from functools import cache

import numpy as np

#: By the order of the derivative, in bumps. Points on one side lie half as far apart, to reach no further.
CENTRAL = {1: (0.0, -1.0, 1.0, -2.0, 2.0), 2: (0.0, -1.0, 1.0, -2.0, 2.0, -3.0, 3.0)}
ONE_SIDED = {1: (0.0, 0.5, 1.0, 1.5, 2.0), 2: (0.0, 0.5, 1.0, 1.5, 2.0, 2.5)}
#: Without the centre, for when every move adds a breakpoint.
DETACHED = (0.5, 1.0, 1.5, 2.0)

_MARGIN = 1.5  # on the distance to the cruder formula; it covers the bias even where that only halves with the bump
# On the highest difference that the points allow. For a slope it gives the gap between the two sides' slopes at a kink.
# For a curvature it only has to show such a gap, and more would force narrow, noisy bumps on a smooth u.
_KINK = {1: 0.25, 2: 0.1}
# On one side the last change of formula is often small by luck, so this share of the change before it counts too.
_EARLIER = 0.1


def _weights(offsets: tuple[float, ...], order: int) -> np.ndarray:
    powers = np.vander(offsets, increasing=True).T
    return np.round(np.linalg.solve(powers, math.factorial(order) * np.eye(len(offsets))[order]), 14)


@cache
def formula(offsets: tuple[float, ...], order: int, seam: bool = False) -> np.ndarray:
    """(3, points): the derivative, its distance from that without the outermost points, and a second measure.

    On a `seam` the two sides are likely to differ, so that measure reaches all the way to either.
    """

    def without(count: int) -> np.ndarray:
        return np.pad(_weights(offsets[: len(offsets) - count], order), (0, count))

    best = without(0)
    if min(offsets) < 0 < max(offsets):
        kink = (1.0 if seam else _KINK[order]) * _weights(offsets, order + 3)
        return np.array([best, _MARGIN * (best - without(2)), kink])
    return np.array([best, _MARGIN * (best - without(1)), _EARLIER * (without(1) - without(2))])
