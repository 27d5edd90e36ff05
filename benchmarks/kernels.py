"""Nanoseconds for a path and step on each backend, beside a textbook NumPy simulation. Needs no other pricer."""

from functools import partial

import numexpr
import numpy as np
from common import best_time, best_times, describe_machine, gallery, row, table

from ppdesym.runtime.arrays import evaluate
from ppdesym.solver.job.options import Options
from ppdesym.solver.paths.draws import REPLICATES, Noise

STEPS, ROUNDS = 60, 10
BACKENDS = "numpy", "numexpr", "numba"
RATE, VOLATILITY, SPOT, STRIKE = 0.03, 0.3, 100.0, 100.0


def textbook(paths):
    h = 1 / STEPS
    normals = np.random.default_rng(0).standard_normal((paths, STEPS))
    prices = SPOT * np.exp(np.cumsum((RATE - VOLATILITY**2 / 2) * h + VOLATILITY * np.sqrt(h) * normals, axis=1))
    return np.exp(-RATE) * np.maximum(prices.mean(axis=1) - STRIKE, 0).mean()


def ours(backend, threads):
    """The whole warm `solve`, with Z and the error; and a number of paths for it."""
    problem = gallery("asian_fixings")
    options = {"params": {"n": STEPS}, "sampler": "random", "backend": backend, "threads": threads}
    return lambda paths: problem.solve(paths=paths, **options), 2**22 if backend == "numba" else 2**20


def parts(problem, backend, params=None):
    """Nanoseconds on one thread for the noise alone and for the step alone, on the blocks that a solve uses."""
    spec, compilation = problem._compiler.configure(params, None, None)
    model = compilation.prepare(spec, Options.from_keywords({"backend": backend, "params": params})).model
    walk, noise = model.walk(model.grid(STEPS)), Noise("random", (0,))
    points = noise.block_points(walk, linear=True, stored=False, wide=backend != "numba")
    scale, state = 1e9 / (points * REPLICATES * walk.grid.steps), walk.start(points * REPLICATES)
    draw = partial(noise.draw, walk, 0, points, True)
    times = best_times(
        {"noise": lambda: sum(1 for _ in draw().chunks()), "both": lambda: walk.run(state.copy(), draw(), True)}, ROUNDS
    )
    return scale * times["noise"], scale * (times["both"] - times["noise"])


def report(rivals=()):
    """`rivals` maps a name to a pricer and its number of paths. Returns everyone's nanoseconds for a path and step."""
    runs = {"textbook NumPy": (textbook, 2**17), **dict(rivals)}
    runs |= {(backend, threads): ours(backend, threads) for backend in BACKENDS for threads in (1, 2)}
    times = best_times({name: partial(*run) for name, run in runs.items()}, ROUNDS)
    costs = {name: 1e9 * times[name] / (paths * STEPS) for name, (_, paths) in runs.items()}
    header = "code", "1 thread", "2 threads", "noise", "step", "Heston's step"
    table(f"An Asian call with {STEPS} fixings, in ns for a path and step", *header)
    row("textbook NumPy", f"{costs['textbook NumPy']:.1f}", *[""] * 4)
    for backend in BACKENDS:
        split = *parts(gallery("asian_fixings"), backend, {"n": STEPS}), parts(gallery("heston_asian"), backend)[1]
        row(f"ppdesym, {backend}", *(f"{each:.2f}" for each in (costs[backend, 1], costs[backend, 2], *split)))
    report_fusion()
    return costs


def report_fusion():
    """What numexpr could gain at best: a whole chain in one call, on arrays of a block's size."""
    numexpr.set_num_threads(1)
    a, b = np.random.default_rng(0).uniform(size=(2, 2**17))
    table("Nanoseconds for an element, on one thread", "expression", "NumPy", "numexpr")
    for text, plain in {
        "a*b + (a - b)*(a + b)*b + a*a*b": lambda: a * b + (a - b) * (a + b) * b + a * a * b,
        "maximum(a, b)": lambda: np.maximum(a, b),
        "b*exp(a)": lambda: b * np.exp(a),
    }.items():
        times = best_time(plain, 50), best_time(lambda text=text: evaluate(text, a=a, b=b), 50)
        row(f"`{text}`", *(f"{1e9 * each / len(a):.1f}" for each in times))


if __name__ == "__main__":
    describe_machine("numexpr")
    report()
