"""The way in: checks the options, picks a reader, and puts a table's rows in order."""

import numbers
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

import numpy as np

from ppdesym.errors import InputError
from ppdesym.history.files import read_file
from ppdesym.history.frames import read_frame, read_pair
from ppdesym.history.functions import read_function
from ppdesym.history.matching import Shapes, match_columns
from ppdesym.history.numerals import NumberReader
from ppdesym.history.result import Extent, History
from ppdesym.history.sheet import Sheet, listed, quoted
from ppdesym.history.timeline import Timeline, read_timeline, time_columns
from ppdesym.past.evaluation import Formula, Table
from ppdesym.runtime.arrays import SAME_TIME


def load_history(
    history: Any,
    paths: Shapes,
    horizon: float,
    columns: Mapping[str, str] | None = None,
    at: float | None = None,
    date_order: Literal["dmy", "mdy"] | None = None,
    decimal: Literal[".", ","] | None = None,
) -> History:
    """Read a file's path, a function of time, a (times, values) pair or a frame as the past of the given paths."""
    _check_options(horizon, at, date_order, decimal)
    choices = _choices(columns, paths)
    if callable(history):
        formulas = read_function(history, paths, choices)
        return History({**formulas}, at, "a function", {name: [] if name in formulas else None for name in paths})

    sheet = _sheet(history)
    clock = time_columns(sheet, paths)
    taken = match_columns(sheet, [column for column in sheet.columns if column not in clock], paths, choices)
    reader = NumberReader(sheet, decimal)
    timeline = read_timeline(sheet, clock, reader, date_order)
    values = {name: np.array([reader.read(column) for column in own]) for name, own in taken.items()}
    order, notes = _order(sheet, timeline, values)
    start = _start(sheet, timeline, order, horizon, at)

    times = timeline.times[order]
    sources: dict[str, Formula | Table] = {
        name: Table(times, table[:, order].reshape(*paths[name], -1)) for name, table in values.items()
    }
    extent = Extent(
        columns=[column.name for column in sheet.columns],
        time_column=" and ".join(column.name for column in clock),
        rows=len(order),
        last_time=float(times[-1]),
        first_date=timeline.date(order[0]),
        last_date=timeline.date(order[-1]),
    )
    names = {name: [column.name for column in taken[name]] if name in taken else None for name in paths}
    origin = sheet.origin if isinstance(history, str | os.PathLike) else "a table"
    return History(sources, start, origin, names, extent, (*sheet.notes, *notes))


def _check_options(horizon: float, at: float | None, date_order: str | None, decimal: str | None) -> None:
    if date_order not in (None, "dmy", "mdy"):
        raise InputError(f"--date-order is dmy or mdy, not {date_order!r}")
    if decimal not in (None, ".", ","):
        raise InputError(f"--decimal is '.' or ',', not {decimal!r}")
    if at is not None and not (isinstance(at, numbers.Real) and 0 <= at <= horizon * (1 + SAME_TIME)):
        raise InputError(f"--at is a time from 0 to the horizon, {horizon:.10g}, not {at!r}")


def _choices(columns: Mapping[str, str] | None, paths: Shapes) -> dict[str, str]:
    """The chosen columns under the paths' own spelling."""
    if not isinstance(columns, Mapping | None):
        raise InputError(f"columns maps a path to its column, as in {{'S': 'Close'}}, and cannot be {columns!r}")
    choices = {}
    for name, column in (columns or {}).items():
        alike = [name] if name in paths else [path for path in paths if path.casefold() == str(name).casefold()]
        if len(alike) != 1:
            raise InputError(f"--column names {quoted(str(name))}, but the paths are {listed(paths)}")
        choices[alike[0]] = str(column)
    return choices


def _sheet(history: Any) -> Sheet:
    if isinstance(history, str | os.PathLike):
        return read_file(Path(history))
    if isinstance(history, tuple | list) and len(history) == 2:
        return read_pair(*history)
    if sheet := read_frame(history):
        return sheet
    kinds = "a file's path, a function of time, a (times, values) pair or a data frame"
    raise InputError(f"history is {kinds}, not this {type(history).__name__}")


def _order(sheet: Sheet, timeline: Timeline, values: Mapping[str, np.ndarray]) -> tuple[np.ndarray, list[str]]:
    """The rows from earliest to latest, each time once, and a note on any change that this took."""
    order = np.argsort(timeline.times, kind="stable")
    repeats = np.flatnonzero(np.diff(timeline.times[order]) == 0)
    for name, table in values.items():
        conflicts = repeats[(table[:, order[repeats]] != table[:, order[repeats + 1]]).any(axis=0)]
        if conflicts.size:
            first, second = order[conflicts[0] : conflicts[0] + 2]
            message = f"duplicate time: {timeline.show(second)} is also in row {sheet.rows[first]}, with another {name}"
            raise sheet.error(message, "delete one of the two rows, or give them different times", second)
    steps = np.diff(timeline.times)
    notes = ["sorted the rows by time"] if (steps < 0).any() and (steps > 0).any() else []
    if repeats.size:
        notes.append(f"passed over {repeats.size:,} repeated row{'s' * (repeats.size != 1)}")
    return np.delete(order, repeats + 1), notes


def _start(sheet: Sheet, timeline: Timeline, order: np.ndarray, horizon: float, at: float | None) -> float:
    times, tolerance = timeline.times[order], SAME_TIME * horizon
    if abs(times[0]) > tolerance:
        message = (
            f"the earliest time in {quoted(timeline.columns[0].name)} is {times[0]:.10g}, but the past begins at 0"
        )
        raise sheet.error(message, "count the times from 0, or give dates; head their column t or date", order[0])
    if at is not None:
        if at > times[-1] + tolerance:
            message = f"--at {at:.10g} is after the last row, {timeline.show(order[-1])}"
            raise sheet.error(message, "choose an earlier time, or drop --at to start at that row", order[-1])
        return float(at)
    late = order[times > horizon + tolerance]
    if late.size:
        message = f"{timeline.show(late[0])} is after the horizon, {horizon:.10g}"
        fix = f"start earlier with --at, drop rows, or raise the horizon to {times[-1]:.10g} or more with --set"
        raise sheet.error(message, fix, late[0])
    return min(max(float(times[-1]), 0.0), horizon)
