"""A rare event under a driver that bends in Z, against the exponential transform's closed form."""

from math import erfc, exp, log, sqrt

import pytest

from ppdesym import Problem

SPEC = """param c = 0.8, gain = 20, level = 5 horizon T = 1 path x[2] = 0 brownian W[2] sde dx = dW
    driver f = c/2*sum(Z^2) terminal Y = x[2] + gain*(x[1] > level)"""


def solve(method, c=0.8, gain=20, level=5):
    parameters, chance = {"c": c, "gain": gain, "level": level}, erfc(level / sqrt(2)) / 2
    found = Problem.from_string(SPEC).solve(params=parameters, method=method, rtol=0.05, backend="numpy", threads=1)
    return found, c / 2 + log(1 + chance * (exp(c * gain) - 1)) / c


@pytest.mark.parametrize("method", ["regression", "multilevel"])
@pytest.mark.parametrize("sign", [1, -1])
def test_an_event_that_no_path_meets_widens_the_error_and_is_named(method, sign):
    found, truth = solve(method, c=0.8 * sign, gain=20 * sign)
    assert not found.converged
    assert "x[1] > level" in found.message
    assert "magnified" in found.message
    assert abs(found.value - truth) <= found.error


@pytest.mark.parametrize("change", [{"gain": -20}, {"gain": 2}])
def test_an_event_that_the_driver_damps_or_leaves_small_does_no_harm(change):
    found, truth = solve("regression", **change)
    assert found.converged
    assert abs(found.value - truth) <= found.error
