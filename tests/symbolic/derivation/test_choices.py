"""An equation that chooses among operators is the optimum of the FBSDE that is derived from it."""

import numpy as np
import pytest
from symbolic_helpers import Derived, pde_spec

from ppdesym import InputError, Problem, SpecError
from ppdesym.runtime.loader import load_module
from ppdesym.symbolic.expressions.evaluate import evaluate
from ppdesym.symbolic.fbsde import Y
from ppdesym.symbolic.printing.pde import pde_text

PARAMS = "low = 0.15, high = 0.25, k = 0.5"
#: Each F, in words that Python reads too.
GENERATORS = [
    "where(u_xx > 0, low, high)**2/2*x**2*u_xx + k*x*u_x - k*u",
    "where(x**2*u_xx <= 0, low, high)*u_xx",
    "(u_xx > 0)*high*u_xx + (u_xx < 0)*low*u_xx",
    "(1 + k*sign(u_xx))*u_xx",
    "x**2*max(low*u_xx, high*u_xx)",
    "high*max(u_xx, 0) - low*max(-u_xx, 0)",
    "high*max(u_xx, 0) + low*min(0, 2*u_xx)",
    "(high + low)*u_xx - (high - low)*abs(u_xx)",
    "2*u_xx + sin(9*x)*abs(u_xx)",
    "y*x**2*where(u_xx > 0, high, low)*u_xx + 0.1*x*y*u_xy + y*u_yy",
    "u_xx + u_yy + where(u_xy > 0, -k, k)*u_xy",
    "max(u_xx + u_x, 2*u_xx - u, 3*u_yy + 1)",
    "max(u_xx, min(2*u_xx + 1, 3*u_xx + u_x))",
    "4*u_xx + abs(max(u_xx, 1 - 2*u_xx))",
    "3*u_xx + 3*u_yy + k*abs(u_xx - u_yy) - max(u_yy, 0)",
    "max(where(u_xx > 0, low, high)*u_xx, u_yy)",
    "max(u_xx + u_x, u_xx - u_x)",
]
WORDS = {"where": lambda c, a, b: a if c else b, "sign": np.sign, "sin": np.sin}


def best(controls, values, generator):
    """Over the corners, outermost first."""
    if not controls:
        return generator(values)
    first, *inner = controls
    corners = (
        np.reshape(corner, first.variable.extent) for corner in np.ndindex(*[2] * sum(first.variable.extent or (1,)))
    )
    return (max if first.maximise else min)(best(inner, values | {first.variable: c}, generator) for c in corners)


def optimum(derived, values, slope, hessian):
    return best(
        derived.fbsde.controls, values, lambda v: np.sum(derived.a(v) * hessian) / 2 + derived.lower_order(v, slope)
    )


@pytest.mark.parametrize("overrides", [{}, {"low": 0.4, "k": -0.3}])
@pytest.mark.parametrize("generator", GENERATORS)
def test_the_optimum_is_the_equation(generator, overrides):
    equation = f"-2*u_t = 2*({generator})" if overrides else f"u_t + {generator} = 0"
    derived = Derived(pde_spec(equation, "x = 1, y = 1", PARAMS), **overrides)
    derived.check()
    assert not any(control.declared for control in derived.fbsde.controls)
    for seed in range(8):
        values, (u_x, u_y, u_xx, u_xy, u_yy) = derived.random_state(seed), np.random.default_rng(seed).normal(size=5)
        names = {v.name: float(value) for v, value in values.items()} | {"u": values[Y], **WORDS}
        truth = eval(generator, names | {"u_x": u_x, "u_xx": u_xx, "u_xy": u_xy, "u_yy": u_yy})
        assert optimum(derived, values, np.array([u_x, u_y]), [[u_xx, u_xy], [u_xy, u_yy]]) == pytest.approx(truth)


