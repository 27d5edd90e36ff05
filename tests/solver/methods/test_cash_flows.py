"""Each date's expected payment and chance of ending."""

import json
import math

import pytest
from scipy.stats import norm

from ppdesym import Problem

HEAT = "horizon T = 1 path x = 0 pde u_t + u_xx/2 = 0.1*u "


def solve(text, **options):
    return Problem.from_string(text).solve(backend="numpy", threads=1, **options)


def test_a_note_that_ends_above_its_start():
    """A symmetric walk stays below its start for n steps with chance 1/2, 3/8, … (Sparre Andersen)."""
    solution = solve(HEAT + "pay 1 on [0.25, 0.5] boundary u = 10 when x > 0 on [0.25, 0.5] terminal u = 4", rtol=0.01)
    expected = [(0.25, 1 + 10 / 2, 1 / 2), (0.5, 1 / 2 + 10 / 8, 1 / 8), (1, 4 * 3 / 8, 0)]
    for flow, (time, payment, ending) in zip(solution.cash_flows, expected, strict=True):
        assert flow.time == time
        assert abs(flow.payment - payment * math.exp(-0.1 * time)) <= 2 * flow.payment_error < 0.01
        assert abs(flow.ending - ending) <= 2 * flow.ending_error < 0.001
    listed = json.loads(json.dumps(solution.to_dict()))["cash_flows"]
    assert list(listed[0]) == ["time", "payment", "payment_error", "ending", "ending_error"]
    assert "payments  to t = 0.25: 5.85" in str(solution)


@pytest.mark.parametrize("options", [{}, {"scheme": "euler", "paths": 256}])
def test_a_continuous_boundary_counts_towards_the_next_date(options):
    flows = solve(
        HEAT + "pay 0 on 0.5 boundary u = 1 when abs(x - 9) > 9.8 terminal u = 0", rtol=0.5, **options
    ).cash_flows
    early, ever = (2 * norm.cdf(-0.8 / math.sqrt(time)) for time in (0.5, 1))
    for flow, chance in zip(flows, (early, ever - early), strict=True):
        assert abs(flow.ending - chance) <= 2 * flow.ending_error < 0.02


def test_past_dates_are_left_out_and_a_long_list_is_abridged():
    solution = solve(HEAT + "pay 1 on linspace(0.02, 1, 50) terminal u = 0", at=0.5)
    assert [flow.time for flow in solution.cash_flows] == pytest.approx([0.52 + 0.02 * n for n in range(25)])
    assert sum(flow.payment for flow in solution.cash_flows) == pytest.approx(solution.value, rel=1e-3)
    assert "14 more dates" in str(solution)


@pytest.mark.parametrize("text", [HEAT + "terminal u = x^2", HEAT + "- sin(u) pay 1 on 0.5 terminal u = 0"])
def test_there_are_none_without_events_or_under_a_nonlinear_driver(text):
    assert solve(text, rtol=0.1).cash_flows is None
