"""A result that the start already fixes converges, however it is spelt; one that it does not is never called so."""

from math import exp

import pytest
from known import black_scholes, sde

from ppdesym import Problem

REBATE = 3 * exp(-0.05)
ALIVE = "(running_min(S) > 95)"


def solve(spec):
    return Problem.from_string(spec).solve(method="linear", backend="numpy", paths=512)


@pytest.mark.parametrize(
    ("spec", "value"),
    [
        (black_scholes(f"{ALIVE}*max(S - 100, 0) + 3*(1 - {ALIVE})", past=90), REBATE),
        (black_scholes("where(running_min(S) < 95, 3, S)", past=95), REBATE),
        (black_scholes(f"where({ALIVE}, S, 3)", past=95), REBATE),
        (black_scholes(f"(not {ALIVE})*3*exp(r*(T - integral({ALIVE})))", past=90), 3),
        (black_scholes("(running_min(S)/100 > 0.95)*S + 3", past=90), REBATE),
        (black_scholes("where(running_min(S) <= 80 or running_max(S) >= 120, 3, S)", past=130), REBATE),
        (black_scholes("max(120 - running_max(S), 0)*S + 3", past=130), REBATE),
        (black_scholes("(log(running_max(S)/at(S, 0)) < 0)*S + 3"), REBATE),
        (sde("x = 0", "sde dx = dW\ndriver f = -x*Y + x*Z", "(running_max(x) < 0)*x"), 0),
        (sde("x = 0", "sde dx = dW\ndriver f = (running_max(x) < -1)*x + t", "3"), 3.5),
        (sde("x[3] = [0, 1, 2]", "sde dx = dW", "prod(running_min(x) > 0.5)*sum(x) + 3", "brownian W[3]"), 3),
    ],
)
def test_a_certain_result_converges(spec, value):
    solution = solve(spec)
    assert solution.converged
    assert (solution.value, solution.error) == pytest.approx((value, 0), abs=1e-11)


@pytest.mark.parametrize(
    "terminal",
    [
        "running_min(S) > 1",
        "running_max(S) > 1e4",
        "-running_max(S)/100 > -100",
        "max(running_max(S) - 1e4, 0)",
        "running_min(S, [0.5, 1]) < 200",
        "running_max(S) - 1e3*t > 50 and running_max(S) > 1e4",
        "integral(S > 1e4)",
        "min(running_max(S), 1e4) + (running_max(S) > 50)",
    ],
)
def test_an_open_outcome_is_not_settled(terminal):
    assert not solve(black_scholes(terminal))._record.model.at_start.is_settled()
