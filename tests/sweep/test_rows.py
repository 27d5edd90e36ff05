"""`Problem.sweep`: what its rows are, wherever they run and however they end."""

import math
import pickle
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from local_cluster import local_cluster
from scipy.stats import norm

from ppdesym import InputError, Problem
from ppdesym.solver.job import job
from ppdesym.solver.job.workers import Workers

SPECS = Path(__file__).parents[2] / "specs"
CALL = Problem.from_string("""
param K = 1, sigma = 1, steps = 0
horizon T = 1
path x = 1
pde u_t + sigma^2/2*u_xx = 0
terminal u = max(x - K, 0) + steps
""")
QUICK = {"paths": 1024, "backend": "numpy"}
ENDLESS = {"sampler": "random", "backend": "numpy", "threads": 1}


def bachelier(strike, deviation):
    return (1 - strike) * norm.cdf((1 - strike) / deviation) + deviation * norm.pdf((1 - strike) / deviation)


def timeless(solutions):
    return [replace(solution, seconds=0.0).to_dict() for solution in solutions]


def test_every_combination_is_the_solve_of_its_values():
    sweep = CALL.sweep({"t": [0, 0.75], "K": "0.5:1.5:3"}, params={"sigma": 2}, seed=3, threads=2)
    assert [tuple(point.values()) for point in sweep.points] == [(t, K) for t in (0, 0.75) for K in (0.5, 1, 1.5)]
    assert sweep.converged
    for point, row in zip(sweep.points, sweep, strict=True):
        assert row.value == pytest.approx(bachelier(point["K"], 2 * math.sqrt(1 - point["t"])), abs=2 * row.error)
    alone = [CALL.solve(at=p["t"], params={"sigma": 2, "K": p["K"]}, seed=3, threads=1) for p in sweep.points]
    assert timeless(sweep) == timeless(alone)


def test_common_noise_gives_a_slope_that_the_errors_would_hide():
    sweep = CALL.sweep({"K": "0.999:1.001:3"}, sampler="random", **QUICK)
    low, middle, high = (row.value for row in sweep)
    assert sweep[1].error > 20 * (low - high)
    assert (high - low) / 0.002 == pytest.approx(-0.5, abs=0.05)
    assert low + high - 2 * middle >= -1e-12


def test_the_bits_are_the_same_on_threads_a_pool_and_dask():
    problem = Problem.from_file(SPECS / "basket.ppde")

    def rows(**where):
        return timeless(problem.sweep({"d": [1, 3], "K": [90, 110]}, paths=4096, steps=4, backend="numpy", **where))

    expected = rows(threads=1)
    assert len({row["value"] for row in expected}) == 4
    assert rows(threads=3) == expected
    with ThreadPoolExecutor(2) as pool:
        assert rows(executor=pool) == expected
    with local_cluster() as client:
        assert rows(cluster=client.scheduler.address) == expected


def test_rows_run_side_by_side_and_no_more_tasks_than_threads(monkeypatch):
    run_task, both, busy, counts, met = job._run_task, threading.Barrier(2), set(), [], set()

    def counted(common, task):
        busy.add(threading.get_ident())
        counts.append(len(busy))
        if (strike := float(np.ravel(common[1].setting.parameters["K"])[0])) and len(met) < 2:
            met.add(strike)
            both.wait(30)
        try:
            return run_task(common, task)
        finally:
            busy.discard(threading.get_ident())

    monkeypatch.setattr(job, "_run_task", counted)
    assert CALL.sweep({"K": "0:1:5"}, threads=2, paths=2**17, max_seconds=1e4, backend="numpy").converged
    assert (met, max(counts)) == ({0.25, 0.5}, 2)


def test_a_row_that_fails_loses_no_other(monkeypatch):
    run_task = job._run_task

    def faulty(common, task):
        if common[1].horizon == 3:
            raise RuntimeError("a defect")
        return run_task(common, task)

    monkeypatch.setattr(job, "_run_task", faulty)
    sweep = CALL.sweep({"T": [-1, 0.25, 3, 1.5]}, at=0.5, **QUICK)
    assert [row.converged for row in sweep] == [False, False, False, True]
    assert not sweep.converged
    for row, cause in zip(sweep, ["positive", "after the horizon", "RuntimeError: a defect"], strict=False):
        assert cause in row.message and math.isnan(row.value)
    assert sweep[3].value == pytest.approx(bachelier(1, 1), abs=2 * sweep[3].error)


def test_a_fault_of_every_row_is_raised():
    with pytest.raises(InputError, match=r"absent\.csv"):
        CALL.sweep({"K": [1, 2]}, history="absent.csv")


