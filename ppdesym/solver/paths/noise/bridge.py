"""Brownian increments built coarse to fine, so that the leading normals carry most of the variance."""

from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ppdesym.solver.paths.noise.arrays import fill_contiguous, require_shape

# From this many numbers in a step, working on each step in place beats gathering a whole level.
_WIDE = 1024


class Splits(NamedTuple):
    """Split k uses normal k + 1 to divide an interval's increment, which is kept at the interval's first step.

    The earlier part, `share × whole + deviation × normal`, stays at step `left`; the rest goes to step `middle`.
    """

    left: np.ndarray
    middle: np.ndarray
    share: np.ndarray
    deviation: np.ndarray


class Bridge:
    """The Brownian bridge construction on a grid of times, which may be uneven.

    The first normal sets the end point and the others bisect, breadth first. With `refinements = r` the base grid
    `times[::2**r]` is built first and then each halving of it, so the leading normals mean the same for every r.
    """

    def __init__(self, times: np.ndarray, refinements: int = 0) -> None:
        times = np.asarray(times, np.float64)
        if times.ndim != 1 or len(times) < 2 or not (np.isfinite(times).all() and (np.diff(times) >= 0).all()):
            raise ValueError("a bridge needs two or more finite times in increasing order")
        self.steps = len(times) - 1
        if refinements < 0 or self.steps % 2**refinements:
            raise ValueError(f"{self.steps} steps cannot come from {refinements} halvings")
        left, middle, right, self._levels = _bisections(self.steps, refinements)
        span = times[right] - times[left]
        share = (times[middle] - times[left]) / np.where(span > 0, span, 1.0)
        self._splits = Splits(left, middle, share, np.sqrt(share * (times[right] - times[middle])))
        self._end_deviation = float(np.sqrt(times[-1] - times[0]))

    def increments(self, normals: np.ndarray, out: np.ndarray, compiled: bool) -> None:
        """Turn `normals` into the increments `out`. They are separate arrays of shape (steps, factors, lanes)."""
        require_shape("normals", normals, (self.steps, *normals.shape[1:]))
        require_shape("out", out, normals.shape)
        if np.shares_memory(normals, out):
            raise ValueError("a bridge cannot write its increments over its normals")
        fill_contiguous(out, self._fill, np.ascontiguousarray(normals).reshape(self.steps, -1), compiled)

    def _fill(self, normals: np.ndarray, compiled: bool, out: np.ndarray) -> None:
        out = out.reshape(normals.shape)
        np.multiply(normals[0], self._end_deviation, out=out[0])
        if compiled:
            from ppdesym.solver.paths.noise.kernels import split_all

            split_all(*self._splits, normals[1:], out)
        elif out[0].size >= _WIDE:
            _split_by_step(self._splits, normals[1:], out)
        else:
            _split_by_level(self._splits, self._levels, normals[1:], out)


def _split_by_step(splits: Splits, normals: np.ndarray, out: np.ndarray) -> None:
    spare = np.empty(out.shape[1])
    for left, middle, share, deviation, normal in zip(*splits, normals, strict=True):
        whole, later = out[left], out[middle]
        np.multiply(whole, 1.0 - share, out=later)
        later -= np.multiply(normal, deviation, out=spare)
        whole -= later


def _split_by_level(splits: Splits, levels: tuple[slice, ...], normals: np.ndarray, out: np.ndarray) -> None:
    for level in levels:
        whole = out[splits.left[level]]
        later = whole * (1.0 - splits.share[level, None])
        later -= normals[level] * splits.deviation[level, None]
        whole -= later
        out[splits.left[level]] = whole
        out[splits.middle[level]] = later


@lru_cache(maxsize=64)
def _bisections(steps: int, refinements: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, tuple[slice, ...]]:
    """The left, middle and right grid index of each split, and the runs of splits that make up each level."""
    levels = [np.empty((3, 0), np.int64)]
    known = np.array([0, steps], np.int64)
    for halvings_left in range(refinements, -1, -1):
        stride = 2**halvings_left
        while (wide := np.flatnonzero(np.diff(known) > stride)).size:
            left, right = known[wide], known[wide + 1]
            middle = (left + right) // (2 * stride) * stride
            levels.append(np.stack([left, middle, right]))
            known = np.insert(known, wide + 1, middle)
    ends = np.cumsum([level.shape[1] for level in levels]).tolist()
    left, middle, right = np.concatenate(levels, axis=1)
    return left, middle, right, tuple(slice(start, stop) for start, stop in pairwise(ends))
