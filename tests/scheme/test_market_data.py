"""Curves, windows, order statistics and first times, against closed forms and across methods."""

import math

import numpy as np
import pytest
from cases import load_cases
from models import gallery
from scipy import integrate, stats

from ppdesym import Problem

HEAT = "horizon T = 1\npath x = 0\npde u_t + u_xx/2 = 0\n"
CASES = {case.name: case for case in load_cases("market data")}


def solve(text, **options):
    return Problem.from_string(text).solve(**{"backend": "numpy", "threads": 1, "method": "linear"} | options)


def touched_by(time, level=1.0):
    return 2 * stats.norm.sf(level / math.sqrt(time))


@pytest.mark.parametrize(
    ("name", "method"),
    [(name, "linear") for name in CASES] + [(name, "lattice") for name in CASES if name != "order_statistics"],
)
def test_reference_cases(name, method):
    case = CASES[name]
    rtol = 0.02 if (name, method) in (("local_volatility", "linear"), ("first_touch", "lattice")) else case.rtol
    solution = gallery(name).solve(method=method, rtol=rtol, backend="numpy")
    assert solution.converged
    assert abs(solution.value - case.value) <= 2 * solution.error + case.slack
    assert solution.gradient == pytest.approx(case.extras.get("gradient", solution.gradient), rel=0.02)


def test_stepped_coefficients_are_integrated_exactly():
    stepped = """horizon T = 1 path x = 0 let c = stepwise(T - t, [0, 0.3, 0.9], [1, 2, 4])
        pde u_t + c*u_x + c/2*u_xx = c*u terminal u = x^2"""
    total, solution = 0.3 + 1.2 + 0.4, solve(stepped, rtol=1e-3)
    assert (solution.steps, solution.bias) == (3, 0)
    assert solution.value == pytest.approx(math.exp(-total) * (total**2 + total), abs=2 * solution.error)


@pytest.mark.parametrize(
    ("terminal", "expected"),
    [
        ("integral(floor(12*t))", 5.5),
        ("integral(stepwise(t^2, [0, 0.5], [1, 3]))", 3 - 2 * math.sqrt(0.5)),
        ("integral(interp(t, [0.1, 0.37], [0, 1]))", 0.27 / 2 + 0.63),
        ("running_sum(stepwise(t, [0, 0.3, 0.9], [5, 1, 2]), [0.1*3, 0.3*3*p])", 3),
        ("integral(sqrt(t - 0.2)*sqrt(t + p - 1.2) + 0.2, 0.3, 0.7)", 0.2),
        ("average(t, 0.3, 0.7) + 10*average(t, 0.9, 0.9)", 9.5),
        ("running_max(-t, 0.3, 0.7) + 10*running_min(-t, 0.3, 0.7)", -7.3),
        ("dot(at(t, [0.1, 0.4, 0.8]), [1, 10, 100])", 84.1),
        ("first_time(t >= 0.37) + (first_time(t > 2) < T)", 0.37),
    ],
)
@pytest.mark.parametrize("start", [0, 0.5, 1])
def test_the_past_and_the_steps_agree_with_known_values(terminal, expected, start):
    solution = solve(f"param p = 1 - 1e-16 {HEAT}terminal u = {terminal}", at=start, steps=3)
    assert solution.value == pytest.approx(expected, abs=1e-9)


def test_operators_on_a_history():
    history = ([0, 0.2, 0.4, 0.6, 1], [0, 2, -2, 1, 1])
    expected = {
        "first_time(x > 1)": 0.1,
        "first_time(x < -1)": 0.35,
        "first_time(x > 3)": 1,
        "average(x, 0.1, 0.3)": 1.25,
        "running_min(x, 0.5, T)": -0.5,
        "sum(at(x, [0.1, 0.4]))": -1,
        "integral(stepwise(x, [-9, 0], [0, 1]))": 0.3 + 0.4 + 0.2 / 3,
    }
    found = {text: solve(f"{HEAT}terminal u = {text}", history=history).value for text in expected}
    assert found == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(
    ("terminal", "expected"),
    [
        ("first_time(x >= 1)", 1 - integrate.quad(touched_by, 0, 1)[0]),
        ("first_time(x >= 1) <= 0.3", touched_by(0.3)),
        ("first_time(x >= 1) < T", touched_by(1)),
        ("integral(running_max(x) >= 1)", integrate.quad(touched_by, 0, 1)[0]),
    ],
)
@pytest.mark.parametrize("steps", [None, 5])
def test_a_first_time_has_its_true_law_on_any_grid(terminal, expected, steps):
    solution = solve(f"{HEAT}terminal u = {terminal}", atol=1e-3, steps=steps)
    assert (solution.steps, solution.bias) == (steps or 1, 0)
    assert solution.value == pytest.approx(expected, abs=2 * solution.error)


