"""Flags that several commands share. Each one's `dest` is its keyword in Python, so `keywords` can pass it on."""

import argparse
import re
from dataclasses import fields
from typing import Any

from ppdesym.errors import nearest
from ppdesym.solver.job.options import CHOICES, Options

#: A parser or a group of its flags.
Flags = argparse._ActionsContainer

_KEYWORDS = tuple(field.name for field in fields(Options))
_KEYWORD_AS_SUBJECT = re.compile(rf"(?:^|(?<=^rtol and ))({'|'.join(_KEYWORDS)})(?= must | says | and | are )")


def number(text: str) -> int | float:
    """An int if the number is whole, as `1e6` is. Its range is checked where it is used."""
    try:
        value = float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"must be a number, such as 0.5 or 1e6, not {text!r}") from None
    if not (value.is_integer() and abs(value) <= 2**64):
        return value
    return int(text) if text.isdecimal() else int(value)  # a float would round a long seed


def time(text: str) -> int | float | str:
    """A number, or else text for the language to read, such as 1/12 or a date."""
    try:
        return number(text)
    except argparse.ArgumentTypeError:
        return text


def file_name(text: str) -> str:
    if not text:
        raise argparse.ArgumentTypeError("needs a name, and got an empty one")
    return text


class Assignments(argparse.Action):
    """Gathers a repeated NAME=VALUE into a dict of texts. The last value for a name holds."""

    def __call__(self, parser: Any, namespace: argparse.Namespace, values: Any, option_string: Any = None) -> None:
        name, _sign, value = values.partition("=")
        if not (name.strip() and value.strip()):
            raise argparse.ArgumentError(self, f"takes {self.metavar}, with no spaces around the =, not {values!r}")
        setattr(namespace, self.dest, {**(getattr(namespace, self.dest) or {}), name.strip(): value.strip()})


def add_choice(flags: Flags, flag: str, choices: tuple[str, ...], description: str) -> None:
    def chosen(text: str) -> str:
        if text not in choices:
            hint = nearest(text.lower(), list(choices))
            raise argparse.ArgumentTypeError(f"must be one of {', '.join(map(repr, choices))}, not {text!r}{hint}")
        return text

    flags.add_argument(flag, type=chosen, metavar="|".join(choices), help=description)


def add_spec(flags: Flags) -> None:
    flags.add_argument("spec", type=file_name, metavar="SPEC", help="a .ppde file; `ppdesym examples` has some")


def add_set(flags: Flags) -> None:
    description = (
        "another value for a parameter (0.3, 1/12, [1,2]), a path's constant past, or a table's file; repeatable"
    )
    flags.add_argument("--set", dest="params", action=Assignments, metavar="NAME=VALUE", help=description)


def add_origin(flags: Flags) -> None:
    flags.add_argument("--origin", metavar="DATE", help="the date of t = 0, such as 2025-01-06")


def add_past(flags: Flags) -> None:
    """`--origin`, `--at`, `--history`, and the flags that say how to read a history."""
    add_origin(flags)
    flags.add_argument("--at", type=time, metavar="t", help="the time at which u is wanted: 0.5, 1/12 or a date")
    flags.add_argument("--history", type=file_name, metavar="FILE", help="the past as a table: text, xlsx or Parquet")
    description = "the history's column or ticker that path S takes, or with t= its time column; repeatable"
    flags.add_argument("--column", action=Assignments, metavar="S=NAME", help=description)
    flags.add_argument("--sheet", metavar="NAME", help="the history's sheet (the first visible one with a table)")
    add_choice(flags, "--date-order", ("dmy", "mdy"), "whether 01/02/2025 is 1 February or 2 January")
    add_choice(flags, "--decimal", (".", ","), "the history's decimal mark")


def add_seed(flags: Flags) -> None:
    flags.add_argument("--seed", type=number, metavar="N", help="other noise; runs repeat by default (0)")


def add_backend(flags: Flags, description: str) -> None:
    add_choice(flags, "--backend", CHOICES["backend"], description)


def add_json(flags: Flags) -> None:
    flags.add_argument("--json", action="store_true", help="print one JSON object and nothing else")


def keywords(arguments: argparse.Namespace) -> dict[str, Any]:
    """The flags given that are keywords of `Problem.solve`, checked before any slow import."""
    given = {name: value for name in _KEYWORDS if (value := getattr(arguments, name, None)) is not None}
    Options.from_keywords(given)
    return given


def respelt(message: str) -> str:
    """A message that begins with a Python keyword, in the flag's spelling: `max_seconds` as `--max-seconds`."""
    return _KEYWORD_AS_SUBJECT.sub(lambda found: f"--{found[1].replace('_', '-')}", message)


def input_files(arguments: argparse.Namespace) -> list[str]:
    """The files that the command reads, which no output may overwrite."""
    return [name for kind in ("spec", "model", "history") if (name := getattr(arguments, kind, None))]
