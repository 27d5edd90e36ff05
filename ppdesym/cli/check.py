"""`ppdesym check`."""

from argparse import Namespace

from ppdesym.cli import flags, terminal
from ppdesym.cli.loading import read_problem
from ppdesym.cli.parser import Parser


def register(parser: Parser) -> None:
    command = parser.add_command("check", run, "check the paper's assumptions, and verify a spec's exact solution")
    flags.add_spec(command)
    flags.add_set(command)
    flags.add_origin(command)
    command.add_argument("--at", type=flags.time, metavar="t", help="verify `exact` from this time on")
    flags.add_json(command)


def run(arguments: Namespace) -> int:
    keywords = flags.keywords(arguments)
    report = read_problem(arguments).check(**keywords)
    if arguments.json:
        terminal.show_json(report.to_dict())
    else:
        terminal.show(str(report))
    return terminal.DONE if report.passed else terminal.FAILED
