"""What the backends share: arithmetic as Python text."""

import math
from typing import NamedTuple

from ppdesym.codegen.graph import Value

ATOM = 4
#: How many operations go on one line.
LINE_WEIGHT = 7
_PRECEDENCE = {"+": 1, "-": 1, "*": 2, "/": 2}


class Code(NamedTuple):
    text: str
    precedence: int = ATOM
    weight: int = 0  # the operations in it

    def operand(self, least: int) -> str:
        return self.text if self.precedence >= least else f"({self.text})"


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


def step_loop(backward: bool) -> str:
    return f"for step in range({'len(timed) - 1, -1, -1' if backward else 'len(timed)'}):"


def indent(lines: list[str], depth: int = 1) -> list[str]:
    return ["    " * depth + line if line else "" for line in lines]


def paragraphs(*parts: list[str]) -> list[str]:
    """The parts that have lines, with a blank line between them."""
    return [line for part in parts if part for line in ("", *part)][1:]
