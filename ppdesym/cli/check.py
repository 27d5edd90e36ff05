"""`ppdesym check`."""

from argparse import Namespace

from ppdesym.cli import flags, terminal
from ppdesym.cli.parser import Parser


def register(parser: Parser) -> None:
    command = parser.add_command("check", run, "check the paper's assumptions, and verify a spec's exact solution")
    flags.add_spec(command)
    flags.add_set(command)
    command.add_argument("--at", type=flags.number, metavar="t", help="verify `exact` from this time on")
    flags.add_json(command)


def run(arguments: Namespace) -> int:
    from ppdesym.problem import Problem

    keywords = flags.keywords(arguments)
    report = Problem.from_file(arguments.spec).check(**keywords)
    if arguments.json:
        terminal.show_json(report.to_dict())
    else:
        terminal.show(str(report))
    return terminal.DONE if report.passed else terminal.FAILED
