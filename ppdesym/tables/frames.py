"""Turns tables in memory into sheets. pandas, Polars and PyArrow are known by their objects, and never imported."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ppdesym.tables.limits import check_size
from ppdesym.tables.numerals import missing
from ppdesym.tables.sheet import YEAR, Cells, Column, Sheet, Stamps, as_text, refusal

_SOURCE = "history"
_Named = list[tuple[tuple[str, ...], Cells]]


def read_frame(frame: Any) -> Sheet | None:
    """The sheet of a frame or a mapping of columns; None for anything else."""
    if isinstance(frame, Mapping):
        return _sheet(_named(frame))
    if library(frame) == "pandas" and hasattr(frame, "index"):
        return _sheet(_from_pandas(frame))
    if library(frame) == "polars":
        return _sheet(_from_polars(frame))
    if library(frame) == "pyarrow" and hasattr(frame, "column_names"):
        return read_columns(_SOURCE, list(zip(frame.column_names, frame.columns, strict=True)))
    return None


def read_columns(source: str, columns: list[tuple[object, Any]]) -> Sheet:
    """`columns` pairs each heading, or its levels, with an array of any of the libraries."""
    return _sheet([(_labels(name), _cells(values)) for name, values in columns], source)


def read_pair(times: Any, values: Any) -> Sheet:
    """`values` is a mapping, a frame, or an array with a row for each time."""
    clock = _cells(_array(times, (1,)) if not library(times) else times)
    if isinstance(values, Mapping):
        return _sheet([(("t",), clock), *_named(values, len(clock))])
    if library(values) in ("pandas", "polars") and hasattr(values, "columns"):
        return _sheet([(("t",), clock), *[(_labels(name), _cells(values[name])) for name in values.columns]])
    array = _array(values, (1, 2))
    if array.ndim == 2 and array.shape[0] == array.shape[1] > 1:
        message = f"the values are {len(array)} by {len(array)}, so either rows or columns could be the times"
        raise refusal(_SOURCE, message, "name them, as in (times, {'x': values}), with a row for each time")
    return _sheet([((), clock), *[((), _cells(entry)) for entry in _entries(array, len(clock))]])


def _named(columns: Mapping[Any, Any], length: int | None = None) -> _Named:
    named: _Named = []
    for name, values in columns.items():
        array = _array(values, (1, 2))
        if array.ndim == 1:
            named.append((_labels(name), _cells(values)))
        else:
            named += [((f"{name}[{i}]",), _cells(entry)) for i, entry in enumerate(_entries(array, length), 1)]
    return named


def _array(values: Any, dimensions: tuple[int, ...]) -> np.ndarray:
    try:
        array = np.ma.filled(values.astype(float), np.nan) if np.ma.isMaskedArray(values) else np.asarray(values)
    except ValueError:
        array = np.empty(())
    if array.ndim not in dimensions:
        raise refusal(_SOURCE, "the times and values are not lists of one length", "give one value for each time")
    check_size(_SOURCE, max(array.shape), array.size)
    return array


def _entries(array: np.ndarray, length: int | None) -> Iterable[np.ndarray]:
    if array.ndim == 1:
        return [array]
    return array if len(array) != length and array.shape[1] == length else array.T


def _from_pandas(frame: Any) -> _Named:
    table = frame if hasattr(frame, "columns") else frame.to_frame(name="" if frame.name is None else frame.name)
    check_size(_SOURCE, len(table), table.size)
    # Columns 0, 1, 2... are pandas' way to have no names.
    nameless = list(table.columns) == list(range(table.shape[1]))
    named = [(() if nameless else _labels(name), _cells(column)) for name, column in table.items()]
    levels = [table.index.get_level_values(level) for level in range(table.index.nlevels)]
    # Unnamed whole numbers only count the rows.
    index = [(_labels(level.name), _cells(level)) for level in levels if level.name or level.dtype.kind not in "iu"]
    if not index and len(named) < 2:
        raise refusal(_SOURCE, "the frame has no times", "index it by dates or times, or add a column named t")
    return index + named


def _from_polars(frame: Any) -> _Named:
    frame = frame.collect() if hasattr(frame, "collect") else frame
    if not hasattr(frame, "columns"):
        raise refusal(_SOURCE, "a Polars series has no times", "pass a frame, or the pair (times, series)")
    check_size(_SOURCE, frame.height, frame.height * frame.width)
    return [(_labels(name), _cells(frame[name])) for name in frame.columns]


def _cells(values: Any) -> Cells:
    if library(values) == "pandas" and hasattr(values.dtype, "pyarrow_dtype"):
        values = values.array.__arrow_array__()
    if library(values) == "pyarrow" and getattr(values.type, "tz", None):
        from pyarrow.compute import local_timestamp

        return Stamps(_instants(local_timestamp(values)), _instants(values))
    if library(values) == "pandas":
        dates = getattr(values, "dt", values) if values.dtype.kind == "M" else None
        if dates is not None and dates.tz is not None:
            return Stamps(_instants(dates.tz_localize(None)), _instants(dates.tz_convert(None)))
        if values.dtype.kind in "iuf":
            return values.to_numpy(dtype=float, na_value=np.nan)
    if library(values) == "polars" and getattr(values.dtype, "time_zone", None):
        utc = values.dt.convert_time_zone("UTC")
        return Stamps(_instants(values.dt.replace_time_zone(None)), _instants(utc.dt.replace_time_zone(None)))
    array = np.asarray(values)
    if array.dtype.kind == "M":
        return Stamps(_instants(array), _instants(array))
    if array.dtype.kind == "m":
        return array / YEAR
    if array.dtype.kind in "iuf" and array.ndim == 1:
        return array.astype(float)
    return [as_text(cell) for cell in (values if isinstance(values, list | tuple) else array.tolist())]


def _sheet(named: _Named, source: str = _SOURCE) -> Sheet:
    lengths = list(dict.fromkeys(len(cells) for _, cells in named)) or [0]
    if len(lengths) > 1:
        message = f"one column has {lengths[0]} entries and another {lengths[1]}"
        raise refusal(source, message, "give one value for each time")
    check_size(source, lengths[0], lengths[0] * len(named))
    columns = [Column(labels, at, cells) for at, (labels, cells) in enumerate(named, 1)]
    empty = np.ones(lengths[0], dtype=bool)
    for column in columns:
        empty[empty] = missing(column.take(np.flatnonzero(empty)))
    kept = np.flatnonzero(~empty)
    if not kept.size:
        raise refusal(source, "there are no rows", "give at least one time and its value")
    return Sheet(source, [column.take(kept) for column in columns], kept + 1)


def _instants(values: Any) -> np.ndarray:
    return np.asarray(values).astype("datetime64[us]")


def _labels(name: object) -> tuple[str, ...]:
    levels = name if isinstance(name, tuple) else (name,)
    return tuple(str(level).strip() for level in levels if level is not None and str(level).strip())


def library(value: object) -> str | None:
    roots = (kind.__module__.partition(".")[0] for kind in type(value).__mro__)
    return next((root for root in roots if root in ("pandas", "polars", "pyarrow")), None)
