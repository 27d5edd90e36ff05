"""Noise for the solver: pseudo-random streams, scrambled Sobol points and the Brownian bridge.

Each has a NumPy form and a Numba form (`compiled=True`) that agree to about 1e-13. Arrays are float64 with the paths,
called lanes, on the last axis, and results are written into the caller's `out`.
"""

from ppdesym.solver.paths.noise.bridge import Bridge
from ppdesym.solver.paths.noise.directions import SOBOL_DIMENSIONS
from ppdesym.solver.paths.noise.quasi import sobol
from ppdesym.solver.paths.noise.stream import RandomStream

__all__ = ["SOBOL_DIMENSIONS", "Bridge", "RandomStream", "sobol"]
