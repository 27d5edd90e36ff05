"""What the size of a volatility surface costs: for a path and step of the kernel alone, and to compile."""

import numpy as np
from common import best_time, describe_machine, gallery, row, table
from models import model_of

from ppdesym.compilation import Compilation

SIZES, STEPS, PATHS = (5, 100), 128, 4096
PROBLEM = gallery("local_volatility")


def surface(size):
    """Uneven knots, most of which the paths visit. Those in t lie on the steps, so both sizes take the same ones."""
    spread = np.linspace(-1, 1, size)
    times, spots = np.arange(size) / STEPS, 100 * np.exp(0.3 * spread + 0.3 * spread**3)
    return {"vol": (times, spots, 0.2 + 0.05 * np.outer(1 + times, spread**2))}


def nanoseconds(size, backend):
    model = model_of(PROBLEM, backend=backend, params=surface(size))
    walk = model.walk(model.grid(STEPS, equal=True))
    normals, uniforms = np.random.default_rng(0).standard_normal((STEPS, 1, PATHS)), np.empty((STEPS, 0, PATHS))
    return best_time(lambda: walk.advance(walk.start(PATHS), 0, normals, uniforms, True)) / normals.size * 1e9


def milliseconds_to_source(size):
    spec, _ = PROBLEM._compiler.configure(surface(size))
    return 1e3 * best_time(lambda: Compilation(spec).source("numba"), 3)


if __name__ == "__main__":
    describe_machine("numexpr")
    table("local_volatility.ppde, by the size of its surface", "", *(f"{size} × {size}" for size in SIZES), "ratio")
    costs = {
        f"{name}, ns a step": [nanoseconds(size, name) for size in SIZES] for name in ("numpy", "numexpr", "numba")
    }
    costs["ms to generate the module"] = [*map(milliseconds_to_source, SIZES)]
    for label, (small, large) in costs.items():
        row(label, f"{small:.1f}", f"{large:.1f}", f"{large / small:.2f}")
