"""A sheet as a function of one or two variables: its knots, and a value at each."""

import datetime
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ppdesym.errors import InputError
from ppdesym.tables.dates import is_date, read_dates
from ppdesym.tables.numerals import NumberReader, is_missing, is_number, missing
from ppdesym.tables.sheet import YEAR, Column, Numeral, Sheet, Stamps, as_text, listed, quoted

_PERCENT = re.compile(r"(.*?)\s*[%％](\)?)")
_TENOR = re.compile(
    r"(.*?[\d.])[\s-]*(d(?:ays?)?|w(?:ks?|eeks?)?|m(?:os?|ths?|onths?)?|y(?:rs?|ears?)?)", re.IGNORECASE
)
_COMPACT_DATE = re.compile(r"(19|20|21)\d{6}")
#: A unit's size as a fraction, so that 6M is exactly a half.
_UNITS = {"": (1, 1), "%": (1, 100), "d": (1, 365), "w": (7, 365), "m": (1, 12), "y": (1, 1)}
_SCALED_HEADING = re.compile(r"[%％]|\b(percent|pct|bps?)\b", re.IGNORECASE)
_TIMED_HEADING = re.compile(r"(?<![a-z])(days|weeks|months)\b", re.IGNORECASE)
# Knots closer than this share of their size are one knot, spelt in two ways.
_SAME_KNOT = 1e-12
#: A history's flags do not reach a table, so its file must settle such doubts itself.
_WITHOUT_FLAGS = {
    "--decimal": "write the numbers with a decimal point and no thousands mark, and separate them by commas",
    "--date-order": "write the dates as YYYY-MM-DD",
    "--column": "put the knots before the values",
}


@dataclass(frozen=True)
class Tabulation:
    """`values` has an axis for each vector of increasing `knots`."""

    knots: tuple[np.ndarray, ...]
    values: np.ndarray
    has_dates: bool = False  # some knots were counted from an origin


class _TableSheet(Sheet):
    def error(self, message: str, fix: str, index: int | None = None) -> InputError:
        return super().error(message, next((own for flag, own in _WITHOUT_FLAGS.items() if flag in fix), fix), index)


def _split(cell: str) -> tuple[str, str]:
    """The number, and its unit."""
    if not isinstance(cell, Numeral):
        if (found := _PERCENT.fullmatch(cell.strip())) and is_number(found[1] + found[2]):
            return found[1] + found[2], "%"
        if (found := _TENOR.fullmatch(cell.strip())) and is_number(found[1]):
            return found[1], found[2][0].lower()
    return cell, ""


def is_entry(cell: str) -> bool:
    """Whether it can be a knot or a value."""
    return is_number(_split(cell)[0]) or is_date(cell)


def read_table(sheet: Sheet, labels: Sequence[str], origin: datetime.date | None) -> Tabulation:
    """`labels` name the variables, in messages and to tell when their columns are swapped."""
    sheet = _TableSheet(sheet.source, _without_counter(sheet.columns, len(labels)), sheet.rows, sheet.separator)
    reader, (first, *others) = _Reader(sheet, origin), sheet.columns
    headings = [column.labels[-1] if column.labels else "" for column in sheet.columns]
    if len(labels) == 2 and others and (len(others) != 2 or all(map(is_entry, headings[1:]))):
        return reader.grid(first, others, headings[1:])
    if len(others) != len(labels):
        names = listed(quoted(column.name) for column in sheet.columns)
        message = (
            f"a table in {' and '.join(labels)} has {len(labels) + 1} columns, but this has {len(headings)}: {names}"
        )
        raise sheet.error(message, "keep a column for each variable, then one for the values, and delete any other")
    if len(labels) == 2 and headings[:2] == list(labels)[::-1]:
        message = f"the columns begin with {', '.join(headings[:2])}, but the table's variables are {', '.join(labels)}"
        raise sheet.error(message, "swap the columns, or the variables wherever the spec writes them")
    return reader.points(sheet.columns[:-1], sheet.columns[-1])


