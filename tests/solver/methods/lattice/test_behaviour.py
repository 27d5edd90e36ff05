"""What the lattice reports, refuses and keeps the same."""

from math import exp, factorial

import numpy as np
import pytest
from lattice_families import BLACK_SCHOLES, compiled
from models import SPECS

from ppdesym import InputError, Problem
from ppdesym.solver.methods import race
from ppdesym.solver.methods.lattice import blocks, method
from ppdesym.solver.methods.lattice.interpolation import Reading
from ppdesym.solver.methods.lattice.quadrature import rule_for
from ppdesym.solver.methods.lattice.richardson import extrapolate

CALL = BLACK_SCHOLES + "terminal u = max(S - K, 0)"
GROWTH = "horizon T = 1\npath x = 0\npde u_t + u_xx/2 + u = 0\nterminal u = 1 + x^2"


@pytest.fixture(scope="module")
def asian():
    return Problem.from_file(SPECS / "two_rate_asian.ppde")


@pytest.mark.parametrize("count", [1, 2, 3])
def test_quadrature_has_the_normal_moments_in_every_direction(count):
    points, weights = rule_for(np.eye(count))
    direction = np.cos(np.arange(count) + 1.0)
    along = direction / np.linalg.norm(direction) @ points[:, 1:]
    assert [weights @ along**power for power in range(1, 6)] == pytest.approx([0, 1, 0, 3, 0], abs=1e-12)


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("counts", [(7,), (6, 9), (8, 6, 7)])
def test_interpolation_is_exact_on_quintics(counts, compiled):
    def quintic(x):
        return np.prod((x - 2.5) ** 5 + x, axis=0)

    positions = np.random.default_rng(1).uniform(0, np.array(counts)[:, None] - 1, (len(counts), 50))
    values = np.outer([1, 3], quintic(np.indices(counts))).reshape(1, -1)
    found = Reading((2, *counts), np.ones(50), positions, compiled)(values)
    assert found[0] == pytest.approx(3 * quintic(positions), abs=1e-11 * np.abs(values).max())


@pytest.mark.parametrize("order", [0.5, 0.75, 1, 1.5, 2])
def test_extrapolation_covers_the_limit_at_any_order(order):
    steps = 0.5 ** np.arange(2.0, 8)[:, None]
    limit, error = extrapolate(3 + steps**order + steps ** (order + 1), 64, rough=False, decides=False)
    assert abs(limit[0] - 3) <= error[0] < 2 * steps[-1, 0] ** order


def test_auto_takes_the_lattice_for_a_small_nonlinear_problem_and_says_so(asian):
    found = asian.solve(rtol=3e-3)
    assert (found.method, found.paths, found.stderr, found.bias) == ("lattice", 0, 0, found.error)
    assert "less work" in found.reason
    assert f"{found.nodes:,} nodes" in str(found)


def test_auto_samples_a_linear_problem_until_the_lattice_is_cheaper():
    digital = compiled(BLACK_SCHOLES + "terminal u = S > K")
    assert [digital.solve(rtol=rtol).method for rtol in (1e-2, 2e-6)] == ["linear", "lattice"]


@pytest.mark.parametrize("option", [{"paths": 4096}, {"steps": 4}, {"sampler": "sobol"}, {"scheme": "euler"}])
def test_an_option_of_sampling_keeps_auto_to_sampling(option):
    found = compiled(CALL).solve(rtol=1e-7, max_seconds=0.2, **option)
    assert (found.method, found.nodes) == ("linear", None)


def test_auto_falls_back_to_sampling_where_the_lattice_stalls(monkeypatch):
    monkeypatch.setattr(method, "MOST_STEPS", 128)
    found = compiled(BLACK_SCHOLES + "terminal u = S > K").solve(rtol=4e-6)
    assert (found.converged, found.method) == (True, "linear")
    assert "a lattice was tried" in found.reason


def test_before_a_long_lattice_sampling_is_heard_out(monkeypatch):
    monkeypatch.setattr(race.Race, "_sampling_forecast", lambda *_: 1e30)
    monkeypatch.setattr(method.Lattice, "forecast", lambda *_: 9e8)
    digital = compiled(BLACK_SCHOLES + "terminal u = S > K")
    assert digital.solve(rtol=1e-4).method == "lattice"
    monkeypatch.setattr(race, "_LONG_LATTICE", 0)
    assert digital.solve(rtol=1e-4).method == "linear"


