"""Standard output and error. Whatever their encoding, and even if they are closed, no traceback comes of it."""

import codecs
import contextlib
import io
import json
import os
import sys
import unicodedata
from collections.abc import Mapping
from typing import Any, TextIO

from ppdesym.errors import InputError, printable

DONE, FAILED, BAD_INPUT = 0, 1, 2

_SPELLINGS = {"±": "+/-", "∇": "grad ", "∂": "d", "−": "-", "×": "*", "·": "*", "≤": "<=", "≥": ">=", "…": "..."}
_SPELLINGS |= {"→": "->", "√": "sqrt", "∫": "integral ", "²": "^2", "½": "1/2", "∞": "inf", "λ": "lambda"}
_SPELLINGS |= {"Λ": "Lambda", "ᵀ": "'"}
_SPELL_OUT = "ppdesym.spell_out"


class OutputClosed(Exception):
    """Nobody reads standard output any more, as after `| head`."""


def _spelling(character: str) -> str:
    if character in _SPELLINGS:
        return _SPELLINGS[character]
    match unicodedata.name(character, "").split():
        case ["GREEK", case, "LETTER", name]:
            return name.lower() if case == "SMALL" else name.title()
    return character.encode("ascii", "backslashreplace").decode()


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    return "".join(map(_spelling, error.object[error.start : error.end])), error.end


def tolerate_any_encoding() -> None:
    """Have what the terminal cannot show spelt out in ASCII: ± as +/-, σ as sigma."""
    codecs.register_error(_SPELL_OUT, _spell_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=_SPELL_OUT)


def _write(stream: TextIO | None, text: str) -> None:
    if stream is None:
        return
    try:
        stream.write("".join(f"{printable(line)}\n" for line in text.split("\n")))
        stream.flush()
    except OSError:
        # Python flushes the stream again as it exits, and would report the same failure itself.
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())
        raise


def show(text: str = "") -> None:
    """Print on standard output. Control characters, which file names and cells may hold, are made harmless."""
    try:
        _write(sys.stdout, text)
    except BrokenPipeError:
        raise OutputClosed from None
    except OSError as error:
        raise InputError(f"cannot write to standard output: {error.strerror}") from None


def show_json(content: Mapping[str, Any] | list[dict[str, Any]]) -> None:
    """One strict JSON value on one line. The caller has replaced NaN and the infinities by None."""
    show(json.dumps(content, allow_nan=False))


def complain(text: str) -> None:
    """Print on standard error."""
    with contextlib.suppress(OSError):
        _write(sys.stderr, text)


def fail(reason: str) -> int:
    """Say why the command fell short, and return the exit status for that."""
    complain(f"ppdesym: {reason}")
    return FAILED