def _without_counter(columns: list[Column], variables: int) -> list[Column]:
    """pandas and R number the rows in a first column that has no heading."""
    first, *others = columns
    if first.labels or len(others) <= variables or not others[0].labels or is_entry(others[0].labels[-1]):
        return columns
    cells = first.cells
    return others if isinstance(cells, Sequence) and all(cell.strip().isdecimal() for cell in cells) else columns


class _Reader:
    def __init__(self, sheet: Sheet, origin: datetime.date | None) -> None:
        self._sheet, self._origin, self._has_dates = sheet, origin, False
        self._numbers = NumberReader(replace(sheet, columns=[*map(_without_units, sheet.columns)]), None)

    def points(self, axes: list[Column], column: Column) -> Tabulation:
        sheet = self._sheet
        knots, places = zip(*(_distinct(self._knots(sheet, axis)) for axis in axes), strict=True)
        shape, written = tuple(map(len, knots)), self._values(column)
        flat = np.ravel(np.ravel_multi_index(places, shape))
        if repeat := _first_repeat(flat):
            where = ", ".join(_shown(axis, repeat[1]) for axis in axes)
            message = (
                f"the {'knot' if len(axes) == 1 else 'point'} {where} is repeated from row {sheet.rows[repeat[0]]}"
            )
            raise sheet.error(message, "keep one of the two rows", repeat[1])
        if len(flat) < np.prod(shape):
            hole = np.unravel_index(np.setdiff1d(np.arange(len(flat) + 1), flat)[0], shape)
            rows = [int(np.argmax(place == at)) for place, at in zip(places, hole, strict=True)]
            message = f"there is a hole: no row has the point {', '.join(map(_shown, axes, rows))}"
            raise sheet.error(message, "add it, so that the points fill a grid", rows[0])
        return Tabulation(knots, written[np.argsort(flat)].reshape(shape), self._has_dates)

    def grid(self, first: Column, columns: list[Column], headings: list[str]) -> Tabulation:
        sheet = self._sheet
        for column, heading in zip(columns, headings, strict=True):
            if not is_entry(heading):
                found = f"is headed {quoted(heading)}" if heading else "has no heading"
                message = f"a grid has its second variable along the header, but column {column.position} {found}"
                fix = "start with a row such as t,80,100,120; or give three columns, with a point in each row"
                raise sheet.error(message, fix)
        header = _Header(f"{sheet.source}, header", sheet.columns, np.zeros(len(columns)), sheet.separator)
        knots, orders = [], []
        for axis, place in ((first, sheet), (Column(("header",), 0, headings), header)):
            distinct, places = _distinct(self._knots(place, axis))
            if repeat := _first_repeat(places):
                earlier = f"row {sheet.rows[repeat[0]]}" if axis is first else f"column {columns[repeat[0]].position}"
                message = f"the knot {_shown(axis, repeat[1])} is repeated from {earlier}"
                raise place.error(message, "keep one of the two", repeat[1])
            knots.append(distinct)
            orders.append(np.argsort(places))
        values = np.column_stack([self._values(column) for column in columns])
        return Tabulation(tuple(knots), values[np.ix_(*orders)], self._has_dates)

    def _values(self, column: Column) -> np.ndarray:
        for hole in np.flatnonzero(missing(column))[:1]:
            message = f"there is a hole: the value in column {quoted(column.name)} is missing"
            raise self._sheet.error(message, "fill it in", int(hole))
        values, units = self._numbers.read(_without_units(column)), _units(column)
        for tenor in np.flatnonzero(~np.isin(units, ["", "%"]))[:1]:
            message = f"{_shown(column, tenor)} in column {quoted(column.name)} is a tenor, where a value belongs"
            raise self._sheet.error(message, "put the knots before the values", int(tenor))
        # 4.5 under the heading "Rate (%)", or beside 4.2%, is 0.045 to its writer; but so may 0.045 be.
        headed = _SCALED_HEADING.search(column.name) and not is_entry(column.labels[-1])
        doubtful = (units == "") & (values != 0 if headed else ("%" in units) & (np.abs(values) >= 1))
        for index in np.flatnonzero(doubtful)[:1]:
            message = f"{_shown(column, index)} in column {quoted(column.name)} may or may not be in percent"
            fix = "write `%` after each number that is, or write fractions under a heading without a unit"
            raise self._sheet.error(message, fix, int(index))
        return _scaled(values, units)

    def _knots(self, sheet: Sheet, column: Column) -> np.ndarray:
        cells = column.cells
        if isinstance(cells, Stamps):
            for index in np.flatnonzero(missing(column))[:1]:
                raise sheet.error("the knot is missing", "fill it in, or delete the row", int(index))
            return self._times(sheet, cells, 0)
        cells = [*map(as_text, cells.tolist())] if isinstance(cells, np.ndarray) else cells
        for index, cell in enumerate(cells):
            if not is_entry(cell):
                fault = "the knot is missing" if is_missing(cell) else f"{quoted(cell)} is no number, tenor or date"
                raise sheet.error(fault, "write a knot like 0.25, 80%, 1D, 3M, 2Y or 2025-06-30", index)
        all_compact = all(_COMPACT_DATE.fullmatch(cell.strip()) and is_date(cell) for cell in cells)
        is_dated = np.array([all_compact or not is_number(_split(cell)[0]) for cell in cells])
        knots, dated, plain = np.empty(len(cells)), np.flatnonzero(is_dated), np.flatnonzero(~is_dated)
        if dated.size:
            stamps = read_dates(sheet.numbered(dated), [cells[index] for index in dated.tolist()], None)
            knots[dated] = self._times(sheet, stamps, int(dated[0]))
        if plain.size:
            written, units = _without_units(replace(column, cells=cells)), _units(column)[plain]
            if (unit := _TIMED_HEADING.search(column.name)) and (units == "").all():
                message = f"column {quoted(column.name)} seems to count {unit[1].lower()}, but times are in years"
                raise sheet.error(message, f"write tenors such as 3{unit[1][0].upper()}, or change the heading")
            beside = replace(sheet, columns=[written, *map(_without_units, self._sheet.columns)])
            knots[plain] = _scaled(NumberReader(beside, None).read(written, plain), units)
        return knots

    def _times(self, sheet: Sheet, stamps: Stamps, first: int) -> np.ndarray:
        if self._origin is None:
            fix = "add `origin YYYY-MM-DD` to the spec, or give `--origin` (`origin=` in Python)"
            raise sheet.error("a date needs an origin, the date of t = 0", fix, first)
        self._has_dates = True
        return (stamps.local - np.datetime64(self._origin)) / YEAR


