"""The lattice's speed beside regression and QuantLib, and how often its error holds the truth.

usage: python benchmarks/lattice.py speed | coverage [PROBLEMS]
"""

import sys
from collections import defaultdict

import numpy as np
from common import best_time, describe_machine, gallery, row, table
from lattice_families import compiled, draw_problem  # `common` puts tests/support on the path

TOLERANCES = (1e-3, 3e-4, 1e-4)
FIRST_PROBLEM = 2000  # those from 1000 on set the constants in richardson.py


def timed(problem, **options):
    return best_time(lambda: problem.solve(threads=1, backend="numba", **options), 7), problem.solve(**options).value


def first_within(price, truth, rtol, sizes):
    """The time of a rival's coarsest grid from which on every grid is within the tolerance, and its miss."""
    misses = [abs(price(size) / truth - 1) for size in sizes]
    index = next((i for i in range(len(sizes)) if max(misses[i:]) <= rtol), len(sizes) - 1)
    return best_time(lambda: price(sizes[index]), 3), misses[index]


def speed():
    import rivals

    describe_machine("QuantLib")
    table(
        "Milliseconds on one thread",
        "problem",
        "rtol",
        "lattice",
        "its miss",
        "rival",
        "rival's ms",
        "its miss",
        "ratio",
    )

    def race(name, rtol, truth, rival, theirs):
        seconds, value = timed(gallery(name), method="lattice", rtol=rtol)
        ours = f"{1e3 * seconds:.0f}", f"{abs(value / truth - 1):.0e}"
        row(
            f"`{name}`",
            f"{rtol:.0e}",
            *ours,
            rival,
            f"{1e3 * theirs[0]:.0f}",
            f"{theirs[1]:.0e}",
            f"{theirs[0] / seconds:.1f}×",
        )

    seconds, value = timed(gallery("two_rate_spread"), method="regression")
    race("two_rate_spread", 1e-3, 2.9584536, "regression", (seconds, abs(value / 2.9584536 - 1)))
    heston = first_within(rivals.heston_call, 9.57047406, 1e-4, [50, 70, 100, 140, 200, 280])
    race("heston_call", 1e-4, 9.57047406, "`FdHestonVanillaEngine`", heston)


def coverage(count):
    found = defaultdict(list)
    for number in range(FIRST_PROBLEM, FIRST_PROBLEM + count):
        name, drawn = draw_problem(number)
        rtol = TOLERANCES[np.random.default_rng(number).integers(len(TOLERANCES))]
        options = {"method": "lattice", "backend": "numba", "max_seconds": 20, "threads": 1}
        solution = compiled(drawn.spec).solve(params=drawn.params, at=drawn.at, rtol=rtol, **options)
        truth = solution.exact if drawn.truth is None else drawn.truth
        found[name].append((abs(solution.value / truth - 1), abs(solution.error / truth), solution.converged))
    table("Coverage", "family", "problems", "converged", "covered", "worst miss ÷ error", "median error ÷ median miss")
    for name, results in [*found.items(), ("all", [each for group in found.values() for each in group])]:
        misses, errors, converged = np.array(results).T
        figures = f"{np.mean(misses <= errors):.1%}", f"{(misses / errors).max():.2f}"
        row(name, len(results), int(converged.sum()), *figures, f"{np.median(errors) / np.median(misses):.1f}")


if __name__ == "__main__":
    if sys.argv[1:2] == ["coverage"]:
        coverage(int(sys.argv[2]) if sys.argv[2:] else 230)
    else:
        speed()
