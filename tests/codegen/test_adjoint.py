"""Adjoint kernels against differences of the forward ones, path by path. Continuity plays no part in that."""

from dataclasses import replace

import numpy as np
import pytest

from ppdesym import Problem
from ppdesym.solver.means.jacobian import jacobian
from ppdesym.solver.methods.linear import Limit
from ppdesym.solver.methods.multilevel.guess import FirstIterate, Guess
from ppdesym.solver.paths import reverse
from ppdesym.solver.paths.draws import Noise
from ppdesym.solver.paths.reverse import Adjoints, Sweep, kernel_names
from ppdesym.symbolic.expressions.functions import BY_NAME
from tests.support.models import BACKENDS, model_of
from tests.support.random_specs import random_spec

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

LANES, STEP = 32, 1e-6
ARRAYS = """param p = 0.7, q = -0.6, w = [0.4, -0.9, 0.3], A = [[0.5, -0.2, 0.1], [0.3, 0.8, 0], [0.2, 0.1, 0.6]]
param knots = [-1, 0.1, 0.7], rho = 0.3
horizon T = 1
path x = 0.3, v[3] = w + t
brownian W, B[3]
correlation B = rho
sde dx = interp(x, knots, w)*dt + (0.3 + tanh(x)/10)*dW
sde dv = dot(A, v)*dt + dot(A, dB)/3
driver f = -p*Y + q*x
"""
SMOOTH = " + ".join(f"{name}(p*exp(tanh(x)/2))" for name in BY_NAME)
TERMINALS = {
    "functions": f"""{SMOOTH} + (1 + x^2)^p + p^x + x/(2 + q*sin(x)) + sqrt(max(x - 0.4, 0))
    + where(x > 0.4, log(x - 0.4)*p + sqrt(x - 0.4), q/max(0.4 - x, 0))/100""",
    "arrays": """dot(w, sort(min(v, 0.5))) + prod(max(v, 0)) + max(max(v, 0.6)) - min(v*w) + v[2]*x
    + sum([x, v[1], 1]*w) + dot(dot(v, A), v) + where(x > 0.4, log(x - 0.4)*p, 0)/100""",
}


def sweep_and_differences(problem, backend="numpy", linear=True, names=("p", "q", "w", "A")):
    """For the start and for each parameter, along an irregular direction: (directions, lanes), twice."""
    model = model_of(problem)
    grid, functional = model.grid(8), Limit() if linear else FirstIterate(Guess.constant(0.5, model.layout.factors))
    walk = model.walk(grid)
    adjoints = Adjoints(model.kernels.adjoint_source(kernel_names(walk, linear), True, backend), True)
    draw = Noise("random", (1,)).stored(walk, 0, LANES // 16, linear)
    bars = Sweep(adjoints, walk, functional.linearised(walk, draw), LANES).bars

    def moved(name, side):
        if name is None:
            values = model.values.copy()
            values[: model.layout.dimension] += side * STEP * np.cos(np.arange(model.layout.dimension))
            return replace(model, values=values).walk(grid)
        value = np.asarray(problem._compiler.spec.parameters[name].value, dtype=float)
        value = value + side * STEP * np.cos(np.arange(value.size)).reshape(value.shape)
        return model_of(problem, params={name: value}).walk(grid)

    swept, differences = [], []
    for name in (None, *names):
        ends = [moved(name, side) for side in (1, -1)]
        slopes = np.nan_to_num(adjoints.inputs(ends[0]) - adjoints.inputs(ends[1]))
        up, down = (functional(end, end.start(LANES), draw) for end in ends)
        swept.append(slopes[slopes != 0] @ bars[slopes != 0] / (2 * STEP))
        differences.append((up - down) / (2 * STEP))
    return np.array(swept), np.array(differences)


def assert_agree(swept, differences):
    """A difference may carry a lone path across a kink or a jump."""
    assert (np.abs(differences).max(axis=1) > 1e-3).sum() >= 3
    assert (~np.isclose(swept, differences, rtol=1e-5, atol=1e-6)).any(axis=0).sum() <= 1


@pytest.mark.parametrize("seed", range(12))
def test_random_specs(seed):
    text = random_spec(seed, events=seed % 2).replace("terminal Y = ", "terminal Y = p*x*S + q*sum(v*w) + ")
    problem = Problem.from_string(text)
    model = model_of(problem)
    if model.ending:
        problem = Problem.from_string("\n".join(line for line in text.split("\n") if not line.startswith("boundary")))
    assert_agree(*sweep_and_differences(problem, linear=seed % 3 > 0 or "boundary" in text))


# The functions' slopes are made of functions, whose Numba code is tested elsewhere and is slow to compile.
@pytest.mark.parametrize(
    ("terminal", "backend"), [("functions", "numpy"), ("functions", "numexpr"), *(("arrays", b) for b in BACKENDS)]
)
def test_each_operation_on_each_backend(terminal, backend):
    problem = Problem.from_string(f"{ARRAYS}terminal Y = ({TERMINALS[terminal]})")
    assert_agree(*sweep_and_differences(problem, backend, names=("p", "q", "w", "A", "knots", "rho")))


def test_checkpoints_give_the_bars_of_a_whole_tape(monkeypatch):
    problem = Problem.from_string(f"{ARRAYS}terminal Y = delay(x*v[1], 0.25)*average(x) + running_max(x)")
    whole = sweep_and_differences(problem)
    assert_agree(*whole)
    monkeypatch.setattr(reverse, "_TAPE_NUMBERS", 1)
    assert np.array_equal(sweep_and_differences(problem)[0], whole[0])


def test_a_matrix_factorised_on_every_path_has_no_adjoint():
    model = model_of(
        "horizon T = 1\npath x[3] = 1\nterminal u = sum(x)\n"
        "pde u_t + sum((eye(3) + outer(tanh(x), tanh(x))/4)*D(u, x, x)) = 0"
    )
    assert model.kernels.adjoint_source(kernel_names(model.at_start, True), False, "numpy") is None


@pytest.mark.parametrize(("width", "most_calls"), [(1, 7), (2, 20), (200, 600)])
def test_a_sparse_jacobian_takes_few_differences(width, most_calls):
    count, calls = 200, []
    matrix = np.random.default_rng(0).uniform(1, 2, (count, count)) * (np.tri(count) - np.tri(count, k=-width))

    def inputs(moves):
        calls.append(moves)
        return np.exp(matrix @ moves)

    found = jacobian(inputs, np.full(count, 1e-5)).toarray()
    assert found == pytest.approx(matrix.T, abs=1e-5)
    assert len(calls) <= most_calls
