"""Equations that cannot be solved are refused at the offending term."""

import pytest
from symbolic_helpers import GALLERY, Derived, pde_spec

from ppdesym.errors import SpecError

XY, VECTOR = "x = 1, y = 1", "x[3] = 1"
PARAMS = "sigma = 0.3, k = 1, rho = 0.5, s = [1, 1, 1]"
EQUICORRELATED = "sum((rho + (1 - rho)*eye(3))*D(u, x, x))"


def refusal(text, **overrides):
    with pytest.raises(SpecError) as caught:
        Derived(text, **overrides).check()
    diagnostic = caught.value.diagnostics[0]
    return caught.value.message, diagnostic.excerpt[diagnostic.column - 1 :][: diagnostic.width]


@pytest.mark.parametrize(
    ("paths", "equation", "reason", "term"),
    [
        (XY, "u_t - u_t + u_xx = 0", "no u_t", "pde u_t - u_t + u_xx = 0"),
        (XY, "u_t + max(u_xx, 0) + u_yy^2 = 0", "semilinear", "u_yy^2"),
        (XY, "u_t + max(u_xx, 0)^2 = 0", "semilinear", "max(u_xx, 0)^2"),
        (XY, "u_t + u*max(u_xx, 0) = 0", "semilinear", "u*max(u_xx, 0)"),
        (XY, "u_t + where(u_xx > 1, 1, 2)*u_xx = 0", "semilinear", "u_xx > 1"),
        (XY, "u_t + where(u_yy > 0, 1, 2)*u_xx = 0", "semilinear", "u_yy > 0"),
        (XY, "u_t + abs(u_xx) = 0", "backward", "abs(u_xx)"),
        (XY, "u_t + u_xx + u_yy + 3*abs(u_xy) = 0", "positive semidefinite", "3*abs(u_xy)"),
        (XY, "max(u_t + u_xx, u - x) = 0", "same sign", "max(u_t + u_xx, u - x)"),
        (XY, "max(u_t + u_xx, 1 - u_x) = 0", "only u itself", "max(u_t + u_xx, 1 - u_x)"),
        (XY, "max(u_t + u_xx, 1 - u^2) = 0", "not linear in u", "max(u_t + u_xx, 1 - u^2)"),
        (XY, "max(u_t + u_xx, x*(1 - u)) = 0", "may change", "max(u_t + u_xx, x*(1 - u))"),
        (XY, "max(u_t + u_xx, u_yy) = 0", "no u_t", "max(u_t + u_xx, u_yy)"),
        (XY, "u_t + u_xx*u_yy = 0", "semilinear", "u_xx*u_yy"),
        (XY, "u_t^2 + u_xx = 0", "semilinear", "u_t^2"),
        (XY, "u_t + u_yy + u*u_xx = 0", "semilinear", "u*u_xx"),
        (XY, "u_x*u_t + u_xx = 0", "semilinear", "u_x*u_t"),
        (XY, "u_t + where(u > 0, u_xx, 0) = 0", "semilinear", "where(u > 0, u_xx, 0)"),
        (XY, "u_t = sigma^2*u_xx + u", "backward", "sigma^2*u_xx"),
        (XY, "u_t = x*u_xx", "backward", "x*u_xx"),
        (XY, "u_t = (1 + x^2)*u_xx", "backward", "(1 + x^2)*u_xx"),
        (VECTOR, "u_t = sum(u_xx)", "backward", "sum(u_xx)"),
        (VECTOR, f"u_t = {EQUICORRELATED}", "backward", EQUICORRELATED),
        (XY, "u_t + u_xx = k*u_yy", "positive semidefinite", "k*u_yy"),
        (XY, "u_t + u_xx = u_yy", "positive semidefinite", "u_yy"),
        (XY, "u_t + u_xy = 0", "positive semidefinite", "u_xy"),
        (XY, "u_t + u_xx + 3*u_xy + u_yy = 0", "positive semidefinite", "3*u_xy"),
        ("x = 1e6, y = 1e-3", "u_t + x^2*u_xx + 2.01*k*x*y*u_xy + y^2*u_yy = 0", "semidefinite", "2.01*k*x*y*u_xy"),
        (XY, "u_t + u_xx + u_y + abs(u_y) = 0", "Z does not determine", "abs(u_y)"),
        (XY, "u_t + u_xx + sign(u_y) = 0", "Z does not determine", "sign(u_y)"),
        (XY, "u_t + u_xx + 2*u_xy + u_yy + u*u_x = 0", "Z does not determine", "u*u_x"),
        (VECTOR, "u_t + u_xx[1] + norm(u_x) = 0", "Z does not determine", "norm(u_x)"),
        (VECTOR, "u_t + sum(D(u, x, x)) + u_x[1]^2 = 0", "Z does not determine", "u_x[1]^2"),
        ("x = 0", "u_t + x^2*u_xx + abs(u_x) = 0", "Z does not determine", "abs(u_x)"),
        ("x = 0", "u_t + u_xx/x = 0", "not finite", "u_xx/x"),
    ],
)
def test_refused(paths, equation, reason, term):
    message, marked = refusal(pde_spec(equation, paths, PARAMS))
    assert reason in message
    assert marked == term


