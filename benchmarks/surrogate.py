"""The network's error and cost on fresh daily histories, and what its labels and inputs are worth.

python benchmarks/surrogate.py [defaults] [choices]
"""

import sys
import time
from dataclasses import replace
from functools import partial

import numpy as np
from common import describe_machine, gallery, row, table

from ppdesym.past.evaluation import Table
from ppdesym.solver.paths.binding import apply_parameters
from ppdesym.surrogate.request import read_request
from ppdesym.surrogate.starts import recall_starts
from ppdesym.surrogate.training import Trainer

# isort: split
from surrogate_truths import daily_histories, exact, relative_l2  # `common` puts tests/support on the path

TARGETS = {"paper_linear": 0.005, "seasoned_lookback": 0.005, "drift_control": 0.01, "two_rate_asian": 0.01}
HISTORIES, SOLVED_HISTORIES, TIMED_SOLVES = 2000, 30, 7
LONGEST_SOLVE = 5  # seconds; a solve that is cut short gives a bound on the ratio
COMPARISON_EFFORT = 0.125


def timed(action):
    """The result, the CPU seconds and the wall seconds."""
    cpu, wall = time.process_time(), time.perf_counter()
    return action(), time.process_time() - cpu, time.perf_counter() - wall


def truths(name, problem, histories):
    if name != "two_rate_asian":
        return exact(name, histories)
    solutions = [problem.solve(history=history, atol=0.005, rtol=0) for history in histories[:SOLVED_HISTORIES]]
    return np.array([(solution.value, solution.gradient[0]) for solution in solutions]).T


def measure(name):
    problem, histories = gallery(name), daily_histories(name, HISTORIES)
    surrogate, cpu, wall = timed(problem.train)
    found = surrogate.predict(histories=histories)
    values, gradients = truths(name, problem, histories)
    known = slice(len(values))
    misses, error = np.abs(found.value[known] - values), relative_l2(found.value[known], values)
    each = min(timed(lambda: surrogate.predict(histories=histories))[1] for _ in range(5)) / HISTORIES
    tolerance = float(np.quantile(misses, 0.95))
    limits = {"atol": tolerance, "rtol": 0, "max_seconds": LONGEST_SOLVE}
    solves = [timed(partial(problem.solve, history=history, **limits)) for history in histories[:TIMED_SOLVES]]
    accuracy = (
        f"{error:.3%}" + (" (missed)" if error > TARGETS[name] else ""),
        f"{relative_l2(found.gradient[known], gradients):.2%}",
        f"{surrogate.accuracy['relative_l2']:.3%}",
        f"{found.in_range.mean():.1%}",
        f"{np.mean((misses <= found.error[known])[found.in_range[known]]):.1%}",
    )
    solve, cut = np.median([seconds for _, seconds, _ in solves]), not all(found.converged for found, *_ in solves)
    ratio = f"{'> ' * cut}{solve * 1e3:,.0f} ms", f"{'< ' * cut}1/{solve / each:,.0f}"
    return accuracy, (f"{cpu:.0f} s", f"{wall:.0f} s", f"{each * 1e6:.0f} µs", *ratio)


def defaults():
    header = "Problem", "Error in u", "Error in ∇u", "As `train` reports it", "In range", "Truth within `error`"
    table("Relative L2 error with default settings", *header)
    costs = {}
    for name in TARGETS:
        accuracy, costs[name] = measure(name)
        row(f"`{name}`", *accuracy)
    table("Cost", "Problem", "Training, CPU", "Training, wall", "A prediction", "A solve to that error", "Ratio")
    for name, cost in costs.items():
        row(f"`{name}`", *cost)


def errors_with(name, inputs="state", **changes):
    """Of a network alone: the closed form makes the check against solves needless."""
    problem, histories = gallery(name), daily_histories(name, HISTORIES)
    trainer = Trainer(
        problem._compiler,
        read_request(problem._compiler, {"effort": COMPARISON_EFFORT, "inputs": inputs}),
        lambda *_: None,
    )
    trainer.plan = replace(trainer.plan, **changes)
    network, _ = trainer.learn()
    kernels, times = trainer.compilation.kernels("numpy"), np.array([times[-1] for times, _ in histories])
    pasts = [[Table(*history)] for history in histories]
    starts = recall_starts(kernels, apply_parameters(kernels, {}), times, pasts, inputs == "grid")
    found = network.evaluate(trainer.inputs, starts, trainer.inputs.read(starts))
    return " / ".join(f"{relative_l2(*pair):.2%}" for pair in zip(found, exact(name, histories), strict=True))


def choices():
    names = "seasoned_lookback", "paper_linear"
    table(f"Labels and inputs at `--effort {COMPARISON_EFFORT}`: error in u / in ∇u", "", *(f"`{n}`" for n in names))
    for title, changes in {
        "4,096 labels of 64 paths, with slopes, state inputs (the default)": {},
        "16,384 labels of 16 paths": {"starts": 256, "paths": 16},
        "256 labels of 1,024 paths": {"starts": 4, "paths": 1024},
        "No labels of ∇u": {"slope_weight": 0.0},
        "`--inputs grid`": {"inputs": "grid"},
    }.items():
        row(title, *(errors_with(name, **changes) for name in names))


if __name__ == "__main__":
    parts = {"defaults": defaults, "choices": choices}
    if unknown := set(sys.argv[1:]) - parts.keys():
        sys.exit(f"no part is called {min(unknown)}; choose from {', '.join(parts)}")
    describe_machine("jax", "optax")
    for part in sys.argv[1:] or parts:
        parts[part]()
