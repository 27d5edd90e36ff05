"""Reading a spec, with the quickest start that Python allows."""

import gc
import sys
from argparse import Namespace
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ppdesym.problem import Problem


def read_problem(arguments: Namespace) -> "Problem":
    if "ppdesym.problem" not in sys.modules:
        _import_without_collecting()
    from ppdesym.language import read_source
    from ppdesym.problem import Problem

    # Unlike `from_file`, this waits for `--set` before it misses a table's file.
    return Problem(read_source(arguments.spec), arguments.origin)


def _import_without_collecting() -> None:
    """sympy's classes live as long as the process. Searching them for garbage took a third of a short run."""
    gc.disable()
    try:
        import ppdesym.problem  # noqa: F401
    finally:
        gc.freeze()
        gc.enable()
