"""From a PDE to its FBSDE."""

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from symbolic_helpers import Derived, pde_spec

from ppdesym.symbolic.derivation.translate import Translator
from ppdesym.symbolic.expressions.evaluate import evaluate
from ppdesym.symbolic.partials import slope_of, u_t
from ppdesym.symbolic.printing.pde import pde_text

PARAMS = (
    "sigma = 0.3, a = 0.4, b = 0.5, rho = 0.6, r = 0.05, n = -0.7, s = [0.2, 0.3, 0.4], "
    "C = [[1, 0.3, 0.2], [0.3, 1, -0.1], [0.2, -0.1, 1]], N = [[1, 0.6, 0], [0, 1, 0.4], [-0.2, 0, 1]]"
)
XY, XYZ, VECTOR = "x = 1, y = 2", "x = 1, y = 2, z = 1", "x[3] = 1"
MIXED = "a^2/2*u_xx + rho*a*b*u_xy + b^2/2*u_yy"
FIVE = "u_vv + u_ww + u_xx + u_yy + u_zz"

EQUATIONS = [
    ("x = 1", "-u_t = sigma^2/2*x^2*u_xx + r*(x*u_x - u)"),
    ("x = 1", "(1 + x^2)*(u_t + u_xx + u_x - u) = sin(x)"),
    ("x = 1", "(1 + x^2)*u_t + u_xx + u_x = u^2"),
    ("x = 1", "(2 + 2*x)*u_t + (1 + x)*u_xx = 0"),
    ("x = 1", "(1 + u^2)*(u_t + u_xx/2 + u_x) = 1"),
    ("x = 1", "u_t + u_xx + (u_x + 1)^2 + u*u_x = 0"),
    ("x = 1", "u_t + where(x > 1, a*u_xx + u_x, b*u_xx - u) = 0"),
    ("x = 1", "u_t - n*x*u_xx + abs(u_x) = 0"),
    ("x = 1", "u_t + x^(2*b)*exp(-t)*u_xx + max(x*u_x, 0) = 0"),
    ("x = 1", "u_t + running_max(x)*u_xx + average(x)*u_x = 0"),
    ("x = 1", "u_t + x*u_x = u"),
    ("x = 1", "u_t + x^2*u_xx + x^-u_x = 0"),
    (XY, f"u_t + {MIXED} + abs(u_x) + u_y^2 = 0"),
    (XY, "u_t + y*x^2/2*u_xx + rho*a*y*x*u_yx + a^2*y/2*u_yy + max(x*u_x, u) = 0"),
    (XY, "u_t + u_xx + x*u_y + u_x^2 = 0"),
    (XY, "u_t + u_yy + y*u_x + u_y^2 = 0"),
    (XY, "u_t + u_xx/2 + u_xy + u_yy/2 + abs(u_x + u_y) = 0"),
    (XY, "u_t + a^2/2*x^2*u_xx + a*b*x*y*u_xy + b^2/2*y^2*u_yy + (a*x*u_x + b*y*u_y)^2 = 0"),
    (XY, "u_t + (1 + x)^2*u_xx + (2 + 2*x)*u_xy + u_yy + max(u_x + x*u_x + u_y, 0) = 0"),
    (XY, "u_t + (1 + x^2)*u_xx + sin(y)*u_xy + (2 + y)*u_yy + u_x*u_y = 0"),
    (XYZ, "u_t + u_xx + u_yy + u_zz + rho*u_xy + a*u_xz + b*u_yz + u_x*u_z = 0"),
    (XYZ, "u_t + u_xx + u_yy + u_zz + rho*u_xz + u_x*u_y = 0"),
    (f"v = 1, w = 1, {XYZ}", f"u_t + {FIVE} + x^2*u_xx + a*(u_vw + u_wx + u_xy + u_yz) + u_v*u_z = 0"),
    (f"v = 1, w = 1, {XYZ}", f"u_t + x^2*({FIVE} + a*(u_vw + u_wx + u_xy + u_yz)) + u_v*u_z = 0"),
    (VECTOR, "u_t + sum(s^2*x^2*u_xx)/2 + dot(dot(N, x), u_x) + norm(x*u_x) = 0"),
    (VECTOR, "u_t + mean(u_xx) + u_x[2] + sum(dot(N, u_x)) + max(u_x) = 0"),
    (VECTOR, "u_t + sum(outer(s*x, s*x)*C*D(u, x, x))/2 + sum(abs(u_x)) = 0"),
    (VECTOR, "u_t + sum(N*D(u, x, x)) + u_x[1]^2 = 0"),
    (VECTOR, "u_t + a^2/2*(rho*sum(outer(x, x)*D(u, x, x)) + (1 - rho)*sum(x^2*u_xx)) + norm(u_x) = 0"),
    (VECTOR, "u_t + dot(x, dot(C*D(u, x, x), x))*(1 + t) + prod(u_x) = 0"),
    (VECTOR, "u_t - n*sum(x)*sum(C*D(u, x, x)) = 0"),
    (VECTOR, "u_t + sum(outer(s*x, s*x)*D(u, x, x))/2 + abs(sum(s*x*u_x)) = 0"),
    (VECTOR, "u_t + sum((outer(x, x) + eye(3))*D(u, x, x)) + norm(u_x) = 0"),
    (VECTOR, "u_t + sum(u_xx) + rho*D(u, x[1], x[2]) + u_x[2]^2 = 0"),
    (VECTOR, "u_t + D(u, x[1], x[1]) + u_xx[3] + rho*D(u, x, x)[3, 1] + x[1]*u_x[2] + abs(D(u, x[3])) = 0"),
    (VECTOR, "u_t + sum(u_xx) + r*sum(D(u, x[2], x)) = 0"),
    ("x[12] = 1", "u_t + u_xx[2] + u_xx[12] + sum(u_x) + u_x[12]^2 = 0"),
    ("x[1] = 1", "u_t + sum(u_xx) + sum(D(u, x, x)) + norm(u_x) = 0"),
    ("x[3] = 1, v = 1", "u_t + v*sum(x^2*u_xx) + u_vv + r*sum(x*D(u, x, v)) + u_v*u_x[1] = 0"),
    ("v = 1, x[3] = 1", "u_t + v*sum(outer(x, x)*C*D(u, x, x)) + v*u_vv + r*D(u, x[1], v) + u_v^2 = 0"),
    ("v = 1, x[3] = 1", "u_t + v*sum(outer(x, x)*C*D(u, x, x)) + v*u_vv + u_v*sum(u_x) = 0"),
    ("x[3] = 1, v[3] = 1", "u_t + sum(v*x^2*u_xx + rho*v*x*u_xv + v*u_vv + u_x*u_v) = 0"),
    ("x[3] = 1, v[2] = 1", "u_t + sum(u_xx) + sum(u_vv) + r*sum(outer(v, s)*D(u, v, x)) + norm(u_v) = 0"),
    ("x = 1, xx = 1, tx = 1", "D(u, t) + D(u, x, x) + D(u, xx, xx) + D(u, tx) = 0"),
    ("x[3] = 1, xx = 1", "D(u, t) + sum(eye(3)*D(u, x, x)) + D(u, xx) = 0"),
]


