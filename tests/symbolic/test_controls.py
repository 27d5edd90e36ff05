"""Declared controls: their reading, their shape in the generator, and their reduction to a driver in Z."""

import itertools
import json
from dataclasses import replace

import numpy as np
import pytest
from symbolic_helpers import Derived

from ppdesym import InputError, Problem, SpecError
from ppdesym.runtime.loader import load_module
from ppdesym.scheme.coordinates import keep_real
from ppdesym.symbolic.expressions.evaluate import evaluate
from ppdesym.symbolic.premises import Premises
from ppdesym.symbolic.reduction import without_controls

HEAD = "param k = 0.5, A = [[1, 0.5], [-0.3, 2]] horizon T = 1 terminal u = 1 "


def test_the_new_words_reserve_nothing():
    text = "param in = 1, maximize = 2 path x = 0 minimise minimize in [in, maximize] maximise b in [0, [in, 3]]"
    controls = Derived(f"{HEAD} {text} pde u_t + minimize*u_xx + sum(b) = 0").fbsde.controls
    assert [(c.variable.name, c.variable.extent, c.maximise) for c in controls] == [
        ("minimize", (), False),
        ("b", (2,), True),
    ]


def test_a_control_cannot_be_set_but_its_bounds_can():
    problem = Problem.from_string(f"{HEAD} path x = 0 maximize a in [k, 1] pde u_t + a*u_xx = 0")
    with pytest.raises(InputError, match="it is a control"):
        problem.solve(params={"a": 1})
    with pytest.raises(SpecError, match="is empty"):
        problem.solve(params={"k": 2})
    with pytest.raises(SpecError, match=r"where a = -0\.1"):
        problem.solve(params={"k": -0.1})
    with pytest.raises(InputError, match="compiled for parameters with k <= 1"):
        load_module(problem.compile("numpy").source).solve(params={"k": 2})
    with pytest.raises(InputError, match="`train` does not take the control `a`"):
        problem.train()


def test_the_diffusion_is_tested_inside_the_range_too():
    with pytest.raises(SpecError, match=r"where a = [12]"):
        Derived(f"{HEAD} path x = 0 maximize a in [0, 3] pde u_t + (a - 1)*(a - 2)*u_xx = 0").check()


@pytest.mark.parametrize(
    ("controls", "generator", "shapes"),
    [
        ("maximize a in [k, 1]", "a^2*u_xx", "linear"),
        ("maximize a in [-k, 1]", "a^2*u_xx", "quadratic"),
        ("maximize a in [k, 1]", "a^2*u_xx + a*u_x", "quadratic"),
        ("maximize a in [k, 1]", "(1 + a)^3*u_xx", "linear"),
        ("maximize a in [k, 1]", "u_xx + sqrt(a) - a*u_x", "other"),
        ("maximize a in [k, 1]", "u_xx + (a > 0.7)", "other"),
        ("maximize a[2] in [k, 1]", "sum(a^2)*u_xx", "linear"),
        ("maximize a in [-1, 1], b in [-1, 1]", "u_xx + a*b*u_x", "linear linear"),
        ("maximize a in [-1, 1] minimize b in [-1, 1]", "u_xx + (a + b)*u_x", "linear linear"),
        ("maximize a in [-1, 1] minimize b in [-1, 1]", "u_xx + a*b*u_x", "other linear"),
    ],
)
def test_shape_in_generator(controls, generator, shapes):
    fbsde = Derived(f"{HEAD} path x = 0 {controls} pde u_t + {generator} = 0").fbsde
    assert " ".join(control.shape_in_generator for control in fbsde.controls) == shapes


def test_a_root_stays_real_beside_a_control():
    derived = Derived(f"{HEAD} path v = 1 brownian W maximize a in [1, 2] sde dv = dt + sqrt(a*v)*dW")
    fbsde = keep_real(derived.fbsde, paper=True)
    values = {fbsde.paths[0].variable: -0.1, fbsde.controls[0].variable: 1.5, fbsde.brownians[0].differential: 1}
    assert evaluate(fbsde.paths[0].noise, values) == 0


def reduced(derived):
    return without_controls(derived.fbsde, Premises(derived.parameters()))


def by_grid(derived, controls, values, slope):
    if not controls:
        return derived.lower_order(values, slope)
    first, *inner = controls
    shape = first.variable.extent
    axis = np.linspace(evaluate(first.low, values), evaluate(first.high, values), 13)
    points = (np.reshape(point, shape) for point in itertools.product(axis, repeat=sum(shape or (1,))))
    found = [by_grid(derived, inner, values | {first.variable: point}, slope) for point in points]
    return max(found) if first.maximise else min(found)