def test_an_interrupt_keeps_the_finished_rows_and_the_best_estimate():
    caller, seen = threading.get_ident(), []

    def progress(now):
        seen.append((threading.get_ident(), now.rows))
        if now.done == 1 and now.paths:
            raise KeyboardInterrupt

    sweep = CALL.sweep({"t": [1, 0, 0.5]}, params={"K": 0}, rtol=1e-13, progress=progress, **ENDLESS)
    assert set(seen) == {(caller, 3)}
    assert (sweep[0].value, sweep[0].converged) == (1, True)
    assert sweep[1].message.startswith("interrupted")
    assert sweep[1].value == pytest.approx(bachelier(0, 1), abs=3 * sweep[1].error)
    assert sweep[2].message == "interrupted before this row was solved"


def test_each_row_has_its_own_time_and_slow_ones_run_alone(monkeypatch):
    callers = []
    monkeypatch.setattr(Workers, "expect_callers", lambda self, count: callers.append(count))
    sweep = CALL.sweep({"K": [0, 1, 2]}, rtol=1e-13, max_seconds=0.2, **ENDLESS | {"threads": 2})
    assert max(callers) == 1
    assert all(row.message.startswith("0.2 s ran out") and row.paths for row in sweep)


def test_each_start_sees_the_history_up_to_itself():
    sweep = CALL.sweep({"t": [0, 0.25, 0.5, 0.75]}, history=([0, 0.5], [1.0, 3.0]), params={"sigma": 0.01}, **QUICK)
    assert [row.value for row in sweep[1:3]] == pytest.approx([1, 2], abs=1e-3)
    assert [row.converged for row in sweep] == [True, True, True, False]


def test_a_table_is_swept_over_files_and_arrays(tmp_path):
    text = 'table rate(t) = "absent.csv"\nhorizon T = 1\npath x = 0\npde u_t + u_xx = rate(t)*u\nterminal u = 1'
    (file := tmp_path / "flat:5.csv").write_text("t,rate\n0,5%\n1,5%\n")
    problem = Problem.from_string(text)
    sweep = problem.sweep({"rate": [file, ([0, 1], [0, 0.2])]})
    assert sweep.points == [{"rate": str(file)}, {"rate": "table 2"}]
    assert [row.value for row in sweep] == pytest.approx(np.exp([-0.05, -0.1]), rel=1e-3)
    assert problem.sweep({"rate": str(file)})[0].value == sweep[0].value
    assert [label.get_text() for label in sweep.plot().axes[0].get_xticklabels()] == [str(file), "table 2"]


def test_sensitivities_and_their_warnings_are_in_every_form():
    sweep = CALL.sweep({"t": [0, 1], "K": [0.5, 1]}, sensitivities=["K"], hessian=True, backend="numpy")
    frame, text = sweep.to_frame(), str(sweep)
    assert list(frame["sensitivities.K"][:2]) == pytest.approx(-norm.cdf([0.5, 0]), rel=0.02)
    assert list(frame["hessian[1][1]"][:2]) == pytest.approx(norm.pdf([0.5, 0]), rel=0.02)
    assert text.split("\n")[0].split() == ["t", "K", "u", "∇u", "du/dK", "∇²u", "u_t", "warning"]
    assert f"t = 1, K = 1: K: {sweep[3].sensitivity_warnings['K']}" in text  # the payoff's kink
    assert [axes.get_title("left") for axes in sweep.plot().axes] == ["u", "∇u", "du/dK", "∇²u", "u_t"]


def test_frames(monkeypatch):
    sweep = CALL.sweep({"steps": [0, 10], "t": ["2025-01-06", "2027-01-06"]}, origin="2025-01-06", **QUICK)
    frame = sweep.to_frame()
    assert list(frame.columns[:4]) == ["sweep.steps", "t", "value", "error"]
    assert list(frame["t"].dt.year) == [2025, 2027] * 2
    assert list(frame["value"].isna()) == list(~frame["converged"]) == [False, True] * 2
    assert frame["value"][2] == pytest.approx(frame["value"][0] + 10, abs=0.02)
    assert frame["gradient[1]"][0] == sweep[0].gradient[0]
    assert sweep[0].to_frame()["value"].tolist() == [sweep[0].value]
    assert pickle.loads(pickle.dumps(sweep)).to_dicts() == sweep.to_dicts()
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(InputError, match="pip install pandas"):
        sweep.to_frame()


def test_the_plot_is_against_the_name_with_most_values():
    sweep = CALL.sweep({"t": [0, 2], "K": [2, 0, 1]}, **QUICK)
    axes = sweep.plot().axes[0]
    curves = {line.get_label(): line for line in axes.lines}
    assert axes.get_xlabel() == "K" and {"t = 0", "t = 2", "not converged"} <= curves.keys()
    assert curves["t = 0"].get_xydata().tolist() == [[0, sweep[1].value], [1, sweep[2].value], [2, sweep[0].value]]
    assert sweep._repr_html_().count("<tr>") == 7
