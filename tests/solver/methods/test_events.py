"""Events under the sampling methods, against closed forms and against other spellings."""

import math

import numpy as np
import pytest
from scipy.stats import norm

from ppdesym import InputError, Problem
from ppdesym.resources import data_folder

HEAD = "param r = 0.08, sigma = 0.25 horizon T = 0.5 path S = 100 "
MARKET = HEAD + "pde u_t + sigma^2/2*S^2*u_SS + 0.04*S*u_S = r*u "
HEAT = "horizon T = 1 path x = 0.2 pde u_t + u_xx/2 "
REBATE = MARKET + "boundary u = 3 when S <= 95 terminal u = max(S - 100, 0)"
REBATE_VALUE = 6.79243658  # QuantLib 1.44, AnalyticBarrierEngine


def solve(text, **options):
    return Problem.from_string(text).solve(
        **{"backend": "numpy", "threads": 1, "max_seconds": 30, "method": "linear", **options}
    )


def assert_holds(solution, value, gradient=None):
    assert solution.converged, solution.message
    assert abs(solution.value - value) <= 2 * solution.error + 1e-9
    if gradient is not None:
        assert abs(solution.gradient[0] - gradient) <= 2 * solution.gradient_error[0] < 0.2 * abs(gradient)


def one_touch(spot, level=95.0, r=0.08, drift=0.04, sigma=0.25, horizon=0.5):
    """1 at the first touch of a lower level, discounted from then (Reiner and Rubinstein, 1991)."""
    mu = drift / sigma**2 - 0.5
    root, deviation = math.sqrt(mu**2 + 2 * r / sigma**2), sigma * math.sqrt(horizon)
    z = math.log(level / spot) / deviation + root * deviation
    ratio = level / spot
    return ratio ** (mu + root) * norm.cdf(z) + ratio ** (mu - root) * norm.cdf(z - 2 * root * deviation)


@pytest.mark.parametrize("backend", ["numpy", "numexpr", "numba"])
def test_a_rebate_takes_one_step_on_every_backend(backend):
    solution = solve(REBATE, backend=backend, rtol=2e-4)
    assert_holds(solution, REBATE_VALUE)
    assert solution.steps == 1


@pytest.mark.parametrize(
    "condition",
    [
        "S <= 95",
        "not S > 95",
        "log(S/95) < 0",
        "running_min(S) <= 95",
        "S/at(S, 0) <= 0.95",
        "S <= level",
        "(95 - S)^+ > 0",
    ],
)
def test_a_touch_is_discounted_from_its_time_however_it_is_spelt(condition):
    text = f"{MARKET} state level = 0.95*S boundary u = 1 when {condition} terminal u = 0"
    solution = solve(text, params={"r": 1.5}, rtol=2e-4)
    assert_holds(solution, one_touch(100, r=1.5), (one_touch(100.01, r=1.5) - one_touch(99.99, r=1.5)) / 0.02)
    assert solution.steps == 1


def test_the_gradient_next_to_a_boundary_is_that_of_the_inside():
    solution = solve(MARKET + "boundary u = 1 when S <= 95 terminal u = 0", params={"S": 95.01}, rtol=1e-4)
    assert_holds(solution, one_touch(95.01), (one_touch(95.011) - one_touch(95.009)) / 0.002)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        # Each u solves its equation everywhere, so any boundary that carries it leaves it as it is.
        (HEAT + "= 0 let v = x^2 - t boundary u = v when abs(x) >= 0.6 terminal u = v", 0.04),
        (HEAT + "= 0 let v = exp(x - t/2) boundary u = v when x > 0.5 + t^2 terminal u = v", math.exp(0.2)),
        (HEAT + "= 0 let v = x^2 - t boundary u = v when x > 0.3 and 0.2 < t < 0.6 terminal u = v", 0.04),
        (HEAT + "= 0 let v = x^2 - t boundary u = v when running_max(x) - x > 0.7 terminal u = v", 0.04),
        (HEAT + "= 0 let v = x^2 - t boundary u = v when integral(x^2) > 0.1 terminal u = v", 0.04),
        (HEAT + "+ 1/(2*x^2) = 0 boundary u = log(x) when x < 0.1 terminal u = log(x)", math.log(0.2)),
        (HEAT + "= 0 let v = x^2 - t boundary u = v when not (t < 0.4 and x < 0.9) terminal u = v", 0.04),
        (HEAT + "+ 1 = 0 boundary u = 0 when not -1 < x < 1 terminal u = 1 - x^2", 0.96),
        (
            "horizon T = 1 path x[2] = 0.3 pde u_t + sum(u_xx)/2 = 0 let v = x[1]*x[2] + x[1] "
            "boundary u = v when norm(x) >= 1 terminal u = v",
            0.39,
        ),
    ],
)
def test_dirichlet_problems(text, value):
    assert_holds(solve(text, atol=0.05 if "log" in text else 0.008), value)


def test_of_two_boundaries_on_one_level_the_first_written_wins():
    text = MARKET + "boundary u = 2 when S <= 95 and t < 1 boundary u = 50 when S <= 95 terminal u = 0"
    assert_holds(solve(text), 2 * one_touch(100))


