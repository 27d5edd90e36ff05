"""The origin, dates, constant pasts and the flags of a history, through every way in."""

import datetime
import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from commands import run
from past_tables import SAMPLES

from ppdesym import InputError, Problem, Surrogate
from ppdesym.runtime.loader import load_module
from ppdesym.surrogate.request import read_request

SEASONED = 17.9679243  # The put at t = 0.4, with S = 100 and a maximum of 110; by QuantLib 1.44's analytic engine.
MODEL = Path(__file__).parents[1] / "surrogate" / "models" / "lookback.model"
QUICK = {"paths": 64, "backend": "numpy", "threads": 1}
HESTON = """horizon T = 1 path v = 0.05, S = 100 brownian W, B
sde dS = sqrt(v)*S*dW sde dv = (0.04 - v)*dt + 0.3*sqrt(v)*dB terminal Y = S"""


@pytest.fixture(autouse=True)
def samples(folder):
    shutil.copytree(SAMPLES, folder, dirs_exist_ok=True)
    shutil.copy(SAMPLES.parent / "calendar.ppde", folder)
    Path("loose.ppde").write_text(Path("calendar.ppde").read_text().replace("origin 2025-01-06", ""))


def module_of(spec, flags=""):
    assert run(f"compile {spec} --backend numpy -o kernels.py {flags}").status == 0
    return load_module(Path("kernels.py").read_text(encoding="utf-8"))


@pytest.mark.parametrize(
    "line",
    [
        "put.ppde --history two_years.csv --origin 2025-01-06 --at 2025-06-01",
        "loose.ppde --history two_years.csv --origin 2025-01-06 --at 146/365",
        "calendar.ppde --history two_years.csv --at 2025-06-01",
        "put.ppde --history hidden_sheet.xlsx --sheet prices --column t=Date",
    ],
)
def test_the_seasoned_put(line):
    result = json.loads(run(f"solve {line} --backend numpy --threads 1 --json").out)
    assert (result["start"], result["horizon"]) == (0.4, 1)
    assert result["value"] == pytest.approx(SEASONED, abs=2 * result["error"])


def test_the_start_and_the_horizon_are_printed_with_their_dates():
    assert "\ntimes     start 0.0833333, horizon 1\n" in run("solve put.ppde --at 1/12 --paths 64").out
    dated = "times     start 0.4 (2025-06-01), horizon 1 (2026-01-06), from 2025-01-06\n"
    assert dated in run("solve calendar.ppde --at 0.4 --paths 64").out
    flag_wins = "times     start 0 (2025-06-01), horizon 0.6 (2026-01-06)\n"
    assert run("compile calendar.ppde --origin 2025-06-01").out.endswith(flag_wins)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("solve put.ppde --at 2025-06-01", "needs an origin"),
        ("solve calendar.ppde --at 06/01/2025", "YYYY-MM-DD|2025-0"),
        ("solve calendar.ppde --at 2024-06-01", "before|negative"),
        ("solve put.ppde --origin 01/06/2025", "--origin must be a date"),
        ("compile put.ppde --origin 2025-02-30", "--origin must be a date"),
        ("solve put.ppde --sheet prices", "--sheet says how to read a history"),
        ("solve put.ppde --history prices.csv --origin 2025-01-01", "after the origin"),
        ("solve put.ppde --history prices.csv --set S=110", "both a constant past and a history"),
        (f"predict {MODEL} --at 2025-06-01", "needs an origin"),
        (f"predict {MODEL} --sheet prices", "--sheet says how to read a history"),
    ],
)
def test_refusals(line, message):
    status, out, err = run(line)
    assert (status, out) == (2, "")
    assert any(part in err for part in message.split("|")), err


def test_check_takes_an_origin_a_date_and_a_constant_past():
    by_date = run("check loose.ppde --origin 2025-01-06 --at 2025-06-01 --set S=110 --json")
    assert by_date.status != 2 and by_date == run("check put.ppde --at 0.4 --set S=110 --json")
    report = Problem.from_file("put.ppde").check(origin="2025-01-06", at="2025-06-01", params={"S": 110})
    assert report.to_dict() == json.loads(by_date.out)


