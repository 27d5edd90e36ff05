"""The splits of a Brownian bridge, each in one pass over the lanes."""

import numpy as np

from ppdesym.runtime.vecmath import prefer_wide_vectors
from ppdesym.solver.paths.noise.compiled.options import routine


@routine
def split_all(
    left: np.ndarray, middle: np.ndarray, share: np.ndarray, deviation: np.ndarray, normals: np.ndarray, out: np.ndarray
) -> None:
    prefer_wide_vectors()
    for k in range(len(left)):
        earlier, later, later_share, noise_scale = left[k], middle[k], 1.0 - share[k], deviation[k]
        for lane in range(out.shape[1]):
            whole = out[earlier, lane]
            part = whole * later_share - normals[k, lane] * noise_scale
            out[earlier, lane] = whole - part
            out[later, lane] = part
