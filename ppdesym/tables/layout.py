"""Finds the table among rows of text: its header below any title, and its data above any footer."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from ppdesym.tables.dates import is_date
from ppdesym.tables.headings import names_time
from ppdesym.tables.limits import check_size
from ppdesym.tables.numerals import is_missing, is_number
from ppdesym.tables.sheet import Column, Sheet, listed, refusal, words

Row = Sequence[str]
HEAD = 200
"""A table is looked for among this many rows."""
_HEADER_ROWS = 3
_SUMMARY = re.compile(r"(grand|sub)? ?totals?|sum(me|a)?|gesamt|average|mean|min(imum)?|max(imum)?|count")
_COMMENT = re.compile(r"\s*(#(?![A-Z/0]+[!?]?$)|```)")  # Not #N/A or #REF!, which stand for a value.


class Layout(Protocol):
    """How a kind of table lies among rows. This module is a history's."""

    def data_rows(self, rows: Sequence[Row]) -> int: ...

    def find_table(self, source: str, rows: list[Row], separator: str | None = None) -> Sheet: ...


def data_rows(rows: Sequence[Row]) -> int:
    """How many of the first rows could be data, with a time and a value."""
    return sum(len(_value_columns(row)) >= 2 for row in rows[:HEAD])


def find_table(source: str, rows: list[Row], separator: str | None = None) -> Sheet:
    filled = [index for index, row in enumerate(rows) if "".join(row).strip()]
    if not filled:
        raise refusal(source, "the file is empty", "give it a row for each time, such as 2025-01-31,100.5")
    first, anchor = _first_data_row(source, rows, filled[:HEAD])
    header = _header(rows, filled[:first], rows[filled[first]], anchor)
    body = [index for index in filled[first:] if not is_comment(rows[index])]
    notes = []
    while len(body) > 1 and is_footer(rows[body[-1]], anchor):
        notes.append(body.pop())
    columns = make_columns(source, rows, header, body, anchor)
    note = [f"passed over row {listed(str(index + 1) for index in notes[::-1])} below the table"] if notes else []
    return Sheet(source, columns, np.array(body) + 1, separator, tuple(note))


def make_columns(source: str, rows: list[Row], header: list[Row], body: list[int], anchor: int) -> list[Column]:
    width = max(map(width_of, header or [rows[body[0]]]))
    check_size(source, len(body), len(body) * width)
    for index in body:
        row = rows[index]
        # A holiday may have a remark beyond the headings. With a value in it, the row's cells may have shifted.
        if len(row) > width and width_of(row) > width and not _is_holiday(row, anchor):
            message = f"this row has {width_of(row)} cells, but the {'header' if header else 'first'} has {width}"
            fix = "name every column, and put quotes around any number or date that holds the separator"
            raise refusal(source, message, fix, index + 1)
        if len(row) < width:
            rows[index] = [*row, *[""] * (width - len(row))]
    data = [rows[index] for index in body]
    columns = [Column(_labels(header, at), at + 1, [row[at] for row in data]) for at in range(width)]
    return [column for column in columns if column.labels or any(row[column.position - 1] for row in data)]


def _first_data_row(source: str, rows: list[Row], head: list[int]) -> tuple[int, int]:
    """Its place in `head`, and the first column that the data fill."""
    patterns = [_value_columns(rows[index]) for index in head]
    common = Counter(p for p in patterns if len(p) >= 2) or Counter(p for p in patterns if p)
    if not common:
        raise refusal(source, "no row holds a time and a value", "add rows such as 2025-01-31,100.5 below the header")
    usual = common.most_common(1)[0][0]
    first, anchor = patterns.index(usual), usual[0]
    # Damaged rows above the first whole one are data too: they must be reported, not taken for a title.
    while first > 0:
        row = rows[head[first - 1]]
        heads = any(map(names_time, row)) and not is_date(cell_at(row, anchor))  # T is also a ticker.
        if heads or is_comment(row) or (first == 1 and _numbers_columns(row)):
            break
        if not (patterns[first - 1] or cell_at(row, anchor)[:1].isdigit()):
            break
        if _is_dateline(row, anchor):
            break
        first -= 1
    return first, anchor


