"""What only a real process shows: encodings, pipes, terminals and signals."""

import json
import os
import re
import sys

import pytest
from commands import interrupt_on_a_terminal, start

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs pseudo-terminals and signals")


def test_help_imports_no_heavy_library():
    _, err = start("--help", {"PYTHONPROFILEIMPORTTIME": "1"}).communicate()
    imported = set(re.findall(r"\| +(\w+)", err.decode()))
    assert "argparse" in imported
    assert imported & {"numpy", "sympy", "lark", "scipy", "rich", "matplotlib"} == set()


def test_a_code_page_keeps_what_it_has():
    _, err = start("±γ語", {"PYTHONIOENCODING": "cp1252"}).communicate()
    assert "'±gamma\\u8a9e'" in err.decode("cp1252")


@pytest.mark.parametrize("unbuffered", ["", "1"])
def test_a_closed_pipe_ends_the_command_quietly(unbuffered):
    reader, writer = os.pipe()
    os.close(reader)
    process = start("examples", {"PYTHONUNBUFFERED": unbuffered}, stdout=writer)
    os.close(writer)
    assert (process.communicate()[1], process.returncode) == (b"", 1)


@pytest.mark.skipif(sys.platform != "linux", reason="needs /dev/full")
def test_a_full_disk_is_reported():
    with open("/dev/full", "w") as full:
        process = start("examples", stdout=full)
    assert process.communicate()[1] == b"ppdesym: error: cannot write to standard output: No space left on device\n"


def test_a_terminal_shows_the_running_estimate_until_ctrl_c():
    line = "solve call.ppde --rtol 1e-12 --backend numpy --max-seconds 60 --json"
    status, out, _ = interrupt_on_a_terminal(line, 100, r"solving .* u = 0\.58\d* ± ")
    result = json.loads(out)
    assert (status, result["converged"]) == (1, False)
    assert result["message"].startswith("interrupted")
    assert result["value"] == pytest.approx(result["exact"], abs=3 * result["error"])
