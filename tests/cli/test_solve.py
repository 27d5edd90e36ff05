import io
import json
import re
import sys
from contextlib import nullcontext
from pathlib import Path

import pytest
from commands import run

from ppdesym import Problem
from ppdesym.cli import main
from ppdesym.solver.job import control

KEYS = {"value", "stderr", "bias", "error", "z", "gradient", "iterates", "converged", "method", "backend", "paths"}
KEYS |= {"steps", "seed", "seconds"}
LOOKBACK = 0.587006687  # Goldman, Sosin and Gatto's formula


def strict(text):
    return json.loads(text, parse_constant=lambda word: pytest.fail(f"{word} is not JSON"))


def test_json_is_one_object_with_the_true_value():
    status, out, err = run("solve call.ppde --json")
    result = strict(out)
    assert (status, err, KEYS - result.keys(), result["converged"]) == (0, "", set(), True)
    assert result["value"] == pytest.approx(LOOKBACK, abs=2 * result["error"])


def test_flags_mean_what_their_keywords_do():
    flags = "--at 0.1 --set sigma=1/2 --set r=0.01 --paths 1e3 --steps 4 --picard 2 --scheme euler --sampler random"
    result = strict(run(f"solve call.ppde {flags} --seed 7 --backend numpy --threads 1 --json").out)
    counts = {"paths": 1000, "steps": 4, "picard": 2, "seed": 7}
    solution = Problem.from_file("call.ppde").solve(
        at=0.1, params={"sigma": 0.5, "r": 0.01}, scheme="euler", sampler="random", backend="numpy", **counts
    )
    assert result | {"seconds": 0} == solution.to_dict() | {"seconds": 0}


def test_text_has_the_fbsde_then_the_history_then_the_result():
    status, out, err = run("solve put.ppde --history prices.csv")
    fbsde, history, result = out.split("\n\n")
    assert (status, err) == (0, "")
    assert fbsde.endswith("S(t) = history")
    assert history.startswith("History: prices.csv, 5 rows")
    assert result.startswith("value     u(0.4, γ) = 17.9")


def test_an_ascii_pipe_gets_symbols_spelt_out_and_no_progress_bar(monkeypatch):
    Path("greek.ppde").write_text(Path("call.ppde").read_text().replace("sigma", "σ"), encoding="utf-8")
    pipe = io.TextIOWrapper(io.BytesIO(), encoding="ascii")
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setattr(sys, "stdout", pipe)
    monkeypatch.setattr(sys, "stderr", pipe)
    assert main(["solve", "greek.ppde"]) == 0
    text = pipe.buffer.getvalue().decode("ascii")
    assert re.match(r"forward .*sigma\*x\*dW.*u\(0, gamma\) = 0\.58\d* \+/- .*grad u = ", text, re.DOTALL)
    assert "\x1b" not in text


def test_the_fbsde_has_the_sizes_that_were_set():
    Path("d.ppde").write_text("param d = 3 horizon T = 1 path x[d] = 1 pde u_t + sum(u_xx) = 0 terminal u = sum(x)")
    assert "(5 entries)" in run("solve d.ppde --set d=5").out.split("\n\n")[0]


def test_flags_settle_how_a_history_is_read():
    Path("odd.csv").write_text("date;a;b\n01/02/2025;1;1.000\n01/03/2025;2;1.250\n")
    line = "solve put.ppde --history odd.csv --column S=b --date-order dmy --decimal , --json"
    result = strict(run(line).out)
    expected = Problem.from_file("put.ppde").solve(history=([0, 28 / 365], [1000, 1250]))
    assert (result["start"], result["value"]) == pytest.approx((28 / 365, expected.value))


def test_a_missed_tolerance_still_prints_its_object():
    status, out, err = run("solve call.ppde --paths 1024 --rtol 1e-9 --json")
    result = strict(out)
    assert (status, result["converged"]) == (1, False)
    assert result["message"] in err


def test_a_failed_run_gives_nulls_and_the_reason():
    Path("nan.ppde").write_text("horizon T = 1 path x = 0.5 pde u_t + u_xx = 0 terminal u = log(x)")
    status, out, err = run("solve nan.ppde --json")
    assert (status, strict(out)["value"], strict(out)["error"]) == (1, None, None)
    assert "log(x)" in err


def test_ctrl_c_gives_the_estimate_so_far(monkeypatch):
    def press(_):
        raise KeyboardInterrupt

    monkeypatch.setattr(control, "_PROGRESS_SECONDS", 0)
    monkeypatch.setattr("ppdesym.cli.solve.running_estimate", lambda paths: nullcontext(press))
    status, out, err = run("solve call.ppde --rtol 1e-12 --backend numpy --json")
    assert (status, "interrupted" in err) == (1, True)
    assert strict(out)["value"] == pytest.approx(LOOKBACK, abs=0.01)


def test_ctrl_c_before_the_solve_is_quiet(monkeypatch):
    def press(_):
        raise KeyboardInterrupt

    monkeypatch.setattr("ppdesym.cli.solve.read_problem", press)
    assert run("solve call.ppde") == (1, "", "ppdesym: interrupted\n")


def test_a_plot_goes_with_json():
    status, out, _ = run("solve call.ppde --json --plot call.svg")
    assert (status, strict(out)["converged"]) == (0, True)
    assert "Picard iterates" in Path("call.svg").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("file", "reason"),
    [("put.ppde", "the input"), ("prices.csv", "the input"), ("no/a.png", "does not exist"), ("a.doc", ".png")],
)
def test_a_bad_plot_file_is_refused_before_the_solve(file, reason, monkeypatch):
    monkeypatch.delattr(Problem, "solve")
    status, out, err = run("solve put.ppde --history prices.csv --plot", file)
    assert (status, out, reason in err) == (2, "", True)


def test_missing_matplotlib_is_told_before_the_solve(monkeypatch):
    monkeypatch.delattr(Problem, "solve")
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    status, _, err = run("solve call.ppde --plot call.png")
    assert (status, 'pip install ".[plot]"' in err) == (2, True)


def test_the_printed_past_is_the_one_that_was_set():
    status, out, _ = run("solve put.ppde --set S=110 --rtol 0.05")
    assert status == 0
    assert re.search(r"^past +S\(t\) = 110$", out, re.MULTILINE)
