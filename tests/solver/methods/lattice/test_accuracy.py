"""The lattice against closed forms, published values and other methods."""

from math import comb, exp, log, sqrt

import numpy as np
import pytest
from known import call, heston_call
from lattice_families import BLACK_SCHOLES, ENTROPIC, FAMILIES, compiled, draw_problem
from models import SPECS
from scipy.special import ndtr
from scipy.stats import norm

from ppdesym import Problem
from ppdesym.solver.methods.lattice import method

HEAT = "horizon T = 1\npath x = 0\npde u_t + u_xx/2 = 0\n"


def solve(spec, **options):
    return compiled(spec).solve(**{"method": "lattice", "backend": "numpy", **options})


def assert_holds(found, truth):
    assert found.converged, found.message
    assert abs(found.value - truth) <= 2 * found.error


@pytest.mark.parametrize("number", range(len(FAMILIES)), ids=[family.__name__ for family in FAMILIES])
def test_each_family_meets_its_answer(number):
    _, drawn = draw_problem(number)
    found = solve(drawn.spec, params=drawn.params, at=drawn.at, rtol=2e-3)
    assert_holds(found, found.exact if drawn.truth is None else drawn.truth)


@pytest.mark.parametrize(
    ("name", "truth", "rtol"),
    [
        ("two_rate_spread", 2.9584536, 2e-5),  # finite differences, extrapolated
        ("asian", 0.246415691, 1e-3),  # Linetsky (2004)
        ("barrier_daily", 4.90679, 1e-3),  # quadrature over the 50 dates
        ("penalised_put", 0.060788, 2e-4),  # finite differences, extrapolated
        ("far_front", 0.436598979, 1e-3),  # a travelling wave
    ],
)
def test_reference_values(name, truth, rtol):
    assert_holds(Problem.from_file(SPECS / f"{name}.ppde").solve(method="lattice", backend="numpy", rtol=rtol), truth)


def test_a_driver_that_jumps_in_y_gives_the_american_put():
    spec = """horizon T = 1  path S = 1  brownian W  sde dS = 0.05*S*dt + 0.2*S*dW
        driver f = -0.05*Y + 0.05*(Y <= 1 - S)  terminal Y = max(1 - S, 0)"""
    assert_holds(solve(spec), 0.0609037061)  # QuantLib 1.44


def test_a_variance_that_spends_most_of_its_time_at_zero():
    spec = """horizon T = 2  path S = 100, v = 0.04  brownian W, B  correlation W, B = -0.6
        sde dS = sqrt(v)*S*dW  sde dv = (0.04 - v)/2*dt + 0.8*sqrt(v)*dB  terminal Y = max(S - 100, 0)"""
    assert_holds(solve(spec, rtol=3e-3), heston_call(100, 100, 0.04, 0.5, 0.04, 0.8, -0.6, 2))


def test_a_band_far_narrower_than_a_cell_is_not_missed():
    assert_holds(solve(HEAT + "terminal u = x^2 + 100*(0.3 < x < 0.305)"), 1 + 100 * (ndtr(0.305) - ndtr(0.3)))


def test_a_large_payment_at_six_deviations_counts():
    assert_holds(solve(HEAT + "terminal u = x^2 + 1e8*(x > 6)"), 1 + 1e8 * ndtr(-6))


def test_a_drift_in_the_driver_that_leaves_the_trial_paths_behind_widens_the_domain():
    assert_holds(solve("horizon T = 1  path x = 0  brownian W  sde dx = dW  driver f = 9*Z  terminal Y = x^2"), 82)


def test_strong_feedback_on_a_jump_stays_stable():
    found = solve(ENTROPIC + "terminal u = x > b", params={"a": 8, "b": 1}, rtol=5e-3)
    assert_holds(found, log(1 + (exp(8) - 1) * ndtr(-1)) / 8)


def test_a_moving_barrier():
    truth = ndtr(-1.5) + exp(-1) * ndtr(-0.5)
    assert_holds(solve(HEAT + "terminal u = running_max(x - t/2) > 1"), truth)


def test_a_counter_has_a_sheet_for_each_value():
    """By Sparre Andersen's law, a symmetric walk is positive on three of four dates with the chance 5/32."""
    assert_holds(solve(HEAT + "terminal u = 2.5 < running_sum(x > 0, linspace(0.25, 1, 4)) < 3.5"), 5 / 32)


def test_three_coordinates():
    spec = HEAT + "terminal u = cos(x + at(x, 0.25) - 2*at(x, 0.75))"
    assert_holds(solve(spec, rtol=1e-2), exp(-0.75 / 2))


