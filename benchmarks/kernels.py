"""Nanoseconds for a path and step on each backend, beside a textbook NumPy simulation. Needs no other pricer."""

import numpy as np
from common import best_time, describe_machine, gallery, row, table

STEPS = 60
RATE, VOLATILITY, SPOT, STRIKE = 0.03, 0.3, 100.0, 100.0


def textbook(paths):
    h = 1 / STEPS
    normals = np.random.default_rng(0).standard_normal((paths, STEPS))
    prices = SPOT * np.exp(np.cumsum((RATE - VOLATILITY**2 / 2) * h + VOLATILITY * np.sqrt(h) * normals, axis=1))
    return np.exp(-RATE) * np.maximum(prices.mean(axis=1) - STRIKE, 0).mean()


def nanoseconds(action, paths, repeats=5):
    return best_time(lambda: action(paths), repeats) / (paths * STEPS) * 1e9


def ours(backend, threads):
    """The whole warm `solve`, with Z and the error."""
    problem, paths = gallery("asian_fixings"), 2**22 if backend == "numba" else 2**20
    options = {"params": {"n": STEPS}, "sampler": "random", "backend": backend, "threads": threads}
    return nanoseconds(lambda paths: problem.solve(paths=paths, **options), paths, 5 if backend == "numba" else 3)


def report():
    table(f"An Asian call with {STEPS} fixings, in ns for a path and step", "code", "1 thread", "2 threads")
    costs = {"textbook": nanoseconds(textbook, 2**17)}
    row("textbook NumPy", f"{costs['textbook']:.1f}", "")
    for backend in ("numpy", "numexpr", "numba"):
        one, two = costs[backend, 1], costs[backend, 2] = ours(backend, 1), ours(backend, 2)
        row(f"ppdesym, {backend}", f"{one:.2f}", f"{two:.2f}")
    return costs


if __name__ == "__main__":
    describe_machine("numexpr")
    report()
