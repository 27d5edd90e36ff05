"""Reads a file into a sheet. Its content, not its name, says whether it is a workbook or delimited text."""

import codecs
import csv
import io
import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from pathlib import Path

from ppdesym.history.layout import HEAD, Row, data_rows, find_table
from ppdesym.history.matching import names_closing_price
from ppdesym.history.sheet import Sheet, as_text, quoted, refusal
from ppdesym.history.timeline import names_time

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
_SAVE_AS = "save the table as CSV or xlsx"


def read_file(path: Path) -> Sheet:
    origin = str(path)
    try:
        content = path.expanduser().read_bytes()
    except (OSError, ValueError, RuntimeError) as error:
        reason = getattr(error, "strerror", None) or error
        raise refusal(origin, f"cannot read the history: {reason}", "give the path of a CSV or xlsx file") from None
    if content.startswith(_WORKBOOK_SIGNATURES):
        return _read_workbook(origin, content)
    text = _decode(origin, content).replace("\r\n", "\n").replace("\r", "\n")
    text = text.replace("\ufeff", "").replace("\u200b", "").rstrip("\x1a")
    declared = re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE)
    if declared:
        text = text[declared.end() - 1 :]
    separator = declared[1] if declared and declared[1] != '"' else _separator(origin, text)
    rows = list(_rows(origin, text, separator))
    if len(rows) < text.count("\n"):
        # A cell spans lines. If an unclosed quote is the cause, it has swallowed rows, and strictness finds it.
        rows = list(_rows(origin, text, separator, strict=True))
    return find_table(origin, rows, separator)


def _decode(origin: str, content: bytes) -> str:
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if content.startswith(mark)), "utf-8")
    head = content[:1000]
    if encoding == "utf-8" and head.count(0) > len(head) // 3:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        text = content.decode(_code_page(content), errors="replace")
    if re.search("[\x00-\x08]", text[:10_000]):
        raise refusal(origin, "this is neither readable text nor a workbook", _SAVE_AS)
    return text


def _code_page(content: bytes) -> str:
    """The first code page in which a heading that we know appears. One header is too short for statistics."""
    headings = {word for word in re.split(rb'[\t\n\r;,"]', content[:10_000]) if not word.isascii()}
    for page in _CODE_PAGES:
        labels = [heading.decode(page, errors="replace") for heading in headings]
        if any(names_time(label) or names_closing_price(label) for label in labels if "\ufffd" not in label):
            return page
    return _CODE_PAGES[0]


def _separator(origin: str, text: str) -> str:
    head = text[:200_000]
    tables = {mark: list(islice(_rows(origin, head, mark), HEAD // 2)) for mark in _SEPARATORS if mark in head}
    scores = {mark: (data_rows(rows), sum(len(row) > 1 for row in rows)) for mark, rows in tables.items()}
    # max keeps the first of equals. A count of cells decides only between separators that find no data.
    best = max(scores, key=lambda mark: (scores[mark][0], 0 if scores[mark][0] else scores[mark][1]), default=",")
    if best in scores and scores[best][0]:
        return best
    spaced = list(islice(_rows(origin, head, " "), HEAD // 2))
    return " " if data_rows(spaced) > scores.get(best, (0, 0))[1] // 2 else best


def _rows(origin: str, text: str, separator: str, strict: bool = False) -> Iterator[Row]:
    # Tuples of strings escape the garbage collector, which would otherwise dominate on a long file.
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=strict)
    line = 1
    try:
        for row in reader:
            yield tuple(row)
            line = reader.line_num + 1
    except csv.Error:
        raise refusal(origin, "a quote is not closed, or a cell is far too long", "mend the quotes", line) from None


def _read_workbook(origin: str, content: bytes) -> Sheet:
    """The first sheet that holds a table."""
    from python_calamine import CalamineError, CalamineWorkbook

    rows: list[Row] = []
    try:
        workbook = CalamineWorkbook.from_filelike(io.BytesIO(content))
        for name in workbook.sheet_names:
            cells = workbook.get_sheet_by_name(name).to_python(skip_empty_area=False)
            found: list[Row] = [tuple(map(as_text, row)) for row in cells]
            if data_rows(found):
                sheet = find_table(origin, found)
                note = [f"read the sheet {quoted(name)}"] if len(workbook.sheet_names) > 1 else []
                return replace(sheet, notes=(*note, *sheet.notes))
            rows = rows or found
    except CalamineError as error:
        raise refusal(origin, f"cannot read this as a workbook: {error}", _SAVE_AS) from None
    return find_table(origin, rows)
