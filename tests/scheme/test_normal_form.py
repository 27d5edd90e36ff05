"""Spellings of one problem get one value, at one cost."""

from functools import cache
from pathlib import Path

import pytest

from ppdesym import Problem, Surrogate

ONE_ASSET = """
param r = 0.05, sigma = 0.25, B = 125, L = 80, S0 = 100, phi = 1, a = 0.5, b = 0.75, dates = linspace(0.25, 1, 4)
horizon T = 1
path S = S0 + 240*t*(1 - 2*t)
let call = max(S - 100, 0)
pde u_t + sigma^2/2*S^2*u_SS + r*S*u_S = r*u
terminal u = """
TWO_ASSETS = """
param r = 0.08, sigma = [0.2, 0.2], H = 95
horizon T = 0.5
path S[2] = 100
brownian W[2]
correlation W = 0.5
sde dS/S = r*dt + sigma*dW
driver f = -r*Y
let call = max(S[1] - 90, 0)
terminal Y = """

#: The first of each group is the plainest.
SPELLINGS = {
    "barrier": [
        "(running_max(S) < B)*call",
        "(1 - running_max(S >= B))*call",
        "running_min(where(S >= B, 0, 1))*call",
        "(running_max(1 - (S < B)) < 0.5)*call",
        "(running_max(log(S/S0)) < log(B/S0))*call",
        "(running_max(S)/S0 < 1.25)*call",
        "(running_max((S - S0)/S0) < 0.25)*call",
        "(running_min(B - S) > 0)*call",
        "(running_max(S)/at(S, 0) < 1.25)*call",
        "(running_max(S/at(S, 0)) < 1.25)*call",
        "running_min(S < 1.25*at(S, 0))*call",
        "(not integral(S > B) > 0)*call",
        "where(integral(S >= B), 0, call)",
        "where(phi > 0, running_max(S) < B, running_min(S) > L)*call",
        "running_min(phi*(S - B) < 0)*call",
    ],
    "low barrier": [
        "(running_min(S) > L)*call",
        "(running_max(-S) < -L)*call",
        "(phi < 0)*(running_max(S) < B)*call + (phi > 0)*(running_min(S) > L)*call",
        "where(phi < 0, running_max(S) < B, running_min(S) > L)*call",
    ],
    "corridor": [
        "(running_min(S) > L)*(running_max(S) < B)*call",
        "running_min(L < S < B)*call",
        "(running_max((S >= B) + (S <= L)) < 1)*call",
        "(running_max(abs(S - 102.5)) < 22.5)*call",
    ],
    "late window": [
        "(running_max(where(t >= a, S, 0)) < B)*call",
        "(running_max((t > a)*S) < B)*call",
        "(1 - running_max(T - t <= a and S >= B))*call",
        "running_min(t/T < a or S < B)*call",
    ],
    "early window": ["(running_max(where(t <= b, S, 0)) < B)*call", "running_min(S < where(t <= b, B, 1e9))*call"],
    "growing level": ["(running_max(S*exp(-r*t)) < B)*call", "running_min(S < B*exp(r*t))*call"],
    "dated": ["(running_max(S, dates) < B)*call", "(1 - running_max(S >= B, dates))*call"],
    "lookback": ["S - running_min(S)", "where(phi < 0, running_max(S) - S, S - running_min(S))", "S + running_max(-S)"],
    "outside": ["(running_min(S[2]) > H)*call", "(running_min(S)[2] > H)*call", "running_min(S > H)[2]*call"],
    "worst of": ["(running_min(min(S)) > H)*call", "(min(running_min(S)) > H)*call", "prod(running_min(S > H))*call"],
}
#: Closed forms (Merton, 1973) and quadratures of them.
KNOWN = {"barrier": 1.353973, "late window": 1.494717, "outside": 6.660894}


@cache
def problem(terminal):
    return Problem.from_string((TWO_ASSETS if "H" in terminal else ONE_ASSET) + terminal)


