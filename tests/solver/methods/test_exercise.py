"""Obstacles by regression, against the lattice, published values and closed forms."""

import math

import numpy as np
import pytest
from exercise_cases import MARKET, SMALL
from models import gallery

from ppdesym import InputError, Problem
from ppdesym.solver.methods.exercise.continuation import Continuation
from ppdesym.solver.methods.exercise.rule import Rule
from ppdesym.solver.methods.regression.splines import Axis, Basis

QUARTERLY = MARKET + "obstacle u >= put on [0.25, 0.5, 0.75, 1]  terminal u = 0"
# The geometric mean of 13 such assets is one asset, whose variance and drift follow.
BASKET = """horizon T = 1  path S[13] = 36  brownian W[13]  correlation W = 0.3  sde dS/S = 0.06*dt + 0.3*dW
driver f = -0.06*Y  obstacle Y >= max(40 - exp(mean(log(S))), 0) on [0.25, 0.5, 0.75, 1]  terminal Y = 0"""
ITS_MEAN = """param v = 0.09*(1 + 12*0.3)/13  horizon T = 1  path S = 36  brownian W
sde dS/S = (0.015 + v/2)*dt + sqrt(v)*dW
driver f = -0.06*Y  obstacle Y >= max(40 - S, 0) on [0.25, 0.5, 0.75, 1]  terminal Y = 0"""


def solve(text, **options):
    defaults = {"method": "regression", "backend": "numpy", "threads": 1, "rtol": 1e-2}
    return Problem.from_string(text).solve(**defaults | options)


def on_lattice(text, **options):
    return solve(text, method="lattice", rtol=1e-3, **options)


def assert_agree(found, truth):
    assert abs(found.value - truth.value) <= 1.5 * found.error + truth.error
    slack = 1.5 * np.array(found.gradient_error) + truth.gradient_error
    assert (np.abs(np.subtract(found.gradient, truth.gradient)) <= slack).all()
    assert max(found.gradient_error) < 0.2 * np.abs(truth.gradient).max()


@pytest.mark.parametrize("name", ["american_put", "knock_out", "knock_in", "dividends", "callable_note"])
def test_regression_agrees_with_the_lattice(name):
    found = solve(SMALL[name])
    assert found.converged, found.message
    assert found.value - found.error <= found.lower <= found.upper <= found.value + found.error
    assert_agree(found, truth := on_lattice(SMALL[name]))
    assert found.exercise == truth.exercise


def test_the_best_of_five_lies_within_the_published_bounds():
    found = gallery("max_call").solve(paths=2**14, backend="numpy", threads=1)
    assert (found.method, found.converged, found.exercise) == ("regression", True, False)
    assert abs(found.value - 26.156) <= found.error + 0.018  # Becker, Cheridito and Jentzen (2019)


def test_a_best_of_gets_the_same_bounds_in_either_spelling():
    rest = "horizon T = 1  driver f = -0.05*Y  terminal Y = 0  obstacle Y >= (best - 100)^+ on [0.3, 0.6, 1] "
    vector = "path S[3] = 100  brownian W[3]  sde dS/S = -0.1*dt + [0.1, 0.2, 0.4]*dW  let best = max(S)"
    scalars = """path A = 100, B = 100, C = 100  brownian W1, W2, W3  let best = max(A, B, C)
        sde dA/A = -0.1*dt + 0.1*dW1  sde dB/B = -0.1*dt + 0.2*dW2  sde dC/C = -0.1*dt + 0.4*dW3"""
    first, second = (solve(rest + paths, paths=2**11, rtol=None) for paths in (vector, scalars))
    assert (second.lower, second.upper) == pytest.approx((first.lower, first.upper), abs=first.error / 2)


def test_a_basket_that_is_one_asset_in_disguise():
    found, truth = solve(BASKET, method="auto", paths=2**13, rtol=None), on_lattice(ITS_MEAN)
    assert (found.method, found.paths) == ("regression", 2**13)
    assert abs(found.value - truth.value) <= 1.5 * found.error < 0.1
    assert np.abs(np.array(found.gradient) - truth.gradient[0] / 13).max() <= 2 * max(found.gradient_error) < 0.05


def test_the_dual_covers_what_a_poor_rule_loses(monkeypatch):
    truth, read = on_lattice(QUARTERLY).value, Rule.read

    def too_patient(*arguments):
        value, slopes = read(*arguments)
        return value + 1.0, slopes

    monkeypatch.setattr(Rule, "read", too_patient)
    found = solve(QUARTERLY, paths=2**13, rtol=None)
    assert found.lower < truth - 0.2
    assert truth <= found.value + found.error


def test_the_bounds_change_places_for_an_upper_obstacle():
    held = solve(QUARTERLY, paths=4096, rtol=None)
    written = solve(QUARTERLY.replace("u >= put", "u <= -put"), paths=4096, rtol=None)
    assert (written.lower, written.upper) == pytest.approx((-held.upper, -held.lower), abs=held.error / 4)


def test_a_start_after_a_past():
    spec = MARKET.replace("S = 36", "S = 36 + 8*t") + "obstacle u >= max(41 - average(S), 0) on [0.25, 0.6, 0.8, 1]"
    assert_agree(solve(spec + " terminal u = 0", at=0.5), on_lattice(spec + " terminal u = 0", at=0.5))