@pytest.mark.parametrize(
    ("paths", "equation", "overrides", "reason"),
    [
        (XY, "u_t + k*u_xx = 0", {"k": -1}, "backward"),
        (XY, "k*u_t + u_xx = 0", {"k": 0}, "coefficient of u_t"),
        (XY, "u_t + u_xx + 2*rho*u_xy + u_yy = 0", {"rho": 1.001}, "positive semidefinite"),
        (XY, "u_t + k*u_xx + rho*u_xy + u_yy = 0", {"k": 0}, "positive semidefinite"),
        (XY, "u_t + u_xx + 2*rho*u_xy + u_yy + u_x^2 = 0", {"rho": 1}, "Z does not determine"),
        (XY, "u_t + sigma^2*u_xx + abs(u_x) = 0", {"sigma": 0}, "sigma = 0"),
        (VECTOR, "u_t + sum(s*u_xx) = 0", {"s": [1, -1, 1]}, "positive semidefinite"),
        (VECTOR, "u_t + sum(s*u_xx) + norm(u_x) = 0", {"s": [1, 0, 1]}, "Z does not determine"),
        (VECTOR, f"u_t + {EQUICORRELATED} = 0", {"rho": -0.6}, "positive semidefinite"),
        ("x[3] = 0", f"u_t + {EQUICORRELATED} + x[1]*u_x[1]^2 = 0", {"rho": 1}, "Z does not determine"),
    ],
)
def test_refused_after_a_change_of_parameters(paths, equation, overrides, reason):
    text = pde_spec(equation, paths, PARAMS)
    Derived(text).check()
    assert reason in refusal(text, **overrides)[0]


@pytest.mark.parametrize(
    ("paths", "equation", "overrides"),
    [
        (XY, "u_t + sigma^2*(u_xx + u_x^2) + u_x = 0", {"sigma": 0}),
        ("x = 1, v = 0", "u_t + v*x^2*u_xx + rho*v*x*u_xv + v*u_vv + u_v = 0", {}),
        (VECTOR, "u_t + sum(s*u_xx) + abs(u_x[1]) = 0", {"s": [1, 0, 1]}),
        (VECTOR, f"u_t + {EQUICORRELATED} + abs(sum(u_x)) = 0", {"rho": 1}),
        (VECTOR, f"u_t + {EQUICORRELATED} = 0", {"rho": -0.5}),
    ],
)
def test_degenerate_but_accepted(paths, equation, overrides):
    assert Derived(pde_spec(equation, paths, PARAMS), **overrides).check() is None


@pytest.mark.parametrize("path", GALLERY, ids=lambda path: path.stem)
def test_the_gallery_is_accepted(path):
    assert Derived(path).check() is None


@pytest.mark.parametrize(
    ("expression", "reason"),
    [
        ("1/(x - x)", "divides by zero"),
        ("(x - x)^-1", "infinite"),
        ("log(x - x)", "infinite"),
        ("tan(pi/2 + x - x)", "infinite"),
        ("sqrt(-x^2)", "not a real number"),
        ("(x - x - 8)^(1/3)", "not a real number"),
        ("log(x - x - 1)", "not a real number"),
        ("(x - x + 9)^9999", "too large"),
        ("exp(exp(x - x + 100))", "too large"),
    ],
)
def test_what_sympy_would_take_beyond_the_reals(expression, reason):
    message, marked = refusal(pde_spec("u_t + u_xx = 0", terminal=f"x + {expression}"))
    assert reason in message
    assert marked in expression


@pytest.mark.parametrize(
    ("increment", "reason", "term"),
    [("x*dt + x*dW^2", "linear", "dW^2"), ("dt*dW + dt", "linear", "dt*dW"), ("x + x*dW", "dt", "x")],
)
def test_an_sde_must_be_linear_in_the_differentials(increment, reason, term):
    message, marked = refusal(f"horizon T = 1\npath x = 1\nbrownian W\nsde dx = {increment}\nterminal Y = x")
    assert reason in message
    assert marked == term