class _Header(_TableSheet):
    """Its cells all lie in one row, which `source` names."""

    def error(self, message: str, fix: str, index: int | None = None) -> InputError:
        return super().error(message, fix)


def _without_units(column: Column) -> Column:
    cells = column.cells
    return replace(column, cells=[_split(cell)[0] for cell in cells]) if isinstance(cells, Sequence) else column


def _units(column: Column) -> np.ndarray:
    cells = column.cells
    return np.array([_split(cell)[1] for cell in cells] if isinstance(cells, Sequence) else [""] * len(cells))


def _scaled(numbers: np.ndarray, units: np.ndarray) -> np.ndarray:
    above, below = np.transpose([_UNITS[unit] for unit in units])
    return numbers * above / below


def _distinct(knots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The knots in order, each once, and the place of each written one among them."""
    ordered = np.sort(knots)
    distinct = ordered[np.diff(ordered, prepend=-np.inf) > _SAME_KNOT * np.abs(ordered)]
    return distinct, distinct.searchsorted(knots, side="right") - 1


def _first_repeat(places: np.ndarray) -> tuple[int, int] | None:
    seen: dict[int, int] = {}
    for index, place in enumerate(places.tolist()):
        if seen.setdefault(place, index) != index:
            return seen[place], index
    return None


def _shown(column: Column, index: int) -> str:
    cells = column.cells
    return quoted(
        str(cells.local[index].astype("datetime64[D]")) if isinstance(cells, Stamps) else as_text(cells[index])
    )
