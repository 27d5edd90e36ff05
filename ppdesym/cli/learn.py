"""`ppdesym train` and `ppdesym predict`."""

import os
from argparse import Namespace

from ppdesym.cli import flags, terminal
from ppdesym.cli.loading import read_problem
from ppdesym.cli.parser import Parser
from ppdesym.cli.progress import progress_bar
from ppdesym.errors import InputError, printable
from ppdesym.files import check_output
from ppdesym.report.figures import check_plot_file
from ppdesym.solver.job.options import READING

_TRAINING_KEYWORDS = ("params", "vary", "range", "spread", "inputs", "effort", "seed")


def register(parser: Parser) -> None:
    command = parser.add_command("train", train, "fit a network to u(t, γ), to evaluate many pasts at once")
    command.usage = "%(prog)s SPEC -o MODEL [options]"
    flags.add_spec(command)
    command.add_argument("-o", "--output", required=True, metavar="MODEL", help="the model file to write")
    covered = command.add_argument_group("what the model covers")
    flags.add_set(covered)
    flags.add_origin(covered)
    for flag, description in (
        ("--vary", "make a parameter an input; repeatable"),
        ("--range", "spread today's value of a path over this interval; repeatable"),
    ):
        covered.add_argument(flag, action=flags.Assignments, metavar="NAME=LOW:HIGH", help=description)
    covered.add_argument("--spread", type=flags.number, metavar="X", help="a factor on the noise of the pasts (1)")
    training = command.add_argument_group("training")
    flags.add_choice(training, "--inputs", ("state", "grid"), "the compiler's state, or the path on a grid (state)")
    training.add_argument("--effort", type=flags.number, metavar="X", help="a factor on the work, 0.01 to 100 (1)")
    flags.add_seed(training)
    output = command.add_argument_group("output")
    flags.add_json(output)
    output.add_argument("--plot", metavar="FILE", help="draw predicted against solved values, as .png, .svg or .pdf")

    command = parser.add_command("predict", predict, "evaluate a trained network")
    command.usage = "%(prog)s MODEL [options]"
    command.epilog = "Repeat --at or --history for many queries. One outside the trained range makes the exit status 1."
    command.add_argument("model", metavar="MODEL", help="a file that `ppdesym train` wrote")
    flags.add_set(command)
    flags.add_past(command)
    command.conflict_handler = "resolve"
    repeatable = command.add_argument_group("queries")
    repeatable.add_argument("--at", action="append", type=flags.time, metavar="t", help="the time at which u is wanted")
    repeatable.add_argument("--history", action="append", metavar="FILE", help="the past as a table, as for solve")
    flags.add_json(command)


def train(arguments: Namespace) -> int:
    check_output(arguments.output, [arguments.spec])
    if arguments.plot is not None:
        if os.path.realpath(arguments.plot) == os.path.realpath(arguments.output):
            raise InputError(printable(f"-o and --plot both name {arguments.output}; choose another name for one"))
        check_plot_file(arguments.plot, [arguments.spec])
    problem = read_problem(arguments)
    with progress_bar("training") as update:
        surrogate = problem.train(**{name: getattr(arguments, name) for name in _TRAINING_KEYWORDS}, progress=update)
    surrogate.save(arguments.output)
    if arguments.json:
        from ppdesym.surrogate.prediction import json_ready

        terminal.show_json(json_ready(surrogate.accuracy))
    else:
        terminal.show(f"{surrogate}\nWrote {arguments.output}")
    if arguments.plot is not None:
        surrogate.plot(arguments.plot)
    return terminal.DONE


def predict(arguments: Namespace) -> int:
    from ppdesym import Surrogate

    keywords = {name: getattr(arguments, name) for name in ("params", "origin", *READING)}
    times, files = arguments.at or [None], arguments.history or [None]
    keywords["at"] = times if len(times) > 1 else times[0]
    keywords |= {"histories": files} if len(files) > 1 else {"history": files[0]}
    prediction = Surrogate.load(arguments.model).predict(**keywords)
    if arguments.json:
        terminal.show_json(prediction.to_dict())
    else:
        terminal.show(str(prediction))
    many, status = isinstance(prediction.message, list), terminal.DONE
    for number, message in enumerate(prediction.message if many else [prediction.message], 1):
        if message:
            status = terminal.fail(
                f"{f'query {number}' if many else 'the query'} is outside the trained range, so its value is "
                f"unreliable: {message}; use solve, or train again with a wider --range, --spread or --vary"
            )
    return status