def test_threads_give_the_same_bits_and_backends_agree(asian, monkeypatch):
    monkeypatch.setattr(blocks, "_BLOCK_POINTS", 2**11)
    one, three, compiled_, numexpr = (
        asian.solve(method="lattice", rtol=3e-3, backend=backend, threads=threads)
        for backend, threads in (("numpy", 1), ("numpy", 3), ("numba", 2), ("numexpr", 1))
    )
    assert (one.value, one.error, one.z) == (three.value, three.error, three.z)
    assert [compiled_.value, numexpr.value] == pytest.approx([one.value] * 2, rel=1e-9)


def test_iterates_are_those_from_zero():
    series = [2 * sum(1 / factorial(k) for k in range(m + 1)) for m in range(5)]
    found = compiled(GROWTH).solve(method="lattice")
    assert found.iterates[:5] == pytest.approx(series, rel=1e-3)
    third = compiled(GROWTH).solve(method="lattice", picard=3, rtol=0.1)
    assert third.iterates == pytest.approx(series[:3], rel=1e-4)
    assert third.value == third.iterates[-1]
    assert 2 * exp(1) - third.value <= third.error


def test_steps_give_that_lattice_and_count_its_bias():
    coarse, limit = compiled(CALL).solve(method="lattice", steps=8, rtol=0.1), compiled(CALL).solve(rtol=1e-5)
    assert coarse.steps == 8
    assert coarse.error / 2 < abs(coarse.value - limit.value) <= coarse.error + limit.error


def test_a_blow_up_is_reported_with_its_time():
    found = compiled("horizon T = 1\npath x = 0\npde u_t + u_xx/2 + u^2 = 0\nterminal u = 2.5 + cos(x)/1000").solve()
    assert not found.converged
    assert float(found.message.split("t = ")[1].split(",")[0]) == pytest.approx(0.6, abs=0.01)


def test_a_driver_that_is_undefined_where_the_paths_go_fails():
    found = compiled("horizon T = 1\npath x = 0\npde u_t + u_xx/2 + sqrt(u) = 0\nterminal u = x").solve(
        method="lattice"
    )
    assert "not a number" in found.message


def test_a_flat_lattice_is_trusted_only_if_the_result_is_certain():
    barrier = compiled(BLACK_SCHOLES + "terminal u = where(running_max(S) >= K, 3, 0)")
    assert barrier.solve(method="lattice").value == pytest.approx(3 * exp(-0.05), rel=1e-12)
    assert "beyond them" in barrier.solve(method="lattice", params={"K": 1e6}).message


def test_memory_ends_the_run_with_the_error_that_it_has(asian, monkeypatch):
    monkeypatch.setattr(method, "_MOST_BYTES", 6e6)
    found = asian.solve(method="lattice", rtol=1e-7)
    assert "2 GB" in found.message
    assert abs(found.value - 6.0302) <= found.error < 0.05


@pytest.mark.parametrize(
    ("name", "words"), [("memory", "running_max(x), x, integral(x)"), ("delay", "delay"), ("hjb", "coordinates: x")]
)
def test_a_state_too_large_is_refused_with_its_coordinates(name, words):
    with pytest.raises(InputError) as refusal:
        Problem.from_file(SPECS / f"{name}.ppde").solve(method="lattice")
    assert words in str(refusal.value)


def test_options_of_sampling_are_refused_by_name():
    with pytest.raises(InputError, match="takes no paths"):
        compiled(CALL).solve(method="lattice", paths=100)


def test_the_picture_shows_u_at_several_times():
    found = compiled(GROWTH).solve(method="lattice")
    lines = next(axes for axes in found.plot().axes if axes.get_xlabel() == "x").get_lines()
    assert [line.get_label() for line in lines] == ["t = 0", "t = 0.25", "t = 0.5", "t = 0.75"]
    x, u = lines[2].get_data()
    assert u == pytest.approx(exp(0.5) * (1.5 + x**2), rel=1e-3)
