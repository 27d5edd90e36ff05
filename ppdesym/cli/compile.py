"""`ppdesym compile`."""

from argparse import Namespace
from typing import TYPE_CHECKING

from ppdesym.cli import flags, terminal
from ppdesym.cli.loading import read_problem
from ppdesym.cli.parser import Parser
from ppdesym.errors import printable
from ppdesym.files import check_output, write_atomically

if TYPE_CHECKING:
    from ppdesym import Problem


def register(parser: Parser) -> None:
    command = parser.add_command("compile", run, "print a spec's FBSDE and path state, or write its kernels")
    flags.add_spec(command)
    flags.add_origin(command)
    command.add_argument("-o", "--output", metavar="FILE.py", help="write the kernels as a Python module")
    flags.add_backend(
        command,
        "the library that the kernels use; auto is Numba if installed, else NumPy. "
        "Without -o the kernels are generated and not kept",
    )
    command.add_argument("--latex", action="store_true", help="print only the FBSDE, as LaTeX")
    command.add_argument("--pde", action="store_true", help="print only the problem, as a spec in PDE form")


def run(arguments: Namespace) -> int:
    output, inputs = arguments.output, flags.input_files(arguments)
    if output is not None:
        check_output(output, inputs)
    problem = read_problem(arguments)
    forms = [problem.fbsde.latex()] if arguments.latex else []
    if arguments.pde:
        forms.append(problem.pde.rstrip("\n"))
    note = None
    if output is not None or arguments.backend:
        kernels = problem.compile(arguments.backend or "auto")
        summary = f"{len(kernels.source.splitlines())} lines of {kernels.backend} kernels"
        note = f"Generated {summary}; add -o FILE.py to keep them"
        if output is not None:
            write_atomically(output, kernels.source, [*inputs, *problem._compiler.source.tables.paths])
            note = f"Wrote {summary} to {output}"
    terminal.show("\n\n".join(forms) or _board(problem))
    if note:
        terminal.complain(printable(note))
    return terminal.DONE


def _board(problem: "Problem") -> str:
    """The FBSDE shows dates as times, so with an origin it ends by saying which dates the ends are."""
    from ppdesym.report.text import times_text

    spec = problem._compiler.spec
    if spec.origin is None:
        return str(problem.fbsde)
    return f"{problem.fbsde}\n{'times':<10}{times_text(spec.start_value, spec.horizon_value, spec.origin.isoformat())}"
