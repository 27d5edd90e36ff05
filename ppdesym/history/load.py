"""The way in: checks the options, picks a reader, and makes each path's past from its series."""

import datetime
import numbers
import os
from collections.abc import Collection, Mapping
from functools import cache
from pathlib import Path
from typing import Any, Literal

import numpy as np

from ppdesym.errors import InputError
from ppdesym.history.clocks import find_clocks, read_clock, unit_note
from ppdesym.history.functions import read_function
from ppdesym.history.matching import Matcher, Shapes
from ppdesym.history.result import Extent, History
from ppdesym.history.series import find_series
from ppdesym.history.strays import check_strays
from ppdesym.history.timeline import Track, counted, in_order, read_tracks
from ppdesym.past.evaluation import Formula, Table
from ppdesym.runtime.arrays import SAME_TIME
from ppdesym.tables.files import read_file
from ppdesym.tables.frames import read_frame, read_pair
from ppdesym.tables.limits import check_size
from ppdesym.tables.numerals import NumberReader
from ppdesym.tables.sheet import Sheet, listed, quoted


def load_history(
    history: Any,
    paths: Shapes,
    horizon: float,
    columns: Mapping[str, str] | None = None,
    at: float | None = None,
    date_order: Literal["dmy", "mdy"] | None = None,
    decimal: Literal[".", ","] | None = None,
    *,
    sheet: str | None = None,
    origin: datetime.date | None = None,
    positive: Collection[str] = (),
    factors: Collection[str] = (),
    signed: bool = False,
) -> History:
    """Read a file's path, a function of time, a (times, values) pair or a frame as the past of the given paths.

    `positive` names the paths that cannot come back from 0, and `factors` those that drive another, as a variance does.
    `signed` lets a positive path be negative, for a caller that reports that itself.
    """
    _check_options(horizon, at, date_order, decimal)
    choices, is_file = _choices(columns, paths), isinstance(history, str | os.PathLike)
    time_column = choices.pop("t", None)
    if sheet is not None and not is_file:
        raise InputError("sheet says which sheet of a workbook to read, but this history is not a file")
    if callable(history):
        if time_column is not None:
            raise InputError("column names the time column of a table, but this history is a function")
        formulas = read_function(history, paths, choices)
        return History({**formulas}, at, "a function", {name: [] if name in formulas else None for name in paths})

    table = read_file(Path(history), sheet) if is_file else _in_memory(history)
    reader = NumberReader(table, decimal)
    times = cache(lambda clock: read_clock(table, clock, reader, date_order))
    series = find_series(find_clocks(table, paths, time_column), times)
    matcher = Matcher(table, series, paths, positive, factors)
    taken = matcher.match(choices)
    owners = [name for name, own in taken.items() for _ in own]
    tracks, gaps = read_tracks(table, [each for own in taken.values() for each in own], reader, times, origin)

    tolerance, notes = SAME_TIME * horizon, [*table.notes, *matcher.remarks(taken)]
    for track in tracks:
        if track.series.ticker.name:
            notes += check_strays(table, track.series, series, times(track.series.clock))
        if track.dates is None:
            notes += unit_note(track.series.clock)
    for index, name in enumerate(owners):
        tracks[index], changes = in_order(tracks[index], name, tolerance, origin is not None)
        notes += changes
    first_date = _first_date(tracks, origin, tolerance)
    shortest = min(tracks, key=lambda track: track.times[-1])
    start = _start(shortest, horizon, at)
    if at is None and any(track.times[-1] > start + tolerance for track in tracks):
        notes.append(f"the start is the last row of {quoted(shortest.series.name)}; other series go on")

    sources: dict[str, Formula | Table] = {}
    skipped = {}
    for name in taken:
        own = [index for index, owner in enumerate(owners) if owner == name]
        for index in own if name in positive else ():
            _require_positive(tracks[index], name, start - tolerance, signed)
        sources[name] = _joined([tracks[index] for index in own], paths[name], tolerance)
        skipped[name] = np.unique(np.concatenate([gaps[index] for index in own])).size
    notes += [f"skipped {counted(n, 'row')} without a value for {name}" for name, n in skipped.items() if n]

    rows = _all_times(tracks)
    extent = Extent(
        columns=[column.name for column in table.columns],
        time_column=" and ".join(dict.fromkeys(column.name for track in tracks for column in track.series.clock)),
        rows=int(((rows >= -tolerance) & (rows <= shortest.times[-1])).sum()),
        last_time=float(shortest.times[-1]),
        first_date=first_date,
        last_date=shortest.date(-1),
        skipped=skipped,
    )
    names = {name: [each.name for each in taken[name]] if name in taken else None for name in paths}
    return History(sources, start, table.source if is_file else "a table", names, extent, tuple(dict.fromkeys(notes)))


