"""A solve returns at its deadline whatever it is stuck in. The stuck work here lasts until the test frees it."""

import math
import os
import signal
import subprocess
import sys
import threading

import pytest
from models import gallery

from ppdesym.runtime.loader import Kernel
from ppdesym.solver.job import background, job, watch
from ppdesym.solver.job.workers import Workers
from ppdesym.solver.methods.linear import Linear
from ppdesym.solver.paths.walk import Walk

ASIAN = 0.246415691


class Trap:
    """Holds whichever thread enters. Only then is the time up, so that no test depends on the machine's speed."""

    def __init__(self):
        self.entered, self.freed = threading.Event(), threading.Event()

    def __call__(self, *arguments):
        self.entered.set()
        self.freed.wait(60)
        raise RuntimeError("the solve waited for this")

    def monotonic(self):
        return math.inf if self.entered.is_set() else 0.0


@pytest.fixture
def trap(monkeypatch):
    trap = Trap()
    monkeypatch.setattr(watch, "time", trap)
    yield trap
    trap.freed.set()
    assert not background.still_busy(60)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("asian", {"threads": 1}),
        ("asian", {"threads": 2}),
        ("kpp_wave", {"method": "regression"}),
        ("hjb", {"method": "multilevel"}),
    ],
)
def test_a_first_estimate_is_not_waited_for(trap, monkeypatch, name, options):
    monkeypatch.setattr(Walk, "advance", trap)
    solution = gallery(name).solve(backend="numpy", **options)
    assert (solution.converged, solution.message) == (False, "100 s ran out before a first estimate")
    assert math.isnan(solution.value)


def test_numba_is_not_waited_for(trap, monkeypatch):
    monkeypatch.setattr(Kernel, "__call__", trap)
    assert gallery("asian").solve(method="linear", backend="numba").message == "100 s ran out before a first estimate"


@pytest.mark.parametrize("aim", [{"rtol": 1e-9}, {"paths": 2**30}])
def test_auto_has_an_estimate_when_numba_takes_too_long(trap, monkeypatch, aim):
    monkeypatch.setattr(Kernel, "__call__", trap)
    solution = gallery("asian").solve(method="linear", **aim)
    assert solution.message.startswith("100 s ran out")
    assert solution.value == pytest.approx(ASIAN, abs=2 * solution.error)


def test_a_value_stands_when_its_gradient_takes_too_long(trap, monkeypatch):
    monkeypatch.setattr(Linear, "derivatives", trap)
    solution = gallery("asian").solve(method="linear")
    assert solution.converged
    assert solution.iterates[-1] == pytest.approx(ASIAN, abs=2 * solution.error)
    assert math.isnan(solution.gradient[0])


def test_a_solve_that_was_left_behind_stops_at_its_next_map(trap, monkeypatch):
    maps, original = [], Workers.map

    def held(self, *arguments):
        trap.entered.set()
        trap.freed.wait(60)
        maps.append(arguments)
        return original(self, *arguments)

    monkeypatch.setattr(Workers, "map", held)
    assert not gallery("asian").solve(method="linear").converged
    trap.freed.set()
    assert (background.still_busy(60), len(maps)) == (False, 1)


def test_ctrl_c_does_not_wait_for_a_stuck_solve(monkeypatch):
    trap = Trap()
    monkeypatch.setattr(watch, "GRACE_SECONDS", 0.01)
    monkeypatch.setattr(Linear, "refine", lambda *_: (os.kill(os.getpid(), signal.SIGINT), trap()))
    former = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        solution = gallery("asian").solve(method="linear", rtol=1e-9)
    finally:
        signal.signal(signal.SIGINT, former)
        trap.freed.set()
    assert solution.message.startswith("interrupted")
    assert solution.value == pytest.approx(ASIAN, abs=2 * solution.error)


def test_progress_is_shown_on_the_calling_thread_and_its_fault_ends_the_solve():
    def fail(progress):
        raise LookupError(threading.current_thread())

    with pytest.raises(LookupError) as caught:
        gallery("asian").solve(method="linear", rtol=1e-9, backend="numpy", progress=fail)
    assert caught.value.args == (threading.current_thread(),)
    assert not background.still_busy(60)


def test_a_limit_that_is_not_reached_changes_no_bit():
    first, second = (
        gallery("asian").solve(method="linear", max_seconds=limit).to_dict() for limit in (math.inf, 1e300)
    )
    assert first | {"seconds": 0} == second | {"seconds": 0}


def test_auto_does_not_compile_for_longer_than_the_limit():
    model = gallery("asian").solve(method="linear")._record.model
    assert job._break_even(model, 2) == math.inf > job._break_even(model, 100)


STUCK = """
import sys, time
from ppdesym.solver.job import watch
from ppdesym.solver.paths.walk import Walk

def spin(*arguments):
    while True:
        time.sleep({seconds})

watch.GRACE_SECONDS, Walk.advance = 0.5, spin
sys.argv[1:] = "solve", "specs/asian.ppde", "--max-seconds", "0.1"
from ppdesym.cli import main
sys.exit(main({arguments}))
"""


@pytest.mark.parametrize(
    "script",
    [STUCK.format(seconds=999, arguments=""), STUCK.format(seconds=0.01, arguments="sys.argv[1:]")],
    ids=["the command, in one long call", "a program"],
)
def test_the_process_ends_without_the_work_left_behind(script, request):
    command = [sys.executable, "-c", script]
    done = subprocess.run(command, cwd=request.config.rootpath, capture_output=True, encoding="utf-8", timeout=60)
    assert (done.returncode, done.stderr) == (1, "ppdesym: not converged: 0.1 s ran out before a first estimate\n")
    assert "dS" in done.stdout
