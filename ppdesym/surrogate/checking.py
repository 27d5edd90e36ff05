"""Solves at fresh starts, to measure a network."""

import itertools
import math
import time
from collections.abc import Iterator

import numpy as np

from ppdesym.compilation import Compilation
from ppdesym.errors import InputError
from ppdesym.solver.driver import Prepared, run
from ppdesym.solver.job.options import Options
from ppdesym.solver.paths.kernels import Kernels
from ppdesym.solver.paths.model import bind, recall_past
from ppdesym.solver.solution import Solution
from ppdesym.surrogate.accuracy import Accuracy, difficulty
from ppdesym.surrogate.inputs import Inputs, Reading
from ppdesym.surrogate.network import Network
from ppdesym.surrogate.plan import FEWEST_CHECKS, Plan
from ppdesym.surrogate.region import Region
from ppdesym.surrogate.request import Request
from ppdesym.surrogate.sampling import Group, Sampler
from ppdesym.surrogate.starts import Starts, recall_starts
from ppdesym.surrogate.storage import Witness
from ppdesym.surrogate.training_set import CHECKS, Report

_MOST_FAILURES = 0.025  # as a share of the solves
_CANDIDATES = 4  # pasts drawn for each check, of which the first in range is taken


def measure(
    compilation: Compilation,
    inputs: Inputs,
    request: Request,
    plan: Plan,
    network: Network,
    region: Region,
    report: Report,
) -> tuple[Accuracy, Witness]:
    kernels, rows, witnesses, failures = compilation.kernels("numpy"), [], [], 0
    fresh = _fresh_starts(kernels, inputs, request, _CANDIDATES * plan.checks, region)
    for index, (group, starts, reading) in enumerate(itertools.islice(fresh, plan.checks)):
        solution = _solve(kernels, group, plan.check_paths, seed=index)
        (value,), gradient = network.evaluate(inputs, starts, reading)
        if math.isfinite(solution.value + solution.error + value):
            (hard,) = difficulty(reading, region)
            rows.append((solution.value, solution.error, value, hard, solution.gradient, gradient[:, 0]))
            witnesses.append(Witness(group.varied, group.times, group.paths[0], np.array(value)))
        elif (failures := failures + 1) > _MOST_FAILURES * plan.checks:
            reason = solution.message or "the network's value is not a finite number"
            raise InputError(
                f"no value was found at a start in the trained range, at t = {solution.start:.6g}: {reason}; "
                "if the problem has one elsewhere, narrow the range with --spread, --range or --vary"
            )
        report((index + 1) / plan.checks)
    if len(rows) < FEWEST_CHECKS:
        raise InputError("too few fresh starts lie in the trained range to measure the error; raise --effort")
    middle = sorted(witnesses, key=lambda witness: witness.times[-1])[len(witnesses) // 2]
    return Accuracy(*map(np.array, zip(*rows, strict=True))), middle


def _fresh_starts(
    kernels: Kernels, inputs: Inputs, request: Request, count: int, region: Region
) -> Iterator[tuple[Group, Starts, Reading]]:
    sampler, random = Sampler(kernels, request), np.random.default_rng([request.seed, CHECKS])
    for design in sampler.designs((request.seed, CHECKS), count):
        with np.errstate(all="ignore"):
            group = sampler.group(design, _CANDIDATES, random, with_own=False)
            if not len(group.paths):
                continue
            times = np.full(len(group.paths), group.times[-1])
            starts = recall_starts(kernels, group.setting, times, group.pasts(kernels), request.inputs == "grid")
            reading = inputs.read(starts)
            first = np.flatnonzero(region.holds(reading))[:1]
        if first.size:
            lone = Group(group.varied, group.setting, group.times, group.paths[first])
            yield lone, starts.take(first), reading.take(first)


def _solve(kernels: Kernels, group: Group, paths: int, seed: int) -> Solution:
    """With a fixed number of paths, so that the work is bounded and does not depend on the clock."""
    start, (past,) = float(group.times[-1]), group.pasts(kernels)
    sources = {path.name: source for path, source in zip(kernels.layout.paths, past, strict=True)}
    recalled = recall_past(kernels, group.setting, start, sources)
    prepared = Prepared(bind(kernels, group.setting, start, recalled), recalled, None)
    # On so few paths more threads only contend for the interpreter.
    solution = run(prepared, Options(paths=paths, seed=seed, max_seconds=math.inf, threads=1), time.monotonic())
    if "interrupted" in (solution.message or ""):
        raise KeyboardInterrupt
    return solution
