"""`ppdesym solve`."""

from argparse import ArgumentError, Namespace
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from ppdesym.cli import flags, terminal
from ppdesym.cli.loading import read_problem
from ppdesym.cli.parser import Parser
from ppdesym.cli.progress import rows_done, running_estimate
from ppdesym.errors import InputError
from ppdesym.report.figures import check_plot_file
from ppdesym.solver.job.options import CHOICES

if TYPE_CHECKING:
    from ppdesym import Problem, Solution
    from ppdesym.symbolic.printing import PrintableFBSDE


class _Sweeps(flags.Assignments):
    """A second value for a name would silently drop rows, so here it is refused."""

    def __call__(self, parser: Any, namespace: Namespace, values: Any, option_string: Any = None) -> None:
        if (name := values.partition("=")[0].strip()) in (namespace.sweep or {}):
            raise ArgumentError(self, f"names {name} twice; give all its values in one list, such as {name}=1,2,5")
        super().__call__(parser, namespace, values, option_string)


def register(parser: Parser) -> None:
    command = parser.add_command("solve", run, "compute u(t, γ) with its error, Z and the gradient")
    command.usage = "%(prog)s SPEC [options]"
    flags.add_spec(command)

    problem = command.add_argument_group("problem")
    flags.add_set(problem)
    flags.add_past(problem)
    description = "a table of solves over a parameter or t: K=90:110:5 (LOW:HIGH:COUNT) or K=1,2,5; repeatable"
    problem.add_argument("--sweep", action=_Sweeps, metavar="NAME=VALUES", help=description)

    accuracy = command.add_argument_group("accuracy", "Refine until the error is at most max(atol, rtol*|value|).")
    for flag, metavar, description in (
        ("--rtol", "X", "relative tolerance (1e-3)"),
        ("--atol", "X", "absolute tolerance (0)"),
        ("--max-seconds", "S", "then give the best value so far and exit 1 (100)"),
        ("--paths", "N", "fix the number of paths; a tolerance then applies only if given"),
        ("--steps", "N", "fix the number of time steps"),
        ("--picard", "M", "fix the number of Picard iterations"),
    ):
        accuracy.add_argument(flag, type=flags.number, metavar=metavar, help=description)

    method = command.add_argument_group("method")
    flags.add_choice(method, "--scheme", CHOICES["scheme"], "euler is Jang and Park's scheme to the letter (auto)")
    flags.add_choice(method, "--method", CHOICES["method"], "how conditional expectations are taken (auto)")
    flags.add_choice(method, "--sampler", CHOICES["sampler"], "the noise (sobol)")
    flags.add_seed(method)

    machine = command.add_argument_group("machine")
    flags.add_backend(machine, "auto changes from NumPy to Numba once the work is worth compiling for")
    machine.add_argument("--threads", type=flags.number, metavar="N", help="how many threads (one for each core)")
    machine.add_argument("--cluster", metavar="ADDRESS", help="run on the Dask scheduler at this address")

    output = command.add_argument_group("output")
    description = "also the derivative of u in these parameters, with its error"
    output.add_argument("--sensitivities", metavar="all|NAME,NAME", action="append", help=description)
    output.add_argument("--hessian", action="store_true", help="also the second vertical derivatives, and u_t")
    flags.add_json(output)
    output.add_argument("--csv", action="store_true", help="print a sweep's table, or one row, as CSV and nothing else")
    description = "draw paths, iterates and convergence, or a sweep's curves, as .png, .svg or .pdf"
    output.add_argument("--plot", metavar="FILE", help=description)


def run(arguments: Namespace) -> int:
    keywords, inputs = flags.keywords(arguments), flags.input_files(arguments)
    if arguments.sensitivities:
        keywords["sensitivities"] = ",".join(arguments.sensitivities)
    if arguments.csv and arguments.json:
        raise InputError("--csv and --json both take all of standard output; give only one")
    if arguments.plot is not None:
        check_plot_file(arguments.plot, inputs)
    problem = read_problem(arguments)
    return (_sweep if arguments.sweep else _solve)(problem, arguments, keywords, inputs)


def _solve(problem: "Problem", arguments: Namespace, keywords: dict[str, Any], inputs: list[str]) -> int:
    with running_estimate(arguments.paths) as progress:
        solution = problem.solve(**keywords, progress=progress)
    if arguments.json:
        terminal.show_json(solution.to_dict())
    elif arguments.csv:
        _show_csv([{}], [solution])
    else:
        terminal.show(f"{_as_solved(problem, solution, arguments)}\n\n{solution}")
    status = terminal.DONE if solution.converged else terminal.fail(f"not converged: {solution.message}")
    if arguments.plot is not None:
        from ppdesym.solver.solution import plot_solution

        plot_solution(solution, arguments.plot, inputs)
    return status


def _sweep(problem: "Problem", arguments: Namespace, keywords: dict[str, Any], inputs: list[str]) -> int:
    from ppdesym.report.sweep_text import failures
    from ppdesym.sweep.table import plot_sweep

    with rows_done() as progress:
        sweep = problem.sweep(arguments.sweep, **keywords, progress=progress)
    if arguments.json:
        terminal.show_json(sweep.to_dicts())
    elif arguments.csv:
        _show_csv(sweep.points, sweep)
    else:
        terminal.show(str(sweep))
    status = terminal.DONE if sweep.converged else terminal.fail("\n  ".join(failures(sweep.points, sweep)))
    if arguments.plot is not None:
        plot_sweep(sweep, arguments.plot, inputs)
    return status


def _show_csv(points: Sequence[Mapping[str, Any]], solutions: Sequence["Solution"]) -> None:
    from ppdesym.report.columns import columns, csv_text

    terminal.show(csv_text(columns(points, solutions)))
    # The table has no room for what was passed over in the history.
    notes = (note for solution in solutions for note in (solution.history or {}).get("notes", ()))
    for note in dict.fromkeys(notes):
        terminal.complain(f"ppdesym: history: {note}")


def _as_solved(problem: "Problem", solution: "Solution", arguments: Namespace) -> "PrintableFBSDE":
    """The FBSDE with the sizes and pasts that `--set` gave it, and without the formulas that a history replaced."""
    import numpy as np

    from ppdesym.symbolic.expressions import reals
    from ppdesym.symbolic.expressions.nodes import Role, Variable

    spec, compilation = problem._compiler.configure(arguments.params, arguments.at)
    fbsde, columns = compilation.derivation.fbsde, solution.history["paths"] if solution.history else {}
    pasts = {name: reals.literal(np.asarray(value)) for name, value in spec.constant_pasts.items()}
    pasts |= {name: Variable("history", Role.LOCAL) for name, column in columns.items() if column}
    paths = (replace(path, past=pasts.get(path.variable.name, path.past)) for path in fbsde.paths)
    return replace(fbsde, paths=tuple(paths))
