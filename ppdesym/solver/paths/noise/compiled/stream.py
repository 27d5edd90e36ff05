"""xoshiro256++ and the Box–Muller transform, with the generators side by side in vector registers."""

import numpy as np
from numba import float64, int64, uint64

from ppdesym.runtime.vecmath import coefficients, independent_lanes, prefer_wide_vectors
from ppdesym.runtime.vecmath.emit import Real, horner, inlined
from ppdesym.runtime.vecmath.exponential import scaled_log
from ppdesym.solver.paths.noise import seeding
from ppdesym.solver.paths.noise.compiled.options import helper, routine

_splitmix64 = helper(seeding.splitmix64)


@inlined
def _radius(uniform: Real) -> Real:
    return scaled_log(uniform, -2.0).call("sqrt")


@inlined
def _sin_pi(x: Real) -> Real:
    return x * horner(x * x, coefficients.SIN_PI)


@inlined
def _cos_pi(x: Real) -> Real:
    return horner(x * x, coefficients.COS_PI)


@helper
def _draw_two(state: np.ndarray, generator: int) -> tuple[np.uint64, np.uint64]:
    s0, s1, s2, s3 = state[0, generator], state[1, generator], state[2, generator], state[3, generator]
    total = s0 + s3
    word = (total << uint64(23) | total >> uint64(41)) + s0
    s2, s3 = s2 ^ s0, s3 ^ s1
    s0, s1, s2, s3 = s0 ^ s3, s1 ^ s2, s2 ^ s1 << uint64(17), s3 << uint64(45) | s3 >> uint64(19)
    state[0, generator], state[1, generator], state[2, generator], state[3, generator] = s0, s1, s2, s3
    return word, word * seeding.GOLDEN


@helper
def _two_normals(state: np.ndarray, generator: int) -> tuple[float, float]:
    first, second = _draw_two(state, generator)
    radius = _radius(float64(int64(first >> uint64(1) | uint64(1))) * 2.0**-63)
    turn = float64(int64(second)) * 2.0**-64
    # From the half angle, which lies within ±π/2 and so needs no reduction.
    sine = _sin_pi(turn)
    twice = 2.0 * radius * sine
    return radius - twice * sine, twice * _cos_pi(turn)


@helper
def _two_uniforms(state: np.ndarray, generator: int) -> tuple[float, float]:
    first, second = _draw_two(state, generator)
    return (int64(first >> uint64(11)) | 1) * 2.0**-53, (int64(second >> uint64(11)) | 1) * 2.0**-53


@routine
def seed_state(seed: np.uint64, numbers: np.ndarray, state: np.ndarray) -> None:
    for word in range(4):
        for generator in range(state.shape[1]):
            state[word, generator] = _splitmix64(seed, uint64(4) * numbers[generator] + uint64(word + 1))


@routine
def fill_normals(state: np.ndarray, out: np.ndarray) -> None:
    prefer_wide_vectors()
    pairs = state.shape[1]
    partnered = out.shape[1] - pairs
    for row in range(len(out)):
        for j in range(partnered):
            out[row, j], out[row, uint64(pairs + j)] = _two_normals(state, j)
        if partnered < pairs:
            out[row, partnered] = _two_normals(state, partnered)[0]
    independent_lanes(4)


@routine
def fill_uniforms(state: np.ndarray, out: np.ndarray) -> None:
    prefer_wide_vectors()
    pairs = state.shape[1]
    partnered = out.shape[1] - pairs
    for row in range(len(out)):
        for j in range(partnered):
            out[row, j], out[row, uint64(pairs + j)] = _two_uniforms(state, j)
        if partnered < pairs:
            out[row, partnered] = _two_uniforms(state, partnered)[0]
    independent_lanes(2)
