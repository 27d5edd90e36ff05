"""The paper's scheme against its own definition by quadrature, and against the other methods."""

import math
from functools import cache

import numpy as np
import pytest
from semilinear import DRIVERS, plain

from ppdesym import Problem
from ppdesym.errors import InputError

problem = cache(Problem.from_string)
TINY = {"scheme": "euler", "steps": 3, "picard": 3}


def solve(spec, **options):
    return problem(spec).solve(**{"method": "nested", "backend": "numpy", "threads": 1, **options})


def by_quadrature(driver, steps, picard):
    """Scheme (3.1) for `plain`, with Gauss–Hermite nodes on a fine mesh in x: the iterates, and the last Z."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    x, h, weights = np.linspace(-10, 10, 4001) + 0.3, 1 / steps, weights / weights.sum()
    y, z, iterates = np.zeros((steps, len(x))), np.zeros((steps, len(x))), []
    for _ in range(picard):
        later, sources = 1 + np.sin(x), h * driver(y, z)
        for i in reversed(range(steps)):
            samples = np.interp(x[:, None] + math.sqrt(h) * nodes, x, later)
            z[i] = samples @ (weights * nodes) / math.sqrt(h)
            later = y[i] = samples @ weights + sources[i]
        iterates.append(y[0, 2000])
    return iterates, z[0, 2000]


@pytest.mark.parametrize("method", ["nested", "multilevel", "regression"])
def test_each_method_reproduces_the_scheme_with_a_driver_in_y_and_z(method):
    iterates, _ = by_quadrature(DRIVERS["both"][1], 3, 3)
    found = solve(plain("both").spec, method=method, paths=4096, **TINY)
    assert abs(found.value - iterates[-1]) <= 4 * found.stderr + 1e-3
    assert found.stderr < 6e-3
    assert found.iterates == pytest.approx(iterates, abs=4 * found.stderr + 3e-3)


def test_all_four_methods_agree_on_a_linear_problem():
    spec = """horizon T = 1 start t = 0.25 path x = 1 + t brownian W sde dx = -0.2*x*dt + 0.4*dW
        driver f = 0.3*Z - 0.5*Y + average(x) terminal Y = running_max(x)"""
    reference = solve(spec, method="linear", paths=2**15, **TINY)
    for method in ("nested", "multilevel", "regression"):
        found = solve(spec, method=method, paths=4096, **TINY)
        assert abs(found.value - reference.value) <= 4 * math.hypot(found.stderr, reference.stderr) < 0.03, method


def test_the_error_covers_the_step_and_the_unfinished_iteration():
    case = plain("y")
    iterates, z = by_quadrature(DRIVERS["y"][1], 2, 2)
    found = solve(case.spec, steps=2, picard=2, paths=1024)
    assert found.converged
    assert (found.value, found.z[0]) == (pytest.approx(iterates[-1], abs=5e-3), pytest.approx(z, abs=0.03))
    assert 10 * found.stderr < abs(found.value - case.value) <= found.error < 3 * abs(found.value - case.value)
    assert abs(found.z[0] - case.z) <= found.z_error[0]


def test_a_bias_above_the_tolerance_ends_the_run():
    found = solve(plain("y").spec, steps=2, picard=1)
    assert not found.converged
    assert "more paths cannot remove it" in found.message


def test_a_blow_up_is_not_passed_off_as_a_result():
    spec = "horizon T = 2 path x = 0 pde u_t + u_xx + u^2 = 0 terminal u = 1 + 0.1*sin(x)"
    found = solve(spec, steps=2, paths=64)
    assert not found.converged
    assert found.bias is None
    assert "blows up" in found.message


@pytest.mark.parametrize(("steps", "picard"), [(50, 6), (100_000, 200)])
def test_a_cost_beyond_reach_is_refused_with_what_would_fit(steps, picard):
    with pytest.raises(
        InputError, match=r"the cost is (about|more than) \d\.\de\+\d+ operations.*fit with.*steps = \d"
    ):
        solve(plain("y").spec, steps=steps, picard=picard)


def test_the_result_depends_on_neither_the_threads_nor_the_backend():
    spec, options = plain("y", horizon=0.25).spec, {"steps": 2, "picard": 2, "paths": 50}
    alone = solve(spec, **options)
    assert alone.paths == 50
    assert solve(spec, threads=2, **options).value == alone.value
    assert solve(spec, backend="numexpr", **options).value == pytest.approx(alone.value, rel=1e-8)
