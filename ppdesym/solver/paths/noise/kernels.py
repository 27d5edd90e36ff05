"""The entries to the Numba forms. Once their machine code is cached, they run without importing Numba.

Another kernel may call them too. They do not check their arguments. Each repeats its routine's wish for wide vectors,
which is lost when LLVM inlines the routine.
"""

import numpy as np

from ppdesym.runtime import vecmath
from ppdesym.runtime.loader import jit
from ppdesym.solver.paths.noise import compiled


@jit
def seed_state(seed: np.uint64, numbers: np.ndarray, state: np.ndarray) -> None:
    vecmath.prefer_wide_vectors()
    compiled.stream.seed_state(seed, numbers, state)


@jit
def fill_normals(state: np.ndarray, out: np.ndarray) -> None:
    """`RandomStream.normals`, given the stream's `state` and a contiguous `out` of shape (rows, lanes)."""
    vecmath.prefer_wide_vectors()
    compiled.stream.fill_normals(state, out)


@jit
def fill_uniforms(state: np.ndarray, out: np.ndarray) -> None:
    """`RandomStream.uniforms`, likewise."""
    vecmath.prefer_wide_vectors()
    compiled.stream.fill_uniforms(state, out)


@jit
def fill_sobol(
    seed: np.uint64, directions: np.ndarray, dimension: int, first: int, count: int, normal: bool, out: np.ndarray
) -> None:
    vecmath.prefer_wide_vectors()
    compiled.quasi.fill_sobol(seed, directions, dimension, first, count, normal, out)


@jit
def split_all(
    left: np.ndarray, middle: np.ndarray, share: np.ndarray, deviation: np.ndarray, normals: np.ndarray, out: np.ndarray
) -> None:
    vecmath.prefer_wide_vectors()
    compiled.bridge.split_all(left, middle, share, deviation, normals, out)
