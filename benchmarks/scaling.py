"""How time grows with the work, how much memory a long run takes, and how soon the command answers."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from common import ROOT, best_time, gallery, row, table

COMMAND = str(Path(sys.executable).with_name("ppdesym"))
_MEASURE = """import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"""


def _solve_time(name, paths, steps=None, **params):
    problem = gallery(name)
    return best_time(
        lambda: problem.solve(paths=paths, steps=steps, params=params, sampler="random", backend="numba"), 3
    )


def _run(*arguments, **variables):
    subprocess.run([COMMAND, *arguments], cwd=ROOT, stdout=subprocess.DEVNULL, check=True, env=os.environ | variables)


def _run_cold(*arguments):
    with tempfile.TemporaryDirectory() as empty:
        _run(*arguments, PPDESYM_CACHE_DIR=empty)


def _peak_megabytes(*arguments):
    """By way of a small process, because a child's peak counts the memory of the parent that forked it."""
    done = subprocess.run(
        [sys.executable, "-c", _MEASURE, COMMAND, *arguments], cwd=ROOT, capture_output=True, check=True
    )
    return int(done.stdout.split()[-1]) / 1024


def report():
    table("Ten times the work", "what grows", "from", "time before", "time after", "ratio")
    pairs = [
        ("paths", "10⁶, 60 fixings", [_solve_time("asian_fixings", paths, n=60) for paths in (10**6, 10**7)]),
        ("steps", "60 fixings, 10⁶ paths", [_solve_time("asian_fixings", 10**6, n=n) for n in (60, 600)]),
    ]
    for label, rho in (("independent", 0), ("equicorrelated", 0.4)):
        times = [_solve_time("basket", 2**17, 16, d=d, rho=rho) for d in (10, 100)]
        pairs.append((f"dimension, {label}", "`basket`, d = 10", times))
    for what, origin, (before, after) in pairs:
        row(what, origin, f"{before:.3f} s", f"{after:.3f} s", f"{after / before:.1f}×")

    table("Whole processes", "command", "kernels in the cache", "empty cache")
    for arguments in (
        "--help",
        "compile specs/lookback.ppde",
        *(f"solve specs/lookback.ppde{b}" for b in ("", " --backend numba")),
        *(f"solve specs/two_rate_spread.ppde{m}" for m in ("", " --method regression")),
    ):
        times = (best_time(partial(run, *arguments.split()), 2) for run in (_run, _run_cold))
        row(f"`ppdesym {arguments}`", *(f"{each:.2f} s" for each in times))
    arguments = "solve specs/asian_fixings.ppde --paths 100000000"
    row(f"`ppdesym {arguments}`", f"{_peak_megabytes(*arguments.split()):.0f} MB at most", "")


if __name__ == "__main__":
    report()
