"""The linear method against reference values and closed forms."""

import math

import numpy as np
import pytest
from cases import load_cases
from known import KNOWN, black_scholes, brownian, call, sde
from models import gallery

from ppdesym import Problem


@pytest.mark.parametrize("case", load_cases("paper", "linear", "history"), ids=lambda case: case.label)
def test_reference_cases(case):
    tolerance = {} if "paths" in case.options else {"rtol": case.rtol}
    # On Sobol points an eighth of the paper's million paths meets the same bounds.
    effort = tolerance or {"paths": min(case.options["paths"], 2**17)}
    solution = gallery(case.name).solve(**case.options | effort)
    assert solution.converged
    assert abs(solution.value - case.value) <= 2 * min(solution.error, case.rtol * case.value) + case.slack
    assert not tolerance or solution.error <= case.rtol * abs(solution.value)
    for key, expected in case.extras.items():
        assert getattr(solution, key) == pytest.approx(expected, rel=0.002 if key == "iterates" else 0.02)


@pytest.mark.parametrize("name", KNOWN)
def test_closed_forms(name):
    known = KNOWN[name]
    solution = Problem.from_string(known.spec).solve(rtol=6e-3, backend="numpy", seed=1)
    assert solution.converged
    assert solution.value == pytest.approx(known.value, abs=2 * solution.error)
    if known.gradient:
        misses = np.abs(np.subtract(solution.gradient, known.gradient))
        assert (misses <= 2 * np.array(solution.gradient_error)).all()
        assert max(solution.gradient_error) <= 0.02 * max(map(abs, known.gradient))


@pytest.mark.parametrize("sampler", ["sobol", "random"])
@pytest.mark.parametrize("name", ["lookback", "barrier", "memory", "drawdown"])
def test_the_interval_covers_the_truth_and_is_not_padded(name, sampler):
    """benchmarks/error_bars.py is the full study."""
    case = next(case for case in load_cases("paper", "linear") if case.name == name)
    solutions = [gallery(name).solve(rtol=0.03, sampler=sampler, seed=seed, backend="numpy") for seed in range(20)]
    misses, errors = np.array([(abs(s.value - case.value), s.error) for s in solutions]).T
    assert (misses <= errors).sum() >= 17
    assert np.median(errors) < 6 * np.sqrt(np.mean(misses**2))


def test_z_multiplies_the_declared_noise():
    spec = sde("x = 0, y = 0", "sde dx = 3*dW\nsde dy = 2*dB", "x + 5*y", "brownian W, B\ncorrelation W, B = 0.6")
    solution = Problem.from_string(spec).solve(atol=1e-2)
    assert solution.z == pytest.approx([3, 10], rel=0.01)
    digital = Problem.from_string(spec.replace("x + 5*y", "x > 0")).solve()
    assert digital.z == pytest.approx([1 / math.sqrt(2 * math.pi), 0], abs=0.005)


def test_the_gradient_in_a_hundred_dimensions():
    spec = sde("x[100] = 1", "sde dx = 0.1*dW", "sum(linspace(1, 2, 100)*x^2)", "brownian W[100]")
    solution = Problem.from_string(spec).solve()
    misses = np.abs(solution.gradient - 2 * np.linspace(1, 2, 100))
    assert np.mean(misses <= solution.gradient_error) >= 0.9
    assert max(solution.gradient_error) < 0.1


def test_a_bump_leaves_the_past_alone():
    """The lookback put's delta, with the maximum held, by differences of two solves that share a past maximum."""
    problem, times = gallery("seasoned_lookback"), [0, 0.2, 0.4]
    low, middle, high = (problem.solve(history=(times, [100, 110, last]), rtol=1e-5) for last in (99.5, 100, 100.5))
    assert middle.gradient[0] == pytest.approx(high.value - low.value, rel=0.01)