@pytest.mark.parametrize(
    "text",
    [
        "path x = 1 brownian W maximize a in [0, 3] sde dx/x = (k + a)*dt + k*dW driver f = -k*a^2 - a*Y",
        "path x = 1 minimize a in [-1, 2] pde u_t + u_xx + a*u_x - sin(9*x)*a^2 = 0",
        "path x = 1 maximize a in [k, 1] minimize b in [-1, 1] pde u_t + u_xx + (a - b)*u_x + b^2 - a^2 = 0",
        "path x = 1, y = 1 minimize a in [-1, 1] pde u_t + u_xx + k*u_xy + u_yy + a*u_x + a^2 = 0",
        "path x = 1, y = 1 brownian W, B correlation W, B = k maximize a in [0, 1] sde dx = a*dt + dW sde dy = dB",
        "path x[2] = 1 brownian W[2] minimize a[2] in [-1, 1] sde dx = a*dt + dot(A, dW) driver f = norm(a)^2",
        "path x[2] = 1 brownian W[2] minimize a[2] in [-1, 1] sde dx = a*dt + dW driver f = a[1]^2 + 3*a[2]^2",
        "path x[2] = 1 maximize a in [-1, 1] pde u_t + sum(x^2*u_xx) + a*sum(x*u_x) = 0",
        "path x = 1 maximize a in [0, k] pde u_t + u_x - a*u + a*x = 0",
    ],
)
def test_the_reduced_driver_is_the_optimum(text):
    derived, solved = Derived(HEAD + text), Derived(HEAD + text)
    solved.fbsde = reduced(derived)
    assert solved.fbsde.controls == ()
    for seed in range(3):
        values, slope = derived.random_state(seed), np.random.default_rng(seed).normal(size=derived.dimension)
        best = solved.lower_order(values, slope)
        assert best == pytest.approx(by_grid(derived, derived.fbsde.controls, values, slope), abs=0.03)
        z = solved.spread([each.z for each in solved.fbsde.brownians], solved.sigma(values).T @ slope)
        policy = {control: evaluate(choice, values | z) for control, choice in solved.fbsde.policy}
        assert derived.lower_order(values | policy, slope) == pytest.approx(best)


@pytest.mark.parametrize(
    "text",
    [
        "path x = 1 maximize a in [k, 1] pde u_t + a*u_xx = 0",
        "path x = 1 maximize a in [k, 1] pde u_t + a*u_x = 0",
        "path x = 1 maximize a in [k, 1] pde u_t + x^2*u_xx + a*u_x = 0",
        "path x = 1 maximize a in [k, 1] pde u_t + (k - 0.5)*u_xx + a*u_x = 0",
        "path x = 1 maximize a in [k, 1] pde u_t + u_xx + a*u_x + (a > 0.7) = 0",
        "path x = 1 maximize a in [-1, 1] minimize b in [-1, 1] pde u_t + u_xx + a*b*u_x = 0",
        "path x = 1, y = 1 brownian W maximize a in [k, 1] sde dx = a*dt + dW sde dy = dW",
        "path x = 1, y = 1 brownian W, B correlation W, B = 2*k maximize a in [0, 1] sde dx = a*dt + dW sde dy = dB",
        "path x[2] = 1 brownian W maximize a[2] in [k, 1] sde dx = a*dt + dW",
        "path x[2] = 1 maximize a[2] in [k, 1] pde u_t + sum(u_xx + a*u_x) - sum(a)^2 = 0",
    ],
)
def test_left_to_a_method(text):
    derived = Derived(HEAD + text)
    assert reduced(derived) is derived.fbsde


REGULATOR = """param s = 1 horizon T = 0.5 path x[2] = [1, -0.5] brownian W[2] minimize a[2] in [-20, 20]
    sde dx = a*dt + s*dW driver f = sum(a^2) terminal Y = sum(x^2)"""


@pytest.mark.parametrize("method", ["regression", "lattice"])
def test_the_linear_quadratic_regulator(method):
    """u = |x|²/(1 + T − t) + d·log(1 + T − t), and the best drift is −x/(1 + T − t)."""
    solution = Problem.from_string(REGULATOR).solve(method=method, rtol=0.01, backend="numpy", threads=1)
    assert abs(solution.value - (1.25 / 1.5 + 2 * np.log(1.5))) <= 2 * solution.error
    assert json.loads(json.dumps(solution.to_dict()))["controls"]["a"] == pytest.approx([-1 / 1.5, 0.5 / 1.5], rel=0.04)
    assert "controls  a = [-0.6" in str(solution)
    assert "controls" not in str(replace(solution, controls=None))


def test_a_noise_that_is_set_to_zero_is_not_divided_by():
    compiler = Problem.from_string(REGULATOR)._compiler
    assert [len(compiler.configure({"s": s})[1].fbsde.controls) for s in (2, 0, 3)] == [0, 1, 0]
