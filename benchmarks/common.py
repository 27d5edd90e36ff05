"""Timing, tables and the problems that the benchmarks share with the tests."""

import platform
import sys
import time
from importlib.metadata import version
from pathlib import Path

from ppdesym import Problem
from ppdesym.solver.job.workers import usable_cpus

ROOT = Path(__file__).resolve().parent.parent
sys.path.insert(0, str(ROOT / "tests" / "support"))


def gallery(name):
    return Problem.from_file(ROOT / "specs" / f"{name}.ppde")


def best_times(actions, rounds):
    """The shortest of several warm runs, since other load only ever adds time. The actions take turns, so that a slow
    spell of the machine spoils no ratio. A turn is two runs, as the first may have to get its memory back."""
    times = {name: [] for name in actions}
    turns = [name for name in actions for _ in range(2)] * rounds if len(actions) > 1 else [*actions] * (rounds + 1)
    for name in turns:
        began = time.perf_counter()
        actions[name]()
        times[name].append(time.perf_counter() - began)
    return {name: min(each[1:]) for name, each in times.items()}


def best_time(action, repeats=5):
    return best_times({"": action}, repeats)[""]


def table(title, *header):
    print(f"\n### {title}\n")
    row(*header)
    row(*["---"] * len(header))


def row(*cells):
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def describe_machine(*packages):
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    model = next((line.partition(":")[2].strip() for line in lines if "model name" in line), platform.processor())
    versions = ", ".join(f"{name} {version(name)}" for name in ("numpy", "numba", *packages))
    print(f"{model}, {usable_cpus()} cores; Python {platform.python_version()}, {versions}")
