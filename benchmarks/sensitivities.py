"""What the adjoint costs: beside a plain solve, beside dal-python, and in memory; and how good ∇u is by default.

python benchmarks/sensitivities.py [--quick]
"""

import sys
import tracemalloc

import numpy as np
from common import best_time, describe_machine, gallery, row, table
from rivals import dal_asian

from ppdesym import Problem

THREADS, FIXINGS = 2, 73
WIDE_BASKET = """param d = 100, r = 0.04, sigma = linspace(0.15, 0.45, d), rho = 0.4, K = 100
horizon T = 1
path S[d] = 100
brownian W[d]
correlation W = rho
sde dS = r*S*dt + sigma*S*dW
driver f = -r*Y
terminal Y = max(exp(average(mean(log(S)))) - K, 0)"""
ASIAN = f"""param spot = 100, vol = 0.2, rate = 0.05, div = 0.02, dates = linspace(1/{FIXINGS}, 1, {FIXINGS})
horizon T = 1
path S = spot
brownian W
sde dS = (rate - div)*S*dt + vol*S*dW
driver f = -rate*Y
terminal Y = max(average(S, dates) - 100, 0)"""
GREEKS = ["spot", "vol", "rate", "div"]


def own_asian(problem, paths):
    found = problem.solve(paths=paths, threads=THREADS, backend="numba", sensitivities=GREEKS)
    return [found.value, *(found.sensitivities[name] for name in GREEKS)]


def against_dal(paths, repeats):
    table(f"An Asian with {FIXINGS} fixings, {paths:,} Sobol paths", "Solver", "ns a path and step", "Value", *GREEKS)
    problem = Problem.from_string(ASIAN)
    runs = {
        "ppdesym": lambda: own_asian(problem, paths),
        "dal-python": lambda: dal_asian(paths, FIXINGS, THREADS, False, GREEKS),
        "dal-python, compiled": lambda: dal_asian(paths, FIXINGS, THREADS, True, GREEKS),
    }
    for name, run in runs.items():
        row(name, f"{best_time(run, repeats) / paths / FIXINGS * 1e9:.1f}", *(f"{each:.4f}" for each in run()))


def against_a_plain_solve(paths, repeats):
    table(f"100 assets, {paths:,} paths", "Solve", "Seconds", "Plain solves")
    problem, options = Problem.from_string(WIDE_BASKET), {"paths": paths, "threads": THREADS, "backend": "numba"}
    plain = best_time(lambda: problem.solve(**options), repeats)
    whole = best_time(lambda: problem.solve(**options, sensitivities=True), repeats)
    row("The value and ∇u", f"{plain:.2f}", "1")
    row("With all 104 sensitivities", f"{whole:.2f}", f"{whole / plain:.2f}")


def memory(counts):
    table("Peak memory of the Asian and its Greeks", "Paths", "MB")
    problem = Problem.from_string(ASIAN)
    own_asian(problem, counts[0])
    for paths in counts:
        tracemalloc.start()
        own_asian(problem, paths)
        row(f"{paths:,}", f"{tracemalloc.get_traced_memory()[1] / 1e6:.0f}")
        tracemalloc.stop()


def gradients(seeds):
    table(f"∇u in 100 dimensions at default settings, {seeds} seeds", "Problem", "Worst error, of the largest entry")
    for name, problem in {"Basket": Problem.from_string(WIDE_BASKET), "default_risk": gallery("default_risk")}.items():
        found = [problem.solve(seed=seed, threads=THREADS) for seed in range(seeds)]
        row(name, f"{max(max(each.gradient_error) / np.abs(each.gradient).max() for each in found):.2%}")


if __name__ == "__main__":
    quick = "--quick" in sys.argv
    describe_machine("dal-python")
    against_dal(2**17 if quick else 2**20, 1 if quick else 5)
    against_a_plain_solve(2**13 if quick else 2**18, 1 if quick else 3)
    memory([2**16, 2**18] if quick else [2**16, 2**19, 2**22])
    gradients(1 if quick else 5)
