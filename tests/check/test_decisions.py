"""`exact` is verified with the optimum taken, over controls and over when to stop."""

from pathlib import Path

import pytest

from ppdesym import InputError, Problem

MERTON, GAME = (
    (Path(__file__).parents[1] / "data" / "controls" / f"{n}.ppde").read_text() for n in ("merton", "path_game")
)
LINE = "horizon T = 1 path x = 0.3 "
UNCERTAIN = f"""param low = 0.1, high = 0.2 {LINE} pde u_t + where(u_xx > 0, high, low)^2/2*u_xx = 0
    terminal u = x^2 exact u = x^2 + high^2*(T - t)"""
#: sup over c of sqrt(c) - 2c is 1/8, and no rule gives it.
CONSUMPTION = f"""{LINE} maximize c in [0, 1] pde u_t + u_xx + sqrt(c) - c*u_x = 0
    terminal u = 2*x exact u = 2*x + (T - t)/8"""
#: The other side answers a with b = -sign(a), so a = 0 is best, though a enters linearly.
PENNIES = f"""{LINE} maximize a in [-1, 2] minimize b in [-1, 1] pde u_t + u_xx + a*b*u_x = 0
    terminal u = x exact u = x - 0*(T - t)"""
#: At the middle of its range the control would hold y at 0, where the change to the cube does not show.
ACCOUNT = f"""{LINE} path y = 0 brownian W maximize a in [-1, 1] sde dx = dW sde dy = a*dW
    terminal Y = y^2 exact Y = y^2 + (T - t)*(1 + 0*y^3)"""
PERPETUAL = """param r = 0.06, sigma = 0.3, K = 40, k = 2*r/sigma^2, b = K*k/(1 + k) horizon T = 1 path S = 25
    let value = where(S > b, (K - b)*(S/b)^-k, K - S)
    pde max(u_t + sigma^2/2*S^2*u_SS + r*S*u_S - r*u, K - S - u) = 0 terminal u = value exact u = value"""
#: The obstacle is concave, so it is its own envelope, kink and all.
TENT = f"{LINE} pde u_t + u_xx = 0 obstacle u >= -abs(x) terminal u = -2*abs(x) exact u = -abs(x)"
CAPPED = f"{LINE} pde u_t + u_xx = 0 obstacle u <= x^2 + 0.5 terminal u = x^2 exact u = x^2 + min(2*(T - t), 0.5)"
BERMUDAN = f"""{LINE} pde u_t + u_xx = 0 obstacle u >= x + 1 on 0.5 terminal u = x
    exact u = x + where(t < 0.5, 1, 0)"""


def failures(text, **keywords):
    report = Problem.from_string(text).check(**keywords)
    return {finding.name for finding in report.exact if finding.verdict != "holds"}


@pytest.mark.parametrize(
    ("text", "term", "changed", "condition"),
    [
        pytest.param(MERTON, "(2*sigma^2", "(2.00001*sigma^2", "residual", id="merton"),
        pytest.param(MERTON, "[0, 3]", "[0, 1.3]", "residual", id="merton at a bound"),
        pytest.param(GAME, "0.09*max", "0.09001*max", "residual", id="game"),
        pytest.param(UNCERTAIN, "high^2*(T", "low^2*(T", "residual", id="a choice among operators"),
        pytest.param(CONSUMPTION, "/8", "/8.00001", "residual", id="searched"),
        pytest.param(PENNIES, "- 0*", "- 1*", "residual", id="answered"),
        pytest.param(ACCOUNT, "0*y^3", "0.001*y^3", "residual", id="reached"),
        pytest.param(PERPETUAL, "b = K*", "b = 1.0001*K*", "smoothness", id="stops too soon"),
        pytest.param(PERPETUAL, "b = K*", "b = 0.9999*K*", "smoothness", id="stops too late"),
        pytest.param(TENT, "exact u = -", "exact u = -1.5*", "residual", id="kinked obstacle"),
        pytest.param(CAPPED, "t), 0.5)", "t), 0.4)", "residual", id="upper obstacle"),
        pytest.param(BERMUDAN, "0.5, 1, 0", "0.5, 1.001, 0", "dates", id="dated obstacle"),
    ],
)
def test_accepted_until_one_term_changes(text, term, changed, condition):
    assert failures(text) == set()
    report = Problem.from_string(text.replace(term, changed)).check()
    assert condition in {finding.name for finding in report.exact if finding.verdict == "fails"}


def test_the_choice_follows_the_parameters():
    assert failures(UNCERTAIN, params={"high": 0.05}) == set()


@pytest.mark.parametrize(
    "text",
    [
        f"{LINE} maximize a in [1, 2], b in [1, 2] pde u_t + u_xx + sin(a*b) = 0 terminal u = x exact u = x + T - t",
        f"{LINE} maximize a in [0, 1] pde u_t + a*u_xx = 0 terminal u = -abs(x) exact u = -abs(x)",
    ],
    ids=["a search in two variables", "a kink that a control can keep"],
)
def test_undecided(text):
    assert Problem.from_string(text).check().verdict == "undecided"


def test_the_papers_theorems_are_not_claimed():
    assert "the paper's convergence" not in str(Problem.from_string(TENT.partition("exact")[0]).check())


def test_other_events_are_refused_by_name():
    with pytest.raises(InputError, match="`pay`"):
        Problem.from_string(f"{TENT} pay 1 on 0.5").check()
