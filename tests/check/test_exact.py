"""A true `exact` is accepted, and a wrong one is rejected for the right reason."""

import json

import pytest
from closed_forms import BLACK_SCHOLES, CLOSED_FORMS, HEAT

from ppdesym import Problem
from ppdesym.cli import main
from ppdesym.resources import data_folder

#: For each spec of the gallery that has an `exact`: a term of it, and that term off by a millionth.
GALLERY_CHANGES = {
    "drift_control": ("exact u = cos(phase)", "exact u = cos(1.000001*phase)"),
    "kpp_wave": ("5*(T - t)/6", "5.000005*(T - t)/6"),
    "lookback": ("x*sigma^2/(2*r)", "x*sigma^2/(2.000002*r)"),
    "paper_linear": ("exact u = x + integral(x)", "exact u = x + 1.000001*integral(x)"),
}
#: The closed forms whose change only this condition can see.
SUBTLE = {
    "call": "terminal",
    "forward start": "dates",
    "risk sensitive": "extremes",
    "quadratic control": "residual",
}


def check(text, **keywords):
    return Problem.from_string(text).check(**keywords)


def heat(terminal, exact):
    return f"{HEAT}terminal u = {terminal}\nexact u = {exact}\n"


def failures(report):
    return {finding.name for finding in report.exact if finding.verdict == "fails"}


@pytest.mark.parametrize("name", GALLERY_CHANGES)
def test_gallery(name):
    text, (term, changed) = (data_folder("specs") / f"{name}.ppde").read_text(), GALLERY_CHANGES[name]
    assert check(text).verdict == "holds"
    assert check(text.replace(term, changed)).verdict == "fails"


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_closed_form_is_accepted(name):
    assert check(CLOSED_FORMS[name].replace("ONE", "1")).verdict == "holds"


@pytest.mark.parametrize(("name", "condition"), SUBTLE.items())
def test_one_term_off_by_a_millionth_is_rejected(name, condition):
    assert failures(check(CLOSED_FORMS[name].replace("ONE", "1.000001"))) == {condition}


@pytest.mark.parametrize(
    ("payoff", "condition"),
    [
        ("max(x - 1, 0)", "smoothness"),
        ("x + 1e-6*abs(x - 5)", "smoothness"),
        ("max([x, -x])", "smoothness"),
        ("at(abs(x), 0.5)", "smoothness"),
        ("running_max(x) < 2", "smoothness"),
        ("running_max(x > 2)", "smoothness"),
        ("integral(x > 1) > 0", "smoothness"),
        ("x + (0.31 < t < 0.3101)", "dates"),
        ("x + (t^2 < 0.3)", "dates"),
        ("max(x, running_max(x))", "extremes"),
        ("running_max(running_max(x) - x)", "extremes"),
        ("previous(x, [0.5])", "dates"),
    ],
)
def test_a_residual_of_zero_almost_everywhere_is_not_enough(payoff, condition):
    assert failures(check(heat(payoff, payoff))) == {condition}


@pytest.mark.parametrize(
    ("terminal", "exact"),
    [
        ("x", "max(x, 0) + min(x, 0)"),
        ("x", "x + running_max(x) - running_max(2*x)/2"),
        ("running_max(t)", "running_max(t) + tau"),
        ("at(x, 0.5)^2", "at(x, 0.5)^2 + max(0.5 - t, 0)"),
        ("delay(x, 0.3)", "at(x, 0.7)"),
        ("running_max(x) > 1", "where(running_max(x > 1), 1, 2*normcdf((x - 1)/sqrt(tau)))"),
    ],
)
def test_unusual_solution_is_accepted(terminal, exact):
    assert check(heat(terminal, exact)).verdict == "holds"


def test_a_jump_at_a_far_barrier_is_found():
    alive = "(running_max(S) < 1500)*S"
    assert failures(check(f"{BLACK_SCHOLES}terminal u = {alive}\nexact u = {alive}*exp(-q*tau)")) == {"smoothness"}


@pytest.mark.parametrize("spike", ["normpdf((x - 1)/sqrt(tau))/sqrt(tau)", "x*exp(-x^2/(2*tau))/tau^1.5"])
def test_a_heat_kernel_may_not_be_added(spike):
    assert failures(check(heat("x", f"x + {spike}"))) == {"terminal"}


def test_a_formula_with_no_value_where_the_path_goes_is_rejected():
    assert "no value" in str(check(heat("x", "x + log(x) - log(2*x) + log(2)")))


def test_it_says_which_method_decided():
    by_sympy, by_numbers = check(heat("x^2", "x^2 + tau")), check(heat("x > 1", "normcdf((x - 1)/sqrt(tau))"))
    assert {finding.method for finding in by_sympy.exact} == {"sympy"}
    assert by_numbers.exact[1].method == "mpmath"


def test_parameters_and_start_apply():
    text = heat("a*x^2", "x^2 + tau + (t < 0.25)") + "param a = 2"
    assert failures(check(text)) == {"terminal", "smoothness"}
    assert check(text, params={"a": 1}, at=0.5).verdict == "holds"


@pytest.mark.parametrize(
    ("text", "status", "verdict", "said"),
    [
        (heat("x^2", "x^2 + tau"), 0, "holds", "`exact` solves the problem"),
        (heat("x^3", "x^3 + 2*x*tau"), 1, "fails", "The residual is x, which is"),
        (heat("x", "x + delay(x, 0.3) - delay(2*x, 0.3)/2"), 0, "undecided", "is undecided"),
        (f"{HEAT}terminal u = x^2", 0, None, "no `exact`"),
    ],
)
def test_command(tmp_path, capsys, text, status, verdict, said):
    spec = tmp_path / "spec.ppde"
    spec.write_text(text)
    assert main(["check", str(spec)]) == status
    assert said in capsys.readouterr().out
    assert main(["check", str(spec), "--json", "--set", "T=2", "--at", "0.5"]) == status
    assert json.loads(capsys.readouterr().out)["verdict"] == verdict
    assert main(["check", str(spec), "--set", "nothing=1"]) == 2
