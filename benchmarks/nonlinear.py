"""Warm solves of nonlinear drivers where no lattice helps. Needs an otherwise idle machine."""

import argparse
import math
import statistics

from common import describe_machine, gallery, row, table

from ppdesym import Problem

MAXIMA = """horizon T = 1 path x[20] = 0 pde u_t + sum(u_xx)/2 + sum(u_x^2)/2 = 0
    terminal u = sum(running_max(x))/4"""
DELAY = """horizon T = 2 path x = 0 brownian W sde dx = dW
    driver f = Z^2/2 terminal Y = -(x - delay(x, 0.5))^2"""
BURGERS = """param d = 50 horizon T = 0.2 path x[d] = 0
    pde u_t + d^2/2*sum(u_xx) + (d*u - 1 - d/2)*sum(u_x) = 0 terminal u = 1/(1 + exp(-t - sum(x)/d))"""
MAXIMA_VALUE = 20 * math.log(math.exp(1 / 32) * (1 + math.erf(0.25 / math.sqrt(2))))
#: A gallery's name or a spec, the keywords of the solve, and the true value.
CASES = {
    "allen_cahn": ("allen_cahn", {"rtol": 1e-3}, 0.052781),
    "hjb": ("hjb", {"rtol": 1e-3}, 4.49292949),
    "hjb by regression": ("hjb", {"rtol": 1e-3, "method": "regression"}, 4.49292949),
    "default_risk": ("default_risk", {"rtol": 1e-3}, 57.294),
    "20 running maxima": (MAXIMA, {"rtol": 1e-3}, MAXIMA_VALUE),
    "20 running maxima by regression": (MAXIMA, {"rtol": 1e-3, "method": "regression"}, MAXIMA_VALUE),
    "a quadratic driver with a delay": (DELAY, {"rtol": 1e-2}, -math.log(2) / 2),
    "Burgers' equation in 50 dimensions": (BURGERS, {"rtol": 1e-2}, 0.5),
}


def report(names, seeds):
    table("Nonlinear drivers by sampling", "problem", "rtol", "method", "median s", "converged", "covered")
    for name in names:
        spec, keywords, truth = CASES[name]
        problem = gallery(spec) if spec.isidentifier() else Problem.from_string(spec)
        runs = [problem.solve(seed=seed, **keywords) for seed in range(seeds + 1)][1:]  # the first warms the cache
        seconds = statistics.median(run.seconds for run in runs)
        counts = sum(run.converged for run in runs), sum(abs(run.value - truth) <= run.error for run in runs)
        row(name, f"{keywords['rtol']:g}", runs[0].method, f"{seconds:.2f}", *(f"{n} of {seeds}" for n in counts))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=CASES, action="append")
    parser.add_argument("--seeds", type=int, default=5)
    arguments = parser.parse_args()
    describe_machine()
    report(arguments.only or CASES, arguments.seeds)
