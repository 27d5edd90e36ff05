"""The list of commands, and how each way to end becomes an exit status."""

import atexit
import contextlib
import os
import sys
from collections.abc import Sequence
from importlib import import_module

from ppdesym.cli import flags, terminal
from ppdesym.cli.parser import Parser
from ppdesym.errors import InputError, SpecError

# Modules of this package. Each has `register(parser)`, which calls `parser.add_command`. So that `--help` stays quick,
# they import NumPy and sympy only inside functions, and get their `Problem` from `loading.read_problem`.
_COMMAND_MODULES = (
    "compile",
    "solve",
    "check",
    "learn",
    "examples",
)
_TRACE_VARIABLE = "PPDESYM_TRACEBACK"
_PATIENCE_SECONDS = 0.1  # longer lets more processes end in the orderly way, but later
_LONGEST_CAUSE = 160  # more tells more of a fault, but Numba and JAX explain theirs over whole screens


def build_parser() -> Parser:
    parser = Parser(
        prog="ppdesym",
        description="Compile a path-dependent PDE to its FBSDE and kernels, and solve it with an error bar.",
        epilog="Exit status: 0 done; 1 a tolerance was missed, or an iteration or a check failed; 2 bad input.",
    )
    parser.add_version()
    for module in _COMMAND_MODULES:
        import_module(f"ppdesym.cli.{module}").register(parser)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status. Without `argv` it is the process's own command."""
    terminal.tolerate_any_encoding()
    status = _exit_status(sys.argv[1:] if argv is None else list(argv))
    if argv is None:
        atexit.register(_leave_threads_behind, status)
    return status


def _leave_threads_behind(status: int) -> None:
    """One that a solve gave up on may be deep in a call of BLAS or LLVM. `terminal` has flushed all output."""
    background = sys.modules.get("ppdesym.solver.job.background")
    with contextlib.suppress(KeyboardInterrupt):
        if background is None or not background.still_busy(_PATIENCE_SECONDS):
            return
    os._exit(status)


def _exit_status(argv: list[str]) -> int:
    try:
        return _run(argv)
    except SpecError as error:
        terminal.complain(str(error))
        return terminal.BAD_INPUT
    except InputError as error:
        terminal.complain(f"ppdesym: error: {flags.respelt(str(error))}")
        return terminal.BAD_INPUT
    except terminal.OutputClosed:
        return terminal.FAILED
    except KeyboardInterrupt:
        return terminal.fail("interrupted")
    except MemoryError:
        return terminal.fail("out of memory; ask for fewer steps, paths or dimensions")
    except BaseException as fault:  # A panic in a Rust library is no `Exception`.
        return _report_internal(fault)


def _report_internal(fault: BaseException) -> int:
    import textwrap
    import traceback

    cause = textwrap.shorten(f"{type(fault).__name__}: {fault}", _LONGEST_CAUSE, placeholder=" ...").rstrip(":")
    if os.environ.get(_TRACE_VARIABLE, "") in ("", "0"):
        return terminal.fail(f"internal error ({cause}); set {_TRACE_VARIABLE}=1 and run again for the trace")
    terminal.complain("".join(traceback.format_exception(fault)).rstrip())
    return terminal.fail(f"internal error ({cause})")


def _run(argv: list[str]) -> int:
    parser = build_parser()
    try:
        arguments = parser.read(argv)
    except SystemExit:  # argparse's way to end --help and --version
        return terminal.DONE
    return arguments.run(arguments)