def test_python_and_a_module_take_the_same_times():
    problem, module = Problem.from_file("put.ppde"), module_of("put.ppde")
    day, origin = datetime.date(2025, 6, 1), "2025-01-06"
    expected = problem.solve(history="prices.csv", **QUICK).value
    for solve in (problem.solve, module.solve):
        for at in (day, str(day), pd.Timestamp(day), np.datetime64(day), "2/5"):
            solution = solve(history="two_years.csv", origin=pd.Timestamp(origin), at=at, **QUICK)
            assert (solution.start, solution.origin, solution.value) == (0.4, origin, pytest.approx(expected))
        for at in (day, "12/31/2025", "1/0", "-1"):
            with pytest.raises(InputError):
                solve(at=at, **QUICK)


def test_a_module_keeps_its_origin():
    for module in (module_of("calendar.ppde"), module_of("loose.ppde", "--origin 2025-01-06")):
        assert module.solve(history="two_years.csv", at="2025-06-01", **QUICK).history["first_date"] == "2025-01-06"
        with pytest.raises(InputError, match="compile again with --origin 2025-03-20"):
            module.solve(origin="2025-03-20")


def test_a_constant_past_scales_the_put():
    for solve in (Problem.from_file("put.ppde").solve, module_of("put.ppde").solve):
        assert solve(params={"S": 110}, at=0.4, **QUICK).value == pytest.approx(1.1 * solve(at=0.4, **QUICK).value)
        with pytest.raises(InputError, match="S"):
            solve(params={"S": [1, 2]})


def test_the_dynamics_say_which_path_is_the_price_and_stays_positive():
    problem = Problem.from_string(HESTON)
    for solve in (problem.solve, load_module(problem.compile("numpy").source).solve):
        closes = {"t": [0, 1], "Close": [100, 120]}
        assert solve(history=closes, params={"v": 0.09}, **QUICK).value == 120
        assert solve(history=closes | {"v": [0, 0.04]}, **QUICK).history["paths"] == {"S": ["Close"], "v": ["v"]}
        with pytest.raises(InputError, match=r"row 1.*S must stay positive"):
            solve(history={"t": [0, 1], "Close": [0, 120]}, **QUICK)


@pytest.mark.parametrize(
    "equation",
    [
        "brownian W sde dS = 0.2*S^beta*dW",
        "brownian W sde dS/S = 0.03*dt + 0.2*S^(beta - 1)*dW",
        "pde u_t + 0.02*S^(2*beta)*u_SS = 0",
    ],
)
def test_whether_a_power_keeps_a_path_positive_depends_on_its_exponent(equation):
    problem = Problem.from_string(f"param beta = 0.5 horizon T = 1 path S = 1 {equation} terminal u = running_min(S)")
    past = {"t": [0, 0.5, 0.75, 1], "S": [1, 0, -2, 3]}
    for solve in (problem.solve, load_module(problem.compile("numpy").source).solve):
        assert solve(history=past, params={"beta": 0}, **QUICK).value == -2
        with pytest.raises(InputError, match=r"row 2.*S must stay positive"):
            solve(history=past, **QUICK)


def test_predict_reads_as_solve_does():
    model = Surrogate.load(MODEL)
    expected = model.predict(history="holidays.csv", at=[0.2, 0.4]).value
    line = f"predict {MODEL} --history two_years.csv --origin 2025-01-06 --at 1/5 --at 2025-06-01 --json"
    assert json.loads(run(line).out)["value"] == pytest.approx(expected)
    assert model.predict(history="hidden_sheet.xlsx", sheet="prices").value == pytest.approx(expected[1])
    constant = model.predict(history=([0, 0.4], [110, 110])).value
    assert model.predict(params={"S": "110"}, at=0.4).value == pytest.approx(constant)
    with pytest.raises(InputError, match="must stay positive"):
        model.predict(history=(np.array([0, 0.2, 0.4]), np.array([100.0, 0, 100])))


def test_a_model_keeps_its_origin_and_its_constant_past(monkeypatch):
    def train(compiler, keywords):
        """The stored network serves, as the problem is the same."""
        stored = Surrogate.load(MODEL)._trained
        request = replace(stored.request, params=read_request(compiler, {"params": keywords["params"]}).params)
        return Surrogate(replace(stored, spec=compiler.source.text, request=request))

    monkeypatch.setattr("ppdesym.surrogate.training.train", train)
    assert run("train loose.ppde --origin 2025-01-06 --set S=110 -o put.model").status == 0
    model = Surrogate.load("put.model")
    found = model.predict(at="2025-06-01")
    assert (found.start, found.value) == (0.4, pytest.approx(model.predict(history=([0, 0.4], [110, 110])).value))
    with pytest.raises(InputError, match="train again with --origin 2025-03-20"):
        model.predict(origin="2025-03-20")
