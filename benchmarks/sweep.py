"""How smooth a sweep's curve is, and how its rows spread over threads."""

import time

import numpy as np
from common import gallery, row, table

STRIKES = {"asian": 2, "asian_fixings": 100, "barrier": 100, "heston_asian": 100}
SHARES = np.linspace(0.99, 1.01, 11)


def roughness(solutions):
    """The values' scatter about a cubic, over their mean error."""
    values = np.array([solution.value for solution in solutions])
    scatter = np.std(values - np.polynomial.Polynomial.fit(SHARES, values, 3)(SHARES))
    return f"{scatter / np.mean([solution.error for solution in solutions]):.3f}"


def timed(work):
    began = time.perf_counter()
    return work(), f"{time.perf_counter() - began:.2f} s"


def compare(problem, strikes):
    apart = [problem.solve(params={"K": K}, seed=seed) for seed, K in enumerate(strikes)]
    sweep, alone = timed(lambda: problem.sweep({"K": strikes}, threads=1))
    _, in_turn = timed(lambda: [problem.solve(params={"K": K}) for K in strikes])
    _, spread = timed(lambda: problem.sweep({"K": strikes}))
    return *map(roughness, (apart, sweep, problem.sweep({"K": strikes}, paths=4096))), alone, in_turn, spread


if __name__ == "__main__":
    scatters, times = ("a seed each", "sweep", "`--paths 4096`"), ("sweep, 1 thread", "a loop of solves", "sweep")
    table("Eleven strikes: scatter over error, then time", "spec", *scatters, *times)
    for name, strike in STRIKES.items():
        row(name, *compare(gallery(name), strike * SHARES))
