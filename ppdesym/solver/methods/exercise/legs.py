"""Paths from one stop of a rule to the next: their noise, what they are paid, and the obstacles that they meet."""

import math
from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from ppdesym.solver.methods.regression.fit import Tangent, bounded
from ppdesym.solver.paths.draws import Draw
from ppdesym.solver.paths.noise import RandomStream
from ppdesym.solver.paths.walk import Walk

FAR = 1e299  # beyond it, a kernel's bound stands for no obstacle
_CHUNK_NUMBERS = 2**17  # of fresh noise, so that a compiled kernel reads it from cache
_STREAM_LANES = 512  # the width in which it is made, whatever the number of paths left

Pieces = Iterator[tuple[int, np.ndarray, np.ndarray]]


class Source(Protocol):
    def between(self, begin: int, end: int, lanes: np.ndarray) -> Pieces:
        """Runs of steps for these lanes: the first one's index, its normals and its uniforms. Time only moves on."""


class Drawn:
    """Each lane keeps its own noise, whichever others have stopped. That couples grids, and bumps."""

    def __init__(self, draw: Draw) -> None:
        self._chunks = draw.chunks()
        self._chunk = next(self._chunks)

    def between(self, begin: int, end: int, lanes: np.ndarray) -> Pieces:
        while begin < end:
            if begin == self._chunk[0] + len(self._chunk[1]):
                self._chunk = next(self._chunks)
            index, *noise = self._chunk
            normals, uniforms = (part[begin - index : end - index] for part in noise)
            if len(lanes) < normals.shape[2]:
                normals, uniforms = normals.take(lanes, axis=2), uniforms.take(lanes, axis=2)
            yield begin, normals, uniforms
            begin += len(normals)


class Fresh:
    """Pseudo-random noise, made only for the lanes that go on."""

    def __init__(self, walk: Walk, key: tuple[int, ...]) -> None:
        self._stream = RandomStream(key, _STREAM_LANES, walk.model.compiled)
        self._channels = walk.layout.factors, walk.layout.uniforms[walk.model.step_kernel(walk.layout.linear)]

    def between(self, begin: int, end: int, lanes: np.ndarray) -> Pieces:
        span = max(_CHUNK_NUMBERS // (len(lanes) * max(sum(self._channels), 1)), 1)
        for index in range(begin, end, span):
            noise = []
            for channels, fill in zip(self._channels, (self._stream.normals, self._stream.uniforms), strict=True):
                shape = min(span, end - index), channels, len(lanes)
                numbers = np.empty((-(-math.prod(shape) // _STREAM_LANES), _STREAM_LANES))
                if numbers.size:
                    fill(numbers)
                noise.append(numbers.ravel()[: math.prod(shape)].reshape(shape))
            yield index, noise[0], noise[1]


class Leg(NamedTuple):
    """For each lane: u at the leg's beginning = cash + growth × (the value of going on, between floor and ceiling)."""

    cash: np.ndarray
    growth: np.ndarray  # the discount, times the chance that no boundary ends the problem
    floor: np.ndarray
    ceiling: np.ndarray
    noise: np.ndarray  # (factors, lanes): the sum of the increments dξ

    def clipped(self, going_on: np.ndarray) -> np.ndarray:
        return np.minimum(np.maximum(going_on, self.floor), self.ceiling)


def travel(walk: Walk, state: np.ndarray, pieces: Pieces, tangent: Tangent | None = None) -> Leg:
    """Advance in place. A nonlinear driver has legs of one step, and counts only as far as its `tangent` is given."""
    layout, lengths = walk.layout, walk.grid.lengths
    assert layout.outcome_row is not None and layout.obstacle_row is not None
    cash, discount, kept = state[layout.collected_row], state[layout.collected_row + 1], state[layout.outcome_row]
    cash[:], discount[:], kept[:] = 0.0, 1.0, kept != 0
    noise = None
    for index, normals, uniforms in pieces:
        roots, h = np.sqrt(lengths[index : index + len(normals)]), lengths[index]
        part = roots[0] * normals[0] if len(roots) == 1 else np.tensordot(roots, normals, 1)
        noise = part if noise is None else np.add(noise, part, out=noise)
        tilt = bounded(tangent.tilt, h) if tangent and layout.uses_z else None
        walk.advance(state, index, normals if tilt is None else normals + roots[0] * tilt, uniforms, layout.linear)
    assert noise is not None
    if not layout.linear and (outcome := walk.outcome(state)):
        cash = outcome.cash(h * tangent.rate if tangent else 0.0)
        if tangent:
            source = tangent.value - tangent.rate * tangent.y - (0.0 if tilt is None else (tilt * tangent.z).sum(0))
            cash, discount = cash + h * sum(outcome.trapezoid) * source, np.exp(h * tangent.rate)
    floor, ceiling = state[layout.obstacle_row : layout.obstacle_row + 2]
    if not kept.all():  # beyond a boundary an obstacle need have no value
        floor[kept == 0], ceiling[kept == 0] = -FAR, FAR
    return Leg(cash, discount * kept, floor, ceiling, noise)
