"""What is asked for, what is refused, and what is said of a derivative that is missing or short."""

import json
import math
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import pytest
from sensitivity_truths import SPECS

from ppdesym import InputError, Problem
from ppdesym.cli import main
from ppdesym.runtime.loader import load_module


def solve(name, **keywords):
    return Problem.from_string(SPECS.get(name, name)).solve(**{"backend": "numpy", "threads": 1} | keywords)


def test_nothing_is_given_unasked():
    found = solve("call").to_dict()
    assert [found[key] for key in found if key.startswith(("sensitivit", "hessian", "time_derivative"))] == [None] * 8


def test_the_value_is_the_same_with_them():
    plain, full = solve("digital"), solve("digital", sensitivities="K")
    assert (plain.value, plain.error, plain.gradient) == (full.value, full.error, full.gradient)


def test_all_leaves_out_sizes_and_dates_but_not_the_horizon():
    spec = """
        param m = 2, n = 2*m, years = 1, dates = linspace(years/n, years, n), opens = 0.3, K = 1
        horizon T = years
        path x = 0
        pde u_t + (1 + (t > opens))*u_xx = 0
        terminal u = K*average(x^2, dates)"""
    assert set(solve(spec, sensitivities=True, paths=256).sensitivities) == {"years", "K", "T"}


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"sensitivities": "sigm"}, "sigma"),
        ({"sensitivities": ["S"]}, "gradient"),
        ({"sensitivities": "n"}, "size"),
        ({"sensitivities": "r,,q"}, "names of parameters"),
        ({"sensitivities": 3}, "names of parameters"),
        ({"hessian": "yes"}, "True or False"),
    ],
)
def test_bad_requests_are_refused(keywords, words):
    with pytest.raises(InputError, match=words):
        solve("dated geometric Asian", **keywords)


def test_at_the_horizon_a_kink_has_no_derivative():
    found = solve("call", at=1, sensitivities="K,r", hessian=True).to_dict()
    assert found["converged"]
    assert (found["sensitivities"], found["hessian"], found["time_derivative"]) == ({"K": None, "r": 0}, [[None]], None)
    assert "kink" in found["sensitivity_warnings"]["K"]
    assert "horizon" in found["sensitivity_warnings"]["u_t"]


@pytest.mark.parametrize("payoff", ["x - running_min(x)", "running_max(x)"])
def test_at_the_horizon_a_running_extreme_is_a_kink(payoff):
    spec = f"param k = 0\nhorizon T = 1\npath x = 2 + k*t*(t - 0.9)*(t - 1)\npde u_t + u_xx = 0\nterminal u = {payoff}"
    found = solve(spec, at=1, hessian=True)
    assert math.isnan(found.hessian[0][0])
    assert "kink" in found.sensitivity_warnings["u_xx"]
    beside = solve(spec, at=1, params={"k": 1}, hessian=True)
    assert abs(beside.hessian[0][0]) <= beside.hessian_error[0][0] < 1e-4


def test_at_the_horizon_the_gradient_is_unknown_on_a_jump_and_its_error_covers_rounding():
    spec = "horizon T = 1\npath x = 100\npde u_t + u_xx = 0\nterminal u = "
    assert solve(spec + "x > 100", at=1).to_dict()["gradient"] == [None]
    found = solve(spec + "(x - 99.99)^+", at=1)
    assert abs(found.gradient[0] - 1) <= found.gradient_error[0] < 1e-8


def test_the_flag_can_be_repeated_and_a_date_added_to_all(tmp_path, capsys):
    text = "param a = 2, s = 0.5\nhorizon T = 1\npath x = 0\npde u_t + u_xx = 0\nterminal u = a*at(x, s)^2"
    (spec := tmp_path / "dated.ppde").write_text(text)
    for flags in (["--sensitivities", "all,s"], ["--sensitivities", "a,T", "--sensitivities", "s"]):
        assert main(["solve", str(spec), *flags, "--backend", "numpy", "--json"]) == 0
        found = json.loads(capsys.readouterr().out)["sensitivities"]
        assert found == pytest.approx({"a": 1, "T": 0, "s": 4}, abs=0.05)


def test_at_the_horizon_a_kink_nearby_does_no_harm():
    found = solve("call", at=1, params={"K": 99.999}, sensitivities="K")
    assert found.sensitivities["K"] == pytest.approx(-1, abs=1e-4)
    found = solve("call", at=1, params={"K": 99.5}, hessian=True)
    assert abs(found.hessian[0][0]) <= found.hessian_error[0][0] < 1e-6


@pytest.mark.parametrize("method", ["linear", "lattice"])
def test_a_kink_in_a_parameter_has_no_derivative(method):
    spec = "param a = 1\nhorizon T = 1\npath x = 0\npde u_t + u_xx = 0\nterminal u = x^2*(1 + abs(a - 1))"
    found = solve(spec, sensitivities=True, method=method)
    assert math.isnan(found.sensitivities["a"])
    assert found.sensitivities["T"] == pytest.approx(2, rel=0.01)
    assert "warning   a: it does not exist" in str(found)


