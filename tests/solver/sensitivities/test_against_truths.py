"""Sensitivities against differences of closed forms, under every method."""

import numpy as np
import pytest
from sensitivity_truths import SPECS, estimates, misses, truths

from ppdesym import Problem


def solved(spec, **keywords):
    problem = Problem.from_string(SPECS.get(spec, spec))
    solution = problem.solve(**{"sensitivities": True, "backend": "numpy", "threads": 1} | keywords)
    return solution, truths(problem, solution, keywords.get("params"), keywords.get("at"))


def assert_true(solution, truth, share=0.02):
    """Within twice its error, and near the truth whatever the error says."""
    assert solution.converged
    assert truth
    for name, (values, _) in estimates(solution).items():
        assert misses(solution, truth)[name].max() <= 2, name
        assert np.abs(values - truth[name]).max() <= share * max(
            np.abs(truth[name]).max(), abs(solution.value) / 1e3
        ), name


@pytest.mark.parametrize("name", ["call", "digital", "up and out", "one touch", "cliquet", "correlated exchange"])
def test_by_sampling(name):
    solution, truth = solved(name, hessian=True, at=0.3, method="linear")
    assert_true(solution, truth)
    assert solution.sensitivity_warnings == {}
    assert solution.sensitivity_methods.keys() == truth.keys()


@pytest.mark.parametrize("name", ["geometric Asian", "dated geometric Asian"])
def test_an_integral_and_dates_follow_the_horizon_and_the_time(name):
    assert_true(*solved(name, sensitivities=["T", "sigma"], hessian=True, at=0.3, method="linear"))


@pytest.mark.parametrize("params", [{"sigma": 1.5, "T": 5}, {"K": 250}])
def test_where_importance_sampling_reaches_far(params):
    solution, truth = solved("call", sensitivities="sigma,K", params=params, max_seconds=20)
    assert_true(solution, truth)
    assert solution.sensitivity_warnings == {}


def test_a_condition_on_a_date_and_the_date_itself():
    assert_true(*solved("early redemption", sensitivities="level,coupon,s,T", method="linear", rtol=5e-3), share=0.05)


@pytest.mark.parametrize("name", ["digital", "one touch", "entropic wave", "logistic"])
def test_on_the_lattice(name):
    solution, truth = solved(name, sensitivities=True if name != "digital" else "K,T", hessian=True, method="lattice")
    assert_true(solution, truth)
    assert solution.sensitivity_warnings == {}


@pytest.mark.parametrize(
    ("name", "method", "keywords"),
    [
        ("entropic wave", "regression", {"sensitivities": "a,T"}),
        ("logistic", "multilevel", {"sensitivities": "c,T"}),
        ("logistic", "nested", {"sensitivities": "c", "steps": 2, "picard": 2, "paths": 256, "rtol": None}),
    ],
)
def test_under_a_nonlinear_driver(name, method, keywords):
    assert_true(*solved(name, method=method, **{"rtol": 1e-2} | keywords), share=0.1)


def test_a_control():
    merton = """
        param r = 0.02, mu = 0.08, sigma = 0.25, p = 0.3, most = 1
        horizon T = 2
        path x = 1
        brownian W
        maximize share in [0, most]
        sde dx/x = (r + share*(mu - r))*dt + share*sigma*dW
        terminal Y = x^p/p
        let best = min(most, (mu - r)/(sigma^2*(1 - p)))
        exact Y = x^p/p*exp(p*(r + best*(mu - r) - (1 - p)*best^2*sigma^2/2)*(T - t))"""
    assert_true(*solved(merton, sensitivities="sigma,most", hessian=True))


def test_an_obstacle():
    put = """
        param r = 0.06, sigma = 0.2, K = 40
        horizon T = 1
        path S = 36
        pde u_t + sigma^2/2*S^2*u_SS + r*S*u_S = r*u
        obstacle u >= max(K - S, 0)
        terminal u = max(K - S, 0)"""
    solution = Problem.from_string(put).solve(sensitivities="r,K", hessian=True, backend="numpy")
    quantlib = {"r": -10.3327, "K": 0.739292, "u_xx": 0.086725}  # version 1.44
    quantlib["u_t"] = 0.06 * 4.48667 + 0.06 * 36 * 0.696808 - 0.02 * 36**2 * quantlib["u_xx"]  # by the equation
    assert_true(solution, quantlib)