def test_what_cannot_change_or_is_not_felt_is_no_axis():
    spec = """param sigma = [0.1, 0.2, 0.3, 0.4, 0.5]  horizon T = 1  path S[5] = 100, k = 90  brownian W[5]
        correlation W = 0.5  sde dS = sigma*S*dW  sde dk = k*dt/10  terminal Y = max(S[2] - k*at(S[2], 0)/100, 0)"""
    found, strike = solve(spec), 90 * exp(0.1)
    assert_holds(found, call(100, strike, 0, 0.2, 1))
    assert found.nodes < 500
    d = log(100 / strike) / 0.2
    assert found.gradient == pytest.approx([0, ndtr(d + 0.1), 0, 0, 0, -exp(0.1) * ndtr(d - 0.1)], abs=2e-3)


def test_z_and_the_gradient_lie_within_their_errors():
    found = solve(BLACK_SCHOLES + "terminal u = S > K", params={"K": 110})
    delta = exp(-0.05) * norm.pdf((log(100 / 110) + 0.03) / 0.2) / 20
    assert abs(found.gradient[0] - delta) <= 2 * found.gradient_error[0] <= 0.02 * delta
    assert found.z[0] == pytest.approx(20 * found.gradient[0])


def test_a_start_just_before_a_fixing():
    spec = BLACK_SCHOLES + "terminal u = at(S, 0.5) > K"
    chance = ndtr((log(100 / 100.1) + 0.03e-4) / (0.2 * sqrt(1e-4)))
    assert_holds(solve(spec, at=0.4999, params={"K": 100.1}), exp(-0.05 * 0.5001) * chance)


def test_a_driver_that_ends_at_zero_survives_interpolation():
    spec = "horizon T = 1\npath x = 0\npde u_t + u_xx/2 - u*log(u) = 0\nterminal u = exp(-x^2)"
    # u = exp(a − b x²), with b' = −2b² − b and a' = −b − a in the time left.
    times = np.linspace(0, 1, 20001)
    b = 1 / (3 * np.exp(times) - 2)
    assert_holds(solve(spec), exp(-np.trapezoid(b * np.exp(times - 1), times)))


@pytest.mark.parametrize(
    ("spec", "truth"),
    [
        (HEAT + "let gain = at(max(x, 0), 0.25)\nterminal u = where(gain > 0, 1 + gain, 0)", 0.5 + norm.pdf(0) / 2),
        ("horizon T = 2  path x = 0.6  brownian W  sde dx = sqrt(x)*dW  terminal Y = x > 0", 1 - exp(-0.6)),
    ],
)
def test_a_jump_on_an_atom_is_left_to_sampling(spec, truth):
    found = solve(spec)
    assert "positive probability" in found.message
    assert abs(found.value - truth) <= found.error
    assert_holds(solve(spec, method="auto", rtol=2e-2), truth)


def test_a_jump_near_an_atom_is_doubted_while_few_cells_part_them(monkeypatch):
    monkeypatch.setattr(method, "MOST_STEPS", 32)
    found = solve(HEAT + "let gain = at(max(x, 0), 0.25)\nterminal u = (gain > 0.02) + gain", rtol=0.5)
    assert "positive probability" in found.message


def test_a_compared_first_time():
    assert_holds(solve(HEAT + "terminal u = first_time(x > 1) < T", rtol=0.1), 2 * ndtr(-1))


def test_jumps_on_dates_under_a_quadratic_driver():
    """Cole–Hopf, with Sparre Andersen's law for the number of positive dates."""
    spec = ENTROPIC + "terminal u = (running_sum(x > 0, linspace(1/6, 1, 6)) - 2)^+"
    mean = sum(comb(2 * k, k) * comb(12 - 2 * k, 6 - k) / 4**6 * exp(max(k - 2, 0) / 2) for k in range(7))
    assert_holds(solve(spec, params={"a": 0.5}), 2 * log(mean))


def test_a_boundary_that_a_noiseless_coordinate_meets_between_grid_points():
    spec = "horizon T = 3  path x = 0, c = 0  brownian W  sde dx = dW  sde dc = dt  boundary Y = x^2 when c >= 1.3"
    assert_holds(solve(spec + "  terminal Y = 0", rtol=5e-3), 1.3)


def test_a_driver_that_jumps_in_z():
    spec = "horizon T = 1  path x = 0.2  pde u_t + u_xx/2 + where(u_x >= 0.3, 0.4, 0) = 0  terminal u = sqrt(1 + x^2)"
    assert_holds(solve(spec, rtol=3e-3), 1.59987)  # finite differences, extrapolated
