"""Puts the chosen series on one axis, in years from t = 0, each in order and without its holidays."""

import datetime
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ppdesym.errors import InputError
from ppdesym.history.clocks import Clock, Times, instants
from ppdesym.history.series import Series
from ppdesym.tables.numerals import NumberReader, missing
from ppdesym.tables.sheet import YEAR, Sheet, Stamps, quoted


@dataclass(frozen=True)
class Track:
    """The rows of one series that have a value, as indices into the sheet."""

    sheet: Sheet
    series: Series
    rows: np.ndarray
    values: np.ndarray
    times: np.ndarray
    dates: np.ndarray | None

    def take(self, kept: np.ndarray | slice) -> "Track":
        dates = None if self.dates is None else self.dates[kept]
        return replace(self, rows=self.rows[kept], values=self.values[kept], times=self.times[kept], dates=dates)

    def date(self, index: int) -> str | None:
        return None if self.dates is None else str(np.datetime_as_string(self.dates[index], unit="auto"))

    def show(self, index: int) -> str:
        time = f"t = {self.times[index]:.10g}"
        return time if self.dates is None else f"{self.date(index)} ({time})"

    def error(self, message: str, fix: str, index: int) -> InputError:
        return self.sheet.error(message, fix, int(self.rows[index]))


def read_tracks(
    sheet: Sheet,
    chosen: list[Series],
    numbers: NumberReader,
    times: Callable[[Clock], Times],
    origin: datetime.date | None,
) -> tuple[list[Track], list[np.ndarray]]:
    """Each series in the sheet's order, and its rows that have a time but no value."""
    rows, skipped = [], []
    for series in chosen:
        own, clock = series.ticker.rows, times(series.clock)
        timed = ~np.isnan(instants(clock)[own])
        valued = ~missing(series.column.take(own))
        if (valued & ~timed).any():
            raise sheet.error("the time is missing", "fill it in, or delete the row", own[(valued & ~timed).argmax()])
        if not valued.any():
            raise sheet.error(f"every value of {quoted(series.name)} is missing", "choose another with --column")
        rows.append(own[valued])
        skipped.append(own[timed & ~valued])
    axes = _axes(sheet, rows, [times(series.clock)[own] for series, own in zip(chosen, rows, strict=True)], origin)
    return [
        Track(sheet, series, own, numbers.read(series.column, own), *axis)
        for series, own, axis in zip(chosen, rows, axes, strict=True)
    ], skipped


def _axes(
    sheet: Sheet, rows: list[np.ndarray], times: list[Times], origin: datetime.date | None
) -> list[tuple[np.ndarray, np.ndarray | None]]:
    """For each series its years and its dates. Dates count from the origin, or else from the earliest."""
    stamps = [each for each in times if isinstance(each, Stamps)]
    if not stamps:
        return [(np.asarray(each), None) for each in times]
    if len(stamps) < len(times):
        raise sheet.error("some series have dates and others numbers for their times", "give dates for all")
    days = [each.local.astype("datetime64[D]") for each in stamps]
    clocks = [each.local - day for each, day in zip(stamps, days, strict=True)]
    # Beside an origin, which is a date, a day's only row stands for that day whatever its clock shows.
    daily = origin is not None and all(len(np.unique(day)) == len(day) for day in days)
    if daily or all((clock == clock[0]).all() for clock in clocks):
        zero = np.datetime64(origin) if origin else min(day.min() for day in days)
        return [((day - zero) / YEAR, day) for day in days]
    utcs = [each.utc for each in stamps if each.utc is not None]
    if len(utcs) < len(stamps):
        message = "the time zones differ between rows, and some are missing or not known"
        index = rows[0][(clocks[0] != clocks[0][0]).argmax()]
        raise sheet.error(message, "give every row an offset such as -05:00, or none", index)
    zero = min(each.min() for each in utcs)
    if origin:  # Its midnight, in the zone of the nearest row.
        since = stamps[0].local - np.datetime64(origin)
        nearest = np.abs(since).argmin()
        zero = utcs[0][nearest] - since[nearest]
    return [((utc - zero) / YEAR, each.local) for each, utc in zip(stamps, utcs, strict=True)]


def in_order(track: Track, path: str, tolerance: float, has_origin: bool) -> tuple[Track, list[str]]:
    """The rows by time, each time once, from the last one at or before 0; and a note on each change that this took."""
    steps = np.diff(track.times)
    notes = ["sorted the rows by time"] if (steps < 0).any() and (steps > 0).any() else []
    track = track.take(np.argsort(track.times, kind="stable"))
    if has_origin and (early := int(track.times.searchsorted(-tolerance))):
        if early == len(track.times):
            message = f"the last row, {track.show(-1)}, is before the origin"
            raise track.error(message, "give later rows, or an earlier --origin", -1)
        notes.append(f"dropped {counted(early, 'row')} before the origin")
        needed = track.times[early if track.times[early] <= tolerance else early - 1]
        track = track.take(slice(track.times.searchsorted(needed), None))
    repeats = np.flatnonzero(np.diff(track.times) == 0)
    if (conflicts := repeats[track.values[repeats] != track.values[repeats + 1]]).size:
        first, second = conflicts[0], conflicts[0] + 1
        row = track.sheet.rows[track.rows[first]]
        message = f"duplicate time: {track.show(second)} is also in row {row}, with another {path}"
        raise track.error(message, "delete one of the two rows, or give them different times", second)
    if repeats.size:
        notes.append(f"passed over {counted(repeats.size, 'repeated row')}")
    return track.take(np.delete(np.arange(len(track.times)), repeats + 1)), notes


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
