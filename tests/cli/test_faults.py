"""A fault of ppdesym's own, or of a library, reaches the user as one line."""

import pytest
from commands import run

from ppdesym import Problem
from ppdesym.cli import app
from ppdesym.solver.paths.walk import Walk


class Panic(BaseException):
    pass


def failing(fault):
    def fail(*arguments, **keywords):
        raise fault

    return fail


@pytest.mark.parametrize(
    ("owner", "name", "line", "fault"),
    [
        (Walk, "advance", "solve call.ppde --threads 2 --json", ZeroDivisionError("on a\nworker " + "at length " * 99)),
        (Problem, "check", "check call.ppde", RecursionError()),
        (Problem, "compile", "compile call.ppde -o kernels.py", Panic("\x1b[31min a library")),
        (app, "build_parser", "--help", ImportError("a broken install")),
    ],
)
def test_an_internal_fault_is_one_line_until_the_trace_is_asked_for(monkeypatch, owner, name, line, fault):
    monkeypatch.setattr(owner, name, failing(fault))
    monkeypatch.delenv("PPDESYM_TRACEBACK", raising=False)
    status, out, err = run(line)
    assert (status, out, err.count("\n")) == (1, "", 1)
    assert all(words in err for words in ("ppdesym: internal error", type(fault).__name__, "PPDESYM_TRACEBACK=1"))
    assert len(err) < 300
    assert "\x1b" not in err
    monkeypatch.setenv("PPDESYM_TRACEBACK", "1")
    status, _, err = run(line)
    assert status == 1
    assert "Traceback" in err
    assert "raise fault" in err


@pytest.mark.parametrize("line", ["--help", "solve --help"])
def test_help_has_no_colour_codes(monkeypatch, line):
    monkeypatch.setenv("FORCE_COLOR", "1")
    out = run(line).out
    assert out.startswith("usage: ppdesym")
    assert "[0m" not in out
    parser = app.build_parser()
    assert not any(each.color for each in (parser, *parser.commands.values()))  # what Python 3.14 goes by
