"""What the size of a volatility surface costs: for a path and step, and to compile."""

import time

import numpy as np
from common import best_time, describe_machine, gallery, row, table

from ppdesym import Problem

SIZES, STEPS = (5, 100), 128


def surface(size):
    """Uneven knots. Those in t lie on the steps, so that both sizes take the same ones."""
    times, spots = np.arange(size) / STEPS, 100 * np.exp(np.linspace(-1, 1, size) ** 3 + np.linspace(-0.1, 0.1, size))
    return times, spots, 0.2 + 0.05 * np.outer(1 + times, np.log(spots / 100) ** 2)


def measure(problem: Problem, size, backend):
    options = {"params": {"vol": surface(size)}, "backend": backend, "threads": 1, "sampler": "random", "steps": STEPS}
    paths, began = 2**16 if backend == "numba" else 2**13, time.perf_counter()
    problem._compiler.configure(options["params"])[1].source(backend)
    compiling = time.perf_counter() - began
    return best_time(lambda: problem.solve(paths=paths, **options), 3) / (paths * STEPS) * 1e9, compiling


if __name__ == "__main__":
    describe_machine("numexpr")
    header = [f"{size} × {size}" for size in SIZES]
    table(
        "A whole solve of local_volatility.ppde, in ns for a path and step", "backend", *header, "ratio", "ms to source"
    )
    for backend in ("numpy", "numexpr", "numba"):
        (small, first), (large, second) = (measure(gallery("local_volatility"), size, backend) for size in SIZES)
        row(backend, f"{small:.1f}", f"{large:.1f}", f"{large / small:.2f}", f"{1e3 * first:.0f}, {1e3 * second:.0f}")
