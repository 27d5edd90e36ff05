import os
from pathlib import Path

import pytest
from commands import run

from ppdesym import Problem


def test_each_form_is_printed_alone():
    problem = Problem.from_file("call.ppde")
    assert run("compile call.ppde") == (0, f"{problem.fbsde}\n", "")
    assert run("compile call.ppde --latex") == (0, f"{problem.fbsde.latex()}\n", "")
    assert str(Problem.from_string(run("compile call.ppde --pde").out).fbsde) == str(problem.fbsde)


def test_a_backend_without_an_output_says_how_to_keep_the_kernels(folder):
    before = set(folder.iterdir())
    status, out, err = run("compile call.ppde --backend numexpr")
    assert (status, set(folder.iterdir())) == (0, before)
    assert "running_min(x)" in out
    assert "numexpr kernels; add -o" in err


def test_the_output_holds_the_kernels():
    assert run("compile call.ppde --backend numpy -o kernels.py").status == 0
    assert Path("kernels.py").read_text(encoding="utf-8") == Problem.from_file("call.ppde").compile("numpy").source


def test_a_failure_leaves_the_old_output_whole():
    Path("kernels.py").write_text("old")
    Path("bad.ppde").write_text("horizon T =")
    assert run("compile bad.ppde -o kernels.py").status == 2
    assert Path("kernels.py").read_text() == "old"


@pytest.mark.parametrize("link", [None, os.link, os.symlink])
def test_the_spec_is_never_overwritten(link):
    text = Path("call.ppde").read_bytes()
    if link:
        link("call.ppde", "alias.py")
    status, _, err = run("compile call.ppde -o", "alias.py" if link else "./call.ppde")
    assert (status, Path("call.ppde").read_bytes()) == (2, text)
    assert "it is the input" in err
