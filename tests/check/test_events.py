"""`exact` for problems with events."""

import pytest

from ppdesym import InputError, Problem

HEAT = "horizon T = 1 path x = 0.2 pde u_t + u_xx/2 = 0 "
MARKET = "param r = 0.05 horizon T = 1 path S = 100 pde u_t + 0.02*S^2*u_SS + r*S*u_S = r*u "

# Each is right with ONE = 1, and otherwise fails the one condition.
CASES = [
    (MARKET + "pay 5*ONE on 0.5 terminal u = 0 exact u = (t < 0.5)*5*exp(-r*(0.5 - t))", "dates"),
    (MARKET + "pay ONE*S on 1 terminal u = S exact u = 2*S", "terminal"),
    (MARKET + "update S = 0.9*ONE*S on 0.4 terminal u = S exact u = where(t < 0.4, 0.9, 1)*S", "dates"),
    (HEAT + "state m = 1 update m = m + ONE*x on 0.3 terminal u = m exact u = m + (t < 0.3)*x", "dates"),
    (
        HEAT
        + "boundary u = ONE when x > 0 on 0.5 terminal u = 0 exact u = where(t < 0.5, normcdf(x/sqrt(0.5 - t)), 0)",
        "dates",
    ),
    (HEAT + "boundary u = ONE when x >= 1 terminal u = 0 exact u = 2*normcdf((x - 1)/sqrt(T - t))", "boundaries"),
    (
        HEAT + "boundary u = ONE - t when x <= -1 boundary u = 1 - t when x > 1 terminal u = x^2 - 1 exact u = x^2 - t",
        "boundaries",
    ),
]


def check(text, **options):
    return Problem.from_string(text).check(**options)


@pytest.mark.parametrize(("text", "condition"), CASES)
def test_a_solution_passes_and_one_that_is_off_by_a_millionth_fails(text, condition):
    assert check(text.replace("ONE", "1")).verdict == "holds"
    findings = check(text.replace("ONE", "1.000001")).exact
    assert {finding.name for finding in findings if finding.verdict == "fails"} == {condition}


def test_a_boundary_that_no_bump_reaches_is_undecided():
    assert check(HEAT + "boundary u = 7 when integral(x^2) > 5 terminal u = x exact u = x").verdict == "undecided"


def test_the_paper_s_theorems_are_not_claimed_for_events():
    report = check(HEAT + "pay 1 on 0.5 terminal u = x")
    assert "do not cover `pay`" in str(report) and "the solution is unique" not in str(report)


def test_a_start_beyond_the_boundary_leaves_nothing_to_test():
    with pytest.raises(InputError, match="ends the problem at t = 0"):
        check(HEAT + "boundary u = x when x > 0 terminal u = x exact u = x")
