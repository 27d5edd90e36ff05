"""A function's table as Python holds it: a frame, a mapping of columns, or arrays of knots and values."""

from collections.abc import Mapping
from itertools import islice
from typing import Any

import numpy as np

from ppdesym.tables.frames import library, read_columns
from ppdesym.tables.knots import is_entry
from ppdesym.tables.sheet import Sheet, as_text, refusal


def read_object(source: str, given: Any, variables: int) -> Sheet | None:
    """None if it has no knots of its own, as a plain array of values has none."""
    if isinstance(given, Mapping):
        is_by_knot = variables == 1 and not any(map(np.iterable, given.values()))
        columns = [("knot", list(given)), ("value", list(given.values()))] if is_by_knot else list(given.items())
    elif library(given) == "pandas":
        columns = _from_pandas(given, variables)
    elif library(given) and hasattr(given, "columns"):
        columns = [(name, given[name]) for name in getattr(given, "column_names", given.columns)]
    else:
        columns = _from_arrays(source, given, variables)
    if not columns:
        return None
    if not all(_is_list(cells) and not any(map(_is_list, islice(cells, 1))) for _, cells in columns):
        raise refusal(source, "a column is not a plain list", "give the knots and the values as lists of one length")
    return read_columns(
        source, [(name if isinstance(name, tuple) else as_text(name), cells) for name, cells in columns]
    )


def _from_pandas(frame: Any, variables: int) -> list[tuple[object, Any]]:
    """The index holds knots, unless the columns make a whole table without it."""
    columns = list(frame.items()) if hasattr(frame, "columns") else [("value", frame)]
    names = [name for name, _ in columns]
    if names == list(range(len(names))):  # pandas' way to have no names
        if variables == 2 and len(names) > 1:
            return []
        columns = [("", cells) for _, cells in columns]
    lacks_knots = len(columns) <= variables or (variables == 2 and all(is_entry(as_text(name)) for name, _ in columns))
    if not lacks_knots:
        return columns
    if len(columns) == 1 and type(frame.index).__name__ == "RangeIndex" and frame.index.name is None:
        return []
    index = frame.index
    return [(index.names[level] or "", index.get_level_values(level)) for level in range(index.nlevels)] + columns


def _from_arrays(source: str, given: Any, variables: int) -> list[tuple[object, Any]]:
    """(xs, ys), (xs, ys, M), or for one variable a row for each knot."""
    if not isinstance(given, list | tuple | np.ndarray) or not np.iterable(given) or not all(map(_is_list, given)):
        return []
    if variables == 2:
        if len(given) != 3 or not all(map(_is_list, given[2])):
            return []
        down, across, values = given
        if len(values) != len(down) or any(len(row) != len(across) for row in values):
            message = f"the values are not {len(down)} by {len(across)}, as the knots are"
            raise refusal(source, message, "give (xs, ys, M), with a row of M for each entry of xs")
        points = [x for x in down for _ in across], [*across] * len(down), [value for row in values for value in row]
        return [("", cells) for cells in points]
    is_rows = all(len(row) == 2 for row in given)
    if len(given) == 2 and is_rows and not isinstance(given, tuple):
        message = "either the rows or the columns of this 2 by 2 array could be the knots"
        raise refusal(source, message, "give the tuple (knots, values)")
    return [("", cells) for cells in (zip(*given, strict=True) if is_rows and len(given) != 2 else given)]


def _is_list(item: Any) -> bool:
    return np.iterable(item) and not isinstance(item, str) and hasattr(item, "__len__")
