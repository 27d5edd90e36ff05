"""The noise for a block of paths. It depends on the seed and the block's place alone, never on who computes it."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache
from typing import Protocol

import numpy as np

from ppdesym.solver.paths.noise import Bridge, RandomStream, sobol
from ppdesym.solver.paths.noise.arrays import aligned
from ppdesym.solver.paths.walk import Walk

#: Independent copies of every estimate. Their spread gives its sampling error, for Sobol points too.
#: More would steady that error, but Sobol points gain most from few long sequences.
REPLICATES = 16
# Later coordinates are pseudo-random, which is cheaper and by then no worse.
_MOST_SOBOL_DIMENSIONS = 4096
_MOST_LANES = 2**14  # in a block; wider ones gain no speed, and leave fewer tasks to share out
_ENOUGH_LANES = 2**10  # to hide Python's cost for each call
_CACHED_NUMBERS = 2**20  # a block's aim, 8 MB, so that it is read again from cache
_MOST_NUMBERS = 2**23  # a block's limit, 64 MB for each worker, even if that leaves it few lanes
_CHUNK_NUMBERS = 2**17  # of streamed noise, 1 MB, so that a compiled kernel reads it from cache
_WIDER = 8  # NumPy's blocks give up the cache for fewer handovers of the interpreter's lock
_WIDE_CHUNK_NUMBERS = 3 * 2**19  # likewise its streamed noise


class Draw(Protocol):
    """Lanes are laid out [replicate, point]. Normals are standard; both kinds are (steps, channels, lanes)."""

    @property
    def weights(self) -> np.ndarray | None:
        """Each lane's likelihood ratio, if the noise was widened."""

    def chunks(self) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """Runs of steps, with the first one's index. Every pass gives the same numbers."""

    def first_normals(self) -> np.ndarray:
        """The first step's normals, after a pass."""


@dataclass(frozen=True)
class Stored:
    normals: np.ndarray
    uniforms: np.ndarray
    weights: np.ndarray | None = None

    def chunks(self) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        yield 0, self.normals, self.uniforms

    def first_normals(self) -> np.ndarray:
        return self.normals[0]

    def coarsened(self) -> "Stored":
        """The same Brownian path on steps twice as long."""
        normals = np.add(self.normals[::2], self.normals[1::2])
        normals *= math.sqrt(0.5)
        return Stored(normals, np.ascontiguousarray(self.uniforms[1::2]), self.weights)

    def swapped(self) -> "Stored":
        """The two steps of each pair change places. The law stays, and so does the path on steps twice as long."""
        order = np.arange(len(self.normals)) ^ 1
        return Stored(self.normals[order], self.uniforms[order], self.weights)