@pytest.mark.parametrize(
    ("spec", "value", "gradient"),
    [
        (black_scholes("max(S - 90, 0)", "start t = 1"), 10, 1),
        (black_scholes("(running_max(S) < 105)*S", "start t = 0.5", past="100 + 10*sin(2*pi*t)"), 0, 0),
        (
            black_scholes("where(running_min(S) <= 95, 2, S)", "start t = 0.5", past="90 + 40*t"),
            2 * math.exp(-0.025),
            0,
        ),
        (black_scholes("average(S, [0.1, 0.3])", "start t = 0.5", past="100 + 10*t"), 102 * math.exp(-0.025), 0),
        (black_scholes("max(S - 100, 0)").replace("sigma = 0.2", "sigma = 0"), call(100, 100, 0.05, 1e-9, 1), 1),
        (black_scholes("1"), math.exp(-0.05), 0),
    ],
    ids=["at the horizon", "knocked out", "knocked in", "all dates past", "no volatility", "a constant"],
)
def test_a_certain_result_finishes(spec, value, gradient):
    solution = Problem.from_string(spec).solve()
    assert solution.converged
    assert (solution.value, solution.error) == pytest.approx((value, 0), abs=1e-11)
    assert solution.gradient == pytest.approx([gradient], abs=1e-6)


def test_a_value_of_zero_finishes():
    solution = Problem.from_string(brownian("x^3 + integral(x)")).solve()
    assert solution.converged
    assert abs(solution.value) <= solution.error <= 1e-3 * 4.5


@pytest.mark.parametrize("paths", [2, 100, 5000])
def test_paths_is_the_total(paths):
    solution = gallery("asian_fixings").solve(paths=paths, sampler="random")
    assert (solution.paths, solution.converged) == (paths, True)
    assert solution.value == pytest.approx(8.0053855, abs=2 * solution.error)


def test_steps_are_equal_and_gain_the_named_times():
    assert gallery("cliquet").solve(steps=6, paths=256).steps == 8


def test_a_fixed_grid_keeps_its_bias_and_reports_it():
    solution = Problem.from_string(sde("x = 1", "sde dx = x*dt + 0*dW", "x")).solve(steps=4, scheme="euler", paths=16)
    assert solution.value == pytest.approx(1.25**4, rel=1e-14)
    assert math.e - solution.value <= solution.error <= 1.3 * (math.e - solution.value)


@pytest.mark.parametrize("scheme", ["auto", "euler"])
def test_iterates_of_a_driver_in_z(scheme):
    """With f = Z and g = x², the iterates are x² + T, then + 2xT, then + T²; on n Euler steps, + T²(1 − 1/n)."""
    problem = Problem.from_string(sde("x = 1", "sde dx = dW\ndriver f = Z", "x^2"))
    last = 5 - 0.25 * (scheme == "euler")
    solution = problem.solve(scheme=scheme, steps=4, picard=4, paths=2**16)
    assert solution.iterates == pytest.approx([2, 4, last, last], abs=0.02)
    assert solution.value == solution.iterates[-1]
    assert problem.solve(scheme=scheme, steps=4, paths=2**16).value == pytest.approx(last, abs=0.02)


def test_auto_compiles_only_for_enough_work_and_the_change_keeps_the_value():
    problem = gallery("barrier_daily")
    assert problem.solve(paths=2**12).backend == "numpy"
    changed, compiled = (problem.solve(paths=2**22, sampler="random", backend=name) for name in ("auto", "numba"))
    assert changed.backend == "numba"
    assert changed.value == pytest.approx(compiled.value, rel=1e-10)


@pytest.mark.parametrize("options", [{"scheme": "euler"}, {"picard": 8}])
def test_the_weight_for_z_leaves_out_the_drivers_own_tilt(options, monkeypatch):
    monkeypatch.setattr("ppdesym.solver.means.derivatives.Bumps.best", lambda self, work, by_weight, values: by_weight)
    problem = Problem.from_string(sde("x = 5", "sde dx = dW\ndriver f = 0.5*Z", "x + at(average(x), 0.5)/1e6"))
    solution = problem.solve(**options, steps=4, paths=2**16)
    assert solution.z == pytest.approx([1], abs=solution.z_error[0])
    assert solution.z_error[0] < 1
