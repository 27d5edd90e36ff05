"""Events on the past: memories, dates at the start, and boundaries that were met."""

import json
import math

import pytest

from ppdesym import Problem

# The path is S(t) = 100 + 40 t, both before and after the start.
LINE = "param dates = [0.25, 0.5, 0.75, 1] horizon T = 1 path S = 100 + 40*t pde u_t + 40*u_S = 0 "


def solve(text, **options):
    return Problem.from_string(text).solve(**{"backend": "numpy", "threads": 1, "method": "linear", **options})


@pytest.mark.parametrize(
    ("statements", "value"),
    [
        ("state m = S update m = m + S on dates terminal u = m", 600),
        ("state a = 0, b = 0 update a = b + 1 on dates update b = 2*a on dates terminal u = a + 100*b", 3015),
        ("state m[2] = 1 update m = [m[2], m[1] + m[2]] on dates terminal u = m[2]", 8),
        ("state m = 0 update m = m + S - previous(S, dates) on dates terminal u = m", 40),
        ("state m = 0 update m = m + 1 on dates terminal u = running_sum(m, dates) + 10*previous(m, dates)", 26),
        ("state m = 1 update m = m + integral(m) on dates terminal u = m", 1.25 + 0.5625 + 1.015625 + 1.72265625),
        ("state m = 0 update m = m + 1 on 0 terminal u = m", 1),
        ("state m = S terminal u = m", 100),
    ],
)
def test_a_memory_is_the_same_whether_replayed_or_stepped(statements, value):
    problem = Problem.from_string(LINE + statements)
    found = [problem.solve(at=start, method="linear", backend="numpy").value for start in (0, 0.3, 0.5, 0.99, 1)]
    assert found == pytest.approx([value] * 5, rel=1e-9)


@pytest.mark.parametrize(("start", "value"), [(0, 500), (0.25, 390), (0.26, 390), (0.75, 140), (1, 0)])
def test_payments_up_to_the_start_are_past(start, value):
    assert solve(LINE + "pay S on dates terminal u = 0", at=start).value == pytest.approx(value)


def test_the_past_shows_a_path_s_jump_already():
    text = LINE + "state seen = 0 update S = S - 7 on 0.5 update seen = S on 0.5 terminal u = S + seen/1000"
    assert [solve(text, at=start).value for start in (0.4, 0.5)] == pytest.approx([133.113, 140.120])


AUTOCALL = LINE + "state n = 0 update n = n + 1 on dates pay 1000 on dates boundary u = n + S when S > 115 on dates"


def test_a_boundary_at_the_start_applies_and_sees_the_statements_before_it():
    solution = solve(AUTOCALL + " update n = 50 on dates terminal u = 0", at=0.5)
    assert (solution.value, solution.error, solution.ended) == (pytest.approx(171), 0, None)
    assert solution.gradient == pytest.approx([1])


def test_a_dated_boundary_that_the_past_met_leaves_nothing():
    solution = solve(AUTOCALL + " terminal u = 5", at=0.6)
    assert (solution.value, solution.error, solution.gradient, solution.converged) == (0, 0, [0], True)
    assert json.loads(json.dumps(solution.to_dict()))["ended"] == 0.5
    assert "the past met a boundary at t = 0.5" in str(solution)


@pytest.mark.parametrize(
    "condition", ["S >= 113", "running_max(S) >= 113", "average(S) > 106.5", "S > 0 and t >= 0.325"]
)
def test_the_time_at_which_the_past_met_a_continuous_boundary(condition):
    problem = Problem.from_string(LINE + f"boundary u = 7 when {condition} terminal u = 1")
    before, after = (problem.solve(at=start, method="linear", backend="numpy", steps=8) for start in (0.3, 0.6))
    assert (before.value, before.ended) == (pytest.approx(7), None)
    assert (after.value, after.ended) == (0, pytest.approx(0.325, abs=1e-6))


def test_a_history_that_dipped_between_two_rows_has_ended():
    text = "horizon T = 1 path S = 100 pde u_t + 0.02*S^2*u_SS = 0 boundary u = 3 when S <= 90 terminal u = log(S - 90)"
    solution = solve(text, history=([0, 0.1, 0.2, 0.3], [100, 80, 100, 85]))
    assert (solution.value, solution.ended) == (0, pytest.approx(0.05))


@pytest.mark.parametrize("relation", ["<=", "<"])
def test_a_start_on_a_continuous_boundary_is_certain(relation):
    text = (
        f"horizon T = 1 path S = 90 pde u_t + 0.02*S^2*u_SS = 0.05*u boundary u = 3 when S {relation} 90 terminal u = S"
    )
    solution = solve(text)
    assert (solution.value, solution.converged) == (pytest.approx(3), True) and solution.error < 1e-12


def test_a_history_fills_the_memory_that_the_future_goes_on_from():
    text = """horizon T = 1 path S = 100 pde u_t + 0.02*S^2*u_SS = 0.04*u state total = 0
        update total = total + S on [0.1, 0.2, 0.6] pay total on 0.8 terminal u = 0"""
    solution = solve(text, history=([0, 0.1, 0.2, 0.3], [100, 80, 95, 85]), rtol=1e-4)
    assert abs(solution.value - (80 + 95 + 85) * math.exp(-0.04 * 0.5)) <= 2 * solution.error


@pytest.mark.parametrize("amount", ["coupon", "at(S, 0.5)/10"])
def test_a_payment_that_is_already_fixed_is_certain(amount):
    text = f"""horizon T = 1 path S = 100 pde u_t + 0.02*S^2*u_SS = 0.04*u state coupon = 0
        update coupon = S/10 on 0.5 pay {amount} on 0.75 terminal u = 0"""
    solution = solve(text, at=0.6)
    assert (solution.value, solution.error, solution.converged) == (pytest.approx(10 * math.exp(-0.006)), 0, True)
    assert solve(text, at=0.4).error > 0
