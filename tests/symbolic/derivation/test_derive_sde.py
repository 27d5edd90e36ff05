"""From SDEs to the FBSDE, its covariances, and the PDE."""

import numpy as np
import pytest
from symbolic_helpers import GALLERY, Derived, pde_spec

from ppdesym.symbolic.calculus import correlation_matrix, covariance, directional, exposure
from ppdesym.symbolic.expressions.evaluate import evaluate
from ppdesym.symbolic.expressions.nodes import Entry, Sum
from ppdesym.symbolic.printing.pde import pde_text

HEAD = """
param a = 0.3, rho = 0.2, s = [0.2, 0.3, 0.1], C = [[1, 0.3, 0.2], [0.3, 1, -0.1], [0.2, -0.1, 1]]
param A = [[1, 2, 0], [0.5, 1, 3], [0, 1, -1]], R = [[0.1, 0.2], [0, 0.3], [-0.2, 0.1]]
horizon T = 1
path x[3] = 1, y = 1
terminal Y = y*running_max(mean(x))
"""
SYSTEMS = [
    "brownian W[3] sde dx = x*(a*dt + s*dW) sde dy = sum(dW) driver f = norm(Z)",
    "brownian W[3] correlation W = rho sde dx = a*x*dW + dW[1] sde dy = dW[1] + y*dW[2] driver f = Z[2]*Y",
    "brownian W[3] correlation W = C sde dx = x*dot(A, dW) + s*dW sde dy = dW[1] - dW[3] driver f = max(Z)",
    "brownian W[3], B correlation W, B = s sde dx = sqrt(y)*dW + x*dB sde dy = y*(dB - dt) driver f = Z[4]*Z[1]",
    "brownian B, W[3] correlation B, W = rho sde dx = where(x > 1, dW, a*dB + dt) sde dy = dt driver f = sum(Z^2)",
    "brownian W[3], V[3] correlation W, V = s sde dx = dW + x*dV sde dy = dot(x, dV) driver f = sum(abs(Z))",
    "brownian W[3], V[2] correlation W, V = R sde dx = dot(dW*x, A) + dot(R, dV) sde dy = dV[2] driver f = Z[5]",
    "brownian W, B correlation B, W = rho sde dx = [dW, y*dB, dt] sde dy = dB driver f = dot(Z, [1, y])",
    "brownian W sde dx = a*dW + dt sde dy = 0 driver f = Z^2",
]


@pytest.fixture(scope="module", params=SYSTEMS)
def system(request):
    return Derived(HEAD + request.param)


def assert_same_equation(first, second):
    for seed in range(3):
        mine, theirs = first.random_state(seed), second.random_state(seed)
        slope = np.random.default_rng(seed).normal(size=first.dimension)
        np.testing.assert_allclose(second.a(theirs), first.a(mine), rtol=1e-9, atol=1e-12)
        assert second.lower_order(theirs, slope) == pytest.approx(first.lower_order(mine, slope))
        assert evaluate(second.fbsde.terminal, theirs) == pytest.approx(evaluate(first.fbsde.terminal, mine))
        pasts = ([path.past for path in each.fbsde.paths] for each in (first, second))
        assert first.over_paths(next(pasts), mine) == pytest.approx(second.over_paths(next(pasts), theirs))
    assert second.spec.start_value == first.spec.start_value
    np.testing.assert_equal(second.spec.values, first.spec.values)


@pytest.mark.parametrize("path", GALLERY, ids=lambda path: path.stem)
def test_the_gallery_survives_printing_as_a_pde(path):
    derived = Derived(path)
    assert_same_equation(derived, Derived(pde_text(derived.fbsde)))


def test_a_system_survives_printing_as_a_pde(system):
    assert_same_equation(system, Derived(pde_text(system.fbsde)))


def test_overridden_parameters_and_awkward_names_survive_printing():
    text = """param M = 1, D = [1, 2], mean = 3, lambda = 2*M horizon τ = 2 start t = τ/4 path x[2] = D, xx = t
        brownian W[2] sde dx = lambda*dW sde dxx = sum(x)*dt driver f = Z[1]^2 terminal Y = mean*running_max(xx)"""
    derived = Derived(text, M=0.25, D=[3, 4])
    assert_same_equation(derived, Derived(pde_text(derived.fbsde)))


def test_covariances_match_the_matrix(system):
    fbsde, values = system.fbsde, system.random_state(0)
    a, (x, y) = system.a(values), (path.noise for path in fbsde.paths)
    weights = np.append(2 * values[system.paths[0]], 0)
    square = directional(Sum(system.paths[0] ** 2), {system.paths[0]: x})
    for first, second, shape, expected in [
        (x, x, (3,), np.diag(a)[:3]),
        (x, y, (3,), a[3, :3]),
        (y, y, (), a[3, 3]),
        (square, square, (), weights @ a @ weights),
        (square, x, (3,), (weights @ a)[:3]),
    ]:
        np.testing.assert_allclose(evaluate(covariance(fbsde, first, second, shape), values), expected, atol=1e-12)


def test_the_correlation_matrix(system):
    assert evaluate(correlation_matrix(system.fbsde), system.parameters()) == pytest.approx(system.correlation())


def test_exposure_is_sigma_transposed_times_the_slopes(system):
    (x, y), values = system.paths, system.random_state(0)
    items = exposure(system.fbsde, {x: x**2, y: Entry(x, 0)})
    slope = np.append(values[x] ** 2, values[x][0])
    assert np.hstack([evaluate(item, values) for item in items]) == pytest.approx(system.sigma(values).T @ slope)


def test_variances_are_tidy():
    text = "param a = 1 horizon T = 1 path x[9] = 1, v = 1 brownian W[9], B correlation W = 0.1 terminal Y = v "
    derived = Derived(text + "sde dx = a*dW sde dv = sqrt(v)*dB")
    variances = [
        covariance(derived.fbsde, path.noise, path.noise, path.variable.extent) for path in derived.fbsde.paths
    ]
    assert [derived.text(each) for each in variances] == ["a^2", "v"]


def test_drift_and_noise_in_any_arrangement():
    derived = Derived(HEAD + "brownian W sde dx = x*(dW + a*dt)/2 - dt*s sde dy = (1 + y)*dW")
    values = derived.random_state(0)
    x, y = (values[path] for path in derived.paths)
    assert derived.drift(values) == pytest.approx([*(0.15 * x - [0.2, 0.3, 0.1]), 0])
    assert derived.sigma(values)[:, 0] == pytest.approx([*x / 2, 1 + y])


def test_states_are_shared_named_and_kept_apart_from_exact():
    text = pde_spec("u_t + u_xx + running_max(x) = 0", params="I = 1", terminal="gap + integral(peak) + peak")
    derived = Derived(
        text + "let gap = running_max(x) - x, peak = running_max(x), unused = delay(x, 1)\nexact u = average(peak)"
    )
    assert [state.variable.name for state in derived.fbsde.states] == ["peak", "I2"]
    assert [derived.text(state.argument) for state in derived.derivation.exact_states] == ["running_max(x)"]
    assert derived.derivation.exact == derived.derivation.exact_states[0].variable


def test_a_state_has_its_arguments_shape():
    derived = Derived(pde_spec("u_t + sum(u_xx) = 0", "x[3] = 1", terminal="sum(integral(x - x + t))"))
    assert derived.fbsde.states[0].variable.extent == (3,)
