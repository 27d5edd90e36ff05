"""Derivatives by the adjoint against closed forms, and the payoffs that it must leave to differences."""

from concurrent.futures import ProcessPoolExecutor
from functools import cache
from multiprocessing import get_context

import numpy as np
import pytest
from scipy.stats import norm

from ppdesym import Problem

SIGMA, RHO, SPOTS = np.array([0.15, 0.2, 0.3, 0.4]), 0.4, np.array([90.0, 100, 105, 110])
MARKET = """param r = 0.03, sigma = 0.3, B = 90, lag = 0.25
horizon T = 1
path S = 100
brownian W
driver f = -r*Y
"""
GEOMETRIC = "sde dS = r*S*dt + sigma*S*dW\n"
OPTIONS = {"threads": 1, "backend": "numpy"}


@cache
def basket():
    return Problem.from_string(
        f"""param sigma = {SIGMA.tolist()}, spots = {SPOTS.tolist()}, rho = {RHO}, C = rho + (1 - rho)*eye(4)
        horizon T = 1
        path S[4] = spots
        brownian W[4]
        correlation W = C
        sde dS = sigma*S*dW
        terminal Y = max(exp(mean(log(S))) - 100, 0)"""
    )


def basket_value(sigma=SIGMA, spots=SPOTS, rho=RHO, T=1.0):
    variance = T * sigma @ (rho + (1 - rho) * np.eye(4)) @ sigma / 16
    forward = np.exp(np.log(spots).mean() - T * np.mean(sigma**2) / 2 + variance / 2)
    d = (np.log(forward / 100) + variance / 2) / np.sqrt(variance)
    return forward * norm.cdf(d) - 100 * norm.cdf(d - np.sqrt(variance))


def slopes(function, name, value):
    moves = 1e-5 * np.eye(np.size(value)) if np.ndim(value) else [1e-5]
    found = [(function(**{name: value + move}) - function(**{name: value - move})) / 2e-5 for move in moves]
    return np.reshape(found, np.shape(value))


def test_a_baskets_errors_hold_over_50_seeds():
    values = {"sigma": SIGMA, "spots": SPOTS, "rho": RHO, "T": 1.0}
    truth, holds = {name: slopes(basket_value, name, value) for name, value in values.items()}, []
    for seed in range(50):
        found = basket().solve(seed=seed, rtol=1e-2, sensitivities=list(values), **OPTIONS)
        assert set(found.sensitivity_methods.values()) == {"adjoint"}
        assert max(found.gradient_error) <= 0.01 * max(found.gradient)
        pairs = [(found.sensitivities[name] - truth[name], found.sensitivity_errors[name]) for name in values]
        pairs.append((found.gradient - truth["spots"], found.gradient_error))
        holds.append(np.hstack([np.abs(miss) <= error for miss, error in pairs]))
    assert np.mean(holds) >= 0.95
    assert np.mean(holds, axis=0).min() >= 0.92


def test_each_correlation_has_its_share_on_any_workers():
    found = basket().solve(rtol=1e-2, sensitivities=["C"], **OPTIONS)
    products = np.outer(SIGMA, SIGMA) * (1 - np.eye(4))
    truth = slopes(basket_value, "rho", RHO) * products / products.sum()
    assert (np.abs(found.sensitivities["C"] - truth) <= 1.5 * np.array(found.sensitivity_errors["C"])).all()
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        elsewhere = basket().solve(rtol=1e-2, sensitivities=["C"], backend="numpy", executor=pool)
    assert (elsewhere.sensitivities, elsewhere.gradient) == (found.sensitivities, found.gradient)


