"""Pseudo-random uniforms and normals from xoshiro256++ (Blackman and Vigna 2021)."""

from collections.abc import Callable

import numpy as np

from ppdesym.solver.paths.noise.arrays import aligned, fill_contiguous, require_shape, row_batches
from ppdesym.solver.paths.noise.seeding import GOLDEN, key_seed, splitmix64


class RandomStream:
    """An endless table of independent random numbers with `lanes` columns, determined by `key`.

    There are `pairs = ceil(lanes / 2)` generators, the columns of `state`. For each row, generator j draws one word
    and serves lanes j and j + pairs. So a Box–Muller pair never straddles two rows, and the numbers do not depend on
    how the rows are divided among calls. A stream belongs to one thread at a time.

    The word and its product with `GOLDEN` are one of the 2^64 points of a lattice rule in the unit square. They lie
    about 2^-32 apart in every direction, so a second word would add nothing that a sample could show.
    """

    _normals: Callable[..., None]
    _uniforms: Callable[..., None]

    def __init__(self, key: tuple[int, ...], lanes: int, compiled: bool, numbers: np.ndarray | None = None) -> None:
        """`numbers` picks the generators from the key's endless supply; the default is the first `pairs`."""
        if lanes < 1:
            raise ValueError(f"a stream needs at least one lane, not {lanes}")
        self.lanes = lanes
        seed = key_seed("stream", key)
        self.state = aligned(4, (lanes + 1) // 2).view(np.uint64)
        numbers = np.asarray(np.arange(self.state.shape[1]) if numbers is None else numbers, dtype=np.uint64)
        if numbers.shape != self.state.shape[1:]:
            raise ValueError(f"{lanes} lanes need {self.state.shape[1]} generators, not {numbers.shape}")
        if compiled:
            from ppdesym.solver.paths.noise import kernels

            kernels.seed_state(seed, numbers, self.state)
            self._normals, self._uniforms = kernels.fill_normals, kernels.fill_uniforms
        else:
            self.state[...] = splitmix64(seed, 4 * numbers + np.arange(1, 5, dtype=np.uint64)[:, None])
            self._normals, self._uniforms = _fill_normals, _fill_uniforms

    def normals(self, out: np.ndarray) -> None:
        """Fill `out`, of shape (rows, lanes), with standard normals. The tails reach 9.3 standard deviations."""
        require_shape("out", out, (len(out), self.lanes))
        fill_contiguous(out, self._normals, self.state)

    def uniforms(self, out: np.ndarray) -> None:
        """Fill `out`, of shape (rows, lanes), with uniforms that are never 0 or 1."""
        require_shape("out", out, (len(out), self.lanes))
        fill_contiguous(out, self._uniforms, self.state)


def draw_words(state: np.ndarray, rows: int) -> np.ndarray:
    """The next outputs of each generator, in the shape (rows, generators)."""
    s0, s1, s2, s3 = state
    front, back, back_reversed = state[:2], state[2:], state[:1:-1]
    words, sums = np.empty((2, rows, len(s0)), np.uint64)
    spare = np.empty_like(s0)
    by17, by19, by45 = (np.array(shift, np.uint64) for shift in (17, 19, 45))
    # Only the change of state has to go one draw at a time.
    for word, total in zip(words, sums, strict=True):
        word[:] = s0
        np.add(s0, s3, total)
        np.left_shift(s1, by17, spare)
        back ^= front
        front ^= back_reversed
        s2 ^= spare
        np.right_shift(s3, by19, spare)
        s3 <<= by45
        s3 |= spare
    words += sums >> 41
    sums <<= 23
    words += sums
    return words


def _fill_uniforms(state: np.ndarray, out: np.ndarray) -> None:
    for rows in row_batches(out):
        batch = out[rows]
        words = draw_words(state, len(batch))
        words = np.hstack([words, words * GOLDEN])
        words >>= 11
        words |= 1
        np.multiply(words.view(np.int64)[:, : out.shape[1]], 2.0**-53, out=batch)


def _fill_normals(state: np.ndarray, out: np.ndarray) -> None:
    pairs = state.shape[1]
    partnered = out.shape[1] - pairs
    for rows in row_batches(out):
        batch = out[rows]
        words = draw_words(state, len(batch))
        turns = words * GOLDEN
        words >>= 1
        words |= 1
        radius = words.view(np.int64).astype(np.float64)
        radius *= 2.0**-63
        np.log(radius, out=radius)
        radius *= -2.0
        np.sqrt(radius, out=radius)
        # One tangent t of half the angle is far cheaper than its cosine 2/(1 + t²) − 1 and its sine 2t/(1 + t²).
        tangent = turns.view(np.int64).astype(np.float64)
        tangent *= np.pi * 2.0**-64
        np.tan(tangent, out=tangent)
        scale = np.square(tangent)
        scale += 1.0
        np.divide(radius, scale, out=scale)
        scale += scale
        np.subtract(scale, radius, out=batch[:, :pairs])
        np.multiply(scale[:, :partnered], tangent[:, :partnered], out=batch[:, pairs:])
