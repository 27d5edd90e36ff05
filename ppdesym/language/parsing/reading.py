"""From a file, however it was saved, to text."""

import codecs
import os
import re
from pathlib import Path

from ppdesym.errors import InputError, printable
from ppdesym.language import limits
from ppdesym.language.source import Source
from ppdesym.language.table_files import TableFiles
from ppdesym.language.wording import nearest

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_MOST_BYTES = 4 * (limits.FILE_CHARACTERS + 1)
_DOS_END_OF_FILE = "\x1a"


def read_source(path: str | os.PathLike[str]) -> Source:
    """Read a spec saved as UTF-8, UTF-16, UTF-32 or in a Windows code page."""
    name = os.fsdecode(path)
    shown = printable(name)
    try:
        with open(name, "rb") as file:
            data = file.read(_MOST_BYTES + 1)
    except FileNotFoundError:
        raise InputError(f"{shown}: no such file{_similar_file(Path(name))}") from None
    except IsADirectoryError:
        raise InputError(f"{shown} is a folder; name a .ppde file in it") from None
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {shown}: {getattr(error, 'strerror', None) or error}") from None
    if len(data) > _MOST_BYTES:
        raise InputError(f"{shown} is too large for a spec: the limit is {limits.FILE_CHARACTERS:,} characters")
    text = _decode(data)
    if text.startswith(("%PDF-", "{\\rtf")) or "\0" in re.sub("#[^\r\n]*", "", text):
        raise InputError(f"{shown} is not a plain text file; save the spec as text, in UTF-8")
    folder = Path(os.path.realpath(name)).parent if os.path.isfile(name) else None
    return Source(text.rstrip(_DOS_END_OF_FILE), name, TableFiles(folder))


def _decode(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding, errors="replace")
    # Without a mark, UTF-16 shows in the zero byte of each ASCII character.
    for zeros, encoding in ((data[1::2], "utf-16-le"), (data[::2], "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2:
            return data.decode(encoding, errors="replace")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        # Which code page it is matters little: they agree on ASCII, and a name only has to match itself.
        return data.decode("cp1252", errors="replace")


def _similar_file(path: Path) -> str:
    try:
        similar = nearest(path.name, sorted(other.name for other in path.parent.glob("*.ppde")))
    except OSError:
        return ""
    return printable(f"; did you mean {path.with_name(similar)}?") if similar else ""
