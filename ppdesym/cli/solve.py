"""`ppdesym solve`."""

from argparse import Namespace
from dataclasses import replace
from typing import TYPE_CHECKING

from ppdesym.cli import flags, terminal
from ppdesym.cli.loading import read_problem
from ppdesym.cli.parser import Parser
from ppdesym.cli.progress import running_estimate
from ppdesym.report.figures import check_plot_file
from ppdesym.solver.job.options import CHOICES

if TYPE_CHECKING:
    from ppdesym import Problem, Solution
    from ppdesym.symbolic.printing import PrintableFBSDE


def register(parser: Parser) -> None:
    command = parser.add_command("solve", run, "compute u(t, γ) with its error, Z and the gradient")
    command.usage = "%(prog)s SPEC [options]"
    flags.add_spec(command)

    problem = command.add_argument_group("problem")
    flags.add_set(problem)
    flags.add_past(problem)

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
    flags.add_json(output)
    output.add_argument("--plot", metavar="FILE", help="draw paths, iterates and convergence, as .png, .svg or .pdf")


def run(arguments: Namespace) -> int:
    keywords, inputs = flags.keywords(arguments), flags.input_files(arguments)
    if arguments.plot is not None:
        check_plot_file(arguments.plot, inputs)
    problem = read_problem(arguments)
    with running_estimate(arguments.paths) as progress:
        solution = problem.solve(**keywords, progress=progress)
    if arguments.json:
        terminal.show_json(solution.to_dict())
    else:
        terminal.show(f"{_as_solved(problem, solution, arguments)}\n\n{solution}")
    status = terminal.DONE if solution.converged else terminal.fail(f"not converged: {solution.message}")
    if arguments.plot is not None:
        from ppdesym.solver.solution import plot_solution

        plot_solution(solution, arguments.plot, inputs)
    return status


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
