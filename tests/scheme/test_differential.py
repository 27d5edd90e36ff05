"""The default scheme against an interpreter of the syntax tree, path by path, on whole specs drawn at random.

For a long run: PPDESYM_RANDOM_SPECS=500 pytest tests/scheme/test_differential.py
"""

import math
import os

import numpy as np
import pytest
from interpreter import Interpreter
from models import model_of
from random_specs import HEAD, random_spec

from ppdesym import Problem

LANES = 32
PLAIN = f"{HEAD}sde dx = 0.3*dW\nsde dS = 0.2*S*dB[2]\nsde dv = 0.3*dB\n"


def with_payments(walk, state, normals, uniforms):
    paid, alive = 0.0, 1.0
    for index in range(walk.grid.steps):
        walk.advance(state, index, normals[index : index + 1], uniforms[index : index + 1])
        outcome = walk.outcome(state)
        paid, alive = paid + alive * outcome.cash(), alive * outcome.kept
    return paid + alive * walk.terminal(state)


def distance(problem, steps, linear):
    """A gap that three lanes in four stay within: the others may fall on two sides of a comparison."""
    model, spec = model_of(problem, backend="numpy"), problem._compiler.spec
    walk = model.walk(model.grid(round(steps * (1 - model.start)), equal=True))
    times = walk.grid.times
    linear = linear and not model.layout.smoothed  # a smoothed step leaves the path that it is given
    # Steps of ±√h have the exact quadratic variation, which spares Euler's rule most of its error.
    signs = np.random.default_rng(steps).choice([-1.0, 1.0], (steps, model.layout.factors, LANES))
    first = round(model.start * steps)
    increments = signs[first:] / math.sqrt(steps)
    # The grid has a further point wherever a comparison in t turns between two of ours.
    normals = increments[np.floor(times[:-1] * steps + 1e-6).astype(int) - first]
    normals = normals * (steps * np.sqrt(walk.grid.lengths))[:, None, None]
    # A uniform of 1 puts a bridge's extreme on the grid, but an ewma needs the median.
    uniform = 0.5 if "ewma" in spec.source.text else 1.0
    uniforms = np.full((len(normals), model.layout.uniforms[model.step_kernel(linear)], LANES), uniform)
    state = walk.start(LANES)
    with np.errstate(all="ignore"):
        if model.ending:
            computed = problem.solve(backend="numpy").value
        elif spec.events and not linear:
            computed = with_payments(walk, state, normals, uniforms)
        else:
            walk.advance(state, 0, normals, uniforms, linear)
            computed = walk.payoff(state) if linear else walk.terminal(state)
    interpreted = Interpreter(spec, steps, LANES).run(increments, linear)
    assert np.isfinite(computed).all()
    return np.quantile(np.abs(computed - interpreted) / (1 + np.abs(interpreted)), 0.75)


def assert_agrees(text, linear):
    """The gap must be tiny, or small and falling as the steps shrink."""
    problem, gaps = Problem.from_string(text), [0.0]
    for steps in (32, 256, 2048):
        gaps.append(distance(problem, steps, linear))
        if gaps[-1] < max(0.002, min(gaps[-2] / 2, 0.03)):
            return
    pytest.fail(f"gaps of {gaps[1:]} for\n{text}")


@pytest.mark.parametrize("seed", range(int(os.environ.get("PPDESYM_RANDOM_SPECS", 8))))
def test_random_specs(seed):
    assert_agrees(random_spec(seed), linear=seed % 4 > 0)


@pytest.mark.parametrize("seed", range(int(os.environ.get("PPDESYM_RANDOM_SPECS", 6))))
def test_random_specs_with_events(seed):
    assert_agrees(random_spec(seed, events=True), linear=seed % 2 > 0)


@pytest.mark.parametrize(
    "statements",
    [
        "driver f = 0\nterminal Y = sum(integral(sum((t < ends)*w)*v))",
        "driver f = sum((t < ends)*w)*Y\nterminal Y = S",
        "driver f = 0\nterminal Y = running_max(where(t < T, q, p))",
        "driver f = 0\nterminal Y = running_max(x < 2 and sin(5*t) < 0.3 and t >= T)",
    ],
)
def test_specs_that_were_miscompiled(statements):
    assert_agrees(PLAIN + statements, linear=True)
