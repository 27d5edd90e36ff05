"""Hash-based Owen scrambling (Burley 2020, "Practical hash-based Owen scrambling").

The functions take uint32 arrays under NumPy and scalars under Numba. `low` and `high` are two random words that
select the scramble.
"""

from typing import Any

import numpy as np


def scramble(digits: Any, low: Any, high: Any) -> Any:
    """Flip each binary digit according to a hash of those before it. The leading digit is in the lowest bit.

    Carries only move up, so every step is such a nested permutation. Adding `low` makes the result exactly uniform.
    The steps and constants are from Vegdahl (2021), "Building a better LK hash".
    """
    # The casts do nothing under NumPy. Under Numba they keep the arithmetic in 32 bits.
    digits = np.uint32((digits ^ digits * np.uint32(0x3D20ADEA)) + low)
    digits = np.uint32(digits * (high | np.uint32(1)))
    digits = np.uint32(digits ^ digits * np.uint32(0x05526C56))
    return np.uint32(digits ^ digits * np.uint32(0x53A22864))


def offset(high: Any) -> Any:
    """Where a point lies in its cell of width 2^-32: twenty more random digits, and never on the edge."""
    return ((high >> np.uint32(12)) + 0.5) * 2.0**-20
