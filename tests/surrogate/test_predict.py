import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from commands import run
from surrogate_truths import daily_histories, exact, lookback_put, relative_l2

from ppdesym import InputError

HISTORIES = Path(__file__).parents[1] / "data" / "histories"
PEAKED = ([0, 0.1, 0.4], [100, 115, 104])


@pytest.mark.parametrize("sigma", [0.2, 0.3, 0.4])
def test_predictions_and_their_errors_hold_against_the_closed_form(lookback, sigma):
    histories = daily_histories("seasoned_lookback", 300)
    found = lookback.predict(histories=histories, params={"sigma": sigma})
    values, gradients = exact("seasoned_lookback", histories, sigma=sigma)
    assert found.in_range.mean() > 0.98
    assert relative_l2(found.value, values) < 0.005
    assert relative_l2(found.gradient, gradients) < 0.03
    assert np.mean(np.abs(found.value - values) <= found.error) > 0.9
    assert np.nanmedian(found.error / values) < 0.01


def test_every_form_of_a_past_gives_the_same(lookback, tmp_path):
    times, values = np.array(PEAKED, dtype=float)
    (tmp_path / "past.csv").write_text("t,S\n0,100\n0.1,115\n0.4,104\n")
    forms = [PEAKED, (times, values), (times[::-1], values[::-1]), (times, {"S": values}), {"t": times, "S": values}]
    forms += [tmp_path / "past.csv", lambda t: np.interp(t, times, values)]
    alone = lookback.predict(history=PEAKED)
    assert alone.start == 0.4
    assert abs(alone.value - lookback_put(0.4, 104, 115)) <= alone.error
    assert lookback.predict(histories=forms, at=0.4).value == pytest.approx(alone.value, rel=1e-5)


def test_times_may_be_many_on_one_past_or_one_for_each(lookback):
    times = [0.0, 0.05, 0.3]
    singly = [lookback.predict(history=PEAKED, at=time).value for time in times]
    assert lookback.predict(history=PEAKED, at=times).value == pytest.approx(singly, rel=1e-9)
    assert lookback.predict(histories=[PEAKED] * 3, at=times).value == pytest.approx(singly, rel=1e-9)


def test_the_specs_own_past_is_in_range_at_every_start(lookback, operators):
    for surrogate in (lookback, operators):
        assert surrogate.predict(at=np.linspace(0, 1, 101)).in_range.all()


def test_at_the_horizon_the_value_is_g_for_any_past(lookback):
    found = lookback.predict(history=([0, 0.5, 1], [100, 9000, 2000]))
    assert (found.value, found.gradient, found.error, found.in_range) == (7000, [-1], 0, True)


@pytest.mark.parametrize("start", [0.1, 0.25, 0.7, 0.9995])
def test_the_gradient_is_the_response_to_a_jump_today(operators, start):
    def after(jump):
        today = np.array([0.12, 0.1, -0.2]) + jump
        rows = np.array([[0, 0, 0], [0.2, 0.05, 0], [0.12, 0.1, -0.2], today])
        times = [0, 0.05, start + 1e-8, start + 2e-8]
        return operators.predict(history=(times, {"x": rows[:, 0], "y": rows[:, 1:]}))

    differences = [(after(jump).value - after(-jump).value) / 2e-4 for jump in 1e-4 * np.eye(3)]
    assert after(0).gradient == pytest.approx(differences, abs=1e-4)


@pytest.mark.parametrize(
    ("query", "reason"),
    [
        ({"history": ([0, 0.5], [100, 900])}, "S is 900, outside"),
        ({"history": ([0, 0.5], [100, -1])}, "S is -1, outside"),
        ({"history": ([0, 0.01, 0.02], [100, 160, 100])}, "near t = 0.02"),
        ({"params": {"sigma": 0.41}}, "sigma = 0.41 is outside 0.2 to 0.4"),
    ],
)
def test_a_query_outside_the_range_is_flagged_and_has_no_error(lookback, query, reason):
    found = lookback.predict(**query)
    assert not found.in_range and found.to_dict()["error"] is None
    assert reason in found.message and "unreliable" in str(found)


def test_a_parameter_of_the_past_alone_may_change_and_no_other_that_was_fixed(operators):
    moved = operators.predict(params={"x0": 0.1, "K": 0.1}, at=0.5)
    assert moved.value == pytest.approx(operators.predict(history={"t": [0, 0.5], "x": [0.1, 0.2]}).value, rel=1e-5)
    for name, value in {"K": 0.2, "lag": 0.3, "T": 2, "dates": [0.5, 1]}.items():
        with pytest.raises(InputError, match=f"--vary {name}=LOW:HIGH"):
            operators.predict(params={name: value})


@pytest.mark.parametrize(
    ("query", "message"),
    [
        ({"at": 1.5}, "from 0 to the horizon"),
        ({"at": float("nan")}, "from 0 to the horizon"),
        ({"at": "soon"}, "`soon` is not a number"),
        ({"at": [[0.1]]}, "a time or a list of times"),
        ({"at": [0.1, 0.5], "history": PEAKED}, "after the last row"),
        ({"at": [0.1, 0.2, 0.3], "histories": [PEAKED] * 2}, "2 histories and 3 times"),
        ({"histories": []}, "is empty"),
        ({"histories": "past.csv"}, "list of pasts"),
        ({"history": [PEAKED] * 3}, "histories="),
        ({"history": [PEAKED] * 2}, "histories="),
        ({"histories": [PEAKED, (np.array([0.0, 0.1]), np.array([100, np.inf]))]}, r"histories\[1\]"),
        ({"history": (np.array([0.0, 2.0]), np.array([100.0, 90.0]))}, "after the horizon"),
        ({"column": {"S": "Close"}}, "no history was given"),
        ({"params": {"sigm": 0.3}}, "did you mean `sigma`"),
        ({"histroy": PEAKED}, "did you mean 'history'"),
    ],
)
def test_a_bad_query_is_refused(lookback, query, message):
    with pytest.raises(InputError, match=message):
        lookback.predict(**query)


def test_a_surrogate_travels_to_another_process(lookback):
    assert pickle.loads(pickle.dumps(lookback)).predict() == lookback.predict()


def test_the_command_prints_one_object_and_flags_on_standard_error(models):
    status, out, err = run("predict --json --at 0.2", models / "lookback.model", "--history", HISTORIES / "dates.csv")
    found = json.loads(out)
    assert (status, err, found["in_range"], len(found["gradient"])) == (0, "", True, 1)
    assert abs(found["value"] - lookback_put(0.2, 110, 110)) <= found["error"]

    status, out, err = run("predict --json --at 0 --at 0.5 --set sigma=1", models / "lookback.model")
    assert (status, json.loads(out)["error"], json.loads(out)["in_range"]) == (1, [None] * 2, [False] * 2)
    assert "query 2 is outside the trained range" in err


def test_predicting_needs_no_jax_and_training_says_how_to_get_it(models, tmp_path):
    spec = Path(__file__).parents[2] / "specs" / "lookback.ppde"
    commands = [["predict", str(models / "lookback.model")], ["train", str(spec), "-o", str(tmp_path / "model")]]
    script = "import sys; sys.modules.update(jax=None, optax=None); from ppdesym.cli import main\n"
    script += f"print(*map(main, {commands}))"
    ran = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, errors="replace")
    assert ran.stdout.startswith("u(0, ") and ran.stdout.endswith("0 2\n")
    assert 'pip install ".[learn]"' in ran.stderr
