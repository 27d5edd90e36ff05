"""Gradients next to a barrier or an absorbing edge, where few paths carry them."""

import pytest
from hard_cases import HARD

from ppdesym import Problem


@pytest.mark.parametrize("name", [name for name in HARD if "next to" in name])
def test_the_error_covers_the_gradient(name):
    case = HARD[name]
    ((entry, truth),) = case.gradient.items()
    problem = Problem.from_string(case.spec)
    for seed in range(2):
        solution = problem.solve(**{"rtol": 0.02, **case.options}, method="linear", backend="numpy", seed=seed)
        assert solution.value == pytest.approx(case.value, abs=1.5 * solution.error)
        assert solution.gradient[entry] == pytest.approx(truth, abs=1.5 * solution.gradient_error[entry])


def test_the_time_of_a_touch():
    case = HARD["time of a touch"]
    solution = Problem.from_string(case.spec).solve(rtol=3e-3, method="linear", backend="numpy")
    assert solution.converged
    assert solution.value == pytest.approx(case.value, abs=1.5 * solution.error)
    assert solution.gradient[0] == pytest.approx(case.gradient[0], abs=solution.gradient_error[0])
    assert solution.gradient_error[0] < 0.1 * abs(case.gradient[0])