def _header(rows: list[Row], above: list[int], data: Row, anchor: int) -> list[Row]:
    """The rows just above the data that name all its columns, such as field, ticker and unit."""
    block = [rows[index] for rank, index in enumerate(above[::-1][:_HEADER_ROWS]) if index == above[-1] - rank][::-1]
    block = [uncommented(row) for row in block if not row[0].startswith("```")]
    needed = [at for at in range(len(data)) if at != anchor and any(cell_at(row, at) for row in block)]
    header = [row for row in block if needed and all(cell_at(row, at) for at in needed)]
    named = [row for row in block if any(map(names_time, row)) and not any(map(is_date, row))]
    if named and width_of(named[-1]) > 1:
        # What stands above a row that names every column is a title, unless it heads them in turn.
        top = next(row for row in named if width_of(row) > 1)
        header = [row for row in block if row is top or (row in header and not _value_columns(row))]
    elif named:
        header.append(named[-1])
    header = header or [row for row in block[-1:] if width_of(row) > 1]
    over = block[: block.index(header[0])][-1:] if header else []
    return [spread for row in over if (spread := _spread(row, header, anchor))] + header


def _spread(row: Row, header: list[Row], anchor: int) -> Row | None:
    """Where headings repeat, a row above that names each run of them once, with each name over its whole run."""
    runs: list[dict[object, int]] = [{}]
    for at in range(max(map(width_of, header))):
        if labels := _labels(header[:1], at):
            if labels in runs[-1]:
                runs.append({})
            runs[-1][labels] = at
    spread = [""] * max(map(width_of, header))
    for run in runs:
        names = [at for at in run.values() if cell_at(row, at)]
        names = [at for at in names if at != anchor] or names
        if len(runs) == 1 or len(names) != 1:
            return None
        for at in run.values():
            spread[at] = row[names[0]]
    return spread


def _numbers_columns(row: Row) -> bool:
    """The header that pandas writes for columns without names."""
    return list(row) == ["", *map(str, range(len(row) - 1))]


def uncommented(row: Row) -> Row:
    return row[1:] if row[0] == "#" and len(row) > 2 else [row[0].removeprefix("#"), *row[1:]]


def _labels(header: list[Row], at: int) -> tuple[str, ...]:
    return tuple(" ".join(cell_at(row, at).split()) for row in header if cell_at(row, at))


def is_comment(row: Row) -> bool:
    return row[0][:1] in "#`" and bool(_COMMENT.match(row[0]))


def is_footer(row: Row, anchor: int) -> bool:
    """A row of totals or a remark. One that might be a damaged row of data is neither."""
    if any(_SUMMARY.fullmatch(" ".join(words(cell))) for cell in row):
        return not any(map(is_date, row))
    return not _value_columns(row) and not cell_at(row, anchor)[:1].isdigit()


def _is_dateline(row: Row, anchor: int) -> bool:
    """Words and then a date, as in `Last update,2025-06-02`."""
    label, rest = cell_at(row, anchor), [cell for cell in row[anchor + 1 :] if cell.strip()]
    return label[:1].isalpha() and not is_date(label) and len(rest) == 1 and is_date(rest[0]) and not is_number(rest[0])


def _is_holiday(row: Row, anchor: int) -> bool:
    return is_missing(cell_at(row, anchor + 1)) and _value_columns(row) == (anchor,)


def _value_columns(row: Row) -> tuple[int, ...]:
    if not row or is_comment(row):
        return ()
    return tuple(at for at, cell in enumerate(row[:40]) if is_number(cell) or is_date(cell))


def cell_at(row: Row, at: int) -> str:
    return row[at].strip() if at < len(row) else ""


def width_of(row: Row) -> int:
    """The number of cells, less the empty ones at the end."""
    return next((at + 1 for at in reversed(range(len(row))) if row[at].strip()), 0)
