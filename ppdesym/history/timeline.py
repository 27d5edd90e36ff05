"""The time of each row: which column holds it, and what it is in years from the first row."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from ppdesym.history.dates import is_clock, is_date, read_dates
from ppdesym.history.numerals import NumberReader, is_number
from ppdesym.history.sheet import Column, Sheet, Stamps, without_unit, words

YEAR = np.timedelta64(365, "D")
_NAMES = ("t", "time", "date")
_ALIASES = frozenset(
    ["datetime", "timestamp", "tradedate", "datum", "zeit", "uhrzeit", "fecha", "data", "дата", "日期", "日付"]
)
# A spreadsheet counts days from the end of 1899; these are the years 1927 to 2119.
_SERIAL_EPOCH = np.datetime64("1899-12-30", "us")
_SERIALS = (1e4, 8e4)
# Unix times from 1973 to 2286, in seconds or in thousandths of them down to nanoseconds.
_UNIX_SECONDS = (1e8, 1e10)


@dataclass(frozen=True)
class Timeline:
    """The rows' times in the sheet's order, and their dates if they came from dates."""

    columns: list[Column]
    times: np.ndarray
    dates: np.ndarray | None = None

    def date(self, index: int) -> str | None:
        return None if self.dates is None else str(np.datetime_as_string(self.dates[index], unit="auto"))

    def show(self, index: int) -> str:
        time = f"t = {self.times[index]:.10g}"
        return time if self.dates is None else f"{self.date(index)} ({time})"


def names_time(label: str) -> bool:
    return _key(label) in _NAMES or _key(label) in _ALIASES


def time_columns(sheet: Sheet, paths: Collection[str]) -> list[Column]:
    """The column named t, time or date, else the first; or a column of dates and one of clock times."""
    free = [column for column in sheet.columns if not any(label in paths for label in column.labels)]
    named = [column for name in _NAMES for column in free if name in map(_key, column.labels)]
    aliased = [column for column in free if _ALIASES.intersection(map(_key, column.labels)) and _holds_dates(column)]
    candidates = [*named, *aliased, sheet.columns[0]]
    if candidates[0] not in free and not _holds_dates(candidates[0]):
        raise sheet.error(
            f"there is no time column: the first is the path {candidates[0].name}", "add one named t or date"
        )
    dates = next((column for column in candidates if _holds_dates(column)), None)
    clock = next((column for column in free if any(map(names_time, column.labels)) and _holds_clocks(column)), None)
    if dates and clock and candidates[0] in (dates, clock):
        return [dates, clock]
    return candidates[:1]


def read_timeline(sheet: Sheet, columns: list[Column], numbers: NumberReader, date_order: str | None) -> Timeline:
    column, cells = columns[0], columns[0].cells
    if len(columns) == 2:
        cells = [f"{day} {_with_colons(clock)}" for day, clock in zip(*map(_texts, columns), strict=True)]
    if isinstance(cells, Stamps):
        return _from_stamps(sheet, columns, cells)
    if isinstance(cells, Sequence) and sum(map(is_number, cells[:25])) <= sum(map(_spells_date, cells[:25])):
        return _from_stamps(sheet, columns, read_dates(sheet, cells, date_order))
    times = numbers.read(column)
    stamps = _coded_dates(sheet, column, times)
    return _from_stamps(sheet, columns, stamps) if stamps else Timeline(columns, times)


def _from_stamps(sheet: Sheet, columns: list[Column], stamps: Stamps) -> Timeline:
    missing = np.flatnonzero(np.isnat(stamps.local))
    if missing.size:
        raise sheet.error("the time is missing", "fill it in, or delete the row", int(missing[0]))
    days = stamps.local.astype("datetime64[D]")
    clocks = stamps.local - days
    if (clocks == clocks[0]).all():
        return Timeline(columns, (days - days.min()) / YEAR, days)
    if stamps.utc is None:
        message = "the time zones differ between rows, and some are missing or not known"
        raise sheet.error(
            message, "give every row an offset such as -05:00, or none", int((clocks != clocks[0]).argmax())
        )
    return Timeline(columns, (stamps.utc - stamps.utc.min()) / YEAR, stamps.local)


def _coded_dates(sheet: Sheet, column: Column, values: np.ndarray) -> Stamps | None:
    """Numbers that cannot be times from 0 but are dates: 20250131, a spreadsheet's day count, or Unix time."""
    low, high = values.min(), values.max()
    if low >= 1e7 and high < 1e8 and (values % 1 == 0).all():
        return read_dates(sheet, [str(value) for value in values.astype(int).tolist()], None)
    if _SERIALS[0] <= low and high < _SERIALS[1] and "t" not in map(_key, column.labels):
        local = _SERIAL_EPOCH + np.rint(values * 86_400_000).astype("timedelta64[ms]")
        return Stamps(local, local)
    for per_second in (1, 1e3, 1e6, 1e9):
        if _UNIX_SECONDS[0] <= low / per_second and high / per_second < _UNIX_SECONDS[1]:
            local = np.rint(values * (1e6 / per_second)).astype(np.int64).astype("datetime64[us]")
            return Stamps(local, local)
    return None


def _key(label: str) -> str:
    return "".join(words(without_unit(label) or label))


def _spells_date(cell: str) -> bool:
    return is_date(cell) and not is_number(cell)


def _texts(column: Column) -> Sequence[str]:
    cells = column.cells
    if isinstance(cells, Stamps):
        return np.datetime_as_string(cells.local, unit="D").tolist()
    return [f"{value:.0f}" for value in cells] if isinstance(cells, np.ndarray) else cells


def _holds_dates(column: Column) -> bool:
    cells = column.cells
    return isinstance(cells, Stamps) or is_date(str(cells[0]).removesuffix(".0"))


def _holds_clocks(column: Column) -> bool:
    return isinstance(column.cells, Sequence) and is_clock(_with_colons(column.cells[0]))


def _with_colons(clock: str) -> str:
    """16:00:00 for 160000. An empty cell becomes one that is refused, lest it pass for midnight."""
    return clock if ":" in clock else re.sub(r"^(\d\d)(\d\d)(\d\d)$", r"\1:\2:\3", clock.strip()) or "?:?"
