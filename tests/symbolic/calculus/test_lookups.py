"""Derivatives of what is read between knots, and of ranks, against differences."""

import numpy as np
import pytest
from symbolic_helpers import Derived, pde_spec

from ppdesym.symbolic.calculus import directional, gradient
from ppdesym.symbolic.expressions.evaluate import evaluate
from ppdesym.symbolic.expressions.nodes import Role, Variable, t

PARAMETERS = "xs = [-1, 0.2, 1], ys = [3, 1, 2], M = [[1, 2, 0], [0, -1, 0.5], [3, 0.25, 1]]"


@pytest.mark.parametrize(
    ("terminal", "name"),
    [
        ("sum(interp(2*x, xs, ys))", "x"),
        ("interp(x[1], x[2]*x[3], xs, xs, M)", "x"),
        ("dot(sort(x^2), ys) + sum(stepwise(x, xs, ys) + floor(x))", "x"),
        ("sum(interp(x*ys, xs, ys) + stepwise(x, xs, ys^2))", "ys"),
        ("interp(x[1], x[2], xs, xs, M)", "M"),
    ],
)
def test_derivatives(terminal, name):
    fbsde = (derived := Derived(pde_spec("u_t + sum(u_xx) = 0", "x[3] = 0", PARAMETERS, terminal))).fbsde
    values = {each.variable: derived.spec.values[each.variable.name] for each in fbsde.parameters}
    values |= {t: 0.5, fbsde.paths[0].variable: np.array([0.3, -0.7, 0.05])}
    moved = next(variable for variable in values if variable.name == name)
    direction = Variable("direction", Role.LOCAL, moved.extent)
    values[direction] = step = np.random.default_rng(0).standard_normal(moved.extent)
    up, down = (evaluate(fbsde.terminal, values | {moved: values[moved] + h * step}) for h in (1e-6, -1e-6))
    expected = pytest.approx((up - down) / 2e-6, rel=1e-6)
    assert evaluate(directional(fbsde.terminal, {moved: direction}), values) == expected
    if name == "x":
        assert np.sum(evaluate(gradient(fbsde.terminal, moved), values) * step) == expected
