"""The Numba forms of `interpolation.Reading` and `stationary.Stationary`. They do not check their arguments."""

import numpy as np

from ppdesym.runtime.loader import jit


@jit
def interpolate(
    values: np.ndarray, counts: np.ndarray, offsets: np.ndarray, positions: np.ndarray, out: np.ndarray
) -> None:
    def stencil(position: float, count: int) -> tuple[int, tuple[float, ...]]:
        first = min(max(int(position) - 2, 0), count - 6)
        a = position - first
        b, c, d, e, f = a - 1, a - 2, a - 3, a - 4, a - 5
        ab, cd, ef = a * b, c * d, e * f
        outer, inner = cd * ef, ab * cd
        low = b * outer * (-1 / 120), a * outer * (1 / 24), ab * d * ef * (-1 / 12)
        return first, (low[0], low[1], low[2], ab * c * ef * (1 / 12), inner * f * (-1 / 24), inner * e * (1 / 120))

    def along(row: np.ndarray, first: int, w: tuple[float, ...]) -> float:
        i, one = np.uint64(first), np.uint64(1)  # unsigned, so that Numba does not test for negative indices
        j, k = i + one + one, i + np.uint64(4)
        left, middle = w[0] * row[i] + w[1] * row[i + one], w[2] * row[j] + w[3] * row[j + one]
        return left + middle + (w[4] * row[k] + w[5] * row[k + one])

    def across(row: np.ndarray, i: int, step: int, v: tuple[float, ...], w: tuple[float, ...]) -> float:
        total = 0.0
        for line in range(6):
            total += v[line] * along(row, i + line * step, w)
        return total

    last = len(counts) - 1
    for channel in range(len(values)):
        row = values[channel]
        for point in range(len(offsets)):
            first, w = stencil(positions[last, point], counts[last])
            first += offsets[point]
            if last == 0:
                out[channel, point] = along(row, first, w)
                continue
            line, v = stencil(positions[last - 1, point], counts[last - 1])
            first += line * counts[last]
            if last == 1:
                out[channel, point] = across(row, first, counts[last], v, w)
                continue
            plane, u = stencil(positions[0, point], counts[0])
            area, total = counts[1] * counts[2], 0.0
            for k in range(6):
                total += u[k] * across(row, first + (plane + k) * area, counts[last], v, w)
            out[channel, point] = total


@jit
def repeat_step(
    starts: np.ndarray,
    columns: np.ndarray,
    weights: np.ndarray,
    source: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    values: np.ndarray,
    count: int,
) -> None:
    """The two rows of `values` take turns as the later and the earlier."""
    for step in range(count):
        later, earlier = values[step % 2], values[1 - step % 2]
        for node in range(len(source)):
            total = source[node]
            for entry in range(starts[node], starts[node + 1]):
                total += weights[entry] * later[columns[entry]]
            total = low[node] if total < low[node] else total
            earlier[node] = high[node] if total > high[node] else total
