"""CEV, SABR and their kin, against closed forms."""

import math

import numpy as np
import pytest
from models import BACKENDS, model_of
from scipy import special, stats

from ppdesym import Problem
from ppdesym.scheme.coordinates import classify

PUT = "max(1 - F, 0)"


def cev_put(spot, strike, alpha, beta):
    """Schroder (1989), for one year and no rate."""
    x, k = (level ** (2 - 2 * beta) / ((1 - beta) * alpha) ** 2 for level in (spot, strike))
    freedom = 1 / abs(1 - beta)
    if beta < 1:
        return strike * stats.ncx2.sf(x, freedom, k) - spot * stats.ncx2.cdf(k, freedom + 2, x)
    return strike * stats.ncx2.sf(k, freedom + 2, x) - spot * stats.ncx2.cdf(x, freedom, k)


def spec(increment, terminal=PUT):
    head = "param a = 0.8, beta = -0.5, c = 0.5, F0 = 1\nhorizon T = 1\npath F = F0\nbrownian W\n"
    return f"{head}sde dF = {increment}\nterminal Y = {terminal}"


def by_quadrature(problem, steps, levels, **options):
    """u at the levels, by backward induction on the step kernel itself. It has no noise, so it shows the bias."""
    model = model_of(problem, **options)
    walk, normals = model.walk(model.grid(steps, equal=True)), np.linspace(-6, 6, 121)
    weights = stats.norm.pdf(normals) / stats.norm.pdf(normals).sum()
    state = walk.start_from(np.repeat(levels, len(normals))[None])
    with np.errstate(all="ignore"):
        walk.advance(state, 0, np.tile(normals, len(levels))[None, None], np.empty((1, 0, state.shape[1])))
    values = walk.terminal(state).reshape(len(levels), -1) @ weights
    for _ in range(steps - 1):
        values = np.interp(state[0], levels, values).reshape(len(levels), -1) @ weights
    return values


LEVELS = np.concatenate([np.linspace(0, 1, 300) ** 2, np.geomspace(1, 30, 600)[1:]])


def value_at_one(problem, steps=32, **options):
    return by_quadrature(problem, steps, LEVELS, **options)[299]


@pytest.fixture(scope="module")
def cev():
    return Problem.from_string(spec("a*F^beta*dW"))


@pytest.mark.parametrize("beta", [-2, -1, -0.5, 0.2, 0.5, 0.8, 1.45, 2.5])
def test_one_compilation_serves_every_exponent(cev, beta):
    assert value_at_one(cev, params={"beta": beta}) == pytest.approx(cev_put(1, 1, 0.8, beta), abs=1.5e-3)


def test_exponents_0_and_1_are_bachelier_and_black(cev):
    normal = by_quadrature(cev, 1, np.array([1.0, -1.0]), params={"beta": 0})
    assert normal == pytest.approx([0.8 / math.sqrt(2 * math.pi), 2.0016], abs=3e-4)
    lognormal = by_quadrature(cev, 1, np.array([1.0, -1.0]), params={"beta": 1})
    assert lognormal == pytest.approx([2 * special.ndtr(0.4) - 1, 2], abs=3e-4)


@pytest.mark.parametrize("beta", [-3, -0.5, 0.3, 0.9])
def test_a_step_keeps_the_mean_and_the_base(beta):
    levels = np.array([0, 0.05, 0.3, 1, 3])
    assert by_quadrature(spec("a*F^beta*dW", "F"), 1, levels, params={"beta": beta}) == pytest.approx(levels, rel=0.02)


@pytest.mark.parametrize(
    "noise",
    [
        "a*(F/F0)^(beta - 1)*F*dW",
        "a/sqrt(F)*dW",
        "a*max(F, 0)^beta*dW",
        "a*abs(F)^beta*dW",
        "a*(F > 0)*F^beta*dW",
        "where(F > 0, a*F^beta, 0)*dW",
        "where(F <= 0, 0, a*F^beta*dW)",
    ],
)
def test_spellings_take_one_step(cev, noise):
    problem = Problem.from_string(spec(noise))
    assert value_at_one(problem, 4) == pytest.approx(value_at_one(cev, 4), rel=1e-9)
    layout = model_of(problem).layout
    assert layout.continuous_payoff and not layout.rough


