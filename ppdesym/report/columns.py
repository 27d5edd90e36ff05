"""Results as the columns of a table, each of one number or word a row: for CSV, for frames and for a sweep's report."""

import csv
import datetime
import io
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from ppdesym.errors import InputError, printable
from ppdesym.results import Result

#: The value of each swept name in one row.
Point = Mapping[str, Any]
#: A cell with no value holds None.
Columns = dict[str, list[Any]]

_FIRST = ("value", "error", "stderr", "bias", "converged", "message")  # present even if empty
_LEFT_OUT = ("iterates", "reason", "history", "cash_flows")  # each is a table or an account of its own


def columns(points: Sequence[Point], results: Sequence[Result]) -> Columns:
    """The swept names, then the results. A name that is also a result's, such as `steps`, becomes `sweep.steps`."""
    found = [result.to_dict() for result in results]
    table: Columns = {}
    for name in points[0]:
        table[f"sweep.{name}" if name in found[0] else name] = [point[name] for point in points]
    for key in dict.fromkeys([*_FIRST, *found[0]]):
        if key not in _LEFT_OUT:
            group = entries([each[key] for each in found])
            filled = any(cell is not None for column in group.values() for cell in column)
            table |= {key + entry: column for entry, column in group.items() if filled or key in _FIRST}
    return table


def entries(values: Sequence[Any]) -> Columns:
    """A column for each entry that any of these nested values has, under its suffix: `[2]`, `.K` or `.vol[1][3]`."""
    rows = [dict(_flat("", value)) for value in values]
    suffixes = dict.fromkeys(suffix for row in rows for suffix in row)
    # A null may stand for a whole vector that other rows have.
    wholes = {suffix[:at] for suffix in suffixes for at, mark in enumerate(suffix) if mark in ".["}
    table = {suffix: [row.get(suffix) for row in rows] for suffix in suffixes}
    return {s: cells for s, cells in table.items() if s not in wholes or any(cell is not None for cell in cells)}


def _flat(suffix: str, value: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(value, dict):
        for name, entry in value.items():
            yield from _flat(f"{suffix}.{name}", entry)
    elif isinstance(value, list):
        for place, entry in enumerate(value, start=1):
            yield from _flat(f"{suffix}[{place}]", entry)
    else:
        yield suffix, value


def csv_text(table: Columns) -> str:
    """Numbers have all their digits. No cell breaks a line."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(table)
    writer.writerows(map(_cell, row) for row in zip(*table.values(), strict=True))
    return text.getvalue().removesuffix("\n")


def _cell(value: Any) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    return "" if value is None else printable(" ".join(str(value).splitlines()))


def data_frame(table: Columns) -> Any:
    try:
        import pandas
    except ImportError:
        raise InputError("to_frame needs pandas, which is not installed; run pip install pandas") from None

    def typed(name: str, cells: list[Any]) -> Any:
        if all(isinstance(cell, datetime.date) for cell in cells):
            return pandas.to_datetime(cells)
        is_empty = name != "message" and all(cell is None for cell in cells)
        return pandas.Series(cells, dtype=float if is_empty else None)

    return pandas.DataFrame({name: typed(name, cells) for name, cells in table.items()})
