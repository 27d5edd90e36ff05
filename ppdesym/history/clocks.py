"""Which columns of a sheet hold times, and what those are: numbers of years, or stamps."""

import re
from collections.abc import Collection, Sequence

import numpy as np

from ppdesym.errors import nearest
from ppdesym.tables.dates import is_clock, is_date, read_dates
from ppdesym.tables.headings import TIME_ALIASES, TIME_NAMES, heading_key, names_time
from ppdesym.tables.numerals import NumberReader, first_cells, has_numbers, is_number, missing
from ppdesym.tables.sheet import Column, Sheet, Stamps, listed, quoted, words

#: A column of times; one of dates and one of clock times; or the year, the month and the day.
Clock = tuple[Column, ...]
#: For every row of a sheet, with NaN or NaT where the row has none.
Times = np.ndarray | Stamps

_ABOUT_TIME = re.compile(r"\b(dates?|time(stamp)?|datetime|day|dt|ts|epoch|unix)\b")
_ANOTHER_DATE = re.compile(
    r"\b(expir\w*|xpry|maturity|settle\w*|delivery|updated?|created?|realtime|ex|dividend|record|pay\w*|value|report\w*"
    r"|earnings|issue|prev\w*|next|high|low)\b"
)
_UNIT = re.compile(r"\b(minute|hour|day|week|month)s?\b")
# A spreadsheet counts days from the end of 1899; these are the years 1927 to 2119.
_SERIAL_EPOCH = np.datetime64("1899-12-30", "us")
_SERIALS = (1e4, 8e4)
# Unix times from 1973 to 2286, in seconds or in thousandths of them down to nanoseconds.
_UNIX_SECONDS = (1e8, 1e10)
_PER_SECOND = (1, 1e3, 1e6, 1e9)


def find_clocks(sheet: Sheet, paths: Collection[str], chosen: str | None) -> dict[Column, Clock]:
    """The clock of each column that is not part of one. Series that stand side by side each have their own."""
    free = [column for column in sheet.columns if not any(label in paths for label in column.labels)]
    if chosen is None:
        if not any(map(spells_dates, sheet.columns)) and (clock := _split_date(free)):
            return {column: clock for column in sheet.columns if column not in clock}
        _refuse_transposed(sheet)
        first = _time_column(sheet, free)
        starts = _repeats_of(first, sheet.columns)
    else:
        starts = _called(sheet, chosen)
    if len(starts) == 1:
        clock = _with_clock_times(starts[0], free)
        return {column: clock for column in sheet.columns if column not in clock}
    places = [sheet.columns.index(start) for start in starts]
    if places[-1] == len(sheet.columns) - 1:  # Each series stands before its dates.
        edges = [0, *(place + 1 for place in places)]
    else:
        edges = [0, *places[1:], len(sheet.columns)]
    clocks: dict[Column, Clock] = {}
    for start, left, right in zip(starts, edges, edges[1:], strict=False):
        clock = _with_clock_times(start, sheet.columns[left:right])
        clocks |= {column: clock for column in sheet.columns[left:right] if column not in clock}
    return clocks


def read_clock(sheet: Sheet, clock: Clock, numbers: NumberReader, date_order: str | None) -> Times:
    rows = np.flatnonzero(~missing(clock[0]))
    if not rows.size:
        raise sheet.error("the time is missing", "fill it in, or choose another column with --column t=NAME", 0)
    part, columns = sheet.numbered(rows), [column.take(rows) for column in clock]
    cells = columns[0].cells
    if len(columns) == 2:
        cells = [f"{day} {_with_colons(time)}" for day, time in zip(*map(_texts, columns), strict=True)]
    elif len(columns) == 3:
        cells = ["-".join(part.strip() for part in date) for date in zip(*map(_texts, columns), strict=True)]
    if isinstance(cells, Sequence) and sum(map(is_number, cells[:25])) <= sum(map(_spells_date, cells[:25])):
        cells = read_dates(part, cells, date_order)
    if not isinstance(cells, Stamps):
        values = numbers.read(clock[0], rows)
        if (coded := _coded_dates(part, clock[0], values)) is None:
            return _scattered(values, rows, len(sheet.rows))
        cells = coded
    utc = None if cells.utc is None else _scattered(cells.utc, rows, len(sheet.rows))
    return Stamps(_scattered(cells.local, rows, len(sheet.rows)), utc)


