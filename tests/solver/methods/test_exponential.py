"""A driver quadratic in Z, solved by the exponential transform: against closed forms and the lattice."""

from math import erf, erfc, exp, log, sqrt

import numpy as np
import pytest

from ppdesym import Problem
from ppdesym.solver.driver import prepare
from ppdesym.solver.job.options import Options
from ppdesym.solver.methods.exponential import can_transform
from ppdesym.solver.paths.kernels import load_kernels

PLAIN = {"threads": 1, "backend": "numpy"}
#: u = −(d/2c)·log(1 + cτ) − |x|²/(2(1 + cτ)), with τ the time left.
BOWL = """param c = 0.8 horizon T = 1 path x[5] = 0.5 brownian W[5]
    sde dx = dW driver f = {} terminal Y = -sum(x^2)/2"""


def solve(text, **options):
    return Problem.from_string(text).solve(**PLAIN | options)


def transforms(text, **options):
    kernels, options = load_kernels(Problem.from_string(text).compile("numpy").source), Options(**options)
    return can_transform(prepare(kernels, {}, options, None).model, options)


def bowl(c=0.8, left=1.0):
    return -5 / (2 * c) * log(1 + c * left) - 1.25 / (2 * (1 + c * left))


def is_transformed(solution):
    return solution.method == "linear" and "exp(cu)" in solution.reason


def within(found, error, truth):
    return bool((np.abs(np.subtract(found, truth)) <= 1.5 * np.asarray(error)).all())


@pytest.mark.parametrize(
    "driver",
    [
        "c/2*sum(Z^2)",
        "c*norm(Z)^2/2",
        "dot(c*Z, Z/2)",
        "c/2*sum(abs(Z)^2)",
        "c/2*sum((Z + 1)^2) - c*sum(Z) - 2.5*c",
        "c/2*(Z[1]^2 + Z[2]^2 + Z[3]^2 + Z[4]^2 + Z[5]*Z[5])",
    ],
)
def test_the_square_is_seen_however_it_is_spelt(driver):
    found = solve(BOWL.format(driver), rtol=3e-3)
    assert is_transformed(found)
    assert found.converged
    assert within(found.value, found.error, bowl())
    assert within(found.gradient, found.gradient_error, -0.5 / 1.8)
    assert within(found.z, found.z_error, -0.5 / 1.8)
    assert max(found.gradient_error) < 0.01
    assert found.iterates == [found.value]


@pytest.mark.parametrize(
    ("driver", "options"),
    [
        ("c/2*sum(Z^2) - 0.1*Y", {}),
        ("c/2*sum(Z^2)*(1 + t)", {}),
        ("c/2*sum(Z^2)*(x[1] > -1)", {}),
        ("c/2*sum(Z^2) + 0.1*Z[1]^2", {}),
        ("c/2*sum(Z^2) + 0.1*Z[1]*Z[2]", {}),
        ("c/2*sum(Z^2) + 0.1*(Z[1] > 0)", {}),
        ("c/2*sum(Z^2)", {"picard": 2}),
        ("c/2*sum(Z^2)", {"scheme": "euler"}),
    ],
)
def test_other_drivers_and_the_papers_iteration_are_left_alone(driver, options):
    assert not transforms(BOWL.format(driver), **options)


def test_a_method_that_was_asked_for_solves_the_equation_as_written():
    found = solve(BOWL.format("c/2*sum(Z^2)"), method="regression", atol=1)
    assert (found.method, found.reason) == ("regression", "it was asked for")
    assert len(found.iterates) > 1


def test_a_sum_of_running_maxima():
    text = "horizon T = 1 path x[8] = 0 pde u_t + sum(u_xx)/2 + sum(u_x^2)/2 = 0 terminal u = sum(running_max(x))/4"
    found = solve(text, rtol=3e-3)
    assert is_transformed(found)
    assert within(found.value, found.error, 8 * log(exp(1 / 32) * (1 + erf(0.25 / sqrt(2)))))
    assert within(found.gradient, found.gradient_error, 0.25)


def test_a_delay_with_a_source_and_a_drift_in_the_driver():
    """ξ = x(2) − x(1) + ∫x dt is Gaussian. Its loading on dW at time s is 2 − s, plus 1 after time 1."""
    text = """horizon T = 2 path x = 0 brownian W sde dx = dW
        driver f = -0.2*Z^2 + 0.3*Z + x terminal Y = x - delay(x, 1)"""
    found = solve(text, atol=2e-3)
    assert is_transformed(found)
    assert within(found.value, found.error, 0.3 * 3 - 0.2 * 14 / 3)
    assert within(found.z, found.z_error, 2.0)


def test_a_drift_in_the_driver_that_depends_on_the_path():
    """Under the drift −x, x(1) is Gaussian."""
    text = "horizon T = 1 path x[4] = 1 brownian W[4] sde dx = dW driver f = sum(Z^2)/4 - dot(x, Z) terminal Y = sum(x)"
    found = solve(text, rtol=5e-3)
    assert is_transformed(found)
    assert within(found.value, found.error, 4 * exp(-1) + (1 - exp(-2)) / 2)
    assert within(found.gradient, found.gradient_error, exp(-1))