def test_the_first_of_two_levels():
    """The mean time in (−1, 1), by the eigenfunctions of that interval."""
    odd = 2 * np.arange(20) + 1
    rates = (odd * np.pi) ** 2 / 8
    mean = np.sum(4 / np.pi * (-1.0) ** np.arange(20) / odd * -np.expm1(-rates) / rates)
    solution = solve(f"{HEAT}terminal u = first_time(abs(x) >= 1)", atol=4e-3)
    assert solution.value == pytest.approx(mean, abs=2 * solution.error)


def test_a_level_that_jumps_past_the_path():
    """It is out of reach until t = 0.5, and is then passed at once."""
    solution = solve(f"{HEAT}terminal u = first_time(x > stepwise(t, [0, 0.5], [20, -20]))", paths=256)
    assert solution.value == pytest.approx(0.5)


def test_a_coefficient_sees_the_wait_end():
    text = "horizon T = 1 path x = 0, y = 0 brownian W sde dx = dW sde dy = (first_time(x > 90) < t)*dt terminal Y = y"
    assert solve(text, paths=256).value == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize(
    "terminal",
    [
        "interp(x, [-1, 0, 2], [0, 1, 0.3])",
        "stepwise(x, [-1, 0.3, 2], [0, 1, 0.3])",
        "floor(x) + 1",
        "sort([x, -x, 0.3])[2]",
        "max(average(x, 0.5, 0.8), 0)",
        "max(at(x, [0.5, 1]))",
    ],
)
def test_the_lattice_agrees_with_sampling(terminal):
    one, other = (solve(f"{HEAT}terminal u = {terminal}", method=m, atol=1e-3) for m in ("lattice", "linear"))
    assert one.converged
    assert one.value == pytest.approx(other.value, abs=1.5 * (one.error + other.error))


def test_backends_agree():
    """Numba would take long to compile all this; tests/codegen tries each node on it."""
    text = """param xs = [-1, 0, 2], M = [[1, 2, 1], [2, 1, 3]] horizon T = 1 path v[3] = 0
        pde u_t + sum(interp(t, v, [0, 0.6], xs, M)*u_vv) = 0
        terminal u = sum(running_max(sort(v)*xs, 0.5, T)) + first_time(v[1] > 1) + sum(at(v[2], [0.2, 0.7])^2)
            + average(floor(v[3]), 0.25, 0.5) + integral(stepwise(v[1], xs, xs), 0.1, 0.5)"""
    values = [solve(text, backend=backend, paths=256, steps=4).value for backend in ("numpy", "numexpr")]
    assert values == pytest.approx([values[0]] * len(values), rel=1e-10)


@pytest.mark.parametrize(
    ("statements", "exact"),
    [
        ("terminal u = integral(x, 0.25, 0.5)", "integral(x, 0.25, 0.5) + x*max(0.5 - max(t, 0.25), 0)"),
        ("terminal u = average(x, 0.5, T)", "x + (average(x, 0.5, T) - x)*max(t - 0.5, 0)/0.5"),
        ("terminal u = sum(at(x, [0.25, 0.5])^2)", "sum(at(x, [0.25, 0.5])^2 + max([0.25, 0.5] - t, 0))"),
        ("terminal u = x^2 - integral(D(c, t)) let c = interp(t, [0, 0.5], [0, 2])", "x^2 + T - t - 2"),
        ("terminal u = first_time(t > 0.5) + sum(sort([x, 2*x, 1]))", "3*x + 1.5"),
    ],
)
def test_check_verifies_them(statements, exact):
    changed = f"{exact}*1.001"
    verdicts = [Problem.from_string(f"{HEAT}{statements} exact u = {u}").check().passed for u in (exact, changed)]
    assert verdicts == [True, False]


@pytest.mark.parametrize("name", ["curves", "local_volatility", "zero_curve"])
def test_check_takes_tables(name):
    assert gallery(name).check().passed
