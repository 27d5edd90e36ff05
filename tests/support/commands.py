"""Running the `ppdesym` command in tests."""

import io
import os
import shlex
import subprocess
import sys
from contextlib import redirect_stderr, redirect_stdout
from typing import NamedTuple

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
