"""A parameter that is small by chance, or by nature."""

import math

import pytest

from ppdesym import Problem

SHIFTED = "param a = 0\nhorizon T = 1\npath x = 0\npde u_t + u_xx/2 = 0\nterminal u = "
DENSITY = 1 / math.sqrt(2 * math.pi)


def slope(spec, a, method):
    found = Problem.from_string(spec).solve(params={"a": a}, sensitivities="a", method=method, threads=1)
    assert not found.sensitivity_warnings
    return found.sensitivities["a"], found.sensitivity_errors["a"]


@pytest.mark.parametrize("a", [0.1 + 0.2 - 0.3, -1e-12, 1e-4])
@pytest.mark.parametrize("method", ["linear", "lattice"])
@pytest.mark.parametrize(
    ("payoff", "truth"), [("(x + (1 + a))^+", (1 + math.erf(0.5**0.5)) / 2), ("x + (1 + a) > 1", DENSITY)]
)
def test_one_that_is_small_by_chance_is_measured_as_if_it_were_zero(payoff, truth, method, a):
    value, error = slope(SHIFTED + payoff, a, method)
    assert abs(value - truth) <= 2 * error + 1e-4
    assert error < 0.15 * truth


@pytest.mark.parametrize("a", [1e-12, 1e-3])
def test_one_that_is_small_by_nature_keeps_its_own_scale(a):
    spec = "param a = 1\nhorizon T = 1\npath x = 0\npde u_t + a*u_xx/2 = 0\nterminal u = x^+"
    assert slope(spec, a, "linear")[0] == pytest.approx(DENSITY / (2 * math.sqrt(a)), rel=0.02)


@pytest.mark.parametrize("at", [0, 1])
def test_a_path_without_noise_at_a_rounded_zero_has_its_slope(at):
    spec = "horizon T = 1\npath x = 0, y = 5e-17\npde u_t + u_xx = 0\nterminal u = x^2 + exp(y) - 1"
    found = Problem.from_string(spec).solve(at=at, hessian=True, threads=1)
    assert (found.gradient[1], found.hessian[1][1]) == pytest.approx((1, 1), rel=0.02)