def instants(times: Times) -> np.ndarray:
    return times.local if isinstance(times, Stamps) else times


def unit_note(clock: Clock) -> list[str]:
    """For times that are numbers: a heading such as `Day` does not make them days."""
    if unit := _UNIT.search(_heading(clock[0])):
        return [f"the numbers in {quoted(clock[0].name)} are taken as t, in the horizon's unit, not as {unit[1]}s"]
    return []


def counts_rows(column: Column) -> bool:
    cells = first_cells(column)
    if len(cells) < 2 or not all(cell.strip().isdecimal() and len(cell) < 5 for cell in cells):
        return False
    return set(np.diff([int(cell) for cell in cells])) in ({1}, {-1})


def spells_dates(column: Column) -> bool:
    return isinstance(column.cells, Stamps) or any(map(_spells_date, first_cells(column, 3)))


def _split_date(columns: list[Column]) -> Clock:
    """The columns Year, Month and Day, if all three are there."""
    headed = {_heading(column): column for column in columns}
    clock = tuple(headed[part] for part in ("year", "month", "day") if part in headed)
    return clock if len(clock) == 3 and re.fullmatch(r"[12]\d{3}", "".join(first_cells(clock[0], 1)).strip()) else ()


def _refuse_transposed(sheet: Sheet) -> None:
    """Dates across the first row, above numbers."""
    tops = [first_cells(column, 2) for column in sheet.columns]
    across = sum(len(top) == 2 and _spells_date(top[0]) and is_number(top[1]) for top in tops)
    if across > max(1, len(tops) / 2):
        raise sheet.error("the dates run along this row", "transpose the table, to have a row for each time", 0)


def _time_column(sheet: Sheet, free: list[Column]) -> Column:
    """The column named t, time or date; else one of dates; else the first. Dates beat numbers that are not years."""
    named = [column for name in TIME_NAMES for column in free if name in map(heading_key, column.labels)]
    aliased = [column for column in free if TIME_ALIASES.intersection(map(heading_key, column.labels))]
    headed = [column for column in free if _ABOUT_TIME.search(_heading(column))]
    dates = [column for column in named + aliased if _holds_dates(column)]
    others = [column for column in free if spells_dates(column) or (column in headed and _holds_dates(column))]
    first = sheet.columns[0]
    if counts_rows(first) and len(sheet.columns) > 2 and _holds_dates(sheet.columns[1], serials=False):
        others.append(sheet.columns[1])
    if has_numbers([*named, first][0]):
        others = [column for column in others if _may_be_clock(column)]
    others.sort(key=lambda column: not _may_be_clock(column))
    if named and (_holds_dates(named[0]) or _holds_years(named[0])):
        return named[0]
    whole = all(cell.strip().isdecimal() for cell in first_cells(first))  # As a filtered frame's row numbers are.
    if not named and first in free and has_numbers(first) and not whole and _holds_years(first):
        others.insert(0, first)
    elif not named and first in free and has_numbers(first) and _holds_dates(first, serials=False):
        others.append(first)
    column = [*dates, *others, *named, first][0]
    if column not in free and not _holds_dates(column):
        fix = "add one named t or date, or name it with --column t=NAME"
        raise sheet.error(f"there is no time column: the first is the path {column.name}", fix)
    return column


def _called(sheet: Sheet, name: str) -> list[Column]:
    for spell in (str, str.casefold):
        if found := [column for column in sheet.columns if spell(name) in map(spell, column.names)]:
            return found
    names = [column.name for column in sheet.columns]
    message = f"there is no column {quoted(name)} for t among {listed(map(quoted, names))}"
    raise sheet.error(message, f"choose one of those with --column t=NAME{nearest(name, names)}")


def _repeats_of(first: Column, columns: list[Column]) -> list[Column]:
    """`first`, and each later column that heads the times of another series in the same way."""

    def own_words(at: int) -> str:
        """The heading, less any ticker that it shares with the next column, and less the 1 of `Date.1`."""
        shared = set() if at + 1 == len(columns) else set(words(columns[at + 1].name))
        return " ".join(word for word in _heading(columns[at]).split() if word not in shared and not word.isdecimal())

    def is_alike(at: int) -> bool:
        column, own = columns[at], own_words(at)
        if not column.labels or not first.labels:
            return spells_dates(column)
        if own == own_words(start) or any(map(names_time, set(column.labels) & set(first.labels))):
            return names_time(own) or _holds_dates(column)
        if at + 1 == len(columns) or not spells_dates(column):
            return False
        dated = any(map(names_time, column.labels)) or _ABOUT_TIME.search(own)
        return bool(dated and not _ANOTHER_DATE.search(own)) or columns[at + 1].labels == columns[start + 1].labels

    start = columns.index(first)
    places = [start]
    # A last column can only serve the series before it, as the first must then do too.
    for at in range(start + 1, len(columns) - (start == 0)):
        if is_alike(at) and any(map(has_numbers, columns[places[-1] + 1 : at])):
            places.append(at)
    return [columns[at] for at in places]


