"""The functional derivatives against hand calculation and finite differences."""

import numpy as np
import pytest
from manufactured import manufacture
from symbolic_helpers import Derived

from ppdesym import Problem
from ppdesym.symbolic.calculus import ito
from ppdesym.symbolic.expressions.evaluate import evaluate
from ppdesym.symbolic.expressions.nodes import t

MIXED = """param A = [[1, 0.5, 0], [0.2, 1, 0.3], [0, -0.4, 1]]
horizon T = 1 path x[3] = 1, y = 1 brownian W[3], B correlation W = 0.3 correlation W, B = -0.2
sde dx = sin(x)*dt + y*dot(A, dW) sde dy = -y*dt + x[1]*dB + dW[2]
"""


def test_dupire_derivatives_of_nested_operators():
    problem = Derived("horizon T = 1 path x = 1 pde u_t + u_xx = 0 terminal u = x*at(t*x + integral(x), 0.5)")
    fbsde, (x,), values = problem.fbsde, problem.paths, problem.random_state(0)
    held = values[fbsde.states[-1].variable]
    for time, live in ((0.3, 1), (0.7, 0)):
        values[t] = time
        found = [
            ito.horizontal(fbsde, fbsde.states, fbsde.terminal),
            ito.vertical(fbsde, fbsde.states, fbsde.terminal)[x],
            ito.generator(fbsde, fbsde.states, fbsde.terminal),
        ]
        u_t, u_x = live * 2 * values[x] ** 2, held + live * time * values[x]
        assert [evaluate(each, values) for each in found] == pytest.approx([u_t, u_x, u_t + live * 2 * time])


@pytest.mark.parametrize(
    "u",
    [
        "y^x[2] + sum(exp(t*x)*y)/(1 + norm(x))",
        "prod(x + y) + max(x^2)",
        "dot(x, dot(A, sin(x))) + where(y > 0, log(y), 0)",
        "sum(A*outer(x, x^2)) + sum(sin(outer(x, x)))",
        "sum(dot(outer(x, x), y*x)) + sum(dot(outer(x, x), y*A))",
    ],
)
def test_generator_matches_finite_differences(u):
    problem, h = Derived(f"{MIXED}terminal Y = {u}"), 1e-4
    fbsde, values = problem.fbsde, problem.random_state(1)
    here = problem.over_paths(problem.paths, values)

    def at(move, time=0.0):
        return evaluate(fbsde.terminal, values | problem.spread(problem.paths, here + move) | {t: values[t] + time})

    drift = problem.drift(values)
    first = (at(h * drift, h) - at(-h * drift, -h)) / (2 * h)
    second = sum(at(h * column) - 2 * at(0) + at(-h * column) for column in np.linalg.cholesky(problem.a(values)).T)
    expected = first + second / (2 * h**2)
    assert evaluate(ito.generator(fbsde, (), fbsde.terminal), values) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    ("dynamics", "u", "nonlinearity"),
    [
        ("horizon T = 1 path x[100] = 0.5\npde u_t + sum(u_xx) = 0", "sin(mean(x + integral(x)))", "u*sum(u_x^2)"),
        ("horizon T = 1 path x = 1 brownian W sde dx = dW", "cos(x*at(x, 0.5)) + ewma(integral(x), 2)", "Y*Z"),
    ],
)
def test_manufactured_problem_has_its_solution(dynamics, u, nonlinearity):
    assert Problem.from_string(manufacture(dynamics, u, nonlinearity)).check().verdict == "holds"


def test_manufactured_problem_agrees_with_the_solver():
    dynamics = "horizon T = 1 path x = 1\npde u_t + u_xx/2 - x*u_x = 0"
    solution = Problem.from_string(manufacture(dynamics, "cos(x + integral(x))", "-u")).solve(rtol=1e-2)
    assert solution.value == pytest.approx(np.cos(1), abs=2 * solution.error)