def test_a_table_too_large_for_differences():
    """The derivative in a source's value at a node is the expected time near that node."""
    problem = Problem.from_string(
        """param times = [0, 1], levels = linspace(-3, 3, 601), source = outer([1, 1], 1 + 0*levels)
        horizon T = 1
        path x = 0
        brownian W
        sde dx = dW
        driver f = interp(t, x, times, levels, source)
        terminal Y = 0"""
    )
    found = problem.solve(paths=2**14, sensitivities=["source"], **OPTIONS)
    t = np.linspace(0, 1, 2001)[1:] - 1 / 4000
    truth = [np.mean(weight * norm.sf(0.505 / np.sqrt(t))) for weight in (1 - t, t)]
    assert found.sensitivity_methods == {"source": "adjoint"}
    assert np.sum(np.array(found.sensitivities["source"])[:, 351:], axis=1) == pytest.approx(truth, abs=3e-3)


@pytest.mark.parametrize("method", ["regression", "multilevel"])
def test_under_a_nonlinear_driver(method):
    """u = log E exp(g), and g = sin(w·x) reads one direction."""
    w = np.linspace(0.1, 0.4, 8)
    problem = Problem.from_string(
        f"param w = {w.tolist()}\nhorizon T = 1\npath x[8] = 0.2\nbrownian W[8]\nsde dx = dW\n"
        "driver f = sum(Z^2)/2\nterminal Y = sin(dot(w, x))"
    )
    points, weights = np.polynomial.hermite_e.hermegauss(40)

    def value(w=w, x=0.2):
        return np.log(weights @ np.exp(np.sin(np.sum(w * x) + np.linalg.norm(w) * points)) / weights.sum())

    asked = ["w"] if method == "regression" else False
    found = problem.solve(method=method, paths=4096, sensitivities=asked, **OPTIONS)
    assert (np.abs(found.gradient - slopes(value, "x", np.full(8, 0.2))) <= found.gradient_error).all()
    assert max(found.gradient_error) <= (0.1 if asked else 0.2) * max(found.gradient)
    if asked:
        assert found.sensitivity_methods == {"w": "adjoint"}
        assert (np.abs(found.sensitivities["w"] - slopes(value, "w", w)) <= found.sensitivity_errors["w"]).all()


def digital(B, spot=100.0):
    return np.exp(-0.03) * norm.cdf((np.log(spot / B) + 0.03 - 0.045) / 0.3)


@pytest.mark.parametrize(
    "terminal",
    ["S > B", "(max(S - B, 0) - max(S - B - 1e-6, 0))*1e6", "running_min(S, T, T) > B", "(1 + tanh(1e4*(S - B)))/2"],
)
def test_a_digital_in_any_disguise_is_left_to_differences(terminal):
    problem = Problem.from_string(f"{MARKET}{GEOMETRIC}terminal Y = {terminal}")
    found = problem.solve(method="linear", sensitivities=["B"], **OPTIONS)
    assert found.sensitivity_methods["B"].startswith("differences")
    assert found.sensitivities["B"] == pytest.approx(slopes(digital, "B", 90.0), rel=0.02)


def test_a_weighted_barrier_is_swept():
    problem = Problem.from_string(f"{MARKET}{GEOMETRIC}terminal Y = running_min(S) > B")
    found = problem.solve(method="linear", sensitivities=["B"], **OPTIONS)
    truth = slopes(lambda B: digital(B) - (B / 100) ** (0.06 / 0.09 - 1) * digital(B, B**2 / 100), "B", 90.0)
    assert found.sensitivity_methods == {"B": "adjoint"}
    assert abs(found.sensitivities["B"] - truth) <= found.sensitivity_errors["B"] <= 0.01 * abs(truth)


def test_a_kink_in_a_parameter_and_a_lag_are_not_swept():
    problem = Problem.from_string(f"{MARKET}sde dS = r*delay(S, lag)*dt + sigma*S*dW\nterminal Y = S + max(B - 90, 0)")
    found = problem.solve(paths=1024, sensitivities=["r", "B", "lag"], **OPTIONS)
    assert [name for name, how in found.sensitivity_methods.items() if how == "adjoint"] == ["r"]
