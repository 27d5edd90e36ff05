"""The multilevel Picard method against finite differences, closed forms and the other methods."""

import math
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import pytest
from semilinear import delayed, plain, wide

from ppdesym import Problem

problem = cache(Problem.from_string)


def solve(spec, **options):
    return problem(spec).solve(**{"method": "multilevel", "backend": "numpy", "threads": 1, **options})


def brownian(driver, terminal="1 + sin(x)", horizon=1):
    return f"horizon T = {horizon} path x = 0.3 brownian W sde dx = dW driver f = {driver} terminal Y = {terminal}"


@pytest.mark.parametrize(
    ("make", "driver", "atol"),
    [(plain, "smooth", 1e-2), (delayed, "y", 1.5e-2), (delayed, "both", 2e-2)],
)
def test_value_and_z_match_finite_differences(make, driver, atol):
    case = make(driver)
    found = solve(case.spec, rtol=0, atol=atol)
    assert found.converged
    assert abs(found.value - case.value) <= 1.5 * found.error <= 1.5 * atol
    assert abs(found.z[0] - case.z) <= 1.5 * found.z_error[0] < 0.1
    assert found.iterates[-1] == pytest.approx(found.value)


def test_the_length_of_z_in_many_dimensions():
    case = wide("z", dimension=24, norm=True)
    found, direction = solve(case.spec, rtol=1e-2), np.linspace(0.2, 2, 24)
    assert found.converged
    assert abs(found.value - case.value) <= 1.5 * found.error
    misses = np.abs(found.z - case.z * direction / np.linalg.norm(direction))
    assert (misses <= 2 * np.array(found.z_error)).all()
    assert max(found.z_error) < 0.2 * max(found.z)


def test_allen_cahn_in_a_hundred_dimensions():
    spec = "horizon T = 0.3 path x[100] = 0 pde u_t + sum(u_xx) + u - u^3 = 0 terminal u = 1/(2 + 0.4*sum(x^2))"
    found = solve(spec, rtol=2e-3)
    assert found.converged
    assert abs(found.value - 0.052781) <= 1.5 * found.error  # by finite differences in the radius


def test_the_interval_covers_the_truth_over_seeds():
    case = plain("y", horizon=0.5)
    runs = [solve(case.spec, paths=256, seed=seed) for seed in range(8)]
    misses, errors = np.array([(run.value - case.value, run.error) for run in runs]).T
    assert np.count_nonzero(np.abs(misses) > errors) <= 1
    assert np.median(errors) < 8 * np.sqrt(np.mean(misses**2))


def test_a_path_with_no_diffusion_gets_its_gradient():
    spec = "horizon T = 1 path x = 0.3, a = 0 brownian W sde dx = dW sde da = x*dt driver f = 0.3*abs(Z) "
    found = solve(spec + "terminal Y = 2 + x + a", rtol=3e-3)
    assert abs(found.value - 3.05) <= 1.5 * found.error  # Z = 2 − t
    assert found.gradient == pytest.approx([2, 1], rel=0.01)


def test_with_no_noise_it_solves_the_ordinary_equation():
    found = solve("horizon T = 1 path x = 1 sde dx = x*dt driver f = -Y^2 terminal Y = x")
    assert abs(found.value - 1 / (1 + math.exp(-1))) <= 1.5 * found.error < 2e-3


def test_fixed_counts_give_that_grids_own_iterates():
    # With f = −Y² and g = 1 the scheme is a recursion on numbers.
    y, expected = np.zeros(3), []
    for _ in range(3):
        y = 1 - np.cumsum(y[::-1] ** 2)[::-1] / 6
        expected.append(y[0])
    found = solve(brownian("-Y^2", "1", horizon=0.5), scheme="euler", steps=3, picard=3, paths=4096)
    assert (found.steps, found.paths, found.converged) == (3, 4096, True)
    assert found.iterates == pytest.approx(expected, abs=5e-3)
    assert found.value == pytest.approx(found.iterates[-1])
    assert abs(found.value - 2 / 3) <= found.error


def test_an_unfinished_iteration_is_in_the_error_and_ends_the_run():
    case = plain("both")
    found = solve(case.spec, picard=1)
    assert not found.converged
    assert "picard = 1" in found.message
    assert 0.1 < abs(found.value - case.value) <= found.error


def test_a_blow_up_gives_no_number():
    found = solve(brownian("Y^2", "1 + 0.1*sin(x)", horizon=2))
    assert not found.converged
    assert math.isnan(found.value)
    assert "diverges" in found.message
    assert "blows up" in found.message


def test_a_nan_is_reported_with_the_expression_and_the_time():
    found = solve(brownian("sqrt(x)*sin(Y)"))
    assert not found.converged
    assert "sqrt(x)*sin(Y) is not a number (NaN) at t = 0.0" in found.message


def test_a_run_cut_short_does_not_claim_an_error():
    found = solve(delayed("both").spec, max_seconds=1e-6)
    assert not found.converged
    assert found.bias is None
    assert "first Picard iterate" in found.message


def test_the_result_depends_on_neither_the_workers_nor_the_backend():
    spec, options = delayed("y").spec, {"paths": 256, "steps": 4}
    alone = solve(spec, **options)
    with ThreadPoolExecutor(3) as pool:
        shared = solve(spec, executor=pool, threads=None, **options)
    assert (shared.value, shared.error, shared.z) == (alone.value, alone.error, alone.z)
    assert solve(spec, backend="numexpr", **options).value == pytest.approx(alone.value, rel=1e-8)
