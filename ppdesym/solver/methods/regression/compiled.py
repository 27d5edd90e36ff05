"""The Numba form of `splines.Basis.read`. It does not check its arguments."""

import numpy as np

from ppdesym.runtime import vecmath
from ppdesym.runtime.loader import jit

_TILE = 128  # lanes; more make longer loops, and fewer keep all the splines' rows in cache


@jit
def evaluate(
    sources: np.ndarray,
    shapes: np.ndarray,
    terms: np.ndarray,
    order: np.ndarray,
    for_values: np.ndarray,
    for_slopes: np.ndarray,
    features: np.ndarray,
    out: np.ndarray,
) -> None:
    """`out` gets the values, then the slope in each feature if `for_slopes` is not empty. `Basis._packed` describes the
    tables."""
    vecmath.prefer_wide_vectors()
    values, slopes = np.ones((len(shapes) + 1, _TILE)), np.zeros((len(shapes) + 1, _TILE))
    level, along, across = np.empty(_TILE), np.empty(_TILE), np.empty(_TILE)
    sums, wanted = np.empty((len(out), _TILE)), len(for_values)
    for start in range(0, features.shape[1], _TILE):
        first, count = np.uint64(start), np.uint64(min(_TILE, features.shape[1] - start))
        for row in range(len(shapes)):
            feature, value, slope = features[sources[row]], values[row], slopes[row]
            centre, inverse, anchor, low, high = (
                shapes[row, 0],
                shapes[row, 1],
                shapes[row, 2],
                shapes[row, 3],
                shapes[row, 4],
            )
            for i in range(count):
                x = (feature[first + i] - centre) * inverse - anchor
                bend = vecmath.minimum(vecmath.maximum(x, low), high)
                value[i], slope[i] = (x - 0.5 * bend) * bend, bend * inverse
        sums.fill(0.0)
        for k in range(wanted):
            sums[k].fill(for_values[k, 0])
        for term in range(len(terms)):
            row, partners, size, offset = terms[term, 0], terms[term, 1], terms[term, 2], terms[term, 3]
            for k in range(wanted):
                level.fill(0.0)
                for j in range(size):
                    coefficient, value = for_values[k, order[offset + j]], values[partners + j]
                    for i in range(count):
                        level[i] += coefficient * value[i]
                total, value = sums[k], values[row]
                for i in range(count):
                    total[i] += value[i] * level[i]
            if not len(for_slopes):
                continue
            for i in range(count):
                along[i], across[i] = 0.0, 0.0
            for j in range(size):
                coefficient, value, slope = for_slopes[order[offset + j]], values[partners + j], slopes[partners + j]
                for i in range(count):
                    along[i] += coefficient * value[i]
                    across[i] += coefficient * slope[i]
            value, slope = values[row], slopes[row]
            own, other = sums[wanted + sources[row]], sums[wanted + sources[partners]]
            for i in range(count):
                own[i] += slope[i] * along[i]
            for i in range(count):
                other[i] += value[i] * across[i]
        for row in range(len(out)):
            for i in range(count):
                out[row, first + i] = sums[row, i]
