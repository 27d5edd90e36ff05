import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from commands import run
from surrogate_truths import daily_histories, exact, lookback_put, relative_l2

from ppdesym import InputError, Problem, Surrogate
from ppdesym.past.evaluation import Table
from ppdesym.solver.paths.binding import apply_parameters
from ppdesym.surrogate.request import read_request
from ppdesym.surrogate.starts import recall_starts
from ppdesym.surrogate.training import Trainer

pytest.importorskip("optax")

SPECS = Path(__file__).parents[2] / "specs"
LOOKBACK = SPECS / "seasoned_lookback.ppde"


def test_a_quick_seeded_training_is_accurate_says_so_and_repeats(tmp_path):
    model, plot = tmp_path / "put.model", tmp_path / "fit.png"
    status, out, _ = run("train --effort 0.05 --seed 3 --json", LOOKBACK, "-o", model, "--plot", plot)
    assert status == 0 and plot.read_bytes().startswith(b"\x89PNG")

    surrogate, histories = Surrogate.load(model), daily_histories("seasoned_lookback", 300)
    error = relative_l2(surrogate.predict(histories=histories).value, exact("seasoned_lookback", histories)[0])
    assert error < 0.005
    assert json.loads(out) == surrogate.accuracy
    # The trainer's own starts are wider than these histories, so its figure should be the larger.
    assert error < surrogate.accuracy["relative_l2"] < 0.01

    shares = []
    again = Problem.from_file(LOOKBACK).train(effort=0.05, seed=3, progress=lambda share, _: shares.append(share))
    again.save(tmp_path / "again.model")
    assert (tmp_path / "again.model").read_bytes() == model.read_bytes()
    assert shares == sorted(shares) and shares[-1] == 1


def test_a_nonlinear_driver_is_learnt():
    """Without the check against solves, which would take most of the time."""
    problem, histories = Problem.from_file(SPECS / "drift_control.ppde"), daily_histories("drift_control", 200)
    trainer = Trainer(problem._compiler, read_request(problem._compiler, {"effort": 0.03}), lambda *_: None)
    (network, region), kernels = trainer.learn(), trainer.compilation.kernels("numpy")
    times, pasts = np.array([times[-1] for times, _ in histories]), [[Table(*history)] for history in histories]
    starts = recall_starts(kernels, apply_parameters(kernels, {}), times, pasts, grid=False)
    reading = trainer.inputs.read(starts)
    found, truths = network.evaluate(trainer.inputs, starts, reading), exact("drift_control", histories)
    assert region.holds(reading).mean() > 0.98
    assert relative_l2(found[0], truths[0]) < 0.01 and relative_l2(found[1], truths[1]) < 0.05


def test_grid_inputs_with_a_chosen_range_and_a_varied_horizon():
    options = {"inputs": "grid", "range": {"S": (900, 1100)}, "vary": {"T": "1/2:1"}, "params": {"r": 0.05}}
    surrogate = Problem.from_file(LOOKBACK).train(effort=0.05, **options)
    found = surrogate.predict(history=([0, 0.1, 0.3], [1000, 1080, 950]), params={"T": 0.8})
    assert found.value == pytest.approx(lookback_put(0.5, 950, 1080, r=0.05), rel=0.1)
    assert abs(found.value - lookback_put(0.5, 950, 1080, r=0.05)) <= found.error
    flat = [([0, 0.3], [level, level]) for level in (700, 900, 1100, 1300)]
    assert surrogate.predict(histories=flat).in_range.tolist() == [False, True, True, False]


def test_a_problem_with_no_value_on_its_paths_is_refused():
    problem = Problem.from_string("horizon T = 1\npath x = 0.1\npde u_t + u_xx/2 = 0\nterminal u = log(x)")
    with pytest.raises(InputError, match="the solution is not a finite number"):
        problem.train(effort=0.01)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--vary sigma=0.4:0.2", "LOW below HIGH"),
        ("--vary sigma=0.2", "LOW:HIGH"),
        ("--vary sigma=a:b", "not a number"),
        ("--vary sigm=0.2:0.4", "did you mean `sigma`"),
        ("--vary S=50:150", "use --range"),
        ("--vary sigma=0.2:0.4 --set sigma=0.3", "both set and varied"),
        ("--vary n=4:12", "sets a size"),
        ("--vary fixings=0:1", "is an array"),
        ("--vary T=-1:1", "horizon"),
        ("--range sigma=0.2:0.4", "use --vary"),
        ("--effort 0", "--effort must be"),
        ("--spread nan", "--spread must be"),
        ("--seed 0.5", "--seed must be"),
        ("-o call.ppde", "it is the input"),
        ("-o missing/model", "does not exist"),
        ("--plot model", "both name"),
    ],
)
def test_bad_flags_are_refused_and_leave_the_old_model(flags, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(SPECS / "asian_fixings.ppde", "call.ppde")
    Path("model").write_text("old")
    status, out, err = run(f"train call.ppde -o model {flags}")
    assert (status, out, Path("model").read_text()) == (2, "", "old") and message in err