GEOMETRIC = """
    param sigma = [0.2, 0.3, 0.25], C = [[1, 0.5, 0.2], [0.5, 1, -0.1], [0.2, -0.1, 1]], spot = [100, 90, 110]
    param K = mean(spot), later = K + 1
    horizon T = 1
    path S[3] = spot
    brownian W[3]
    correlation W = C
    sde dS = sigma*S*dW
    terminal Y = max(exp(mean(log(S))) - K, 0)
    let m = mean(log(S) - sigma^2/2*(T - t)), w = dot(sigma, dot(C, sigma))/9*(T - t), z = (m - log(K))/sqrt(w)
    exact Y = exp(m + w/2)*normcdf(z + sqrt(w)) - K*normcdf(z)"""


@pytest.mark.parametrize("params", [{}, {"K": 100.0}])
def test_vectors_a_past_and_a_parameter_that_follows_unless_it_is_set(params):
    assert_true(*solved(GEOMETRIC, sensitivities="sigma,spot,K", params=params))


def test_a_correlation_matrix_shares_each_effect_between_two_entries():
    problem = Problem.from_string(GEOMETRIC)
    found = np.array(problem.solve(sensitivities="C", backend="numpy").sensitivities["C"])
    matrix, change = problem._compiler.spec.values["C"], 1e-4 * np.array([[0, 1, 2], [1, 0, -1], [2, -1, 0]])
    up, down = (problem.solve(params={"C": matrix + side * change}, paths=16).exact for side in (1, -1))
    assert np.sum(found * change) == pytest.approx((up - down) / 2, rel=0.02)
    assert np.array_equal(found, found.T)
    assert not np.diag(found).any()


def test_a_matrix_and_a_table():
    spec = """
        param A = [[1, 0], [0, 1]]
        table rate(t) = "rates.csv"
        horizon T = 1
        path x[2] = [1, 2]
        brownian W[2]
        sde dx = dot(A, x)*dt + dW
        driver f = -rate(t)*Y
        terminal Y = x[1]"""
    table = [0.0, 0.5, 2.0], [0.1, 0.1, 0.1]
    solution = Problem.from_string(spec).solve(params={"rate": table}, sensitivities=True, backend="numpy")
    value = np.exp(0.9)
    weights = np.array([0.25, 0.25 + 5 / 12, 1 / 12])  # the integrals of the knots' hat functions up to 1
    assert_true(solution, {"A": value * np.array([[1, 2], [0, 0]]), "rate": -value * weights, "T": 0.9 * value})
    assert list(solution.sensitivities) == ["A", "rate", "T"]


def test_a_history_stays_and_then_stands_still():
    spec = """
        param sigma = 0.5, first = 7
        horizon T = 1
        path x = first
        pde u_t + sigma^2/2*u_xx = 0
        terminal u = integral(x^2)"""
    history = {"t": [0.0, 0.2, 0.4], "x": [1.0, 3.0, 2.0]}
    solution = Problem.from_string(spec).solve(history=history, sensitivities=True, hessian=True, backend="numpy")
    assert_true(solution, {"sigma": 0.5 * 0.36, "first": 0.0, "T": 4 + 0.25 * 0.6, "u_xx": 1.2, "u_t": -0.25 * 0.6})


def test_a_lag_and_a_horizon_under_a_delay():
    spec = """
        param lag = 0.25
        horizon T = 1
        path x = 0
        pde u_t + u_xx/2 = 0
        terminal u = (x - delay(x, lag))^2 + x^2"""
    solution = Problem.from_string(spec).solve(sensitivities="lag,T", backend="numpy", rtol=1e-2)
    assert_true(solution, {"lag": 1.0, "T": 1.0}, share=0.06)
