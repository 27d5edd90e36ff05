"""Making, checking and dividing arrays. Compiled loops index them without bounds checks."""

import math
from collections.abc import Callable

import numpy as np

_BATCH_SIZE = 65536  # numbers: 512 kB


def aligned(*shape: int) -> np.ndarray:
    """An empty array that starts on a cache line, so that no vector load or store straddles two."""
    padded = np.empty(math.prod(shape) + 8)
    start = -padded.ctypes.data % 64 // 8
    return padded[start : start + math.prod(shape)].reshape(shape)


def require_shape(name: str, array: np.ndarray, shape: tuple[int, ...]) -> None:
    if array.shape != shape or array.dtype != np.float64:
        raise ValueError(f"{name} must be float64 of shape {shape}, not {array.dtype} of shape {array.shape}")


def fill_contiguous(out: np.ndarray, fill: Callable[..., None], *arguments: object) -> None:
    """Call `fill(*arguments, out)`, by way of a copy if `out` is a view with gaps."""
    if out.flags.c_contiguous:
        fill(*arguments, out)
    else:
        packed = np.empty(out.shape)
        fill(*arguments, packed)
        out[...] = packed


def row_batches(out: np.ndarray) -> list[slice]:
    """Runs of rows that are long enough to repay a NumPy call and short enough to stay in the processor's cache."""
    rows = max(1, _BATCH_SIZE // out.shape[1])
    return [slice(start, start + rows) for start in range(0, len(out), rows)]
