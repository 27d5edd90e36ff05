"""The regression method against closed forms, finite differences and its own contract."""

import math
import tomllib
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from ppdesym import Problem
from ppdesym.solver.job.control import Derivatives
from ppdesym.solver.job.workers import OutOfTime
from ppdesym.solver.methods.regression import Regression

ROOT = Path(__file__).parents[3]
CASES = {case["spec"]: case for case in tomllib.loads((ROOT / "tests/data/cases.toml").read_text())["case"]}

# By Cole–Hopf, u = log E[exp(g)], a Gaussian integral.
QUADRATIC = """
horizon T = 1
path x = 0.5
pde u_t + u_xx/2 + u_x^2/2 = 0
terminal u = -x^2/2
"""
QUADRATIC_VALUE, QUADRATIC_Z = -(0.5**2) / 4 - math.log(2) / 2, -0.25
MIXED = """
horizon T = 1
path x = 0.3
pde u_t + u_xx/2 + sin(u)/2 + abs(u_x)/2 = 0
terminal u = cos(x)
"""


@cache
def problem(text: str) -> Problem:
    return Problem.from_string(text)


def solve(text: str, **keywords):
    return problem(text).solve(**{"method": "regression", "backend": "numpy", **keywords})


@pytest.fixture
def value_only(monkeypatch):
    """Z can cost more than the value, and most tests have no use for it."""
    monkeypatch.setattr(Regression, "derivatives", lambda self: Derivatives.unknown(1, 1))


@pytest.mark.parametrize("name", ["two_rate_spread", "two_rate_asian", "risk_sensitive", "kpp_wave"])
def test_reference_cases(name, value_only):
    case = CASES[f"{name}.ppde"]
    found = solve((ROOT / "specs" / case["spec"]).read_text(), rtol=3 * case["rtol"])
    assert found.converged
    assert abs(found.value - case["value"]) <= 1.5 * found.error + case.get("slack", 0)


def test_a_seasoned_start_with_its_gradient():
    case = CASES["drift_control.ppde"]
    found = solve((ROOT / "specs" / case["spec"]).read_text())
    assert found.converged
    assert abs(found.value - case["value"]) <= 1.5 * found.error
    assert found.gradient == pytest.approx(case["gradient"], rel=0.01)
    assert found.iterates[-1] == pytest.approx(found.value, abs=found.error)


def test_many_dimensions_follow_cole_hopf(value_only):
    d, strength = 20, 5
    radius = np.linspace(1e-6, 300, 300_001)  # sum(x^2) at the horizon is twice a chi-square
    density = (d / 2 - 1) * np.log(radius) - radius / 4
    truth = np.logaddexp.reduce(density) - np.logaddexp.reduce(density - strength * np.log((1 + radius) / 2))
    found = solve((ROOT / "specs/hjb.ppde").read_text(), params={"d": d, "lambda": strength}, rtol=4e-3)
    assert found.converged
    assert abs(found.value - truth / strength) <= 1.5 * found.error


def test_the_interval_covers_the_truth_over_seeds(value_only):
    runs = [solve(QUADRATIC, rtol=0.03, seed=seed) for seed in range(6)]
    assert sum(abs(run.value - QUADRATIC_VALUE) <= run.error for run in runs) >= 5


def test_z_with_its_error():
    found = solve(QUADRATIC, rtol=0.01)
    assert abs(found.z[0] - QUADRATIC_Z) <= 1.5 * found.z_error[0] <= 0.03 * abs(QUADRATIC_Z)


def test_the_audit_sees_what_the_features_miss(value_only, monkeypatch):
    """Fits on one wrong feature agree with each other, and are all wrong."""
    from ppdesym.scheme import build
    from ppdesym.solver.methods.regression import method

    monkeypatch.setattr(build, "propose_features", lambda fbsde: [fbsde.paths[0].variable])
    monkeypatch.setattr(method, "STAGES", method.STAGES[: method.THIRD])
    text = "horizon T = 1\npath a = 0, b = 0\npde u_t + (u_aa + u_bb + u_a^2 + u_b^2)/2 = 0\nterminal u = 5 + a + 0.3*b"
    found = solve(text, rtol=2e-3)
    assert not found.converged
    assert abs(found.value - (5 + (1 + 0.3**2) / 2)) <= found.error


def test_it_agrees_with_the_linear_method(value_only):
    text = (ROOT / "specs/lookback.ppde").read_text()
    found, linear = solve(text, rtol=5e-3), solve(text, method="linear")
    assert found.method == "regression"
    assert abs(found.value - linear.value) <= 1.5 * (found.error + linear.error)


def paper_scheme(steps: int, count: int) -> list[float]:
    """The iterates of scheme (3.1) for MIXED, by quadrature on a mesh."""
    h, x = 1 / steps, 0.3 + np.linspace(-10, 10, 801)
    moves = x[None, :] - x[:, None]
    kernel = np.exp(-(moves**2) / (2 * h))
    kernel /= kernel.sum(axis=1, keepdims=True)
    y, z, values = np.zeros((steps, len(x))), np.zeros((steps, len(x))), []
    for _ in range(count):
        drive, later = h * (np.sin(y) + np.abs(z)) / 2, np.cos(x)
        for i in reversed(range(steps)):
            z[i], y[i] = (kernel * moves / h) @ later, kernel @ later + drive[i]
            later = y[i]
        values.append(y[0, 400])
    return values


