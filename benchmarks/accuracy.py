"""Time to a relative root-mean-square error of 1e-4 over a strip of strikes, against QuantLib's Sobol engines."""

import argparse
import time
from functools import partial

import numpy as np
import rivals
from common import ROOT, best_time, gallery, row, table

from ppdesym import Problem

TARGET = 1e-4
STRIKES = (90.0, 95.0, 100.0, 105.0, 110.0)
SEEDS = range(4)
PATIENCE = 5.0  # seconds for one of QuantLib's prices, after which its error is extrapolated


def rms(values, truths):
    return float(np.sqrt(np.mean((np.divide(values, truths) - 1) ** 2)))


def quantlib_time(pricer, truths, patience):
    """Seconds for one price at the first power of two that reaches the target, and whether that was measured.

    If none does in time, the error is assumed to fall like 1/paths from the best run, which flatters QuantLib.
    """
    projected = np.inf
    for power in range(8, 30):
        began = time.perf_counter()
        error = rms([pricer(strike, 2**power - 1) for strike in STRIKES], truths)
        seconds = (time.perf_counter() - began) / len(STRIKES)
        if error <= TARGET:
            return seconds, True
        if seconds > patience / 4:
            projected = min(projected, seconds * error / TARGET)
        if seconds > patience:
            break
    return max(projected, seconds), False


def best_quantlib_time(pricer, settings, truths, patience):
    """A setting is given up once it has taken longer than an earlier one needed."""
    best = np.inf, False
    for setting in settings:
        best = min(best, quantlib_time(partial(pricer, **setting), truths, min(patience, best[0])))
    return best


def our_time(problem, truths):
    """Seconds for one warm solve, on one thread and on two, at the loosest `rtol` that reaches the target."""

    def strip(rtol, seeds, threads=2):
        solve = partial(problem.solve, method="linear", rtol=rtol, backend="numba", threads=threads)
        return [[solve(params={"K": strike}, seed=seed).value for strike in STRIKES] for seed in seeds]

    strip(1e-2, SEEDS[:1])
    began = time.perf_counter()
    rtol = next(rtol for rtol in 5e-4 * 0.8 ** np.arange(20) if rms(strip(rtol, SEEDS), truths) <= TARGET)
    repeats = 5 if time.perf_counter() - began < 5 else 1
    timed = [best_time(partial(strip, rtol, SEEDS[:2], threads), repeats) for threads in (1, 2)]
    return [seconds / 2 / len(STRIKES) for seconds in timed]


def heston_with_fixings():
    text = (ROOT / "specs" / "heston_asian.ppde").read_text().replace("T = 0.2", "T = 1")
    return Problem.from_string(text.replace("average(log(S))", "average(log(S), linspace(T/12, T, 12))"))


def report(names=(), patience=PATIENCE):
    bridge = {"brownianBridge": True}
    races = [
        (
            "`asian_fixings`",
            gallery("asian_fixings"),
            rivals.asian,
            {"Sobol": [bridge], "Sobol and its control variate": [{**bridge, "controlVariate": True}]},
        ),
        ("`barrier`", gallery("barrier"), rivals.barrier, {"Sobol": [{"timeSteps": 1}, {"timeSteps": 8, **bridge}]}),
        (
            "Heston geometric Asian",
            heston_with_fixings(),
            rivals.heston,
            {"Sobol": [{}, {"timeSteps": 24}, {"timeSteps": 48}]},
        ),
    ]
    header = "problem", "QuantLib with", "QuantLib", "ppdesym, 1 thread", "ratio", "ppdesym, 2 threads", "ratio"
    table("Milliseconds to a relative error of 1e-4", *header)
    for name, problem, pricer, entries in races:
        if names and not any(word in name for word in names):
            continue
        truths = [pricer(strike) for strike in STRIKES]
        ours = our_time(problem, truths)
        for entry, settings in entries.items():
            seconds, measured = best_quantlib_time(pricer, settings, truths, patience)
            cells = [cell for our in ours for cell in (f"{our * 1e3:.1f}", f"{seconds / our:.1f}×")]
            row(name, entry, f"{'' if measured else '≥ '}{seconds * 1e3:.0f}", *cells)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="only the problems whose names hold one of these")
    parser.add_argument("--patience", type=float, default=PATIENCE, help="seconds for one of QuantLib's prices")
    report(**vars(parser.parse_args()))