def _with_clock_times(column: Column, others: list[Column]) -> Clock:
    times = next((other for other in others if any(map(names_time, other.labels)) and _holds_clocks(other)), None)
    return (column, times) if times and times is not column and _holds_dates(column) else (column,)


def _coded_dates(sheet: Sheet, column: Column, values: np.ndarray) -> Stamps | None:
    """Numbers that cannot be times from 0 but are dates: 20250131, a spreadsheet's day count, or Unix time."""
    low, high = values.min(), values.max()
    if low >= 1e7 and high < 1e8 and (values % 1 == 0).all():
        return read_dates(sheet, [str(value) for value in values.astype(int).tolist()], None)
    if _SERIALS[0] <= low and high < _SERIALS[1] and "t" not in map(heading_key, column.labels):
        local = _SERIAL_EPOCH + np.rint(values * 86_400_000).astype("timedelta64[ms]")
        return Stamps(local, local)
    for per_second in _PER_SECOND:
        if _UNIX_SECONDS[0] <= low / per_second and high / per_second < _UNIX_SECONDS[1]:
            local = np.rint(values * (1e6 / per_second)).astype(np.int64).astype("datetime64[us]")
            return Stamps(local, local)
    return None


def _scattered(values: np.ndarray, rows: np.ndarray, length: int) -> np.ndarray:
    whole = np.full(length, "NaT" if values.dtype.kind == "M" else np.nan, dtype=values.dtype)
    whole[rows] = values
    return whole


def _heading(column: Column) -> str:
    return " ".join(words(" ".join(column.labels)))


def _spells_date(cell: str) -> bool:
    return is_date(cell) and not is_number(cell)


def _texts(column: Column) -> Sequence[str]:
    cells = column.cells
    if isinstance(cells, Stamps):
        return np.datetime_as_string(cells.local, unit="D").tolist()
    return [f"{value:.0f}" for value in cells] if isinstance(cells, np.ndarray) else cells


def _holds_dates(column: Column, serials: bool = True) -> bool:
    """Whether it begins with a date, spelt or coded. Spreadsheets' day counts are also plausible prices."""
    if spells_dates(column):
        return True
    cell = "".join(first_cells(column, 1)).strip()
    if not re.fullmatch(r"\d{5,}(\.\d*)?|\d\.\d+e\+\d\d", cell):
        return False
    value = float(cell)
    unix = any(_UNIX_SECONDS[0] <= value / per_second < _UNIX_SECONDS[1] for per_second in _PER_SECOND)
    return unix or is_date(cell.removesuffix(".0")) or (serials and _SERIALS[0] <= value < _SERIALS[1])


def _may_be_clock(column: Column) -> bool:
    """Not if it is an expiry or the like, or one date throughout."""
    cells = column.cells.local if isinstance(column.cells, Stamps) else column.cells
    return not _ANOTHER_DATE.search(_heading(column)) and (len(cells) == 1 or any(cell != cells[0] for cell in cells))


def _holds_years(column: Column) -> bool:
    """Whether it has a 0, as times from the beginning do, and is more than a count of rows."""
    cells = column.cells
    if isinstance(cells, Stamps) or not column.labels or counts_rows(column) or _holds_clocks(column):
        return False
    if isinstance(cells, np.ndarray):
        return bool((cells == 0).any())
    return any(cell.strip() and not cell.strip(" 0.,") for cell in cells)


def _holds_clocks(column: Column) -> bool:
    return isinstance(column.cells, Sequence) and is_clock(_with_colons(column.cells[0]))


def _with_colons(clock: str) -> str:
    """16:00:00 for 160000. An empty cell becomes one that is refused, lest it pass for midnight."""
    return clock if ":" in clock else re.sub(r"^(\d\d)(\d\d)(\d\d)$", r"\1:\2:\3", clock.strip()) or "?:?"