def written_equation(derived, values, time_slope, slope, hessian):
    """Left side minus right side, straight from the spec."""
    translate = Translator(derived.spec)
    equation = translate(derived.spec.pde.left) - translate(derived.spec.pde.right)
    rows = derived.spread(derived.paths, np.arange(derived.dimension))
    values = values | {u_t: time_slope} | derived.spread([slope_of(path) for path in derived.paths], slope)
    for variable, (first, second, diagonal) in translate.second_derivatives.items():
        p, q = (
            rows[each.path] if each.position is None else rows[each.path][each.position] for each in (first, second)
        )
        values[variable] = hessian[p, q] if diagonal else hessian[p][..., q]
    return evaluate(equation, values)


def assert_solves(derived, seed):
    """The u_t that the FBSDE implies satisfies the written equation, whatever the other derivatives are."""
    random, values = np.random.default_rng(seed), derived.random_state(seed)
    slope, hessian = random.normal(size=derived.dimension), random.normal(size=(derived.dimension,) * 2)
    hessian += hessian.T
    time_slope = -np.sum(derived.a(values) * hessian) / 2 - derived.lower_order(values, slope)
    assert written_equation(derived, values, time_slope, slope, hessian) == pytest.approx(0, abs=1e-8)
    assert not np.triu(derived.sigma(values), 1).any()


@pytest.mark.parametrize(("paths", "equation"), EQUATIONS)
def test_the_fbsde_and_the_printed_pde_are_the_written_equation(paths, equation):
    derived = Derived(pde_spec(equation, paths, PARAMS))
    derived.check()
    again = Derived(pde_text(derived.fbsde))
    for seed in range(2):
        assert_solves(derived, seed)
        values, slope = derived.random_state(seed), np.linspace(-1, 2, derived.dimension)
        assert again.a(again.random_state(seed)) == pytest.approx(derived.a(values))
        assert again.lower_order(again.random_state(seed), slope) == pytest.approx(derived.lower_order(values, slope))


@settings(max_examples=25, deadline=None, derandomize=True, phases=[Phase.generate])
@given(st.data())
def test_the_root_of_any_gram_matrix_gives_it_back(data):
    """Ranks below full and zero rows included, and the driver uses only what the noise shows."""
    names = "xyzvw"[: data.draw(st.integers(1, 5))]
    entries = st.sampled_from(["0", "0", "1", "a", "n", "x", "sqrt(x)", "(1 + x)", "b*x", "-0.5", "exp(t - 0.3)"])
    columns = data.draw(st.lists(st.fixed_dictionaries(dict.fromkeys(names, entries)), min_size=1, max_size=3))
    second = " + ".join(f"({each[p]})*({each[q]})/2*u_{p}{q}" for each in columns for p in names for q in names)
    shown = " + ".join(f"({columns[0][p]})*u_{p}" for p in names)
    derived = Derived(pde_spec(f"u_t + {second} + abs({shown}) = 0", ", ".join(f"{p} = 1.3" for p in names), PARAMS))
    derived.check()
    assert_solves(derived, 0)


