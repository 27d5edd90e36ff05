"""Each path operator, nested at random, against its definition on a stored path."""

import math
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from models import BACKENDS, model_of

from ppdesym import Problem

STEPS, H = 10, 0.1
DATES, RATE, STOP, LAG = (2, 5, 6, 10), 3.0, 4, 3  # times count steps
BEFORE, AT, AFTER = -1, 0, 1
CONTINUOUS = ["running_max({})", "running_min({})", "integral({})", "average({})", "ewma({}, 3)", "at({}, 0.4)"]
DATED = [f"{name}({{}}, [0.2, 0.5, 0.6, 1])" for name in ("running_max", "running_min", "average", "running_sum")]
PREVIOUS, DELAY = "previous({}, [0.2, 0.5, 0.6, 1])", "delay({}, 0.3)"


def defined(operator, e):
    """The operator on a signal e(i, side), with the paper's left sums and extremes on the grid."""
    name, dated = operator.partition("(")[0], "[" in operator

    def value(i, side):
        moments = [(j, s) for j in range(i + 1) for s in (BEFORE, AT, AFTER) if (0, AT) <= (j, s) <= (i, side)]
        if name == "previous":
            return e(max([d for d in DATES if (d, AFTER) <= (i, side)], default=0), AT)
        if dated:
            fixings = [e(d, AT) for d in DATES if (d, AT) <= (i, side)]
            summary = {"running_max": max, "running_min": min, "average": np.mean, "running_sum": sum}[name]
            return summary(fixings) if fixings or name == "running_sum" else e(i, side)
        left = [e(j, AFTER) for j in range(i)]
        match name:
            case "running_max" | "running_min":
                return (max if name == "running_max" else min)(e(*moment) for moment in moments)
            case "integral":
                return H * sum(left)
            case "average":
                return np.mean(left) if i else e(0, side)
            case "ewma":
                weights = [math.exp(-RATE * H * (i - j - 1)) - math.exp(-RATE * H * (i - j)) for j in range(i)]
                return e(0, AT) * math.exp(-RATE * H * i) + np.dot(weights, left)
            case "at":
                return e(*min((i, side), (STOP, AT)))
        return e(max(i - LAG, 0), AT)

    return cache(value)


def stored_and_computed(chain, backend, seed):
    """Each operator's argument is x − ½ × the operator before it."""
    text = "x"
    for operator in chain:
        text = operator.format(f"x - {text}/2")
    spec = f"horizon T = 1\npath x = 0.3\nbrownian W\nsde dx = dW\nterminal Y = {text}"
    model = model_of(spec, scheme="euler", backend=backend)
    walk = model.walk(model.grid(STEPS, equal=True))
    normals = np.random.default_rng(seed).standard_normal((STEPS, 1, 4))
    state = walk.start(4)
    walk.advance(state, 0, normals, np.empty((STEPS, 0, 4)))
    stored = []
    for path in 0.3 + math.sqrt(H) * np.vstack([np.zeros(4), normals[:, 0].cumsum(axis=0)]).T:
        signal = lambda i, side, path=path: path[i]  # noqa: E731
        for operator in chain:
            signal = defined(operator, lambda i, side, inner=signal, path=path: path[i] - inner(i, side) / 2)
        stored.append(signal(STEPS, AT))
    return stored, walk.terminal(state)


@settings(max_examples=80)
@given(
    st.lists(st.sampled_from([*CONTINUOUS, *DATED, PREVIOUS]), min_size=1, max_size=3),
    st.booleans(),
    st.integers(0, 99),
)
def test_nested_operators(chain, delayed, seed):
    stored, computed = stored_and_computed([DELAY] * delayed + chain, "numpy", seed)
    np.testing.assert_allclose(computed, stored, rtol=1e-11, atol=1e-13)


@pytest.mark.parametrize("backend", BACKENDS)
def test_all_operators_on_each_backend(backend):
    stored, computed = stored_and_computed([DELAY, PREVIOUS, *CONTINUOUS[:5], *DATED, CONTINUOUS[5]], backend, 1)
    np.testing.assert_allclose(computed, stored, rtol=1e-11, atol=1e-13)


@pytest.mark.parametrize("operator", [*CONTINUOUS, *DATED, PREVIOUS, DELAY])
@pytest.mark.parametrize("start", [0.3, 0.5, 1.0])
def test_the_past_joins_the_future(operator, start):
    """A path with no noise that follows its own past gives one value from every start."""
    terminal = f"integral({operator.format('x')}) + {operator.format('x')}"
    problem = Problem.from_string(
        f"horizon T = 1\npath x = sin(5*t)\npde u_t + 5*cos(5*t)*u_x = 0\nterminal u = {terminal}"
    )
    whole, joined = (problem.solve(at=at, atol=1e-4, rtol=0) for at in (0, start))
    assert whole.converged and joined.converged
    assert joined.value == pytest.approx(whole.value, abs=whole.error + joined.error + 1e-12)
