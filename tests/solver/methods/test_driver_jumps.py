"""A driver that jumps in Y or Z."""

import numpy as np
import pytest
from hard_cases import HARD
from known import sde

from ppdesym import Problem
from ppdesym.solver.job.control import Derivatives
from ppdesym.solver.methods.driver_jumps import jump_between
from ppdesym.solver.methods.regression import Regression


@pytest.fixture(autouse=True)
def values_only(monkeypatch):
    monkeypatch.setattr(Regression, "derivatives", lambda _: Derivatives.unknown(1, 1))


@pytest.mark.parametrize(
    ("driver", "size"),
    [("Y^2 + 0.3*(Y > 0.1)", 0.3), ("Y*sign(Z)", 0.4), ("where(Z > 0, 2*Z, -Z) + sin(Y)", 0), ("Y > 5", 0)],
)
def test_a_jump_is_told_from_a_kink(driver, size):
    problem = Problem.from_string(
        sde("x = 0", f"sde dx = dW\ndriver f = {driver}", "x", "brownian W") + "\nstart t = 1"
    )
    walk = problem.solve(method="regression", backend="numpy")._record.model.at_start
    found = jump_between(walk, 0, walk.start(1), np.array([[-0.4], [-0.6]]), np.array([[0.6], [0.4]]))
    assert found == pytest.approx([size], rel=1e-5)


@pytest.mark.parametrize("name", [name for name in HARD if "jump" in name])
def test_the_error_covers_the_truth(name):
    case = HARD[name]
    solution = Problem.from_string(case.spec).solve(**case.options, method=case.method, backend="numpy")
    assert solution.converged
    assert solution.value == pytest.approx(case.value, abs=solution.error)


def test_regression_names_a_jump_that_the_solution_stays_on():
    case = HARD["exercise as a jump, regression"]
    solution = Problem.from_string(case.spec).solve(method="regression", backend="numpy", paths=2**12, rtol=1e-2)
    assert not solution.converged
    assert "the driver jumps" in solution.message
    assert solution.value == pytest.approx(case.value, abs=solution.error)