class Streamed:
    """Pseudo-random noise made a few steps at a time, so that it stays in cache."""

    weights = None

    def __init__(self, source: "_RandomSource", channels: tuple[int, int, int]) -> None:
        self._source, self._channels = source, channels

    def chunks(self) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        (steps, factors, extras), lanes = self._channels, REPLICATES * self._source.count
        numbers = _CHUNK_NUMBERS if self._source.compiled else _WIDE_CHUNK_NUMBERS
        span = min(max(numbers // (lanes * max(factors + extras, 1)), 2), steps)
        buffers, fill = (aligned(span, factors, lanes), aligned(span, extras, lanes)), self._source.open()
        for index in range(0, steps, span):
            normals, uniforms = (buffer[: steps - index] for buffer in buffers)
            fill(normals, uniforms)
            if index == 0:
                self._first = normals[0].copy()
            yield index, normals, uniforms

    def first_normals(self) -> np.ndarray:
        return self._first


def fill_randomly(stream: RandomStream, normals: np.ndarray, uniforms: np.ndarray) -> None:
    for fill, array in ((stream.normals, normals), (stream.uniforms, uniforms)):
        if array.size:
            fill(array.reshape(-1, array.shape[-1]))


@dataclass(frozen=True)
class _RandomSource:
    """Each point has generators of its own, so the numbers do not depend on how points are grouped into blocks."""

    key: tuple[int, ...]
    first: int
    count: int
    compiled: bool

    def open(self) -> Callable[[np.ndarray, np.ndarray], None]:
        """A function that fills in the next normals and uniforms."""
        half = REPLICATES // 2  # a generator serves one point of two replicates
        numbers = (np.arange(self.first, self.first + self.count) * half + np.arange(half)[:, None]).ravel()

        @cache
        def stream(kind: int) -> RandomStream:
            return RandomStream((*self.key, kind), REPLICATES * self.count, self.compiled, numbers)

        def fill(normals: np.ndarray, uniforms: np.ndarray) -> None:
            if normals.size:
                stream(0).normals(normals.reshape(-1, normals.shape[-1]))
            if uniforms.size:
                stream(1).uniforms(uniforms.reshape(-1, uniforms.shape[-1]))

        return fill


@dataclass(frozen=True)
class Proposal:
    """The law that importance sampling draws from.

    It rotates the leading bridge coordinates, so that Sobol's best ones point where the payoff varies most.
    The first few are also drawn too wide and weighted back. That tames the payoff's tails, which otherwise
    set the error of Sobol points, and it reaches rare events.
    """

    rotation: np.ndarray
    widths: tuple[float, ...]

    def apply(self, coordinates: np.ndarray) -> np.ndarray:
        """Transform standard normals (dimensions, lanes) in place, and return the lanes' weights."""
        widened = coordinates[: len(self.widths)]
        widened *= np.array(self.widths)[:, None]
        weights = self._weights(widened)
        leading = coordinates[: len(self.rotation)]
        leading[:] = self.rotation @ leading
        return weights

    def weights_at(self, leading: np.ndarray) -> np.ndarray:
        """The weights that paths with these leading coordinates would have."""
        return self._weights(self.rotation.T[: len(self.widths)] @ leading)

    def _weights(self, widened: np.ndarray) -> np.ndarray:
        exponents = [(width**-2 - 1) / 2 * row**2 for width, row in zip(self.widths, widened, strict=True)]
        return math.prod(self.widths) * np.exp(sum(exponents[1:], exponents[0]))


def bridged(walk: Walk, coordinates: np.ndarray) -> np.ndarray:
    """Each step's standard normals, from those of the Brownian bridge's construction: (steps × factors, lanes)."""
    grid = walk.grid
    coordinates = coordinates.reshape(grid.steps, walk.layout.factors, coordinates.shape[-1])
    if grid.steps == 1 or not coordinates.size:
        return coordinates
    normals = aligned(*coordinates.shape)
    Bridge(grid.times, grid.refinements).increments(coordinates, normals, walk.model.compiled)
    normals *= 1 / np.sqrt(grid.lengths)[:, None, None]
    return normals


@dataclass(frozen=True)
class Noise:
    sampler: str
    key: tuple[int, ...]
    proposal: Proposal | None = None
    antithetic: bool = False  # the finer of two coupled grids also takes the `swapped` draw

    def branch(self, *labels: int) -> "Noise":
        """Independent noise for another purpose."""
        return replace(self, key=self.key + labels)

    def block_points(self, walk: Walk, linear: bool, stored: bool, wide: bool = False) -> int:
        """How many points of each replicate one block should hold.

        NumPy wants `wide` blocks: its threads hand over the interpreter's lock at every operation.
        """
        steps, factors, extras = _channels(walk, linear)
        numbers = walk.rows + (factors + extras) * (steps if stored or self.sampler == "sobol" else 2)
        lanes = min(max(_CACHED_NUMBERS // numbers, _ENOUGH_LANES), _MOST_LANES) * (_WIDER if wide else 1)
        lanes = min(lanes, _MOST_NUMBERS // numbers)
        return 2 ** max(lanes // REPLICATES, 1).bit_length() // 2

    def draw(self, walk: Walk, first: int, count: int, linear: bool = False) -> Draw:
        """Noise that is best read once."""
        if self.sampler == "sobol":
            return self.stored(walk, first, count, linear)
        return Streamed(_RandomSource(self.key, first, count, walk.model.compiled), _channels(walk, linear))

    def stored(self, walk: Walk, first: int, count: int, linear: bool = False) -> Stored:
        """Points first, …, first + count − 1 of every replicate."""
        (steps, factors, extras), lanes, compiled = _channels(walk, linear), REPLICATES * count, walk.model.compiled
        normals, uniforms = aligned(steps * factors, lanes), aligned(steps * extras, lanes)
        room = _MOST_SOBOL_DIMENSIONS if self.sampler == "sobol" else 0
        even_normals = min(len(normals), room)
        even_uniforms = min(len(uniforms), room - even_normals)
        if even_normals:
            sobol(self.key, REPLICATES, first, count, 0, normals[:even_normals], True, compiled)
        if even_uniforms:
            sobol(self.key, REPLICATES, first, count, even_normals, uniforms[:even_uniforms], False, compiled)
        if even_normals + even_uniforms < len(normals) + len(uniforms):
            _RandomSource(self.key, first, count, compiled).open()(normals[even_normals:], uniforms[even_uniforms:])
        by_step = uniforms.reshape(steps, extras, lanes)
        if self.sampler != "sobol":
            return Stored(normals.reshape(steps, factors, lanes), by_step)
        weights = self.proposal.apply(normals) if self.proposal else None
        return Stored(bridged(walk, normals), by_step, weights)


def _channels(walk: Walk, linear: bool) -> tuple[int, int, int]:
    return walk.grid.steps, walk.layout.factors, walk.layout.uniforms[walk.model.step_kernel(linear)]
