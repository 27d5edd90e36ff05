"""Functions of a spec's own, `D` in time, and the new built-ins among parameters."""

import numpy as np
import pytest
from spec_texts import check, heat, refusal, value_of

from ppdesym import Problem
from ppdesym.language import limits


def at_the_horizon(terminal, more):
    """With t = 1, and the past x = 2t."""
    problem = Problem.from_string(heat(terminal, more).replace("x = 1", "x = 2*t"))
    value, again = (each.solve(at=1, backend="numpy").value for each in (problem, Problem.from_string(problem.pde)))
    assert again == pytest.approx(value, rel=1e-14)
    return value


@pytest.mark.parametrize(
    ("terminal", "more", "expected"),
    [
        ("f(3) + f(x)", "let f(x) = x^2", 13),
        ("f(5)", "let f(t) = t + clock, clock = 10*t", 15),
        ("f(1, 2)", "let f(a, b) = g(b, a), g(a, b) = a - 10*b + K param K = 100", 92),
        ("exp(3) + max(1, 2)", "let exp(y) = y, max(a, b) = a", 4),
        ("f(2)", "let f(exp) = exp(0)*exp", 2),
        ("sum(twice([1, x]))", "let twice(u) = 2*u", 6),
        ("fixing(0.25) + peak(-x)", "let fixing(s) = at(x, s), peak(e) = running_max(e + 1)", 1.5),
        ("p", "param p = f(2) let f(n) = sum(linspace(1, n, n))", 3),
        ("D(t^3, t) + D(t^3, t, t)", "", 9),
        ("slope(3) + slope(t)", "let slope(s) = D(s^2, s)", 8),
        ("slope(t)", "let slope(t) = D(t*z, t), z = t^2", 3),
        ("slope(T - t/2)", "let slope(t) = D(t*interp(t, [0, 1], [1, 3]), t)", 3),
        ("D(interp(t, 2*t, [0, 4], [0, 4], [[0, 0], [0, 16]]), t)", "", 4),
        ("table + floor + sort + interp", "param table = 1, floor = 2 let sort = 3, interp = floor(4.5)", 10),
    ],
)
def test_values(terminal, more, expected):
    assert at_the_horizon(terminal, more) == pytest.approx(expected, rel=1e-13)


def test_a_function_may_hold_the_equation():
    text = "horizon T = 1 path x = 1 let L(v, y) = D(v, y, y)/2 pde u_t + L(u, x) = 0 terminal u = x"
    assert str(Problem.from_string(text).fbsde) == str(Problem.from_string(text.replace("L(u, x)", "u_xx/2")).fbsde)


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("interp([-1, 0, 0.5, 2, 9], [0, 1, 2], [1, 3, 2])", [1, 1, 2, 2, 2]),
        ("stepwise([-1, 0, 0.5, 1, 9], [0, 1, 2], [1, 3, 2])", [1, 1, 1, 3, 2]),
        ("interp(0.5, [-1, 1, 9], [0, 1], [0, 2], [[1, 3], [5, 11]])", [3, 5, 7]),
        ("sort([3, -1, 2])", [-1, 2, 3]),
        ("floor([0.3/0.1, -0.5])", [3, -1]),
    ],
)
def test_built_ins_among_parameters(expression, expected):
    np.testing.assert_allclose(value_of(expression), expected)


@pytest.mark.parametrize(
    ("step", "count", "phrase"),
    [
        ("f{0}(y)", 500, "too deeply"),
        ("f{0}(y) + f{0}(y)", 40, "too large"),
        ("drop(f{0}(y), f{0}(y))", 40, "too large"),
    ],
)
def test_functions_are_held_to_the_limits(step, count, phrase, monkeypatch):
    monkeypatch.setattr(limits, "FILE_TOKENS", 20_000)
    lets = "".join(f"let f{n + 1}(y) = {step.format(n)}\n" for n in range(count))
    assert phrase in refusal(heat(f"f{count}(x)", f"let f0(y) = y, drop(a, b) = 1\n{lets}")).message


def test_knots_are_checked_again_when_they_are_set():
    text = heat("interp(x, xs, [1, 2])", "param xs = [0, 1]")
    assert check(text, {"xs": [0, 2]})
    assert "increase strictly" in refusal(text, {"xs": [1, 1]}).message
