"""What the backends share: safe identifiers, and arithmetic as Python text."""

import keyword
import math
import re
import unicodedata
from typing import NamedTuple

from ppdesym.codegen.graph import Value

ATOM = 4
#: How many operations go on one line.
LINE_WEIGHT = 7
_PRECEDENCE = {"+": 1, "-": 1, "*": 2, "/": 2}
_OURS = """np ops vm jit p clock past fixed timed state normals uniforms given out step work first count lane
i j k m row abs min max range len sqrt exp log sin cos tan arctan sinh cosh tanh maximum minimum"""


class Code(NamedTuple):
    text: str
    precedence: int = ATOM
    weight: int = 0  # the operations in it

    def operand(self, least: int) -> str:
        return self.text if self.precedence >= least else f"({self.text})"


class Names:
    """Identifiers that resemble the user's names, and clash with neither Python's nor ours."""

    def __init__(self) -> None:
        self._taken = set(_OURS.split())
        self._next: dict[str, int] = {}

    def fresh(self, wish: str | None) -> str:
        letters = "".join(map(_spell, (wish or "v").partition("#")[0]))
        stem = re.sub(r"_+", "_", letters).lstrip("_0123456789")[:40] or "v"
        name = stem if wish else ""
        while not name or name in self._taken or keyword.iskeyword(name):
            self._next[stem] = self._next.get(stem, 0) + 1
            name = f"{stem}{self._next[stem]}"
        self._taken.add(name)
        return name


def _spell(letter: str) -> str:
    if letter.isascii():
        return letter if letter.isalnum() else "_"
    words = unicodedata.name(letter, "").split()
    return words[-1].lower() if words[:1] == ["GREEK"] and words[-1].isalpha() else "_"


def number(value: float) -> Code:
    if not math.isfinite(value):
        return Code("(1e999 - 1e999)" if math.isnan(value) else f"{'-' * (value < 0)}1e999", 3)
    return Code(repr(value), 3 if value < 0 else ATOM)


def elementwise(value: Value, args: list[Code], power: str, template: str | None) -> Code:
    """Brackets keep the graph's order of operations, so that all backends round alike."""
    weight = 1 + sum(arg.weight for arg in args)
    if value.op in _PRECEDENCE:
        precedence, symbol = _PRECEDENCE[value.op], value.op if value.op in "*/" else f" {value.op} "
        return Code(args[0].operand(precedence) + symbol + args[1].operand(precedence + 1), precedence, weight)
    if value.op == "negative":
        return Code(f"-{args[0].operand(ATOM)}", 3, weight)
    return Code((template or power).format(*(arg.text for arg in args)), ATOM, weight)


def indent(lines: list[str], depth: int = 1) -> list[str]:
    return ["    " * depth + line for line in lines]
