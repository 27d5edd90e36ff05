"""From a key to as many well-mixed 64-bit words as a generator needs."""

from hashlib import blake2b
from typing import Any

import numpy as np

GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # 2^64 over the golden ratio


def key_seed(purpose: str, key: tuple[int, ...]) -> np.uint64:
    """A seed that is unrelated to that of any other key or purpose, and the same on every machine."""
    text = f"{purpose}:{[int(part) for part in key]}"
    return np.uint64(int.from_bytes(blake2b(text.encode(), digest_size=8).digest(), "little"))


def splitmix64(seed: Any, position: Any) -> Any:
    """Output number `position`, from 1, of SplitMix64 (Steele, Lea and Flood 2014, with Vigna's constants).

    The arguments are uint64: arrays under NumPy, scalars under Numba.
    """
    word = seed + position * GOLDEN
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))
