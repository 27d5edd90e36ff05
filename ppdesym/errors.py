"""Faults in what the user gave us. The command prints them without a traceback and exits 2."""

import difflib
import unicodedata
from dataclasses import dataclass

_EXCERPT_WIDTH = 120


class InputError(ValueError):
    """A bad flag, argument, parameter value, history or file."""


def nearest(word: object, known: list[str]) -> str:
    close = difflib.get_close_matches(str(word), known, n=1)
    return f"; did you mean {close[0]!r}?" if close else ""


def printable(text: str) -> str:
    """`text` with each control or invisible character replaced by one harmless one, so that columns keep."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else " " if c == "\t" or unicodedata.category(c) == "Zs" else "?" for c in text)


def _cells(text: str) -> int:
    """How many columns of a terminal `text` fills."""
    return sum(0 if unicodedata.combining(c) else 2 if unicodedata.east_asian_width(c) in "WF" else 1 for c in text)


@dataclass(frozen=True)
class Diagnostic:
    """One mistake and its place. Lines and columns count from 1; `width` characters of `excerpt` are at fault."""

    file: str
    line: int
    column: int
    message: str
    fix: str | None = None
    excerpt: str = ""
    width: int = 1

    def __str__(self) -> str:
        at = self.column - 1
        first = max(0, at - _EXCERPT_WIDTH // 2) if len(self.excerpt) > _EXCERPT_WIDTH else 0
        last = first + _EXCERPT_WIDTH
        before = printable(("..." if first else "") + self.excerpt[first:at])
        rest = printable(self.excerpt[at:last])
        lines = [
            printable(f"{self.file}:{self.line}:{self.column}: error: {self.message}"),
            f"  {before}{rest}{'...' if len(self.excerpt) > last else ''}".rstrip(),
            f"  {' ' * _cells(before)}^{'~' * (_cells(rest[: self.width]) - 1)}",
        ]
        if self.fix:
            lines.append(printable(f"  fix: {self.fix}"))
        return "\n".join(lines)


class SpecError(InputError):
    """One or more mistakes in a spec. `line`, `column` and `message` are those of the first."""

    def __init__(self, first: Diagnostic, *others: Diagnostic) -> None:
        super().__init__(first, *others)
        self.diagnostics = (first, *others)
        self.line = first.line
        self.column = first.column
        self.message = first.message

    def __str__(self) -> str:
        return "\n".join(map(str, self.diagnostics))