@pytest.mark.parametrize(
    ("generator", "truth"),
    [
        ("sum(where(u_xx > 0, 2, 1)*u_xx)", lambda h: np.maximum(h, 2 * h).sum()),
        ("sum(2*u_xx) + dot([1, -1], abs(u_xx))", lambda h: 2 * h.sum() + abs(h[0]) - abs(h[1])),
        ("max(u_xx)", np.max),
        ("min(sum(u_xx), 3*u_xx[1])", lambda h: min(h.sum(), 3 * h[0])),
    ],
)
def test_vectors(generator, truth):
    derived = Derived(pde_spec(f"u_t + {generator} = 0", "x[2] = 1"))
    for diagonal in np.random.default_rng(0).normal(size=(8, 2)):
        assert optimum(derived, derived.random_state(0), np.zeros(2), np.diag(diagonal)) == pytest.approx(
            truth(diagonal)
        )


@pytest.mark.parametrize("generator", GENERATORS[:8])
def test_one_kink_is_one_control_however_it_is_spelt(generator):
    (control,) = Derived(pde_spec(f"u_t + {generator} = 0", "x = 1", PARAMS)).fbsde.controls
    assert control.shape_in_generator == "linear"


def test_setting_a_parameter_turns_a_min_into_a_max():
    problem = Problem.from_string(pde_spec(f"u_t + {GENERATORS[0]} = 0", "x = 1", PARAMS))
    compilations = [problem._compiler.configure({"low": low})[1] for low in (0.1, 0.2, 0.3)]
    assert [each.fbsde.controls[0].maximise for each in compilations] == [False, False, True]
    assert compilations[0] is compilations[1]
    with pytest.raises(InputError, match=r"low\^2 - high\^2 <= 0; compile again"):
        load_module(problem.compile("numpy").source).solve(params={"low": 0.3})


def test_the_printed_pde_has_the_same_optimum():
    derived = Derived(pde_spec(f"u_t + {GENERATORS[12]} = 0", "x = 1", PARAMS))
    again, values = Derived(pde_text(derived.fbsde)), derived.random_state(0)
    for hessian in (-2.0, 0.5, 3.0):
        assert optimum(again, values, np.ones(1), hessian) == pytest.approx(
            optimum(derived, values, np.ones(1), hessian)
        )


A = "u_t + sigma^2*x^2*u_xx + x*u_x - sigma*u"
LOW, HIGH = "obstacle u >= max(1 - x, 0)", "obstacle u <= 2 + x"


@pytest.mark.parametrize(
    ("inequality", "obstacles"),
    [
        (f"max({A}, (1 - x)^+ - u) = 0", LOW),
        (f"0 = min(u - (1 - x)^+, -({A}))", LOW),
        (f"max([sigma*((1 - x)^+ - u), 2*({A})]) = 0", LOW),
        (f"u = max((1 - x)^+, u + {A})", LOW),
        (f"min({A}, 2 + x - u) = 0", HIGH),
        (f"max(-({A}), u - x - 2) = 0", HIGH),
        (f"max(min({A}, 2 + x - u), (1 - x)^+ - u) = 0", f"{LOW} {HIGH}"),
        (f"max(u - 2 - x, min(-({A}), u - (1 - x)^+)) = 0", f"{HIGH} {LOW}"),
        (f"max({A}, (1 - x)^+ - u, running_min(x) - u) = 0", f"{LOW} obstacle u >= running_min(x)"),
    ],
)
def test_an_inequality_is_the_equation_with_obstacles(inequality, obstacles):
    found, meant = Derived(pde_spec(inequality)), Derived(pde_spec(f"{A} = 0 {obstacles}"))
    assert found.fbsde.events == meant.fbsde.events
    values, slope = meant.random_state(0), np.array([0.7])
    assert found.a(values) == pytest.approx(meant.a(values))
    assert found.lower_order(values, slope) == pytest.approx(meant.lower_order(values, slope))


def test_a_penalty_is_no_obstacle():
    assert Derived(pde_spec(f"{A} + 100*max(1 - x - u, 0) = 0")).fbsde.events == ()


def test_an_obstacle_beside_a_choice():
    fbsde = Derived(pde_spec("max(u_t + u_xx, 1 - u, u_t + 2*u_xx) = 0")).fbsde
    assert [(evaluate(event.value, {}), event.lower) for event in fbsde.events] == [(1, True)]
    assert [control.maximise for control in fbsde.controls] == [True]


def test_too_many_choices():
    terms = " + ".join(f"abs(u_xx - {i})" for i in range(9))
    with pytest.raises(SpecError, match="too many choices"):
        Derived(pde_spec(f"u_t + 9*u_xx + {terms} = 0"))
