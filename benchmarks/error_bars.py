"""How often the reported interval holds the truth, over many seeds at a loose tolerance."""

import argparse
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from functools import cache
from unittest.mock import patch

import numpy as np
from common import gallery, row, table

from ppdesym import Problem
from ppdesym.solver.job.control import Derivatives
from ppdesym.solver.methods.linear import Linear
from ppdesym.solver.methods.multilevel import Multilevel
from ppdesym.solver.methods.regression import Regression

_GROUPS = {"linear": ("linear",), "nonlinear": ("nonlinear", "high-dimension")}


@cache
def problems(group):
    """Each as (label, problem, keywords, truth, the truth's own uncertainty)."""
    from cases import load_cases
    from known import KNOWN

    if group == "closed-form":
        return [(name, Problem.from_string(known.spec), {}, known.value, 0.0) for name, known in KNOWN.items()]
    return [(c.label, gallery(c.name), c.options, c.value, c.slack) for c in load_cases(*_GROUPS[group])]


def run(group, index, seed, options):
    _, problem, keywords, truth, _ = problems(group)[index]
    # Z comes after the value and cannot change it, yet at a loose tolerance would take most of the time.
    with patch.object(Regression, "derivatives", lambda _: Derivatives.unknown(0, 0)):
        solution = problem.solve(**keywords, **options, seed=seed, threads=1)
    return abs(solution.value - truth), solution.error, solution.converged


@cache
def hard_problem(name):
    from hard_cases import HARD

    return HARD[name], Problem.from_string(HARD[name].spec)


def run_hard(name, seed, options):
    """The value's miss and the gradient's, in units of their errors; None if the run did not converge."""
    case, problem = hard_problem(name)
    with ExitStack() as stack:
        for method in () if case.gradient else (Linear, Regression, Multilevel):
            stack.enter_context(patch.object(method, "derivatives", lambda _: Derivatives.unknown(0, 0)))
        solution = problem.solve(**options | case.options, method=case.method, seed=seed, threads=1)
    misses = [abs(solution.gradient[i] - truth) / solution.gradient_error[i] for i, truth in case.gradient.items()]
    miss = max(abs(solution.value - case.value) - case.slack, 0) / solution.error
    return (miss, max(misses, default=np.nan)) if solution.converged else None


def hard_study(pool, names, seeds, options):
    """Only converged runs count: on these problems, saying that a run did not converge is a right answer."""
    from hard_cases import HARD

    header = "problem", "converged", "value covered", "worst ÷ error", "gradient covered", "worst ÷ error"
    table(f"hard, {seeds} seeds, {options}", *header)
    for name in HARD:
        if names and not any(word in name for word in names):
            continue
        runs = [pool.submit(run_hard, name, seed, options) for seed in range(seeds)]
        misses = np.reshape([found for each in runs if (found := each.result())], (-1, 2))
        cells = [("", "") if np.isnan(z).all() else (f"{np.mean(z <= 1):.0%}", f"{z.max():.2f}") for z in misses.T]
        row(name, len(misses), *cells[0], *cells[1])


@cache
def sensitivity_problem(name):
    from sensitivity_truths import SPECS, STUDY

    spec, keywords = STUDY[name]
    return Problem.from_string(SPECS[spec]), {"sensitivities": True, "hessian": True} | keywords


def run_sensitivities(name, seed, options):
    """Each entry's miss in units of its error, by name; and how many fell short."""
    from sensitivity_truths import misses, truths

    problem, keywords = sensitivity_problem(name)
    solution = problem.solve(**options | keywords, seed=seed, threads=1)
    truth = truths(problem, solution, keywords.get("params"), keywords.get("at"))
    # A parameter that u does not depend on would be covered every time.
    found = {key: miss[np.abs(truth[key]) > 1e-6] for key, miss in misses(solution, truth).items()}
    return {key: miss for key, miss in found.items() if miss.size}, len(solution.sensitivity_warnings)


def sensitivity_study(pool, names, seeds, options):
    """Those that fell short of their aim count too, and a missing one counts as a miss."""
    from sensitivity_truths import STUDY

    header = "problem", "covered", "least covered", "worst ÷ error", "fell short"
    table(f"sensitivities, {seeds} seeds, {options}", *header)
    for name in STUDY:
        if names and not any(word in name for word in names):
            continue
        runs = [each.result() for each in [pool.submit(run_sensitivities, name, n, options) for n in range(seeds)]]
        misses = {key: np.concatenate([found[key] for found, _ in runs]) for key in runs[0][0]}
        every, shares = np.concatenate(list(misses.values())), {key: np.mean(z <= 1) for key, z in misses.items()}
        least, short = min(shares, key=shares.get), sum(count for _, count in runs)
        row(name, f"{np.mean(every <= 1):.1%}", f"{least}: {shares[least]:.0%}", f"{every.max():.2f}", short)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("group", choices=[*_GROUPS, "closed-form", "hard", "sensitivities"])
    parser.add_argument("names", nargs="*", help="only the problems whose labels hold one of these")
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument("--rtol", type=float, default=1e-2)
    parser.add_argument("--sampler", default="sobol")
    parser.add_argument("--backend", default="numba")
    parser.add_argument("--max-seconds", type=float, default=100)
    parser.add_argument("--processes", type=int)
    given = parser.parse_args()
    options = {"rtol": given.rtol, "sampler": given.sampler, "backend": given.backend}
    options["max_seconds"] = given.max_seconds
    if study := {"hard": hard_study, "sensitivities": sensitivity_study}.get(given.group):
        with ProcessPoolExecutor(given.processes) as pool:
            return study(pool, given.names, given.seeds, options)
    table(f"{given.group}, {given.seeds} seeds, {options}", "problem", "covered", "median error", "÷ RMS miss", "note")
    covered = []
    with ProcessPoolExecutor(given.processes) as pool:
        for index, (label, _, _, _, slack) in enumerate(problems(given.group)):
            if given.names and not any(name in label for name in given.names):
                continue
            runs = [pool.submit(run, given.group, index, seed, options) for seed in range(given.seeds)]
            misses, errors, converged = np.array([each.result() for each in runs]).T
            covered.append(np.mean(misses <= errors))
            typical = np.sqrt(np.mean(misses**2))
            notes = [f"the reference is only good to {slack:.1g}"] * bool(slack > typical / 2)
            notes += [f"{np.sum(converged == 0)} did not converge"] * (not converged.all())
            median = np.median(errors)
            row(label, f"{covered[-1]:.1%}", f"{median:.1e}", f"{median / typical:.1f}", "; ".join(notes))
    row("all", f"{np.mean(covered):.1%}", "", "", "")


if __name__ == "__main__":
    main()
