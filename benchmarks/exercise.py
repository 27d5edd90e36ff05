"""Early exercise: both methods beside QuantLib and dal-python, and how often regression's interval holds the truth."""

import argparse
import time
from functools import partial

import numpy as np
from common import best_time, describe_machine, gallery, row, table
from exercise_cases import BERMUDAN_PUT, HESTON_PUT, SMALL  # `common` puts tests/support on the path
from lattice import first_within

from ppdesym import Problem

# By finite differences on fine grids, extrapolated; the last is Ikonen and Toivanen's, as quoted in QuantLib's tests.
BERMUDAN_VALUE, AMERICAN_VALUE, HESTON_VALUE = 4.47781026, 4.48667442, 0.52003


def least_squares(seeds):
    import rivals

    problem = Problem.from_string(BERMUDAN_PUT)

    def ours(rtol, seed):
        return problem.solve(method="regression", rtol=rtol, seed=seed, backend="numba").value

    table(f"The put on 50 dates, over {seeds} seeds", "engine", "setting", "seconds", "root mean square miss")
    runs = [("ppdesym, with both bounds and ∇u", f"rtol {rtol:g}", partial(ours, rtol)) for rtol in (3e-3, 1e-3, 3e-4)]
    for name, price, powers in (
        ("QuantLib `MCAmericanEngine`", rivals.bermudan_put, (15, 18)),
        ("dal-python", rivals.dal_bermudan_put, (15, 18, 20)),
    ):
        runs += [(name, f"{2**power:,} paths", partial(price, 2**power)) for power in powers]
    for name, setting, price in runs:
        price(0)
        began = time.perf_counter()
        misses = np.array([price(seed) / BERMUDAN_VALUE - 1 for seed in range(seeds)])
        row(name, setting, f"{(time.perf_counter() - began) / seeds:.2f}", f"{np.sqrt(np.mean(misses**2)):.1e}")


def finite_differences():
    import rivals

    table("The lattice, in milliseconds on one thread", "problem", "rtol", "ms", "miss", "rival", "its ms", "its miss")
    put, heston = gallery("american_put"), Problem.from_string(HESTON_PUT)
    for name, problem, rtol, truth, engine, price, smallest, count in (
        ("American put", put, 5e-5, AMERICAN_VALUE, "FdBlackScholes", rivals.american_put, 400, 8),
        ("under Heston", heston, 3e-4, HESTON_VALUE, "FdHeston", rivals.american_heston, 100, 5),
    ):
        solve = partial(problem.solve, method="lattice", rtol=rtol, threads=1, backend="numba")
        ours = f"{1e3 * best_time(solve, 3):.0f}", f"{abs(solve().value / truth - 1):.0e}"
        seconds, miss = first_within(price, truth, rtol, [round(smallest * 2 ** (k / 2)) for k in range(count)])
        row(name, f"{rtol:.0e}", *ours, f"`{engine}VanillaEngine`", f"{1e3 * seconds:.0f}", f"{miss:.0e}")


def best_of():
    table("`max_call`, warm", "d", "rtol", "lower", "upper", "error", "seconds")
    for d, rtol in ((5, 1e-3), (50, 1e-3), (100, 2e-3)):
        solve = partial(gallery("max_call").solve, params={"d": d}, backend="numba")
        solve(rtol=0.1)
        found = solve(rtol=rtol)
        row(d, rtol, *(f"{each:.3f}" for each in (found.lower, found.upper, found.error)), f"{found.seconds:.0f}")


def coverage(seeds, rtol, names):
    """The lattice's own error is a twentieth of the tolerance at most, and is not added."""
    header = "problem", "converged", "value held", "∇u held", "worst miss ÷ error", "seconds each"
    table(f"Regression against the lattice, over {seeds} seeds at rtol {rtol:g}", *header)
    for name in names or SMALL:
        problem = Problem.from_string(SMALL[name])
        truth = problem.solve(method="lattice", rtol=rtol / 20)
        runs = [problem.solve(method="regression", rtol=rtol, seed=seed) for seed in range(seeds)]
        misses = np.array([abs(run.value - truth.value) / run.error for run in runs])
        slopes = [np.abs(np.subtract(run.gradient, truth.gradient)) <= run.gradient_error for run in runs]
        held = f"{np.mean(misses <= 1):.0%}", f"{np.mean(slopes):.0%}"
        seconds = np.median([run.seconds for run in runs])
        row(name, sum(run.converged for run in runs), *held, f"{misses.max():.2f}", f"{seconds:.1f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["least-squares", "lattice", "best-of", "coverage"])
    parser.add_argument("names", nargs="*", help=f"for coverage, some of: {', '.join(SMALL)}")
    parser.add_argument("--seeds", type=int, help="40 for coverage, and 5 for least squares")
    parser.add_argument("--rtol", type=float, default=1e-2, help="for coverage")
    given = parser.parse_args()
    describe_machine(*{"least-squares": ("QuantLib", "dal-python"), "lattice": ("QuantLib",)}.get(given.study, ()))
    {
        "least-squares": partial(least_squares, given.seeds or 5),
        "lattice": finite_differences,
        "best-of": best_of,
        "coverage": partial(coverage, given.seeds or 40, given.rtol, given.names),
    }[given.study]()