@pytest.mark.parametrize("at", [0.5, 1.0])
def test_an_obstacle_that_binds_at_the_start_gives_the_value(at):
    found = solve(BASKET, method="auto", params={"S": 20}, at=at)
    assert found.exercise and found.converged
    assert (found.value, *found.gradient) == pytest.approx([20.0] + [-1 / 13] * 13)


@pytest.mark.parametrize(
    ("spec", "cause"),
    [
        (QUARTERLY + " obstacle u <= put + 1 on [0.4, 0.6]", "two obstacles"),
        (SMALL["american_put"].replace("= r*u", "= r*u + 0.02*u^2"), "a nonlinear driver"),
    ],
)
def test_an_estimate_with_one_side_is_never_converged(spec, cause):
    found = solve(spec, paths=2**13, rtol=None)
    assert not found.converged and cause in found.message
    assert found.lower is found.upper is None
    assert found.value == pytest.approx(on_lattice(spec).value, rel=0.01)


TOUCH = math.erfc(2**-0.5)  # the chance that a Brownian motion reaches 1 by t = 1
# Stopped there, its positive part has the mean E[x⁺] − E[(x − 2)⁺], by reflection.
CAPPED = (1 - math.exp(-2)) / math.sqrt(2 * math.pi) + math.erfc(2**0.5)


@pytest.mark.parametrize(
    ("obstacle", "truth"),
    [("u >= (x >= 1)", TOUCH), ("u >= min(max(x, 0), 1)", CAPPED), ("u <= max(min(-x, 0), -1)", -CAPPED)],
)
def test_an_obstacle_with_a_jump_or_a_ridge_is_extrapolated_at_order_one_half(obstacle, truth):
    found = solve(f"horizon T = 1  path x = 0  pde u_t + u_xx/2 = 0  obstacle {obstacle}  terminal u = 0", paths=2**16)
    assert abs(found.value - truth) <= min(found.error, 0.01) and found.error < 0.06


def test_steps_fix_the_dates_and_their_bias_is_counted():
    found = solve(SMALL["american_put"], steps=4, rtol=1e-3)
    assert not found.converged and "steps = 4" in found.message
    assert found.value == pytest.approx(on_lattice(QUARTERLY).value, abs=0.03)
    assert abs(found.value - 4.48667442) <= found.error


def test_sensitivities_hold_the_rule_even_when_the_obstacle_moves():
    found, truth = (solver(QUARTERLY, sensitivities=["K", "sigma"]) for solver in (solve, on_lattice))
    for name, value in truth.sensitivities.items():
        error = found.sensitivity_errors[name]
        assert abs(found.sensitivities[name] - value) <= 1.5 * error + truth.sensitivity_errors[name] < 0.05 * value


def test_the_map_shows_a_put_stopped_at_low_prices():
    (region,) = solve(QUARTERLY, paths=1024, rtol=None)._record.maps()
    assert region.coordinates == ("S",) and region.times.tolist() == [0.25, 0.5, 0.75, 1]
    edges = [region.places[0][row == 1].max() for row in region.values]
    assert edges == sorted(edges) and edges[0] > 33 and edges[-1] == pytest.approx(40, abs=0.3)


def test_an_option_that_no_path_reaches_is_not_called_worthless():
    found = solve(QUARTERLY, params={"K": 5}, paths=1024, rtol=None)
    assert not found.converged and "same value" in found.message


def test_without_noise_the_best_date_is_found():
    found = solve(QUARTERLY, params={"sigma": 0})
    assert found.converged and found.value == pytest.approx(40 * math.exp(-0.06 / 4) - 36, abs=1e-9)


def test_nothing_needs_a_value_beyond_a_boundary():
    spec = QUARTERLY + " boundary u = sqrt(S - 30) when S <= 31"
    found, truth = solve(spec), on_lattice(spec.replace("sqrt(S - 30)", "1"))
    assert abs(found.value - truth.value) <= 1.5 * found.error + truth.error


def test_an_obstacle_with_no_value_is_named():
    found = solve(MARKET + "obstacle u >= sqrt(S - 33) on [0.5]  terminal u = 0")
    assert math.isnan(found.value) and "`obstacle`" in found.message and "t = 0.5" in found.message


@pytest.mark.parametrize(
    ("more", "options", "words"),
    [
        ("obstacle u <= 6", {}, "upper obstacle lies"),
        ("", {"picard": 3}, "Picard iterates"),
        ("", {"scheme": "euler"}, "scheme euler"),
        ("", {"method": "multilevel"}, "use regression or the lattice"),
    ],
)
def test_refusals(more, options, words):
    with pytest.raises(InputError, match=words):
        solve(f"{SMALL['american_put']} {more}", **options)


def test_the_compiled_rule_is_the_numpy_one():
    random = np.random.default_rng(0)
    fine, coarse = Axis(2, 0.1, 2.0, np.linspace(-2, 2, 7)), Axis(0, -0.3, 0.5, np.array([-1.0, 0.2, 1.0]))
    line = Axis(3, 1.0, 1.5, np.empty(0))
    basis = Basis(((fine,), (line,), (fine, coarse), (coarse, fine), (coarse, line)))
    fitted = Continuation(basis, *random.normal(size=(2, basis.size)), -3.0, math.inf, 1.0)
    features = 2 * random.normal(size=(4, 301))
    for compiled, plain in zip(fitted(features, True), fitted(features, False), strict=True):
        np.testing.assert_allclose(compiled, plain, atol=1e-11)
