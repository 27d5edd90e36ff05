"""The Numba form of `continuation.Continuation`. It does not check its arguments."""

import numpy as np

from ppdesym.runtime import vecmath
from ppdesym.runtime.loader import jit

_TILE = 128  # lanes; more make longer loops, and fewer keep all the splines' rows in cache


@jit
def evaluate(
    sources: np.ndarray,
    shapes: np.ndarray,
    terms: np.ndarray,
    coefficients: np.ndarray,
    features: np.ndarray,
    out: np.ndarray,
) -> None:
    """`out` gets the slope in each feature, then the value. `Continuation._packed` describes the tables."""
    vecmath.prefer_wide_vectors()
    values, slopes = np.ones((len(shapes) + 1, _TILE)), np.zeros((len(shapes) + 1, _TILE))
    level, along, across = np.empty(_TILE), np.empty(_TILE), np.empty(_TILE)
    total, gradient = np.empty(_TILE), np.empty((len(features), _TILE))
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
        total.fill(coefficients[0, 0])
        gradient.fill(0.0)
        for term in range(len(terms)):
            row, partners, size, offset = terms[term, 0], terms[term, 1], terms[term, 2], terms[term, 3]
            for i in range(count):
                level[i], along[i], across[i] = 0.0, 0.0, 0.0
            for j in range(size):
                for_y, for_z = coefficients[0, offset + j], coefficients[1, offset + j]
                value, slope = values[partners + j], slopes[partners + j]
                for i in range(count):
                    level[i] += for_y * value[i]
                    along[i] += for_z * value[i]
                    across[i] += for_z * slope[i]
            value, slope = values[row], slopes[row]
            own, other = gradient[sources[row]], gradient[sources[partners]]
            for i in range(count):
                total[i] += value[i] * level[i]
                own[i] += slope[i] * along[i]
            for i in range(count):
                other[i] += value[i] * across[i]
        for row in range(len(features)):
            for i in range(count):
                out[row, first + i] = gradient[row, i]
        for i in range(count):
            out[len(features), first + i] = total[i]