def _check_options(horizon: float, at: float | None, date_order: str | None, decimal: str | None) -> None:
    if date_order not in (None, "dmy", "mdy"):
        raise InputError(f"--date-order is dmy or mdy, not {date_order!r}")
    if decimal not in (None, ".", ","):
        raise InputError(f"--decimal is '.' or ',', not {decimal!r}")
    if at is not None and not (isinstance(at, numbers.Real) and 0 <= at <= horizon * (1 + SAME_TIME)):
        raise InputError(f"--at is a time from 0 to the horizon, {horizon:.10g}, not {at!r}")


def _choices(columns: Mapping[str, str] | None, paths: Shapes) -> dict[str, str]:
    """The chosen columns under the paths' own spelling, and the time's under t."""
    if not isinstance(columns, Mapping | None):
        raise InputError(f"columns maps a path to its column, as in {{'S': 'Close'}}, and cannot be {columns!r}")
    choices, known = {}, [*paths, "t"]
    for name, column in (columns or {}).items():
        alike = [name] if name in known else [path for path in known if path.casefold() == str(name).casefold()]
        if len(alike) != 1:
            raise InputError(f"--column names {quoted(str(name))}, but the paths are {listed(paths)}; the time is t")
        entries = isinstance(column, list) or (isinstance(column, tuple) and paths.get(alike[0]))
        choices[alike[0]] = ",".join(map(_heading, column)) if entries else _heading(column)
    return choices


def _heading(column: Any) -> str:
    """pandas names a column under several header rows by a tuple."""
    return " ".join(map(str, column)) if isinstance(column, tuple) else str(column)


def _in_memory(history: Any) -> Sheet:
    if isinstance(history, tuple | list) and len(history) == 2:
        return read_pair(*history)
    if sheet := read_frame(history):
        return sheet
    kinds = "a file's path, a function of time, a (times, values) pair or a data frame"
    raise InputError(f"history is {kinds}, not this {type(history).__name__}")


def _first_date(tracks: list[Track], origin: datetime.date | None, tolerance: float) -> str | None:
    """The date of t = 0, by which every series must have begun. Any hour of that day will do."""
    earliest, latest = (pick(tracks, key=lambda track: track.times[0]) for pick in (min, max))
    if latest.dates is None:
        for track in (latest,) if origin else (earliest, latest):
            if track.times[0] > tolerance or (track.times[0] < -tolerance and not origin):
                column, name = quoted(track.series.clock[0].name), quoted(track.series.name)
                message = f"the earliest time in {column} with a value of {name} is {track.times[0]:.10g}"
                fix = "count the times from 0, or give dates; name their column with --column t=NAME"
                raise track.error(f"{message}, but the past begins at 0", fix, 0)
        return None
    zero, day = origin.isoformat() if origin else str(earliest.date(0)), str(latest.date(0))[:10]
    if latest.times[0] > tolerance and day > zero[:10]:
        other = "the origin" if origin else f"the first row of {quoted(earliest.series.name)}"
        message = f"{quoted(latest.series.name)} begins on {day}, after {other}, {zero[:10]}"
        raise latest.error(message, f"add earlier rows, or put t = 0 there with --origin {day}", 0)
    return zero


def _start(track: Track, horizon: float, at: float | None) -> float:
    """`track` is the series that ends first."""
    last, tolerance = float(track.times[-1]), SAME_TIME * horizon
    if at is not None:
        if at > last + tolerance:
            message = f"--at {at:.10g} is after the last row with a value, {track.show(-1)}"
            raise track.error(message, "choose an earlier time, or drop --at to start at that row", -1)
        return float(at)
    if last > horizon + tolerance:
        late = int(track.times.searchsorted(horizon + tolerance, "right"))
        later = "" if track.dates is None else "put t = 0 later with --origin, "
        fix = f"start earlier with --at, {later}or raise the horizon to {last:.10g} or more with --set"
        raise track.error(f"{track.show(late)} is after the horizon, {horizon:.10g}", fix, late)
    return min(max(last, 0.0), horizon)


def _require_positive(track: Track, path: str, start: float, signed: bool) -> None:
    """Vendors write 0 for no trade. A path that is negative throughout mirrors a positive one, and may stay."""
    values = track.values[: track.times.searchsorted(start) + 1]
    faulty = values == 0 if signed or values.max() < 0 else values <= 0
    if faulty.any():
        index = int(faulty.argmax())
        message = f"{quoted(track.series.name)} is {values[index]:g} at {track.show(index)}"
        fix = "correct the value, or empty the cell to join its neighbours"
        raise track.error(f"{message}, but {path} must stay positive", fix, index)


def _all_times(tracks: list[Track]) -> np.ndarray:
    first = tracks[0].times
    shared = all(np.array_equal(track.times, first) for track in tracks)
    return first if shared else np.unique(np.concatenate([track.times for track in tracks]))


def _joined(tracks: list[Track], shape: tuple[int, ...], tolerance: float) -> Table:
    """A path's entries at 0 and at every later time that any of them has."""
    times = _all_times(tracks)
    times = np.concatenate([[0.0], times[times > tolerance]])
    check_size(tracks[0].sheet.source, 0, len(times) * len(tracks))
    values = np.array([np.interp(times, track.times, track.values) for track in tracks])
    return Table(times, values.reshape(*shape, -1))
