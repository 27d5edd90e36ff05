"""The five statements, from text to the FBSDE and back."""

import pytest
import sympy

from ppdesym import Problem
from ppdesym.symbolic.events import constrained, cross, on_a_date
from ppdesym.symbolic.expressions.evaluate import evaluate
from ppdesym.symbolic.expressions.nodes import Role, Variable

HEAD = "horizon T = 1 path S = 100 pde u_t + 0.02*S^2*u_SS = 0 terminal u = S "
AFTER = Variable("after", Role.UNKNOWN)


def across_a_date(statements, after, **before):
    """u before a date on which every statement acts, and the variables after it."""
    fbsde = Problem.from_string(HEAD + statements).fbsde
    variables = [each.variable for each in (*fbsde.paths, *fbsde.states)]
    crossing = cross(on_a_date(fbsde.events), fbsde.states, {v: v for v in variables}, lambda event: sympy.S.One)
    values = {v: before[v.name] for v in variables} | {AFTER: after}
    return evaluate(crossing.backward(AFTER), values), {v.name: evaluate(crossing.after[v], values) for v in variables}


def test_each_statement_sees_what_those_before_it_left():
    text = "state m = 0 pay m on 1 update m = m + S on 1 pay 10*m on 1"
    assert across_a_date(text, after=0.5, S=2, m=1) == (31.5, {"S": 2, "m": 3})


def test_a_boundary_keeps_earlier_payments_and_drops_later_ones():
    assert across_a_date("pay 1 on 1 boundary u = 10 when S > 0 on 1 pay 100 on 1", after=1000, S=1)[0] == 11


def test_an_extreme_and_a_continuous_boundary_follow_a_jump():
    text = "let low = running_min(S) boundary u = 7 when low < 1 update S = S - 3 on 1"
    assert across_a_date(text, after=50, S=3, low=2) == (7, {"S": 0, "low": 0})


@pytest.mark.parametrize(("price", "expected"), [(1, 5), (3, 2), (5, 1)])
def test_a_boundary_beats_an_obstacle_and_the_first_boundary_wins(price, expected):
    fbsde = Problem.from_string(HEAD + "obstacle u >= 5 boundary u = 1 when S > 4 boundary u = 2 when S > 2").fbsde
    assert evaluate(constrained(fbsde.events, AFTER), {AFTER: 0, fbsde.paths[0].variable: price}) == expected


@pytest.mark.parametrize("text", ["obstacle 1 <= u <= S", "obstacle S >= u >= 1", "obstacle u ≥ 1 obstacle S > u"])
def test_an_obstacle_reads_both_ways(text):
    events = Problem.from_string(HEAD + text).fbsde.events
    assert {(str(event.value), event.lower) for event in events} == {("1", True), ("S", False)}


def test_the_new_words_reserve_nothing():
    text = """param pay = 3, on = [0.5], when = 90, boundary = 2 state state = pay update state = state on on
        let obstacle = S, update = 1 pay pay on on boundary u = boundary when obstacle < when on on
        obstacle u >= update"""
    events = Problem.from_string(HEAD + text).fbsde.events
    assert [event.statement for event in events] == ["update", "pay", "boundary", "obstacle"]


EVERYTHING = """state m[2] = S pay sum(m) on [0.5, 1] update m = [S, running_max(m[2])] on 0.5
    boundary u = t when S > 120 or m[1] < 80 boundary u = 3 when S > 110 on 0.5
    obstacle u >= (S > 3) obstacle u <= 200 on 0.25"""


def test_the_pde_form_compiles_to_the_same_events():
    problem = Problem.from_string(HEAD + EVERYTHING)
    assert Problem.from_string(problem.pde).fbsde.events == problem.fbsde.events


def test_the_board_shows_the_reflection_and_every_event():
    fbsde = Problem.from_string(HEAD + EVERYTHING).fbsde
    assert str(fbsde).split("\n")[1:-3] == [
        "backward  dY = -f*dt - dK + Z*dW",
        "driver    f = 0",
        "pay       Y(t-) = Y(t) + sum(m)   for t in [0.5, 1]",
        "update    m := [S, M]   at t = 0.5",
        "boundary  Y = t once S > 120 or m[1] < 80",
        "          Y(t-) = 3 if S > 110   at t = 0.5",
        "obstacle  Y >= (S > 3)",
        "          dK >= 0, and 0 unless Y = (S > 3)",
        "          Y(t-) = min(Y(t), 200)   at t = 0.25",
        "terminal  Y(T) = S",
    ]
    assert r"Y &\ge \left(S > 3\right)" in fbsde.latex()
