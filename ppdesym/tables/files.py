"""Reads a file into a sheet. Its content, not its name, says whether it is text, a workbook, Parquet or an archive."""

import codecs
import csv
import gzip
import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from ppdesym.errors import InputError
from ppdesym.tables import layout as history_layout
from ppdesym.tables import limits
from ppdesym.tables.headings import is_known_heading
from ppdesym.tables.layout import HEAD, Layout, Row
from ppdesym.tables.parquet import read_parquet
from ppdesym.tables.sheet import Sheet, refusal
from ppdesym.tables.workbooks import read_workbook

_WORKBOOK_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
# UTF-32 comes first because its little-endian mark begins like that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp932", "gb18030", "cp949"]
# The comma comes last because it also stands inside numbers and dates.
_SEPARATORS = "\t;|,"


def read_file(path: Path, sheet: str | None = None, layout: Layout = history_layout) -> Sheet:
    source = str(path)
    content = _content(path)
    if content.startswith(_WORKBOOK_SIGNATURES):
        return read_workbook(source, content, sheet, layout)
    if sheet is not None:
        raise refusal(source, "this is not a workbook, so it has no sheets", "drop --sheet")
    if content.startswith(b"PAR1\x15"):
        return read_parquet(source, content)
    return _read_text(source, content, layout)


def _content(path: Path) -> bytes:
    """The file's bytes, or those of the one file that is packed in it."""
    most = limits.MOST_BYTES + 1
    try:
        limits.check_bytes(str(path), path.expanduser().stat().st_size)
        with path.expanduser().open("rb") as stream:
            content = stream.read(most)
        if content.startswith(b"\x1f\x8b"):
            content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(most)
        elif content.startswith(b"PK") and zipfile.is_zipfile(io.BytesIO(content)):
            archive = zipfile.ZipFile(io.BytesIO(content))
            members = [name for name in archive.namelist() if not name.startswith("__MACOSX") and name[-1:] != "/"]
            content = archive.open(members[0]).read(most) if len(members) == 1 else content
    except InputError:
        raise
    except (OSError, ValueError, RuntimeError, EOFError, zlib.error, zipfile.BadZipFile) as error:
        reason = getattr(error, "strerror", None) or error
        raise refusal(str(path), f"cannot read the file: {reason}", "give the path of a CSV or xlsx file") from None
    limits.check_bytes(str(path), len(content))
    return content


def _read_text(source: str, content: bytes, layout: Layout) -> Sheet:
    text = _decode(source, content)
    lines = text.count("\n") or text.count("\r")
    if lines > limits.MOST_ROWS + HEAD:  # Titles are not rows. The exact count comes once they are known.
        limits.check_size(source, lines, 0)
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    text = text.replace("\ufeff", "").replace("\u200b", "").rstrip("\x1a")
    declared = re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE)
    if declared:
        text = text[declared.end() - 1 :]
    separator = declared[1] if declared and declared[1] != '"' else _separator(source, text, layout)
    if separator != " ":  # Spaces also pad.
        limits.check_size(source, 0, text.count(separator))
    rows = list(_rows(source, text, separator))
    if len(rows) < text.count("\n"):
        # A cell spans lines. If an unclosed quote is the cause, it has swallowed rows, and strictness finds it.
        rows = list(_rows(source, text, separator, strict=True))
    return layout.find_table(source, rows, separator)


def _decode(source: str, content: bytes) -> str:
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if content.startswith(mark)), "utf-8")
    head = content[:1000]
    if encoding == "utf-8" and head.count(0) > len(head) // 3:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        text = content.decode(_code_page(content), errors="replace")
    if re.search("[\x00-\x08]", text[:10_000]):
        raise refusal(source, "this is neither readable text nor a workbook", "save the table as CSV or xlsx")
    return text


def _code_page(content: bytes) -> str:
    """The first code page in which a heading that we know appears. One header is too short for statistics."""
    headings = {word for word in re.split(rb'[\t\n\r;,"]', content[:10_000]) if not word.isascii()}
    for page in _CODE_PAGES:
        labels = [heading.decode(page, errors="replace") for heading in headings]
        if any(is_known_heading(label) for label in labels if "\ufffd" not in label):
            return page
    return _CODE_PAGES[0]


def _separator(source: str, text: str, layout: Layout) -> str:
    head = text[:200_000]
    tables = {mark: list(islice(_rows(source, head, mark), HEAD // 2)) for mark in _SEPARATORS if mark in head}
    scores = {mark: (layout.data_rows(rows), sum(len(row) > 1 for row in rows)) for mark, rows in tables.items()}
    # max keeps the first of equals. A count of cells decides only between separators that find no data.
    best = max(scores, key=lambda mark: (scores[mark][0], 0 if scores[mark][0] else scores[mark][1]), default=",")
    if best in scores and scores[best][0]:
        return best
    spaced = list(islice(_rows(source, head, " "), HEAD // 2))
    return " " if layout.data_rows(spaced) > scores.get(best, (0, 0))[1] // 2 else best


def _rows(source: str, text: str, separator: str, strict: bool = False) -> Iterator[Row]:
    # Tuples of strings escape the garbage collector, which would otherwise dominate on a long file.
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=strict)
    line = 1
    try:
        for row in reader:
            yield tuple(row)
            line = reader.line_num + 1
    except csv.Error:
        raise refusal(source, "a quote is not closed, or a cell is far too long", "mend the quotes", line) from None
