"""Running the `ppdesym` command in tests."""

import io
import os
import re
import shlex
import signal
import subprocess
import sys
from contextlib import redirect_stderr, redirect_stdout
from typing import NamedTuple

import pytest

from ppdesym.cli import main


class Ran(NamedTuple):
    status: int
    out: str
    err: str


def run(*words: object) -> Ran:
    """In this process. The first word is split as a shell would; the others are taken as they are."""
    first, *others = map(str, words)
    with redirect_stdout(io.StringIO()) as out, redirect_stderr(io.StringIO()) as err:
        status = main([*shlex.split(first), *others])
    return Ran(status, out.getvalue(), err.getvalue())


def start(line: str, environment: dict[str, str] | None = None, **streams: object) -> subprocess.Popen[bytes]:
    """In a process of its own, with pipes unless `stdout` or `stderr` is given."""
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | streams
    command = [sys.executable, "-m", "ppdesym", *shlex.split(line)]
    return subprocess.Popen(command, env=os.environ | (environment or {}), **streams)


def interrupt_on_a_terminal(line, columns, bar):
    """Press Ctrl-C once the terminal shows the pattern `bar`. Gives the exit status, the output, and what was shown."""
    screen, terminal = os.openpty()
    process = start(
        line,
        {"TERM": "xterm", "COLUMNS": str(columns), "PYTHONIOENCODING": "utf-8", "TTY_INTERACTIVE": "1"},
        stderr=terminal,
        stdin=subprocess.DEVNULL,
        # A test run in the background inherits an ignored Ctrl-C.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    os.close(terminal)
    with process, open(screen, "rb", buffering=0) as display:
        shown = b""
        while not re.search(bar, shown.decode(errors="replace")):
            shown += display.read(4096) or pytest.fail(f"no progress bar in {shown!r}")
        process.send_signal(signal.SIGINT)
        out = process.communicate()[0].decode()
    return process.returncode, out, shown
