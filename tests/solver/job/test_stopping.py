"""Runs that cannot reach their tolerance say so, and keep an honest error."""

import math

import pytest
from known import KNOWN, brownian, sde
from models import gallery

from ppdesym import InputError, Problem
from ppdesym.solver.job.workers import OutOfTime
from ppdesym.solver.methods.linear import Linear


def test_out_of_time_gives_the_best_value():
    solution = gallery("asian").solve(method="linear", rtol=1e-9, max_seconds=0.5, backend="numpy")
    assert not solution.converged
    assert "ran out" in solution.message
    assert solution.value == pytest.approx(0.246415691, abs=2 * solution.error)


def test_a_result_within_the_tolerance_has_converged_though_time_ran_out(monkeypatch):
    def refine_past_the_deadline(method, tolerance):
        while method.estimate().error > tolerance:
            refine(method, tolerance)
        cut_short.append(tolerance)
        raise OutOfTime

    refine, cut_short = Linear.refine, []
    monkeypatch.setattr(Linear, "refine", refine_past_the_deadline)
    solution = gallery("asian").solve(method="linear", rtol=2e-4, backend="numpy")
    assert (solution.converged, solution.message) == (True, None)
    assert len(cut_short) == 1


def test_an_interrupt_gives_the_estimate_so_far():
    def interrupt(progress):
        raise KeyboardInterrupt

    solution = gallery("asian").solve(method="linear", rtol=1e-9, backend="numpy", progress=interrupt)
    assert not solution.converged
    assert "interrupted" in solution.message
    assert solution.value == pytest.approx(0.246415691, abs=2 * solution.error)


@pytest.mark.parametrize(
    ("fixed", "word"), [({"steps": 10, "scheme": "euler"}, "steps = 10"), ({"picard": 1}, "picard = 1")]
)
def test_a_fixed_bias_above_the_tolerance_stops_at_once(fixed, word):
    solution = gallery("lookback").solve(**fixed)
    assert not solution.converged
    assert word in solution.message
    assert solution.paths < 10**5
    assert solution.value == pytest.approx(0.587006687, abs=solution.error)


@pytest.mark.parametrize("options", [{"sampler": "random", "paths": 10**4}, {"sampler": "random"}])
def test_an_event_that_no_path_hit_is_not_zero_for_sure(options):
    solution = Problem.from_string(brownian("x > 7")).solve(**options, backend="numba")
    assert (solution.value, solution.converged) == (0, False)
    assert solution.error > 0
    assert "none has hit" in solution.message


def test_an_event_beyond_any_reach_is_not_converged():
    solution = Problem.from_string(brownian("x > 500")).solve(paths=10**4)
    assert solution.error > 0
    assert not solution.converged


def test_a_few_hits_widen_the_interval():
    problem, truth = Problem.from_string(brownian("x > 3.5")), 2.3262908e-4
    solutions = [problem.solve(sampler="random", paths=8192, seed=seed, backend="numpy") for seed in range(40)]
    assert sum(abs(s.value - truth) <= s.error for s in solutions) >= 38


@pytest.mark.parametrize(
    ("spec", "words"),
    [
        (brownian("sqrt(x)"), ["terminal value sqrt(x)", "NaN", "t = 1"]),
        (brownian("log(x) > 0"), ["log(x)", "NaN"]),
        (brownian("integral(log(x + 0.5))"), ["integral(log(x + 0.5))", "NaN", "at t = 0."]),
        (brownian("exp(exp(9*x))"), ["overflows"]),
        (sde("x = 1", "sde dx = 5*x^2*dt + 0.1*dW", "x"), ["dx =", "at t = 0.2"]),
        (sde("x = 1, y = 1", "sde dx = 2*dW\nsde dy = sqrt(x)*dW", "y"), ["dy =", "sqrt(x)", "NaN"]),
        (sde("x = 1", "sde dx = 2*dW\ndriver f = sqrt(x)", "x"), ["the driver sqrt(x)", "at t = 0."]),
    ],
)
def test_a_faulty_path_is_reported_with_its_expression_and_time(spec, words):
    solution = Problem.from_string(spec).solve(backend="numpy")
    assert not solution.converged
    assert math.isnan(solution.value)
    assert all(word in solution.message for word in words), solution.message


def test_a_reversion_too_fast_for_any_grid_is_not_converged():
    solution = Problem.from_string(sde("x = 1", "sde dx = -1e7*x*dt + dW", "integral(x^2)")).solve(backend="numba")
    assert not solution.converged
    assert "step bias is unknown" in solution.message


def test_an_iterate_of_zero_keeps_its_distance_from_the_limit():
    solution = Problem.from_string(sde("x = 1", "sde dx = dW\ndriver f = -Y", "x")).solve(picard=2, paths=4096)
    assert solution.iterates == pytest.approx([1, 0], abs=1e-3)
    assert solution.error == pytest.approx(math.exp(-1), rel=0.01)


def test_a_stiff_drift_gets_shorter_steps():
    """The stationary density is proportional to exp(−20x⁴)."""
    solution = Problem.from_string(sde("x = 1", "sde dx = -40*x^3*dt + dW", "x^4")).solve(rtol=0.03, backend="numpy")
    assert solution.value == pytest.approx(1 / 80, abs=2 * solution.error)


def test_a_square_root_stays_real_under_the_papers_scheme():
    known = KNOWN["heston without Feller"]
    solution = Problem.from_string(known.spec).solve(scheme="euler", steps=32, paths=2**14, backend="numpy")
    assert solution.value == pytest.approx(known.value, abs=solution.error)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"rtoll": 1}, "did you mean 'rtol'"),
        ({"paths": -5}, "paths must be a whole number"),
        ({"steps": 2.5}, "steps must be a whole number"),
        ({"rtol": float("nan")}, "rtol must be"),
        ({"rtol": 0}, "both 0"),
        ({"backend": "nunba"}, "did you mean 'numba'"),
        ({"at": 2}, "horizon"),
        ({"params": {"sigam": 1}}, "sigma"),
        ({"params": [1]}, "must map names"),
        ({"column": {"x": "a"}}, "no history"),
        ({"history": ([0, 0.5], [1, float("inf")])}, "row|finite"),
    ],
)
def test_bad_arguments_name_their_cause(options, words):
    with pytest.raises(InputError, match=words):
        gallery("lookback").solve(**options)


def test_signs_are_tested_again_after_a_parameter_changes():
    problem = Problem.from_string("param a = 1\nhorizon T = 1\npath x = 0\npde u_t + a*u_xx = 0\nterminal u = x^2")
    with pytest.raises(InputError, match="backward"):
        problem.solve(params={"a": -1})