@pytest.mark.parametrize(
    ("name", "value", "rtol"),
    [
        ("dividends", 11.1526998, 2e-4),  # finite differences, extrapolated
        ("two_rate_barrier", 3.67914626, 3e-2),  # likewise
        ("parisian", 7.44404884, 5e-3),  # quadrature over the 126 days
        ("autocallable", 95.4327497, 1e-3),  # a separate simulation on Sobol points, ± 0.01
        ("target_forward", 0.053736761, 1e-2),  # likewise, ± 2e-5
    ],
)
def test_the_gallery_s_contracts(name, value, rtol):
    text = (data_folder("specs") / f"{name}.ppde").read_text()
    assert_holds(solve(text, rtol=rtol, method="regression" if "two_rate" in name else "linear"), value)


def test_a_dividend_can_carry_the_path_across_a_boundary_and_its_extreme_follows():
    drop = "horizon T = 1 path S = 100 pde u_t + 1e-6*u_SS = 0.1*u update S = S - 20 on 0.5 "
    assert_holds(solve(drop + "boundary u = S when S < 90 pay 5 on 0.75 terminal u = 1"), 80 * math.exp(-0.05))
    assert solve(drop + "update S = S + 20 on 0.5 terminal u = running_min(S)").value == pytest.approx(72.387, abs=0.01)


NOTE = "state n = 0 pay n + 1 on [0.2, 0.4] update n = n + (S > 100) on 0.2 boundary u = 9 when S > 104 on 0.4 "
SAME_NOTE = """terminal u = exp(0.3*r) + exp(0.1*r)*(1 + (at(S, 0.2) > 100) + 9*(at(S, 0.4) > 104))
    + (at(S, 0.4) <= 104)*S/20"""


@pytest.fixture(scope="module")
def note():
    return solve(MARKET + SAME_NOTE, rtol=2e-4)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"scheme": "euler"},
        {"picard": 5},
        {"sampler": "random"},
        {"method": "regression"},
        {"method": "regression", "scheme": "euler"},
        {"method": "multilevel"},
    ],
    ids=str,
)
def test_a_note_is_worth_its_cash_flows_under_every_method(note, options):
    solution = solve(MARKET + NOTE + "terminal u = S/20", rtol=3e-3, **options)
    assert_holds(solution, note.value)
    assert abs(solution.gradient[0] - note.gradient[0]) <= 2 * (solution.gradient_error[0] + note.gradient_error[0])


def test_the_nested_scheme_takes_events(note):
    solution = solve(MARKET + NOTE + "terminal u = S/20", method="nested", steps=2, picard=3, paths=2048)
    assert abs(solution.value - note.value) <= 2 * solution.error < 0.5


def test_the_first_iterate_is_not_discounted():
    solution = solve(MARKET + "pay 10 on 0.25 terminal u = 1")
    assert solution.iterates[:2] == pytest.approx([11, 11 - 0.08 * (2.5 + 0.5)])


def test_the_multilevel_method_on_a_manufactured_solution_with_a_boundary_and_a_payment():
    text = "+ sin(u) - sin(v) = 0 let v = x^2 - t + (t < 0.5) boundary u = v when x >= 0.8 pay 1 on 0.5 terminal u = v"
    solution = solve(HEAT + text, method="multilevel", paths=2**14)
    assert abs(solution.value - 1.04) <= 2 * solution.error < 0.4


def test_a_boundary_under_a_driver_that_is_quadratic_in_z():
    """u = log E exp(payment), by Cole and Hopf."""
    text = HEAT + "+ u_x^2/2 = 0 boundary u = 0.5 when x >= 1 pay 0.25 on 0.5 terminal u = 0"
    early, ever = (2 * norm.cdf(-0.8 / math.sqrt(time)) for time in (0.5, 1))
    value = math.log(np.dot([early, ever - early, 1 - ever], np.exp([0.5, 0.75, 0.25])))
    assert_holds(solve(text, method="regression", rtol=0.05), value)


def test_the_paper_s_scheme_tests_a_boundary_on_its_grid_and_allows_for_that():
    solution = solve(REBATE, scheme="euler", steps=16, paths=2**14)
    assert 0.3 < solution.value - REBATE_VALUE <= 2 * solution.error


def test_the_code_does_not_grow_with_the_dates():
    text = (
        MARKET
        + "param dates = linspace(0.01, T, {}) pay S on dates boundary u = 1 when S > 120 on dates terminal u = 0"
    )
    few, many = (len(Problem.from_string(text.format(n)).compile("numpy").source) for n in (10, 1000))
    assert many - few < 40


def test_a_payment_with_no_value_is_named():
    assert "`pay`" in solve(MARKET + "pay log(S - 100) on 0.25 terminal u = 0").message


def test_a_plain_mean_refuses_an_obstacle_by_name():
    with pytest.raises(InputError, match="obstacle"):
        solve(MARKET + "obstacle u >= 100 - S terminal u = 0")


@pytest.mark.parametrize("rho", [0, -0.7])
def test_a_timer_option_is_right_wherever_its_budget_ends_in_a_step(rho):
    """With no interest it is the Black–Scholes call on the budget, whatever the volatility does."""
    spec = f"""horizon T = 5 path S = 100, v = 0.2 brownian W, B correlation W, B = {rho}
        sde dS = v*S*dW sde dv = 0.1*v*dB
        boundary Y = (S - 100)^+ when integral(v^2) >= 0.04 terminal Y = (S - 100)^+"""
    solution = solve(spec, steps=16, paths=2**14)
    assert solution.value == pytest.approx(100 * (2 * norm.cdf(0.1) - 1), abs=0.03)
