"""Textbook problems of control, with the generous ranges that people give them."""

from math import exp, sqrt, tanh

import pytest
from lattice_families import compiled
from scipy.integrate import solve_ivp

from ppdesym import InputError


def solve(spec, **options):
    found = compiled(spec).solve(**{"method": "lattice", "backend": "numpy", **options})
    assert found.converged, found.message
    return found


@pytest.mark.parametrize("bound", [3, 100])
def test_exponential_utility_whatever_the_range(bound):
    spec = """param b = 1  horizon T = 1  path X = 0  brownian W  maximize a in [-b, b]
        sde dX = a*(0.06*dt + 0.2*dW)  terminal Y = -exp(-X)"""
    found = solve(spec, params={"b": bound})
    assert found.value == pytest.approx(-exp(-0.045), abs=found.error)
    assert found.controls["a"] == pytest.approx(1.5, rel=0.01)


def test_consumption_that_may_be_nothing_under_logarithmic_utility():
    spec = """horizon T = 1  path x = 1  brownian W  maximize w in [0, 2], c in [0, 3]
        sde dx/x = (0.03 + 0.05*w - c)*dt + 0.2*w*dW  driver f = log(c*x)  terminal Y = log(x)
        exact Y = (2 - t)*log(x/(2 - t)) + (0.03 + 1/32)*((1 - t) + (1 - t)^2/2)"""
    found = solve(spec, rtol=3e-3)
    assert found.value == pytest.approx(found.exact, abs=found.error)
    assert found.controls == pytest.approx({"w": 1.25, "c": 0.5}, rel=0.02)


def test_a_linear_quadratic_problem_with_control_in_the_noise():
    spec = """horizon T = 1  path x = 1  brownian W  minimize a in [-10, 10]
        sde dx = a*dt + a/2*dW  driver f = x^2 + a^2  terminal Y = x^2"""
    riccati = solve_ivp(lambda _, p: 1 - p**2 / (1 + p / 4), (0, 1), [1.0], rtol=1e-10, atol=1e-12).y[0, -1]
    found = solve(spec)
    assert found.value == pytest.approx(riccati, abs=found.error)


def test_liquidation_with_no_noise():
    found = solve("horizon T = 1 path q = 1 minimize v in [0, 10] pde u_t - v*u_q + v^2 + 2*q^2 = 0 terminal u = q^2")
    k = sqrt(2)
    assert found.value == pytest.approx(k * (1 + k * tanh(k)) / (k + tanh(k)), abs=found.error)


def test_the_higher_of_two_hills_is_climbed():
    spec = """horizon T = 1  path x = 0  maximize a in [0, 10]
        pde u_t + (2 + sin(a) + a/20)/2*u_xx = 0  terminal u = x^2"""
    found, best = solve(spec), 7.904002  # where cos(a) = −1/20, the second time
    assert found.value == pytest.approx(2 + sqrt(1 - 1 / 400) + best / 20, abs=found.error + 1e-7)


def test_a_controlled_noise_in_a_large_state_is_refused_with_the_reason():
    spec = "horizon T = 1 path S[6] = 1 brownian W[6] maximize s in [1, 2] sde dS = s*dW terminal Y = max(S)"
    with pytest.raises(InputError, match=r"a control in the noise.*needs the lattice.*6 continuous coordinates"):
        compiled(spec).solve()
