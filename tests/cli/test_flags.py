"""Mistakes on the command line."""

import re
from dataclasses import fields
from importlib.metadata import version
from pathlib import Path

import pytest
from commands import run

from ppdesym.cli.app import build_parser
from ppdesym.solver.job.options import Options
from ppdesym.solver.solution import Solution

REFERENCE = (Path(__file__).parents[2] / "docs" / "reference.md").read_text(encoding="utf-8")

MISTAKES = {
    "": "name a command: compile, solve",
    "slove call.ppde": "did you mean solve?",
    "call.ppde": "did you mean ppdesym solve call.ppde?",
    "--json solve call.ppde": "begin with one of compile, solve",
    "solve": "SPEC is missing",
    "solve ''": "SPEC needs a name",
    "solve cal.ppde": "did you mean call.ppde?",
    "solve -- -x.ppde": "-x.ppde: no such file",
    "solve call.ppde put.ppde": "unexpected argument 'put.ppde'",
    "solve call.ppde --max_seconds 3": "no flag --max_seconds; did you mean --max-seconds?",
    "solve call.ppde --rt 0.1": "no flag --rt",
    "solve call.ppde --max-seconds 0": "--max-seconds must be more than 0",
    "solve call.ppde --rtol": "--rtol needs a value",
    "solve call.ppde --rtol -1e-3": "--rtol must be a finite number that is not negative, not -0.001",
    "solve call.ppde --rtol nan": "--rtol must be a finite number",
    "solve call.ppde --rtol 1%": "--rtol must be a number",
    f"solve call.ppde --rtol {'9' * 400}": "--rtol must be a finite number",
    "solve call.ppde --rtol 0": "--rtol and --atol are both 0",
    "solve call.ppde --paths -5": "--paths must be a whole number",
    "solve call.ppde --steps 1.5": "--steps must be a whole number",
    "solve call.ppde --threads 0": "--threads must be a whole number",
    "solve call.ppde --at 3": "after the horizon",
    "solve call.ppde --set sigma": "--set takes NAME=VALUE",
    "solve call.ppde --set sigm=1": "did you mean `sigma`?",
    "solve call.ppde --set r=0 sigma=1": "each NAME=VALUE needs its own flag",
    "solve call.ppde --backend Numba": "did you mean 'numba'?",
    "solve call.ppde --date-order dmy": "--date-order says how to read a history",
    "solve call.ppde --json=yes": "--json takes no value",
    "compile call.ppde -o": "-o needs a value",
    "examples lookbak": "did you mean 'lookback'?",
    "examples --copy ''": "--copy needs a name",
    "examples --copy call.ppde": "it is a file",
}


@pytest.mark.parametrize("line", MISTAKES, ids=lambda line: line[:50])
def test_a_mistake_gets_one_line_and_status_2(line):
    status, out, err = run(line)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert err.startswith("ppdesym: error: ")
    assert MISTAKES[line] in err


def test_a_mistake_in_a_spec_gets_its_place_and_a_caret():
    Path("bad.ppde").write_text("horizon T = 1\npath x = 0\npde u_t + u_xx = 0\nterminal u = y\n")
    status, out, err = run("solve bad.ppde --json")
    assert (status, out) == (2, "")
    assert err.startswith("bad.ppde:4:14: error: ")
    assert err.splitlines()[1:3] == ["  terminal u = y", "               ^"]


def test_file_names_stay_text():
    name = "[red]a\x1b[2J\n.ppde"
    assert "[red]a?[2J?.ppde: no such file" in run("compile", name).err
    assert "[red]a?[2J?.ppde" in run("compile call.ppde --backend numpy -o", name).err


def test_whole_numbers_are_read_exactly():
    arguments = build_parser().read(["solve", "call.ppde", "--paths", "1e6", "--seed", str(2**64 - 1)])
    assert (arguments.paths, type(arguments.paths), arguments.seed) == (10**6, int, 2**64 - 1)


def test_version():
    assert run("--version") == (0, f"ppdesym {version('ppdesym')}\n", "")


def test_solve_has_a_flag_for_every_keyword_that_text_can_give():
    destinations = {action.dest for action in build_parser().commands["solve"].flags().values()}
    assert {field.name for field in fields(Options)} - destinations == {"executor", "progress"}


@pytest.mark.parametrize("name", build_parser().commands)
def test_each_command_has_help_and_is_in_the_reference(name):
    assert name in run("--help").out
    status, out, _ = run(name, "--help")
    assert (status, out.split()[:3]) == (0, ["usage:", "ppdesym", name])
    assert f"ppdesym {name}" in REFERENCE


@pytest.mark.parametrize("name", ["compile", "solve", "examples"])
def test_the_reference_has_every_flag(name):
    flags = set(build_parser().commands[name].flags()) - {"-h"}
    assert [flag for flag in flags if not re.search(rf"[` ]{flag}\b", REFERENCE)] == []


def test_the_reference_has_every_result():
    names = [field.name for field in fields(Solution) if not field.name.startswith("_")]
    assert [name for name in names if f"`{name}`" not in REFERENCE] == []
