"""Picks a workbook's sheet, and reads its cells."""

import io
import posixpath
import re
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any
from xml.etree import ElementTree

from ppdesym.errors import nearest
from ppdesym.tables import limits
from ppdesym.tables.layout import Layout, Row
from ppdesym.tables.sheet import Sheet, as_text, listed, quoted, refusal

_FILLED_CELL = re.compile(rb"""<(?:\w+:)?c\s[^>]*?\br=["']([A-Z]{1,3})(\d{1,9})["'][^>]*(?<!/)>(?!</)""")
_CHUNK = 2**22


def read_workbook(source: str, content: bytes, wanted: str | None, layout: Layout) -> Sheet:
    """The sheet called `wanted`, else the first visible one that holds a table."""
    from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    try:
        workbook = CalamineWorkbook.from_filelike(io.BytesIO(content))
        sheets = [sheet for sheet in workbook.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
        names = [sheet.name for sheet in sheets]
        visible = [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible]
        found: list[tuple[int, str, list[Row]]] = []
        for name in visible if wanted is None else [_called(source, wanted, names)]:
            _check_extent(source, content, name)
            rows = list(_rows(source, workbook.get_sheet_by_name(name)))
            found.append((layout.data_rows(rows), name, rows))
            if found[-1][0] > 1:  # One row may be no more than a date and a number on a cover.
                break
    except (CalamineError, zipfile.BadZipFile, zlib.error, ElementTree.ParseError) as error:
        raise refusal(source, f"cannot read this as a workbook: {error}", "save the table as CSV or xlsx") from None
    count, name, rows = max(found, key=lambda sheet: (sheet[0], bool(sheet[2])), default=(0, "", []))
    if not count and wanted is None and (hidden := [name for name in names if name not in visible]):
        fix = f"name a hidden one with --sheet: {listed(map(quoted, hidden))}"
        raise refusal(source, "no visible sheet holds a table", fix)
    sheet, note = layout.find_table(source, rows), f"read the sheet {quoted(name)}"
    if wanted is None and (others := [other for other in visible if other != name]):
        note += f"; --sheet chooses another: {listed(map(quoted, others))}"
    return replace(sheet, notes=(note, *sheet.notes)) if len(names) > 1 else sheet


def _called(source: str, wanted: str, names: list[str]) -> str:
    alike = [name for name in names if name.strip().casefold() == wanted.strip().casefold()]
    if not alike:
        message = f"there is no sheet {quoted(wanted)} among {listed(map(quoted, names))}"
        raise refusal(source, message, f"choose one of those with --sheet{nearest(wanted, names)}")
    return wanted if wanted in names else alike[0]


def _rows(source: str, sheet: Any) -> Iterator[Row]:
    if sheet.end is None:
        return
    limits.check_size(source, sheet.height, sheet.height * sheet.width)
    number = 0
    try:
        for row in sheet.iter_rows():
            number += 1
            yield () if row.count("") == len(row) else tuple(map(as_text, row))
    except OverflowError:
        message = "a cell is formatted as a time, and its number is too large for one"
        raise refusal(source, message, "format it as a number, or delete it", number + 1) from None


def _check_extent(source: str, content: bytes, name: str) -> None:
    """calamine lays out every cell up to the farthest, so an xlsx sheet is measured first.

    The extent that the file declares will not do: it may be missing, and it counts cells that only have a format.
    """
    if not content.startswith(b"PK"):
        return
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if (part := _part(archive, name)) is None:
            return
        height, width, last_column, rest = 0, 0, b"", b""
        with archive.open(part) as stream:
            while chunk := stream.read(_CHUNK):
                cells, rest = _FILLED_CELL.findall(rest + chunk), chunk[-200:]
                if not cells:
                    continue
                height = max(height, int(cells[-1][1]))
                last_column = max({last_column, *(column for column, _ in cells)}, key=_column_number)
                width = _column_number(last_column)
                if height * width > limits.MOST_CELLS:
                    message = (
                        f"the sheet {quoted(name)} reaches {last_column.decode()}{height}, "
                        f"which makes {height * width:,} cells, and the limit is {limits.MOST_CELLS:,}"
                    )
                    raise refusal(source, message, "delete any stray cell far below or beside the table")


def _part(archive: zipfile.ZipFile, name: str) -> str | None:
    """The member of an xlsx archive that holds a sheet."""
    members, book, links = archive.namelist(), "xl/workbook.xml", "xl/_rels/workbook.xml.rels"
    if book not in members or links not in members:
        return None
    sheets = ElementTree.fromstring(archive.read(book)).iterfind(".//{*}sheet")
    ids = [value for s in sheets if s.get("name") == name for key, value in s.items() if key.endswith("}id")]
    targets = [link.get("Target", "") for link in ElementTree.fromstring(archive.read(links)) if link.get("Id") in ids]
    parts = (posixpath.normpath(posixpath.join("/xl", target)).lstrip("/") for target in targets)
    return next((part for part in parts if part in members), None)


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**place for place, letter in enumerate(reversed(letters)))
