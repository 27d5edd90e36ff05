"""Events, obstacles and controls on the lattice."""

from math import exp, log, sqrt

import numpy as np
import pytest
from known import call
from lattice_families import BLACK_SCHOLES, compiled
from scipy.special import ndtr

from ppdesym import InputError

PUT = BLACK_SCHOLES + "let payoff = max(K - S, 0)\nterminal u = payoff\n"
LONGSTAFF_SCHWARTZ = {"r": 0.06, "K": 40, "S": 36}
UNCERTAIN = "param low = 0.5\nhorizon T = 1\npath x = -0.5\nbrownian W\nmaximize s in [low, 1]\nsde dx = s*dW\n"


def solve(spec, **options):
    found = compiled(spec).solve(**{"method": "lattice", "backend": "numpy", **options})
    assert found.converged, found.message
    return found


def assert_holds(found, truth):
    assert abs(found.value - truth) <= 2 * found.error + 1e-12


def test_a_rebate_is_discounted_from_the_touch():
    mu, lam = 0.75, sqrt(0.75**2 + 2 * 0.05 / 0.04)
    z = log(0.9) / 0.2 + lam * 0.2
    truth = 0.9 ** (mu + lam) * ndtr(z) + 0.9 ** (mu - lam) * ndtr(z - 2 * lam * 0.2)
    assert_holds(solve(BLACK_SCHOLES + "boundary u = 1 when S <= 90\nterminal u = 0"), truth)


def test_a_proportional_dividend_and_coupons():
    spec = BLACK_SCHOLES + "update S = 0.9*S on 0.4\npay 2 on [0.4, 1]\nterminal u = max(S - K, 0)"
    assert_holds(solve(spec, rtol=1e-4), call(90, 100, 0.05, 0.2, 1) + 2 * exp(-0.02) + 2 * exp(-0.05))


def test_a_memory_of_few_values_agrees_with_sampling():
    spec = (
        BLACK_SCHOLES
        + """param dates = linspace(0.25, 1, 4)  state missed = 0
        pay (missed + 1)*(S >= 90) on dates  update missed = where(S >= 90, 0, missed + 1) on dates
        boundary u = 10 when S >= 110 on dates  terminal u = min(S/10, 10)"""
    )
    lattice, sampled = solve(spec), solve(spec, method="linear")
    assert abs(lattice.value - sampled.value) <= lattice.error + sampled.error
    assert lattice.nodes < 1000


def test_the_american_put_and_its_delta():
    found = solve(PUT + "obstacle u >= payoff", method="auto", params=LONGSTAFF_SCHWARTZ, rtol=2e-4)
    assert_holds(found, 4.48667442)  # QuantLib 1.44
    assert (found.method, found.exercise) == ("lattice", False)
    assert found.gradient[0] == pytest.approx(-0.69681, abs=2 * found.gradient_error[0])


@pytest.mark.parametrize("at", [0, 1])
def test_deep_in_the_money_it_is_exercised_at_once(at):
    found = solve(PUT.replace("u = payoff", "u = 0") + "obstacle u >= payoff", params={"S": 50}, at=at)
    assert (found.value, found.gradient[0]) == pytest.approx((50, -1))
    assert found.exercise
    assert "an obstacle binds" in str(found)


def test_a_date_of_exercise_at_the_start_counts():
    spec = PUT + "obstacle u >= payoff on [0.5]"
    on_it, after = (solve(spec, params={"S": 50}, at=at) for at in (0.5, 0.51))
    assert (on_it.value, on_it.exercise, after.exercise) == (pytest.approx(50), True, False)
    assert_holds(after, call(50, 100, 0.05, 0.2, 0.49) - 50 + 100 * exp(-0.05 * 0.49))


def test_an_american_call_without_dividends_is_european():
    spec = BLACK_SCHOLES + "obstacle u >= max(S - K, 0)\nterminal u = 0"
    assert_holds(solve(spec, rtol=1e-4), call(100, 100, 0.05, 0.2, 1))


def test_a_game_put():
    spec = PUT + "obstacle u >= payoff\nobstacle u <= payoff + 5"
    assert_holds(solve(spec, params={"r": 0.06, "sigma": 0.4, "T": 0.5, "S": 90}, rtol=1e-2), 12.3983184)


def test_obstacles_that_cross_are_bad_input():
    with pytest.raises(InputError, match=r"upper obstacle lies .* below the lower one at t = .* S = "):
        solve(PUT + "obstacle u >= payoff\nobstacle u <= 20")


def test_sampling_refuses_what_only_the_lattice_solves():
    with pytest.raises(InputError, match="regression method does not solve"):
        solve(UNCERTAIN + "terminal Y = x > 0", method="regression")


def test_merton_with_the_best_share_and_its_z():
    spec = """horizon T = 2  path x = 1  brownian W  maximize share in [0, 3]
        sde dx/x = (0.02 + 0.06*share)*dt + share/4*dW  terminal Y = x^0.3/0.3"""
    found, share = solve(spec, rtol=1e-5), 0.06 * 16 / 0.7
    truth = exp(0.6 * (0.02 + 0.03 * share)) / 0.3
    assert_holds(found, truth)
    assert (found.controls["share"], found.z[0]) == pytest.approx((share, 0.3 * truth * share / 4), rel=1e-3)


