"""Keeps generated source within its columns, without changing what it means."""

import ast
import re
import unicodedata
from collections.abc import Callable, Sequence
from typing import NamedTuple

from ppdesym.errors import printable

WIDTH = 120
# Deeper brackets are indented no further, to leave room for what they hold.
_DEEPEST = 40
# The rest of a long indented line in a docstring starts here, to the right of the equations' headings.
_HANGING = 18
# A string, a number with an exponent, a word, an operator with its spaces, or any other character.
_TOKEN = re.compile(r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"|[\d.]+e[-+]\d+|return |\w+|, | \+?= | [-+] |\*\*|.""")
#: Where a line may break inside brackets, from the loosest binding to the tightest.
_BREAKS = ((", ",), (" + ", " - "), ("*", "/"))
_SIDES = (" = ", " += ", "return ")


class _Group(NamedTuple):
    """What may be spread over lines between two brackets. `text` is how it reads on one line."""

    text: str
    opening: str
    items: "Sequence[_Item] | None"  # None for a string
    closing: str


_Item = str | _Group


def columns(text: str) -> int:
    return len(text) if text.isascii() else sum(1 + (unicodedata.east_asian_width(c) in "WF") for c in text)


def wrap(source: str) -> str:
    """Break each statement that is too long. Docstrings must come from `docstring`."""
    return "\n".join(part for line in source.split("\n") for part in _statement(line))


def docstring(text: str, margin: int = 4) -> list[str]:
    """The lines of a docstring that will stand `margin` columns in. The text is data, and cannot close it."""

    def escaped(piece: str) -> str:
        return piece.replace("\\", "\\\\").replace('"', '\\"')

    lines = []
    for line in map(printable, text.split("\n")):
        room, indented = WIDTH - margin - 3, line.startswith(" ")
        hanging = " " * (_HANGING if indented and columns(escaped(line)) > room else 0)
        first, *rest = _pieces(line, room - len(hanging), escaped)
        lines += [escaped(piece.rstrip()) for piece in (first, *(hanging + piece for piece in rest))]
    lines[0] = f'"""{lines[0]}'
    return [f'{lines[0]}"""'] if len(lines) == 1 and margin + columns(lines[0]) + 3 <= WIDTH else [*lines, '"""']


def _pieces(text: str, room: int, spell: Callable[[str], str]) -> list[str]:
    """Cut `text`, after spaces where it can be, into pieces that fit in `room` once spelt."""
    pieces = [""]
    for word in re.findall(r"\S+\s*|\s+", text):
        for part in [word] if columns(spell(word)) <= room else word:
            if columns(spell(pieces[-1] + part)) > room:
                pieces.append("")
            pieces[-1] += part
    return pieces


def _text(items: Sequence[_Item]) -> str:
    return "".join(item if isinstance(item, str) else item.text for item in items)


def _parse(code: str) -> list[_Item]:
    stack: list[list[_Item]] = [[]]
    for token in _TOKEN.findall(code):
        if token in "([{":
            stack.append([token])
        elif token in ")]}" and len(stack) > 1:
            items = stack.pop()
            stack[-1].append(_Group(_text(items) + token, _text(items[:1]), items[1:], token))
        else:
            stack[-1].append(_Group(token, "(", None, ")") if token[0] in "'\"" else token)
    return [item for items in stack for item in items]


def _statement(line: str) -> list[str]:
    if columns(line) <= WIDTH:
        return [line]
    code = line.lstrip()
    items = _parse(code)
    sign = next((n for n, item in enumerate(items) if item in _SIDES), None)
    if sign is not None:
        items = [*_bracketed(items[:sign]), items[sign], *_bracketed(items[sign + 1 :])]
    return _open(items, len(line) - len(code))


def _bracketed(side: list[_Item]) -> list[_Item]:
    """A side of an assignment can break only if it gains brackets."""
    breakable = any(item in signs for item in side for signs in _BREAKS)
    return [_Group(_text(side), "(", side, ")")] if breakable else side


def _open(items: Sequence[_Item], margin: int) -> list[str]:
    """Spread the widest group over lines of its own, until all fits."""
    line = " " * margin + _text(items)
    groups = [(columns(item.text), n, item) for n, item in enumerate(items) if isinstance(item, _Group)]
    if columns(line) <= WIDTH or not groups:
        return [line]
    _, place, group = max(groups)
    inner = min(margin + 4, _DEEPEST)
    if group.items is None:
        body = [" " * inner + repr(piece) for piece in _pieces(ast.literal_eval(group.text), WIDTH - inner, repr)]
    else:
        body = _fill(group.items, inner)
    return [
        *_open([*items[:place], group.opening], margin),
        *body,
        *_open([group.closing, *items[place + 1 :]], margin),
    ]


def _fill(items: Sequence[_Item], margin: int) -> list[str]:
    """Fill lines inside brackets. They break after a comma, or before an operator."""
    signs = next((signs for signs in _BREAKS if any(item in signs for item in items[1:])), None)
    if signs is None:
        return _open(items, margin)
    parts: list[list[_Item]] = [[items[0]]]
    for item in items[1:]:
        if item not in signs:
            parts[-1].append(item)
        elif item == ", ":
            parts[-1].append(",")
            parts.append([" "])
        else:
            parts.append([item])
    lines, has_room = list[str](), False
    for part in parts:
        if has_room and columns(lines[-1] + _text(part)) <= WIDTH:
            lines[-1] += _text(part)
            continue
        part[0] = part[0].lstrip() if isinstance(part[0], str) else part[0]
        has_room = margin + columns(_text(part)) <= WIDTH
        lines += [" " * margin + _text(part)] if has_room else _fill(part, margin)
    return lines
