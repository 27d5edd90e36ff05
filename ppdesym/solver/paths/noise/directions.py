"""Sobol direction numbers, from the table of Joe and Kuo (2008) that SciPy ships."""

from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np

SOBOL_DIMENSIONS = 21201
BITS = 32
_TABLE_FILE = "_sobol_direction_numbers.npz"


def reverse_bits(words: np.ndarray) -> np.ndarray:
    """Each uint32 with its bits in the opposite order."""
    words = words.byteswap()
    for shift, mask in ((4, 0x0F0F0F0F), (2, 0x33333333), (1, 0x55555555)):
        high = words >> shift
        high &= mask
        words &= mask
        words <<= shift
        words |= high
    return words


def reversed_directions(start: int, stop: int) -> np.ndarray:
    """The direction numbers of coordinates start..stop − 1, uint32 of shape (stop − start, BITS).

    The leading binary digit is in the lowest bit, which is the order in which scrambling works.
    """
    size = max(256, 1 << (stop - 1).bit_length())
    return _reversed_table(min(size, SOBOL_DIMENSIONS))[start:stop]


@cache
def _reversed_table(dimensions: int) -> np.ndarray:
    try:
        table = directions_from_file(dimensions)
    except (OSError, KeyError):
        table = directions_from_engine(dimensions)
    return reverse_bits(np.ascontiguousarray(table, np.uint32))


def directions_from_engine(dimensions: int) -> np.ndarray:
    """The slow way: importing scipy.stats takes half a second."""
    from scipy.stats import qmc

    return qmc.Sobol(dimensions, scramble=False, bits=BITS)._sv


def directions_from_file(dimensions: int) -> np.ndarray:
    """Extend the initial numbers by the recurrence of each coordinate's polynomial (Bratley and Fox 1988)."""
    polynomials, initial = (column[:dimensions] for column in _joe_kuo_table())
    degrees = np.frexp(polynomials)[1] - 1
    lags = np.arange(1, degrees.max() + 1)[:, None]
    taps = np.where(lags <= degrees, (polynomials >> np.maximum(degrees - lags, 0)) & 1, 0) << lags
    numbers = np.zeros((BITS, dimensions), np.int64)
    numbers[: initial.shape[1]] = initial.T
    coordinates = np.arange(dimensions)
    for bit in range(1, BITS):
        earlier = numbers[bit - 1 :: -1][: len(taps)]
        extended = np.bitwise_xor.reduce(earlier * taps[:bit]) ^ numbers[bit - degrees, coordinates]
        numbers[bit] = np.where(bit < degrees, numbers[bit], extended)
    numbers[:, 0] = 1  # The first coordinate is van der Corput's sequence.
    return numbers.T << np.arange(BITS - 1, -1, -1)


@cache
def _joe_kuo_table() -> tuple[np.ndarray, np.ndarray]:
    scipy = find_spec("scipy")
    if scipy is None or scipy.origin is None:
        raise FileNotFoundError("SciPy's folder")
    with np.load(Path(scipy.origin).parent / "stats" / _TABLE_FILE) as table:
        return table["poly"], table["vinit"]