def test_a_control_with_no_formula_is_searched_for():
    spec = "horizon T = 1\npath x = 0\nmaximize a in [0, 3]\npde u_t + (1 + sin(a))/2*u_xx = 0\nterminal u = x^2"
    found = solve(spec)
    assert_holds(found, 2)
    assert found.controls["a"] == pytest.approx(np.pi / 2, rel=0.01)


@pytest.mark.parametrize(
    ("order", "truth"), [("maximize a {0} minimize b {0}", 1), ("minimize b {0} maximize a {0}", 1.25)]
)
def test_the_inner_player_answers_the_outer(order, truth):
    spec = f"horizon T = 1 path x = 0 {order.format('in [0, 1]')} pde u_t + (1 + (a - b)^2)/2*u_xx = 0 terminal u = x^2"
    assert_holds(solve(spec, rtol=0.05), truth)


@pytest.mark.parametrize("low", [0.5, 0.0])
def test_a_digital_under_uncertain_volatility_finds_the_viscosity_solution(low):
    """The best policy is the high volatility below the strike and the low one above, which has a closed form."""
    assert_holds(solve(UNCERTAIN + "terminal Y = x >= 0", params={"low": low}, rtol=0.03), 2 / (1 + low) * ndtr(-0.5))


def test_a_vanishing_diffusion_agrees_with_a_monotone_scheme():
    x = np.linspace(-6, 6, 601)
    u, ratio = np.maximum(1 - np.abs(x), 0) + np.cos(x) / 4, 0.4
    for _ in range(3125):
        u[1:-1] += ratio * np.maximum(np.diff(u, 2), 0)
    found = solve(UNCERTAIN + "terminal Y = max(1 - abs(x), 0) + cos(x)/4", params={"low": 0}, rtol=1e-2)
    assert found.value == pytest.approx(np.interp(-0.5, x, u), abs=2 * found.error + 2e-4)


def test_auto_says_that_paths_have_no_effect_where_it_cannot_sample():
    spec = PUT + "obstacle u >= payoff\nobstacle u <= payoff + 5"
    found = solve(spec, method="auto", params={"r": 0.06, "sigma": 0.4, "T": 0.5, "S": 90}, paths=1000)
    assert_holds(found, 12.3983184)
    assert "paths has no effect" in found.reason


@pytest.mark.parametrize("backend", ["numpy", "numba"])
@pytest.mark.parametrize(
    "spec",
    [
        PUT + "obstacle u >= payoff\nobstacle u <= payoff + 9\npay 1 on [0.3, 0.6]",
        PUT + "obstacle u >= payoff*(1 + max(t - 0.5, 0))",
        "horizon T = 2 path v = 0.01 pde u_t + v*u_vv/2 + (0.04 - v)*u_v - v*u + sqrt(v) = 0 terminal u = at(v, 1)",
    ],
)
def test_like_steps_taken_at_once_give_what_they_give_one_by_one(monkeypatch, spec, backend):
    at_once = solve(spec, backend=backend, rtol=0.02)
    monkeypatch.setattr("ppdesym.solver.methods.lattice.stationary._FEW_STEPS", np.inf)
    assert solve(spec, backend=backend, rtol=0.02).value == pytest.approx(at_once.value, rel=1e-11)


@pytest.mark.parametrize("rtol", [1e-3, 1e-4])
def test_a_capped_american_call_is_a_barrier_option_with_a_rebate(rtol):
    """With no dividend it is exercised at the cap alone."""
    call = BLACK_SCHOLES + "let payoff = min(max(S - 95, 0), 25)\nterminal u = payoff\npay 0 on 0.5\n"
    found = solve(call + "obstacle u >= payoff", rtol=rtol)
    barrier = solve(call + "boundary u = 25 when S >= 120", rtol=2e-5)
    assert found.value == pytest.approx(barrier.value, abs=found.error + barrier.error)


def test_a_game_put_whose_penalty_is_never_paid_is_american():
    found = solve(PUT + "obstacle u >= payoff\nobstacle u <= payoff + 100", params=LONGSTAFF_SCHWARTZ)
    assert found.value == pytest.approx(4.48667442, abs=found.error)


def test_a_seasoned_russian_option():
    spec = """horizon T = 1  start t = 0.25  path S = 110 - 40*t  pde u_t + 0.045*S^2*u_SS + 0.03*S*u_S = 0.07*u
        obstacle u >= running_max(S)  terminal u = running_max(S)"""
    found = solve(spec)
    # By a trinomial tree in log(max/S), extrapolated.
    assert found.value == pytest.approx(120.28266, abs=found.error)


def test_the_slope_in_a_noiseless_path_that_is_a_rounded_zero():
    found = solve("horizon T = 1 path x = 0, y = 5e-17 pde u_t + u_xx/2 = 0 terminal u = sin(x + y + 1)")
    assert found.gradient[1] == pytest.approx(exp(-0.5) * np.cos(1), rel=1e-3)
