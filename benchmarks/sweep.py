"""How smooth a sweep's curve is, and how its rows spread over threads."""

import time

import numpy as np
from common import gallery, row, table

from ppdesym.solver.job.cpus import usable_cpus

STRIKES = {"asian": 2, "asian_fixings": 100, "barrier": 100, "heston_asian": 100}
SHARES = np.linspace(0.99, 1.01, 11)


def roughness(solutions):
    """The values' scatter about a cubic, over their mean error."""
    values = np.array([solution.value for solution in solutions])
    scatter = np.std(values - np.polynomial.Polynomial.fit(SHARES, values, 3)(SHARES))
    return f"{scatter / np.mean([solution.error for solution in solutions]):.3f}"


def timed(problem, strikes, threads):
    began = time.perf_counter()
    sweep = problem.sweep({"K": strikes}, threads=threads)
    return sweep, f"{time.perf_counter() - began:.2f} s"


if __name__ == "__main__":
    cpus = usable_cpus()
    table("Eleven strikes", "spec", "a seed each", "sweep", "with `--paths 4096`", "1 thread", f"{cpus} threads")
    for name, strike in STRIKES.items():
        problem, strikes = gallery(name), strike * SHARES
        apart = [problem.solve(params={"K": K}, seed=seed) for seed, K in enumerate(strikes)]
        (sweep, alone), (_, spread) = (timed(problem, strikes, threads) for threads in (1, cpus))
        row(name, *map(roughness, (apart, sweep, problem.sweep({"K": strikes}, paths=4096))), alone, spread)