@cache
def solved(terminal, at=0):
    solution = problem(terminal).solve(method="linear", backend="numpy", rtol=0.02, atol=1e-3, at=at)
    assert solution.converged
    return solution


@pytest.mark.parametrize(("group", "other"), [(name, each) for name, group in SPELLINGS.items() for each in group[1:]])
def test_one_value_at_one_cost(group, other):
    plain, spelt = solved(SPELLINGS[group][0]), solved(other)
    assert spelt.value == pytest.approx(plain.value, abs=plain.error + spelt.error)
    assert spelt.steps == plain.steps and spelt.paths <= 2 * plain.paths


@pytest.mark.parametrize("group", KNOWN)
def test_known_values_take_exact_steps(group):
    solution = solved(SPELLINGS[group][0])
    assert abs(solution.value - KNOWN[group]) < solution.error and solution.steps <= 2 and not solution.bias


def test_the_past_counts_within_the_window_alone():
    """The past peaks at 130 at t = 0.25, and is back at 100 at t = 0.5."""
    late, early = (solved(SPELLINGS[f"{which} window"][0], at=0.5) for which in ("late", "early"))
    fresh = Problem.from_string(ONE_ASSET.replace("T = 1", "T = 0.5") + SPELLINGS["barrier"][0])
    assert late.value == pytest.approx(fresh.solve(method="linear", backend="numpy").value, abs=late.error)
    assert early.value == 0


@pytest.mark.parametrize("instant", ["t <= 0 and x < 1", "t >= T and x > -9"])
def test_an_instant_is_no_time(instant):
    text = f"horizon T = 1\npath x = 0\npde u_t + u_xx/2 = 0\nterminal u = integral({instant}) > 0"
    assert Problem.from_string(text).solve(method="linear", backend="numpy", paths=256).value == 0


def test_users_see_the_problem_as_they_wrote_it():
    text = "horizon T = 1\npath x = 0\npde u_t + u_xx/2 = 0\nlet hit = running_max(x >= 1)\nterminal u = hit\n"
    touch = Problem.from_string(text + "exact u = hit + (1 - hit)*2*normcdf((x - 1)/sqrt(T - t))")
    assert "hit = running_max(x >= 1)" in str(touch.fbsde)
    solution = touch.solve(method="linear", backend="numpy")
    assert solution.exact == pytest.approx(0.3173105) and abs(solution.value - solution.exact) < solution.error
    lookback = "horizon T = 1\npath x = 0\npde u_t + u_xx/2 = 0\nlet m = running_max(-x)\nterminal u = m\n"
    formula = "let z = (m + x)/sqrt(T - t)\nexact u = m + 2*sqrt(T - t)*(normpdf(z) - z*normcdf(-z))"
    assert Problem.from_string(lookback + formula).check().passed


def test_a_stored_model_reads_the_operators_as_written():
    """It was trained on `running_max(-x)` before there was a normal form."""
    model = Surrogate.load(Path(__file__).parent / "stored" / "lowest-format1.model")
    assert model.predict().value == pytest.approx(0.79713416, rel=1e-5)


@pytest.mark.parametrize(
    ("driver", "terminal", "value"),
    [
        ("0", "sum(integral(sum((t < ends)*rates)*S))", 16),
        ("-sum((t < ends)*rates)*Y", "max(S[1] - 100, 0)", 7.65323309),
    ],
)
def test_a_rate_that_steps_in_time(driver, terminal, value):
    head = "param ends = [0.5, 2], rates = [0.02, 0.03]\nhorizon T = 1\npath S[2] = [100, 300]\nbrownian W[2]\n"
    text = f"{head}sde dS/S = 0.2*dW\ndriver f = {driver}\nterminal Y = {terminal}"
    solution = Problem.from_string(text).solve(method="linear", backend="numpy", rtol=0.01)
    assert abs(solution.value - value) < 2 * solution.error < 0.02 * value