def test_a_shift_or_a_mirror_moves_the_base(cev):
    expected = value_at_one(cev, 4)
    shifted = Problem.from_string(spec("a*(F + c)^beta*dW", "max(1 - c - F, 0)"))
    assert by_quadrature(shifted, 4, LEVELS - 0.5)[299] == pytest.approx(expected)
    mirrored = spec("a*(2 - F)^beta*dW", "max(F - 1, 0)")
    assert by_quadrature(mirrored, 4, 2 - LEVELS[::-1])[-300] == pytest.approx(expected)
    coordinate = classify(shifted.fbsde, shifted.fbsde.paths[0])
    assert (str(coordinate.base), str(coordinate.exponent)) == ("-c", "beta")


@pytest.mark.parametrize("beta", [-0.5, 0.5])
def test_the_chance_of_absorption(beta):
    chance = special.gammaincc(1 / (2 - 2 * beta), 1 / (2 * (1 - beta) ** 2 * 0.8**2))
    levels = np.concatenate([[0, 1e-12], LEVELS[1:]])
    problem = Problem.from_string(spec("a*F^beta*dW", "F <= 0"))
    coarse, fine = (by_quadrature(problem, steps, levels, params={"beta": beta})[300] for steps in (32, 64))
    assert 2 * fine - coarse == pytest.approx(chance, rel=0.02)


def test_a_brownian_motion_stopped_by_where():
    assert value_at_one(spec("where(F > 0, a, 0)*dW")) == pytest.approx(cev_put(1, 1, 0.8, 0), abs=3e-4)


@pytest.mark.parametrize("noise", ["a*F^0.3*dW", "a*sqrt(F)*dW", "a*sqrt(max(F, 0))*dW"])
@pytest.mark.parametrize(("drift", "after"), [("c", 0.5), ("-c", 0), ("c*F", 0)])
def test_only_an_inward_drift_leaves_the_base(noise, drift, after):
    assert by_quadrature(spec(f"{drift}*dt + {noise}", "F"), 1, np.zeros(1)) == pytest.approx(after, abs=2e-3)


@pytest.mark.parametrize("backend", BACKENDS[1:])
def test_backends_agree(backend):
    problem = Problem.from_string(spec("(c - F)*dt + a*F^beta*dW"))
    assert value_at_one(problem, 4, backend=backend) == pytest.approx(value_at_one(problem, 4), rel=1e-8)


def test_a_minimum_never_passes_the_base():
    solution = Problem.from_string(spec("a*F^beta*dW", "min(running_min(F), 0)")).solve(
        method="linear", paths=1024, steps=8, backend="numpy"
    )
    assert solution.value == 0


def test_the_papers_scheme_survives_an_overshoot():
    problem = Problem.from_string(spec("a*(F + c)^beta*dW"))
    solution = problem.solve(method="linear", scheme="euler", paths=1024, steps=16, backend="numpy")
    assert abs(solution.value - cev_put(1.5, 1.5, 0.8, -0.5)) < solution.error


@pytest.mark.parametrize(
    ("noise", "beta", "value"),
    [("a*F^beta*dW", 0, 0.8 / math.sqrt(2 * math.pi)), ("a/F*dW", -1, cev_put(1, 1, 0.8, -1))],
)
def test_the_lattice_absorbs_by_the_same_rule(noise, beta, value):
    solution = Problem.from_string(spec(noise)).solve(
        method="lattice", backend="numpy", rtol=3e-3, params={"beta": beta}
    )
    assert solution.converged and abs(solution.value - value) < solution.error


def test_shifted_sabr():
    """QuantLib 1.44's finite differences give 0.0076863 ± 1e-5."""
    solution = Problem.from_string("""
        param beta = 0.5, shift = 0.02
        horizon T = 5
        path F = 0.01, a = 0.05
        brownian W, B
        correlation W, B = -0.2
        sde dF = a*(F + shift)^beta*dW
        sde da = 0.3*a*dB
        terminal Y = max(F - 0.01, 0)
    """).solve(method="linear", rtol=0.015, backend="numpy")
    assert solution.converged and abs(solution.value - 0.0076863) < solution.error + 1e-5
