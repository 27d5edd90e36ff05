"""argparse, with mistakes raised as one-line `InputError`s that suggest the nearest flag or command."""

import argparse
import difflib
import re
from collections.abc import Callable, Iterable
from itertools import pairwise
from typing import Any, NoReturn

from ppdesym.cli import terminal
from ppdesym.errors import InputError, printable

_NEGATIVE_NUMBER = re.compile(r"-(\.?\d|inf$)")
_ABOUT_A_FLAG = re.compile(r"argument ([^/:]+)\S*: (.*)", re.DOTALL)
_MISSING = "the following arguments are required: "


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        from importlib.metadata import version

        terminal.show(f"ppdesym {version('ppdesym')}")
        parser.exit()


class Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # An abbreviation that works today would break when a later release adds a flag.
        super().__init__(allow_abbrev=False, **settings)
        self.color = False  # From Python 3.14 help is coloured, and `terminal` lets no escape code through.
        self.commands: dict[str, Parser] = {}
        self._subparsers_action: Any = None

    def add_version(self) -> None:
        self.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")

    def add_command(self, name: str, run: Callable[[argparse.Namespace], int], summary: str) -> "Parser":
        """`run` is given the parsed arguments and returns the exit status. Add the flags to the parser returned."""
        self._subparsers_action = self._subparsers_action or self.add_subparsers(title="commands", metavar="COMMAND")
        description = f"{summary[0].upper()}{summary[1:]}."
        command = self.commands[name] = self._subparsers_action.add_parser(name, help=summary, description=description)
        command.set_defaults(run=run)
        return command

    def flags(self) -> dict[str, argparse.Action]:
        return dict(self._option_string_actions)

    def read(self, argv: list[str]) -> argparse.Namespace:
        """The arguments of the command that `argv` begins with."""
        if not argv:
            raise InputError(f"name a command: {', '.join(self.commands)}; see {self.prog} --help")
        name, *rest = argv
        if name in self.flags():
            return self.parse_args([name])
        if name not in self.commands:
            hint = f"did you mean {self.prog} solve {name}?" if name.endswith(".ppde") else ""
            hint = hint or _suggestion(name, [*self.commands, *self.flags()])
            hint = hint or f"begin with one of {', '.join(self.commands)}"
            raise InputError(printable(f"unknown command {name!r}; {hint}"))
        command = self.commands[name]
        arguments, extra = command.parse_known_args(command._vetted(rest))
        if extra:
            hint = "each NAME=VALUE needs its own flag" if "=" in extra[0] else f"see {command.prog} --help"
            if ("--csv", extra[0]) in pairwise(rest):
                hint = f"--csv prints on standard output, so write --csv > {extra[0]}"
            raise InputError(printable(f"unexpected argument {extra[0]!r}; {hint}"))
        return arguments

    def _vetted(self, words: list[str]) -> list[str]:
        """Refuse an unknown flag before its value is misread. Join `--at -1e-3`, which argparse takes for two flags."""
        flags = self.flags()
        vetted: list[str] = []
        for index, word in enumerate(words):
            if word == "--":
                return vetted + words[index:]
            if _NEGATIVE_NUMBER.match(word) and vetted and vetted[-1] in flags and flags[vetted[-1]].nargs != 0:
                vetted[-1] += f"={word}"
                continue
            flag = word.partition("=")[0]
            if word.startswith("-") and word != "-" and flag not in flags and word[:2] not in flags:
                hint = _suggestion(flag, flags) or f"see {self.prog} --help"
                raise InputError(printable(f"{self.prog.split()[-1]} has no flag {flag}; {hint}"))
            vetted.append(word)
        return vetted

    def error(self, message: str) -> NoReturn:
        if message.startswith(_MISSING):
            message = f"{message.removeprefix(_MISSING)} is missing; see {self.prog} --help"
        elif about := _ABOUT_A_FLAG.fullmatch(message):
            flag, fault = about.groups()
            fault = "takes no value" if fault.startswith("ignored explicit") else fault
            message = f"{flag} {fault.replace('expected one argument', 'needs a value')}"
        raise InputError(printable(message))

    def print_help(self, file: Any = None) -> None:
        terminal.show(self.format_help().rstrip())


def _suggestion(word: str, known: Iterable[str]) -> str:
    by_stem = {other.lstrip("-"): other for other in known}
    close = difflib.get_close_matches(word.lstrip("-").lower(), by_stem, n=1)
    return f"did you mean {by_stem[close[0]]}?" if close else ""
