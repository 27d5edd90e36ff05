"""Square-root paths and the noise that reads them: every spelling takes Andersen's step."""

import math

import numpy as np
import pytest
from models import model_of
from scipy import integrate

from ppdesym import Problem

ONE = """param c = 0.81, minus = -0.81 horizon T = 3 path S = 100, v = {start} brownian W, B correlation W, B = -0.8
    sde dS/S = {price} sde dv = 0.4*({level} - v)*dt + {variance} terminal Y = max(90 - S, 0)"""
TWO = """param kappa = [0.4, 3], theta = [0.03, 0.02], xi = [0.9, 1.2], rho = [-0.8, -0.4], ones = [1, 1]
    horizon T = 3 path S = 100, v[2] = [0.02, 0.03] brownian W[2], B[2] correlation W, B = rho
    sde dS/S = {} sde dv = kappa*(theta - v)*dt + xi*sqrt(v)*dB terminal Y = max(90 - S, 0)"""
SCALARS = """horizon T = 3 path S = 100, a = 0.02, b = 0.03 brownian W1, W2, B1, B2
    correlation W1, B1 = -0.8 correlation W2, B2 = -0.4 sde dS/S = sqrt(a)*dW1 + sqrt(b)*dW2
    sde da = 0.4*(0.03 - a)*dt + 0.9*sqrt(a)*dB1 sde db = 3*(0.02 - b)*dt + 1.2*sqrt(b)*dB2
    terminal Y = max(90 - S, 0)"""
FACTORS = (0.02, 0.4, 0.03, 0.9, -0.8), (0.03, 3.0, 0.02, 1.2, -0.4)


def heston(price="sqrt(v)*dW", variance="0.9*sqrt(v)*dB", start=0.02, level=0.03):
    return ONE.format(price=price, variance=variance, start=start, level=level)


def put(*factors):
    """By Lewis's (2001) integral. Independent variances multiply their characteristic functions."""

    def transform(u, start, kappa, theta, xi, rho):
        b = kappa - 1j * rho * xi * u
        d = np.sqrt(b**2 + xi**2 * (u**2 + 1j * u))
        g, decay = (b - d) / (b + d), np.exp(-3 * d)
        level = kappa * theta * (3 * (b - d) - 2 * np.log((1 - g * decay) / (1 - g)))
        return np.exp((level + start * (b - d) * (1 - decay) / (1 - g * decay)) / xi**2)

    def integrand(u):
        return ((100 / 90) ** (1j * u) * math.prod(transform(u - 0.5j, *each) for each in factors)).real / (u**2 + 0.25)

    return 90 - math.sqrt(100 * 90) / math.pi * integrate.quad(integrand, 0, 2000, limit=2000)[0]


def final_paths(text, lanes=64):
    model = model_of(text)
    walk = model.walk(model.grid(6, equal=True))
    state, normals = walk.start(lanes), np.random.default_rng(0).normal(size=(6, model.layout.factors, lanes))
    walk.advance(state, 0, normals, np.empty((6, 0, lanes)))
    return state[: model.layout.dimension]


@pytest.mark.parametrize(
    ("price", "variance"),
    [
        ("sqrt(abs(v))*dW", "0.9*sqrt(abs(v))*dB"),
        ("sqrt(max(v, 0))*dW", "0.9*sqrt(max(v, 0))*dB"),
        ("sqrt(c*v)/0.9*dW", "sqrt(c*v)*dB"),
        ("sqrt(abs(v))*dW", "sqrt(c*v/2 + 0.405*v)*dB"),
    ],
)
def test_spellings_of_a_root_take_one_step(price, variance):
    np.testing.assert_allclose(final_paths(heston(price, variance)), final_paths(heston()), rtol=1e-7, atol=1e-12)
    assert not model_of(heston(price, variance)).layout.rough


@pytest.mark.parametrize("guard", ["max(v, 0)", "abs(v)"])
def test_a_guard_in_the_drift_acts_only_below_zero(guard):
    def guarded(start):
        return heston(f"sqrt({guard})*dW", f"0.9*sqrt({guard})*dB", start).replace(" - v)", f" - {guard})")

    np.testing.assert_allclose(final_paths(guarded(0.02)), final_paths(heston()), rtol=1e-7, atol=1e-12)
    if guard == "max(v, 0)":
        np.testing.assert_allclose(final_paths(guarded(-1))[1], -1 + 3 * 0.4 * 0.03, atol=0.004)


def test_the_root_of_a_negative_start_is_a_fault():
    found = Problem.from_string(heston(start=-0.02)).solve(method="linear", backend="numpy")
    assert "S*sqrt(v)*dW is not a number" in found.message


@pytest.mark.parametrize("root", ["sqrt(-0.81*v)", "sqrt(minus*v)", "0.9*sqrt(abs(v))"])
def test_a_path_below_zero_is_the_mirror_image(root):
    mirrored = final_paths(heston(f"{root}/0.9*dW", f"-{root}*dB", start=-0.02, level=-0.03))
    np.testing.assert_allclose(mirrored * [[1], [-1]], final_paths(heston()), rtol=1e-7, atol=1e-12)


def test_under_abs_the_drift_carries_the_path_across_zero():
    v = final_paths(heston("dW", "0.1*sqrt(abs(v))*dB", start=1, level=-1), 4096)[1]
    assert (v < 0).mean() > 0.9
    assert v.mean() == pytest.approx(2 * math.exp(-1.2) - 1, abs=4 * v.std() / 64)


@pytest.mark.parametrize(
    "noise",
    ["dot(sqrt(v), dW)", "sqrt(v[1])*dW[1] + sqrt(v[2])*dW[2]", "dot(ones, sqrt(ones*abs(v))*dW)"],
)
def test_a_vector_of_variances_steps_as_scalars_do(noise):
    np.testing.assert_allclose(final_paths(TWO.format(noise)), final_paths(SCALARS), rtol=1e-7, atol=1e-12)


def test_two_variances_against_the_fourier_integral():
    found = Problem.from_string(TWO.format("dot(sqrt(v), dW)")).solve(rtol=0.015, method="linear", backend="numpy")
    assert found.converged
    assert abs(found.value - put(*FACTORS)) <= found.error


@pytest.mark.parametrize("root", ["sqrt(abs(v))", "sqrt(c*v)/0.9"])
def test_the_lattice_on_other_spellings(root):
    found = Problem.from_string(heston(f"{root}*dW", f"0.9*{root}*dB")).solve(rtol=0.01, method="lattice")
    assert found.converged
    assert abs(found.value - put(FACTORS[0])) <= found.error


def test_the_lattice_follows_a_path_across_zero():
    """The mean of log S is minus half that of the integral of |v|, and with so little noise v follows its mean."""
    text = heston("sqrt(abs(v))*dW", "0.001*sqrt(abs(v))*dB", start=-0.1, level=0.1)
    found = Problem.from_string(text.replace("max(90 - S, 0)", "log(S/100)")).solve(rtol=0.01, method="lattice")
    truth = -integrate.quad(lambda t: abs(0.1 - 0.2 * math.exp(-0.4 * t)), 0, 3)[0] / 2
    assert found.converged
    assert abs(found.value - truth) <= found.error


def test_other_noise_keeps_the_price_a_martingale_and_counts_as_rough():
    text = heston("sqrt(v + 0.001)*dW")
    prices = final_paths(text, 2**18)[0]
    assert prices.mean() == pytest.approx(100, abs=4 * prices.std() / 2**9)
    assert model_of(text).layout.rough
