"""Expressions from text to sympy and back, and whole FBSDEs on the board."""

import math
import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from symbolic_helpers import GALLERY, Derived, pde_spec

from ppdesym.symbolic.expressions.evaluate import evaluate
from ppdesym.symbolic.printing.latex import LatexPrinter

X, V = 0.7, [1.5, -2.0, 0.5]


def terminal(text):
    """The expression as printed, and its value."""
    derived = Derived(pde_spec("u_t + u_xx = 0", "x = 1, v[3] = 1", "a = 2, A = [[1, 2], [3, 4]]", text))
    values = derived.random_state(0) | dict(zip(derived.paths, (X, V), strict=True))
    return derived.text(derived.fbsde.terminal), float(evaluate(derived.fbsde.terminal, values))


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("max(x, a, 3)", 3),
        ("0.1 < x <= a", 1),
        ("x > a or x < 0 and not x", 0),
        ("(x < a) + (x >= a)", 1),
        ("where(x, 2, 3)", 2),
        ("mean(v^2)", 6.5 / 3),
        ("min(v)*prod(v)", 3),
        ("A[2, 1]*v[3]", 1.5),
        ("dot(A, [x, 1])[2]", 6.1),
        ("0.35*x - 1e-12", 0.245),
        ("2*x/3", 1.4 / 3),
        ("-x^2", -0.49),
        ("(-x)^a", 0.49),
        ("x^(1/3)", X ** (1 / 3)),
        ("x/(a*sqrt(1 + x))", X / 2 / math.sqrt(1.7)),
        ("pi*normcdf(x)", math.pi * (1 + math.erf(X / math.sqrt(2))) / 2),
    ],
)
def test_an_expression_keeps_its_text_and_has_its_value(text, value):
    assert terminal(text) == (text, pytest.approx(value))


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("(x/(0.35*a))^600", 1),
        ("(-x/0.7)^201", -1),
        ("(1000*x/(350*a))^200.5", 1),
        ("(12*x)^0.123456789", 8.4**0.123456789),
        ("exp(1000*log(2*x))", 1.4**1000),
        ("(x - x + 1.0001)^10000", 1.0001**10000),
        ("1/(1 + exp(-10000*(x - 0.7)))", 0.5),
        ("sqrt(v[2]^2)", 2),
        ("sum(v - v + 1)", 3),
        ("max(v - v + x)", X),
        ("tan(x + pi/2)", -1 / math.tan(X)),
    ],
)
def test_what_sympy_rewrites_keeps_its_value(text, value):
    printed, found = terminal(text)
    assert found == pytest.approx(value)
    assert terminal(printed)[1] == pytest.approx(value)


OPERATIONS = [
    ("({}) + ({})", lambda a, b: a + b),
    ("({}) - ({})", lambda a, b: a - b),
    ("-({})*({})", lambda a, b: -a * b),
    ("({})/(1 + ({})^2)", lambda a, b: a / (1 + b**2)),
    ("(2 + sin({}))^-cos({})", lambda a, b: (2 + math.sin(a)) ** -math.cos(b)),
    ("min({}, abs({}))", lambda a, b: min(a, abs(b))),
    ("({}) < ({}) + 0.0123", lambda a, b: float(a < b + 0.0123)),
    ("({}) > 0.0123 and not ({}) > 0.321", lambda a, b: float(a > 0.0123 and not b > 0.321)),
    ("({}) > 0.0123 or ({}) < 0.321", lambda a, b: float(a > 0.0123 or b < 0.321)),
    ("where(({}) > 0.0123, {}, 0)", lambda a, b: b if a > 0.0123 else 0),
]


def combined(operation, left, right):
    return operation[0].format(left[0], right[0]), operation[1](left[1], right[1])


EXPRESSIONS = st.recursive(
    st.sampled_from([("x", X), ("a", 2), ("v[2]", -2), ("0.25", 0.25), ("1", 1), ("2/3", 2 / 3)]),
    lambda inner: st.builds(combined, st.sampled_from(OPERATIONS), inner, inner),
    max_leaves=8,
)


@settings(max_examples=50, deadline=None, derandomize=True)
@given(EXPRESSIONS)
def test_any_expression_keeps_its_value_through_printing(expression):
    printed, value = terminal(expression[0])
    assert value == pytest.approx(expression[1], abs=1e-9)
    assert terminal(printed)[1] == pytest.approx(expression[1], abs=1e-9)


def test_the_board():
    derived = Derived(pde_spec("u_t + sigma^2/2*x^2*u_xx - x/2*u_x = u", terminal="x - running_min(x)"))
    assert str(derived.fbsde).splitlines() == [
        "forward   dx = -x/2*dt + sigma*x*dW",
        "backward  dY = -f*dt + Z*dW",
        "driver    f = -Y",
        "terminal  Y(T) = x - m",
        "state     m = running_min(x)",
        "past      x(t) = 1",
    ]


def test_the_board_avoids_the_users_names():
    derived = Derived(pde_spec("u_t + u_xx/2 + f*Y*u + Z*u_x^2 + W = 0", params="f = 1, Y = 2, Z = 3, W = 4"))
    assert "dY2 = -f2*dt + Z2*dW2" in str(derived.fbsde)


@pytest.mark.parametrize(
    ("name", "latex"),
    [
        ("lambda", r"\lambda"),
        ("S_0", "S_{0}"),
        ("S0", "S_{0}"),
        ("a_b_c", r"a_{\mathrm{b\_c}}"),
        ("_a", r"\mathrm{\_a}"),
        ("cap_", r"\mathrm{cap\_}"),
        ("λx", r"\mathrm{{\lambda}x}"),
        ("Ω_sigma", r"{\Omega}_{\sigma}"),
        ("Alpha", r"\mathrm{Alpha}"),
    ],
)
def test_names_in_latex(name, latex):
    assert LatexPrinter().name(name) == latex


@pytest.mark.parametrize("path", GALLERY, ids=lambda path: path.stem)
def test_latex_is_balanced_and_has_no_double_script(path):
    latex = Derived(path).fbsde.latex()
    assert latex.count("{") == latex.count("}")
    assert latex.count(r"\left") == latex.count(r"\right")
    assert not re.search(r"([_^])\{[^{}]*\}\1|(?<!\\)[_^][^{]|\*", latex)


def test_a_large_block_takes_little_room():
    derived = Derived(pde_spec("u_t + sum(u_xx) + u_vv + sum(D(u, x, v))/100 + norm(u_x) = 0", "x[1000] = 1, v = 1"))
    assert str(derived.fbsde).count("cholesky") == 1
    assert len(str(derived.fbsde)) < 1000