def test_the_papers_scheme_on_a_tiny_grid(value_only):
    truth = paper_scheme(3, 30)
    limit = solve(MIXED, scheme="euler", steps=3, paths=2**15)
    assert limit.steps == 3
    assert limit.value == pytest.approx(truth[-1], abs=4 * limit.stderr)
    assert limit.stderr < 1e-3
    third = solve(MIXED, scheme="euler", steps=3, paths=2**15, picard=3)
    assert third.iterates == pytest.approx(truth[:3], abs=3e-3)
    assert third.value == third.iterates[-1]
    assert third.bias > abs(truth[2] - truth[-1])


def test_iterates_from_zero_on_one_window(value_only):
    text = "horizon T = 0.5\npath x = 0\npde u_t + u_xx/2 - u^2 = 0\nterminal u = 1"
    found = solve(text, picard=3, paths=1024)
    # Y¹ = 1, Y² = 1 − s and Y³ = 1 − ∫(1 − s)², where s is the time left; the solution is 1/(1 + s).
    assert found.iterates == pytest.approx([1, 0.5, 1 - (1 - 0.5**3) / 3], abs=2e-3)
    assert abs(found.value - 2 / 3) <= found.error


def test_a_stiff_driver_gets_shorter_windows(value_only):
    found = solve("horizon T = 1\npath x = 0.5\npde u_t + u_xx/2 + 40*(cos(x) - u^3) = 0\nterminal u = x^2/(1 + x^2)")
    assert found.converged
    assert abs(found.value - 0.95563) <= 1.5 * found.error  # finite differences, extrapolated


def test_a_fit_that_strays_outside_the_drivers_domain_is_no_fault(value_only):
    found = solve("horizon T = 1\npath x = 0\npde u_t + u_xx/2 - u^1.5/2 = 0\nterminal u = max(x, 0)", rtol=5e-3)
    assert abs(found.value - 0.27424) <= 1.5 * found.error  # finite differences, extrapolated


def test_a_blow_up_is_reported_with_its_time():
    found = solve("horizon T = 1.1\npath x = 0\npde u_t + u_xx/2 + 10*u^2 = 0\nterminal u = 1")
    assert not found.converged
    assert math.isnan(found.value)
    assert "blow up" in found.message
    assert "t = 1.0" in found.message


def test_a_nan_names_the_expression_and_the_time():
    found = solve("horizon T = 1\npath x = 1\npde u_t + u_xx/2 + log(x)*u^2 = 0\nterminal u = cos(x)")
    assert not found.converged
    assert "log(x)" in found.message
    assert "(NaN) at t = " in found.message


def test_a_run_cut_short_keeps_an_honest_estimate(monkeypatch):
    refine = Regression.refine

    def refine_past_the_deadline(self, tolerance):
        self._job.workers.stop(OutOfTime)
        return refine(self, tolerance)

    monkeypatch.setattr(Regression, "refine", refine_past_the_deadline)
    found = solve(QUADRATIC, rtol=1e-9)
    assert not found.converged
    assert "ran out" in found.message
    assert abs(found.value - QUADRATIC_VALUE) <= 2 * found.error < 0.05


def test_results_do_not_depend_on_who_computes_them(value_only):
    keywords = {"paths": 4096, "sampler": "random"}
    one = solve(MIXED, threads=1, **keywords)
    with ThreadPoolExecutor(2) as executor:
        other = solve(MIXED, executor=executor, **keywords)
    assert (other.value, other.error, other.paths) == (one.value, one.error, 4096)
    assert solve(MIXED, backend="numexpr", **keywords).value == pytest.approx(one.value, rel=1e-8)


def test_the_gradient_in_many_dimensions_is_sharp_along_the_features(monkeypatch):
    monkeypatch.setattr("ppdesym.solver.methods.regression.directions._BUDGET", 0)  # the first paths are enough
    text = """param d = 60, w = linspace(0.02, 0.06, d) horizon T = 1 path x[d] = 0.5
        pde u_t + sum(u_xx)/2 - sum(u_x^2)/2 = 0 terminal u = 5 + sum(w*x^2)"""
    weights = np.linspace(0.02, 0.06, 60)
    gradient = weights / (1 + 2 * weights)  # by Cole–Hopf
    found = solve(text, paths=512, threads=1)
    assert np.abs(found.gradient - gradient).max() <= 0.03 * gradient.max()
    assert (np.abs(found.gradient - gradient) <= found.gradient_error).all()


def test_a_sum_of_running_maxima_has_features_enough(value_only):
    """The equation parts into one for each path, which the lattice solves."""
    text = """param d = 8 horizon T = 1 path x[d] = 0
        pde u_t + sum(u_xx)/2 + sum(u_x^2)/2 - u/10 = 0 terminal u = sum(running_max(x))/4"""
    one = solve(text, params={"d": 1}, method="lattice", rtol=5e-4)
    found = solve(text, rtol=5e-3, threads=1)
    assert found.converged
    assert abs(found.value - 8 * one.value) <= 1.5 * found.error + 8 * one.error
    assert found.bias < 0.003 * found.value