def test_events_agree_with_the_lattice():
    text = """horizon T = 1 path S = 1 pde u_t + 0.08*S^2*u_SS - 0.3*(S*u_S)^2 = 0 terminal u = max(S - 1, 0)
        pay 0.3*S on [0.25, 0.5] update S = 0.9*S on 0.5 boundary u = 0.2 when S > 1.2 on [0.5, 0.75]"""
    found, truth = solve(text, sampler="sobol", rtol=3e-3), solve(text, method="lattice", rtol=3e-4)
    assert is_transformed(found)
    assert within(found.value, found.error + truth.error, truth.value)
    assert within(found.z, found.z_error[0] + truth.z_error[0], truth.z)


def test_a_large_value_does_not_overflow_and_no_curvature_is_the_plain_mean():
    large = solve(BOWL.format("c/2*sum(Z^2)") + " + 10000", atol=5e-3)
    assert is_transformed(large)
    assert within(large.value, large.error, 10000 + bowl())
    flat = solve(BOWL.format("c/2*sum(Z^2)"), params={"c": 0}, atol=5e-3)
    assert within(flat.value, flat.error, -3.125)


def test_sensitivities_and_the_hessian_are_those_of_the_logarithm():
    found = solve(BOWL.format("c/2*sum(Z^2)"), sensitivities=True, hessian=True, rtol=3e-3)
    assert is_transformed(found)
    in_time = (bowl(left=1.001) - bowl(left=0.999)) / 0.002
    assert within(found.sensitivities["c"], found.sensitivity_errors["c"], (bowl(0.801) - bowl(0.799)) / 0.002)
    assert within(found.sensitivities["T"], found.sensitivity_errors["T"], in_time)
    assert within(found.time_derivative, found.time_derivative_error, -in_time)
    assert within(found.hessian, found.hessian_error, -np.eye(5) / 1.8)
    assert np.max(found.hessian_error) < 0.01


def test_a_bump_that_spoils_the_square_is_left_to_regression():
    """u = (5c/2 + a)·T for g = sum(x)."""
    text = BOWL.format("c/2*sum(Z^2) + a*Z[1]^2").replace("c = 0.8", "c = 0.2, a = 0").replace("-sum(x^2)/2", "sum(x)")
    found = solve(text, sensitivities=["a"], rtol=1e-2)
    assert is_transformed(found)
    assert found.sensitivities["a"] == pytest.approx(1, abs=0.02)


def test_correlated_noise_needs_the_square_of_the_whole_exposure():
    text = """param rho = 0.5 horizon T = 1 path x[2] = 0 brownian W[2] correlation W = rho
        sde dx = dW driver f = {} terminal Y = sum(x)"""
    whole = solve(text.format("(sum(Z^2) + 2*rho*Z[1]*Z[2])/4"), sampler="sobol")
    assert is_transformed(whole)
    assert within(whole.value, whole.error, 0.75)
    assert within(whole.z, whole.z_error, 1.0)
    assert not transforms(text.format("sum(Z^2)/4"))


def test_where_few_paths_would_carry_the_mean_regression_takes_over():
    text = "horizon T = 1 path x[8] = 0 brownian W[8] sde dx = dW driver f = 2*sum(Z^2) terminal Y = sum(x)/2"
    found = solve(text, rtol=1e-2, sampler="random")
    assert found.method == "regression"
    assert "transform was tried" in found.reason
    assert found.value == pytest.approx(4, abs=0.04)


def test_the_interval_covers_under_a_lognormal_tail():
    problem = Problem.from_string(
        "horizon T = 1 path x[6] = 0 brownian W[6] sde dx = dW driver f = sum(Z^2)/2 terminal Y = sum(x)/2"
    )
    runs = [problem.solve(**PLAIN, atol=0.1, seed=seed, sampler="random") for seed in range(40)]
    assert all(map(is_transformed, runs))
    assert sum(abs(run.value - 0.75) <= run.error for run in runs) >= 37


RARE = """horizon T = 1 path x[2] = 0 brownian W[2] sde dx = dW
    driver f = 0.4*sum(Z^2) terminal Y = x[2] + 20*(x[1] > 5)"""


def test_a_rare_event_that_the_exponential_magnifies_is_found():
    found = solve(RARE, sampler="sobol", rtol=0.02)
    assert is_transformed(found)
    assert within(found.value, found.error, 0.4 + log(1 + erfc(5 / sqrt(2)) / 2 * (exp(16) - 1)) / 0.8)


def test_a_fit_that_misses_what_the_samples_saw_is_not_trusted(monkeypatch):
    monkeypatch.setattr("ppdesym.solver.methods.exponential.method._MOST_WORK", 0)
    # As with a smooth step, which no comparison marks.
    monkeypatch.setattr("ppdesym.solver.methods.regression.rounds.magnified", lambda *_: None)
    found = solve(RARE, sampler="sobol", rtol=0.05)
    assert found.method == "regression"
    assert "rare paths" in found.message