@pytest.mark.parametrize(
    ("paths", "equation", "noises"),
    [
        ("x = 1", "u_t + sigma^2/2*x^2*u_xx = 0", ["sigma*x*dW"]),
        ("x = 1", "2*u_t + 0.04*x^2*u_xx = 0", ["0.2*x*dW"]),
        ("x = 1", "u_t + sigma^2/2*x^(2*b)*u_xx = 0", ["sigma*x^b*dW"]),
        (XY, f"u_t + {MIXED} = 0", ["a*dW_1", "b*rho*dW_1 + b*sqrt(1 - rho^2)*dW_2"]),
        (XY, "u_t + u_xx/2 + u_xy + u_yy/2 = 0", ["dW", "dW"]),
        (XY, "u_t + x*u_y + u_xx/2 = 0", ["dW", "0"]),
        (
            "S = 1, v = 1",
            "u_t + v*S^2/2*u_SS + rho*a*v*S*u_Sv + a^2*v/2*u_vv = 0",
            ["S*sqrt(v)*dW_1", "a*rho*sqrt(v)*dW_1 + a*sqrt(1 - rho^2)*sqrt(v)*dW_2"],
        ),
        (VECTOR, "u_t + sum(s^2*x^2*u_xx)/2 = 0", ["s*x*dW"]),
        (VECTOR, "u_t + u_xx[2]/2 = 0", ["[0, dW, 0]"]),
        (VECTOR, "u_t + sum(outer(s*x, s*x)*D(u, x, x))/2 = 0", ["s*x*dW"]),
        (
            VECTOR,
            "u_t + sigma^2/2*sum(outer(x, x)*(rho + (1 - rho)*eye(3))*D(u, x, x)) = 0",
            ["sigma*x*dot(cholesky(eye(3)*(1 - rho) + rho), dW)"],
        ),
    ],
)
def test_sigma_is_tidy(paths, equation, noises):
    derived = Derived(pde_spec(equation, paths, PARAMS))
    assert [derived.text(path.noise) for path in derived.fbsde.paths] == noises


@pytest.mark.parametrize(
    ("terms", "drift", "driver"),
    [
        ("r*(x*u_x - u)", "r*x", "-r*Y"),
        ("max(x*u_x - u, 0)", "0", "max(Z/sigma - Y, 0)"),
        ("u*x*u_x + u_x", "1", "Y*Z/sigma"),
        ("(x*u_x + 1)^2", "0", "(1 + Z/sigma)^2"),
        ("sigma^2*x^2*u_x^2", "0", "Z^2"),
    ],
)
def test_the_drift_takes_what_is_linear_and_free_of_u(terms, drift, driver):
    derived = Derived(pde_spec(f"(1 + x^2)*(u_t + sigma^2/2*x^2*u_xx + {terms}) = 0", params=PARAMS))
    assert (derived.text(derived.fbsde.paths[0].drift), derived.text(derived.fbsde.driver)) == (drift, driver)


@pytest.mark.parametrize("overrides", [{"rho": 1}, {"rho": -1}, {"a": 0}, {"b": 0}, {"a": 0, "b": 0}])
@pytest.mark.parametrize("third", ["rho*b*u_yz + a*u_xz + u_zz/2", "0.1*(rho*b*u_yz + a*u_xz) + (1 + z^2)*u_zz"])
def test_sigma_stays_finite_where_a_pivot_vanishes(overrides, third):
    derived = Derived(pde_spec(f"u_t + {MIXED} + {third} = 0", XYZ, PARAMS), **overrides)
    derived.check()
    assert_solves(derived, 0)


def test_a_pivot_that_does_not_cancel_is_guarded():
    derived = Derived(pde_spec("u_t + (x + y - 3)*u_xx + sin(x + y - 3)*u_xy + u_yy = 0", XY))
    values = derived.random_state(0) | dict(zip(derived.paths, (1.0, 2.0), strict=True))
    assert derived.a(values) == pytest.approx(np.diag([0, 2]))


def test_the_derivation_ignores_the_values_of_parameters():
    text = pde_spec(f"u_t + {MIXED} + abs(u_y) = 0", XY, PARAMS)
    plain, changed = Derived(text).fbsde, Derived(text, rho=1, a=0).fbsde
    assert (plain.paths, plain.driver) == (changed.paths, changed.driver)


def test_a_long_vector_gives_the_same_expressions():
    short, long = (Derived(pde_spec("u_t + sum(x^2*u_xx) + norm(u_x) = 0", f"x[{d}] = 1")) for d in (2, 1000))
    assert short.text(short.fbsde.driver) == long.text(long.fbsde.driver)
    long.check()


def test_a_sum_of_2000_terms():
    terms = " + ".join(f"{k}*x*u_x" if k % 2 else f"{k}*u_xx" for k in range(2000))
    derived = Derived(pde_spec(f"u_t + {terms} = 0", "x = 0.5"))
    values = derived.random_state(0) | {derived.paths[0]: 0.5}
    assert (derived.drift(values)[0], derived.a(values)[0, 0]) == pytest.approx((1000**2 / 2, 2 * 999_000))
