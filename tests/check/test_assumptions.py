"""`holds` comes from a proof and `fails` from a witness, so the two must never meet."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ppdesym import SpecError
from ppdesym.check.assumptions import assumptions
from ppdesym.check.bounds import Bounder
from ppdesym.check.subject import Subject
from ppdesym.check.witnesses import Search
from ppdesym.language import Source, analyse, parse
from ppdesym.symbolic.derivation.derive import derive
from ppdesym.symbolic.vocabulary import VOCABULARY


def subject_of(drift="0", sigma="1", driver="0", terminal="x"):
    text = f"""horizon T = 1 path x = 1, v[3] = 1 brownian W, B[3] sde dv = dB
        sde dx = ({drift})*dt + ({sigma})*dW driver f = {driver} terminal Y = {terminal}"""
    spec = analyse(parse(Source(text)), VOCABULARY)
    fbsde = derive(spec).fbsde
    return Subject(fbsde, {fbsde.horizon: 1.0, fbsde.paths[0].variable: 1.0, fbsde.paths[1].variable: [1.0] * 3})


def finding(name, **parts):
    return next(each for each in assumptions(subject_of(**parts)) if each.name == name)


@pytest.mark.parametrize(
    "driver",
    [
        "exp(-t)*x + integral(t*x) + sqrt(T - t)",
        "max(running_max(x) - average(x), Z[1]) + ewma(abs(x), 2) + delay(x, 0.1)",
        "log(1 + sum(v^2)) + 1/(2 + x^2) + norm(v) + sqrt(1 + Y^2)",
        "sin(x)*tanh(Y^3) + exp(-x^2) + 1/(1 + exp(Y)) + min(x^2, 1e100)",
        "where(x > 1, x - 1, 0) + integral((t < 0.5)*x)",
        "Y*min(max(Y, 0), 1)",
    ],
)
def test_lipschitz_holds(driver):
    assert finding("driver", driver=driver).verdict == "holds"


@pytest.mark.parametrize(
    ("driver", "said"),
    [
        ("tanh(x^2) + Y^3", "`Y^3` has a slope that grows"),
        ("running_max(x^2)", "`x^2` has a slope"),
        ("x*Y", "`x*Y` has a slope"),
        ("sin(x^2)", "has a slope"),
        ("x*sin(x)", "has a slope"),
        ("(running_max(x) - x)^2", "has a slope"),
        ("sqrt(abs(x - 2))", "without bound near x = 2"),
        ("x + 1e-6*(running_max(x) < 5)", "`running_max(x) < 5` jumps at x = 5"),
        ("(t < 0.3)*x", "jumps at t = 0.3"),
        ("average(log(x))", "`log(x)` has no value at x = 0"),
        ("x/(T - t)", "no value at t = 1"),
    ],
)
def test_lipschitz_fails(driver, said):
    found = finding("driver", driver=driver)
    assert (found.verdict, said in found.detail, bool(found.advice)) == ("fails", True, True), found


@pytest.mark.parametrize("driver", ["x*exp(-x^2)", "(x > 1)*(x - 1)", "where(abs(x) < 1e6, x^2, 1e12)"])
def test_a_lipschitz_function_is_never_said_to_fail(driver):
    assert finding("driver", driver=driver).verdict != "fails"


@pytest.mark.parametrize("driver", ["t^0.25", "integral(t*x)^2", "sqrt(abs(t - 0.5))^0.5"])
def test_another_function_is_never_said_to_hold(driver):
    assert finding("driver", driver=driver).verdict != "holds"


def test_each_coefficient_is_judged_alone():
    found = assumptions(subject_of(drift="-x^3", sigma="2 + sin(x)", terminal="(t > 0.5)*x"))
    assert [each.name for each in found if each.verdict != "holds"] == ["drift"]
    assert finding("bounded_diffusion", sigma="log(1 + x^2)").verdict == "fails"
    assert finding("diffusion", sigma="sqrt(max(x, 0))").verdict == "fails"


_UNARY = ["exp(#)", "log(1 + (#)^2)", "abs(#)", "sqrt(abs(#))", "tanh(#)", "sin(#)", "(#)^2", "1/(1 + abs(#))", "-(#)"]
_UNARY += ["running_max(#)", "integral(#)", "atan(#)", "cosh(#)", "normpdf(#)", "(2 + abs(#))^0.7", "(#) > 1"]
_BINARY = ["({}) + ({})", "({})*({})", "max({}, {})", "min({}, {})", "where(x > 0, {}, {})"]
FORMULAS = st.recursive(
    st.sampled_from(["x", "x", "t", "2", "sum(v)", "max(v)"]),
    lambda inner: (
        st.builds(lambda form, a: form.replace("#", a), st.sampled_from(_UNARY), inner)
        | st.builds(str.format, st.sampled_from(_BINARY), inner, inner)
    ),
    max_leaves=4,
)


@settings(derandomize=True, deadline=None, max_examples=25, database=None)
@given(FORMULAS)
def test_no_witness_contradicts_a_proof(formula):
    try:
        subject = subject_of(driver=formula)
    except SpecError:  # a constant too large
        return
    bounds, driver = Bounder(subject), subject.fbsde.driver
    search = Search(subject, driver, at_horizon=False)
    assert not (bounds.proves_lipschitz(driver, holder=0.5) and search.not_lipschitz())
    assert not (bounds(driver).bounded and search.not_bounded())