def test_a_slight_gap_between_the_sides_stays_in_the_error():
    """For r ≤ 0 an American put is a European one. Above 0 its slope nears that one's only like 1/log(r)."""
    spec = """param r = 0 horizon T = 1 path S = 100 pde u_t + 0.02*S^2*u_SS + r*S*u_S = r*u
        terminal u = max(100 - S, 0) obstacle u >= max(100 - S, 0)"""
    found = solve(spec, sensitivities="r")
    assert abs(found.sensitivities["r"] + 50 * math.erfc(-0.1 / math.sqrt(2))) <= found.sensitivity_errors["r"] < 2
    assert "above the aim" in found.sensitivity_warnings["r"]


def test_a_jump_a_basis_point_away_does_no_harm():
    spec = "param K = 100\nhorizon T = 1\npath x = 100.01\npde u_t + u_xx = 0\nterminal u = (at(x, 0.2) > K)*x + K"
    assert solve(spec, at=0.5, sensitivities="K").sensitivities["K"] == pytest.approx(1, rel=0.01)


def test_between_two_extremes_the_curvatures_of_both_sides_are_covered():
    drawdown = "horizon T = 1\npath x = 0\npde u_t + u_xx/2 = 0\nterminal u = running_max(running_max(x) - x)"
    found = solve(drawdown, hessian=True, paths=8192)
    assert "u_xx" in found.sensitivity_warnings
    # From above u is constant. From below the equation holds, and u_t is that of sqrt(pi*(T - t)/2).
    for side in (0, math.sqrt(math.pi / 2)):
        assert abs(found.hessian[0][0] - side) <= 2 * found.hessian_error[0][0]


def test_a_boundary_that_has_ended_the_problem():
    spec = SPECS["one touch"].replace("boundary u = 1", "param paid = 2\nboundary u = paid*x^2").split("exact")[0]
    inside = solve(spec, params={"x": 1.5}, sensitivities="paid,B", hessian=True)
    assert inside.sensitivities == pytest.approx({"paid": 2.25, "B": 0})
    assert inside.hessian[0][0] == pytest.approx(4)
    on_edge = solve(spec, params={"x": 1.4}, sensitivities="B", hessian=True)
    assert math.isnan(on_edge.sensitivities["B"])
    assert math.isnan(on_edge.hessian[0][0])
    assert "edge" in on_edge.sensitivity_warnings["B"]
    assert "edge" in on_edge.sensitivity_warnings["u_xx"]
    assert solve(spec, params={"x": 1.5}, at=0.5, sensitivities="paid").sensitivities == {"paid": 0}


def test_at_the_end_of_its_range_a_parameter_moves_one_way():
    spec = """
        param rho = 1
        horizon T = 1
        path x = 0, y = 0
        brownian W, B
        correlation W, B = rho
        sde dx = dW
        sde dy = dB
        terminal Y = x*y"""
    found = solve(spec, sensitivities="rho", method="linear", rtol=1e-2)
    assert abs(found.sensitivities["rho"] - 1) <= 2 * found.sensitivity_errors["rho"] < 0.05
    assert found.sensitivity_methods["rho"].endswith("from below")


def test_one_that_falls_short_is_named_and_the_status_stays(tmp_path, capsys):
    (spec := tmp_path / "digital.ppde").write_text(SPECS["digital"])
    assert main(["solve", str(spec), "--hessian", "--paths", "1024", "--backend", "numpy", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert "above the aim" in found["sensitivity_warnings"]["u_xx"]
    assert found["hessian_error"][0][0] > 0.01 * abs(found["hessian"][0][0])


def test_the_text_gives_a_line_to_each_row_of_a_matrix():
    lines = str(solve("correlated exchange", hessian=True)).splitlines()
    first = next(number for number, line in enumerate(lines) if line.startswith("hessian   ∇²u = ["))
    assert lines[first + 1].startswith(" " * 16 + "[")
    assert lines[first + 2].split()[0] == "u_t"


def test_a_module_and_other_processes_give_the_same():
    problem, keywords = Problem.from_string(SPECS["digital"]), {"sensitivities": "T,sigma", "paths": 16384}
    here = problem.solve(**keywords, backend="numpy", threads=1)
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
        there = load_module(problem.compile("numpy").source).solve(**keywords, executor=pool)
    assert there.sensitivities == pytest.approx(here.sensitivities, rel=1e-9)


def test_a_definition_is_followed_even_if_it_was_set_when_the_kernels_were_made():
    spec = "param d = 1, a = 2, b = 3*a\nhorizon T = 1\npath x[d] = 0\npde u_t + sum(u_xx) = 0\nterminal u = b*sum(x^2)"
    problem = Problem.from_string(spec)
    assert problem.solve(params={"d": 2, "b": 6}, sensitivities="a").sensitivities["a"] == 0
    assert problem.solve(params={"d": 2}, sensitivities="a").sensitivities["a"] == pytest.approx(12, rel=0.01)
