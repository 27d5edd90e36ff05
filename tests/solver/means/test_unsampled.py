"""Rare events and heavy tails: what no ordinary path shows is reached, bounded or reported."""

import math

import numpy as np
import pytest
from hard_cases import HARD
from known import black_scholes, brownian, call, sde
from scipy.special import ndtr

from ppdesym import Problem
from ppdesym.solver.means.tails import fitted_tail
from ppdesym.solver.means.tally import Tally


def solve(spec, **options):
    return Problem.from_string(spec).solve(**{"method": "linear", "backend": "numpy", "rtol": 0.02, **options})


@pytest.mark.parametrize("name", [name for name in HARD if "rare" in name] + ["wide lognormal"])
def test_it_converges_to_the_truth(name):
    case = HARD[name]
    solution = solve(case.spec, **case.options)
    assert solution.converged
    assert solution.value == pytest.approx(case.value, abs=1.5 * solution.error)


def test_a_count_reaches_its_rare_level():
    spec = sde("x[10] = 0", "sde dx = dW", "mean(x^2) + 1e6*(sum(x > 1) >= 9)", "brownian W[10]")
    solution = solve(spec, paths=2**16)
    assert solution.value > 1.1
    assert solution.value == pytest.approx(1 + 1e6 * ndtr(-1) ** 9 * (10 * ndtr(1) + ndtr(-1)), abs=solution.error)


@pytest.mark.parametrize(
    ("flag", "events"),
    [
        ("at(S > 210, 0.5)", ""),
        ("running_sum((t < 0.7)*(S > 210), [0.5, 1])", ""),
        ("running_sum(S > 2.1*previous(S, [0.5]), [0.5])", ""),
        ("hit", "state hit = 0 update hit = S > 210 on 0.5"),
        ("hit", "state hit = 0 update hit = S > 210 on 0.5 update S = S/2 on 0.5 update S = 2*S on 1"),
        ("hit", "state hit = 0 state m = 0 update m = S on 0.5 update hit = m > 210 on 0.5 update m = 0 on 0.5"),
    ],
)
def test_a_rare_event_is_sought_on_its_date_and_in_the_state_that_it_reads(flag, events):
    solution = solve(black_scholes(f"max(S - 100, 0) + 1e8*{flag}", events))
    chance = ndtr((0.03 * 0.5 - math.log(2.1)) / (0.2 * math.sqrt(0.5)))
    assert solution.converged
    truth = call(100, 100, 0.05, 0.2, 1) + 1e8 * math.exp(-0.05) * chance
    assert solution.value == pytest.approx(truth, abs=1.5 * solution.error)


def test_plain_sampling_names_the_event_that_it_cannot_reach():
    case = HARD["rare digital"]
    solution = solve(case.spec, sampler="random", paths=2**12)
    assert not solution.converged
    assert "S > 340" in solution.message
    assert solution.value == pytest.approx(case.value, abs=solution.error)


@pytest.mark.parametrize("sampler", ["sobol", "random"])
@pytest.mark.parametrize("level", [300, 1e4])
def test_a_harmless_barrier_costs_no_paths(level, sampler):
    plain, far = (
        solve(black_scholes(f"{factor}*max(S - 100, 0)"), sampler=sampler)
        for factor in (1, f"(running_max(S) < {level})")
    )
    assert far.converged
    assert far.paths <= 2 * plain.paths
    assert far.value == pytest.approx(call(100, 100, 0.05, 0.2, 1), abs=1.5 * far.error)


@pytest.mark.parametrize("name", ["lognormal volatility", "heston with exploding moments"])
def test_a_heavy_tail_is_named_and_widens_the_error(name):
    case = HARD[name]
    solution = solve(case.spec, paths=2**16, rtol=0.05)
    assert not solution.converged
    assert "heavy tail" in solution.message
    assert solution.value == pytest.approx(case.value, abs=solution.error)


def test_a_known_mean_reveals_a_tail_that_left_no_trace():
    solution = solve(sde("S = 1, x = 0", "sde dS = 12*S*dW\nsde dx = dB", "S + x^2", "brownian W, B"), paths=2**12)
    assert not solution.converged
    assert "S fall short of their known mean" in solution.message
    assert solution.value == pytest.approx(2, abs=1.1 * solution.error)


def test_a_bounded_payoff_ignores_the_tail_of_its_path():
    solution = solve(HARD["lognormal volatility"].spec.replace("F - 1", "1 - F"), rtol=0.05)
    assert solution.converged
    assert solution.value == pytest.approx(0.2775, abs=solution.error + 0.001)


@pytest.mark.parametrize("shape", [0.2, 0.5, 0.8])
def test_the_shape_of_a_pareto_tail(shape):
    samples = np.random.default_rng(0).random((1, 2**16)) ** -shape
    halves = [Tally.of(half) for half in np.split(samples, 2, axis=1)]
    assert fitted_tail(halves[0] + halves[1]) == fitted_tail(Tally.of(samples))
    assert fitted_tail(Tally.of(samples))[0] == pytest.approx(shape + 0.05, abs=0.12)


@pytest.mark.parametrize("scale", [1e-100, 1e100])
def test_the_scale_of_the_samples_does_not_matter(scale):
    plain, scaled = (solve(brownian(f"{factor}*x^2")) for factor in (1, scale))
    assert scaled.converged
    assert (scaled.value / scale, scaled.error / scale) == pytest.approx((plain.value, plain.error), rel=1e-6)


def test_one_huge_sample_does_not_overflow():
    small = Tally.of(np.arange(32.0)[None])
    with np.errstate(all="ignore"):
        both = small + Tally.of(np.append(1e120, np.zeros(31))[None])
        assert both.deviation == pytest.approx(1e120 * math.sqrt(63) / 64)
        assert both.events == pytest.approx(1, abs=0.1)
