"""The pasts and times that `predict` is asked about, read as `solve` reads them."""

import datetime
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ppdesym.errors import InputError
from ppdesym.history import History
from ppdesym.language.checking.overrides import read_value
from ppdesym.past.evaluation import Past, Table
from ppdesym.runtime.arrays import SAME_TIME
from ppdesym.solver.driver import read_history
from ppdesym.solver.job.options import READING, Options
from ppdesym.solver.paths.binding import Setting, own_past
from ppdesym.solver.paths.kernels import Kernels
from ppdesym.symbolic.vocabulary import VOCABULARY


@dataclass(frozen=True)
class Queries:
    times: np.ndarray
    pasts: list[Past]
    many: bool
    histories: list[History | None]  # an account of each one that went through the full reader


def read_queries(
    kernels: Kernels, setting: Setting, at: Any, history: Any, histories: Any, reading: Options
) -> Queries:
    """`at` may hold many times: one for each history, or all on one past. `reading` says how to read a table."""
    given, times = _histories(history, histories), _times(at, setting.horizon, reading.origin)
    if times is not None and times.ndim and len(given) not in (1, len(times)):
        raise InputError(f"there are {len(given):,} histories and {len(times):,} times; give one time, or one for each")
    latest = (
        [None] * len(given) if times is None else np.broadcast_to(times.max() if len(given) == 1 else times, len(given))
    )
    reader, found = _Reader(kernels, setting, reading), []
    for index, (each, time) in enumerate(zip(given, latest, strict=True)):
        try:
            found.append(reader.read(each, None if time is None else float(time)))
        except InputError as error:
            if histories is None or isinstance(each, str | os.PathLike):
                raise
            raise InputError(f"histories[{index}]: {error}") from None
    starts, pasts, accounts = map(list, zip(*found, strict=True))
    if times is not None and times.ndim and len(given) == 1:
        return Queries(_snapped(times, setting), pasts * len(times), True, accounts)
    return Queries(_snapped(np.array(starts), setting), pasts, histories is not None, accounts)


def _histories(history: Any, histories: Any) -> list[Any]:
    if histories is None:
        if isinstance(history, list) and history and (len(history) != 2 or _is_past(history[0])):
            raise InputError("history takes one past; give many as histories=[...]")
        return [history]
    if history is not None:
        raise InputError("give either history or histories, not both")
    if isinstance(histories, str | Mapping) or hasattr(histories, "columns") or not isinstance(histories, Iterable):
        raise InputError(f"histories is a list of pasts, not a {type(histories).__name__}; give one as history=")
    if not (listed := list(histories)):
        raise InputError("histories is empty; give at least one past")
    return listed


def _is_past(item: Any) -> bool:
    """As opposed to the times in a pair."""
    pair = isinstance(item, tuple) and len(item) == 2 and np.iterable(item[0]) and not isinstance(item[0], str)
    return pair or isinstance(item, str | os.PathLike | Mapping) or callable(item)


def _times(at: Any, horizon: float, origin: datetime.date | None) -> np.ndarray | None:
    if at is None:
        return None
    try:
        times = np.asarray(at)
    except ValueError:
        times = np.asarray(None)
    if times.dtype.kind in "UOM" and times.ndim <= 1 and times.size and times.tolist() is not None:
        each = [
            read_value(time, "the start time", VOCABULARY, origin, is_time=True)
            for time in (at if times.ndim else [at])
        ]
        times = np.reshape(each, times.shape) if all(time.size == 1 for time in each) else times
    if times.dtype.kind not in "iuf" or times.ndim > 1 or not times.size:
        raise InputError(f"at is a time or a list of times, not {at!r}")
    if (outside := ~((times >= 0) & (times <= horizon * (1 + SAME_TIME)))).any():
        raise InputError(f"--at is a time from 0 to the horizon, {horizon:.10g}, not {times[outside][0]:.10g}")
    return times.astype(float)


def _snapped(times: np.ndarray, setting: Setting) -> np.ndarray:
    """Each time put exactly on 0, the horizon or a named time if it is one time with it."""
    tolerance, marks = SAME_TIME * setting.horizon, np.unique([0.0, setting.horizon, *setting.named_times])
    near = marks[np.minimum(marks.searchsorted(times - tolerance), len(marks) - 1)]
    return np.minimum(np.where(np.abs(near - times) <= tolerance, near, times), setting.horizon)


class _Reader:
    def __init__(self, kernels: Kernels, setting: Setting, reading: Options) -> None:
        self._kernels, self._setting, self._reading = kernels, setting, reading
        self._own = own_past(kernels, setting)
        self._shapes = {path.name: path.shape for path in kernels.layout.paths}
        constant = self._shapes.keys() & (reading.params or {}).keys()
        self._plain = not constant and all(getattr(reading, name) is None for name in READING)

    def read(self, history: Any, at: float | None) -> tuple[float, Past, History | None]:
        default = self._setting.start if at is None else at
        if history is None:
            return default, self._own, None
        if self._plain and (tables := self._tidy_tables(history)):
            last = tables[0].times[-1]
            if (at <= last) if at is not None else (last <= self._setting.horizon):
                return (last if at is None else at), tables, None
        # A negative price is flagged as outside the trained range, so that one does not stop a whole batch.
        loaded = read_history(self._kernels, self._setting, replace(self._reading, history=history, at=at), signed=True)
        past = [loaded.sources.get(name, own) for name, own in zip(self._shapes, self._own, strict=True)]
        return (default if loaded.start is None else loaded.start), past, loaded

    def _tidy_tables(self, history: Any) -> list[Table] | None:
        """A pair of float arrays that needs no sorting, matching or repair. The full reader costs many predictions."""
        if type(history) is not tuple or len(history) != 2:
            return None
        times, values = history
        named: dict[str, Any] = values if type(values) is dict else dict.fromkeys(list(self._shapes)[:1], values)
        if not _are_floats(times) or times.ndim != 1 or not times.size or named.keys() != self._shapes.keys():
            return None
        if times[0] != 0 or not (times[1:] > times[:-1]).all() or not np.isfinite(times[-1]):
            return None
        for name, shape in self._shapes.items():
            array = named[name]
            # With as many rows as entries, the full reader decides which way the table lies.
            if not _are_floats(array) or array.shape != (len(times), *shape) or shape == times.shape:
                return None
            if not np.isfinite(array).all() or (name in self._kernels.layout.positive_paths and not array.all()):
                return None
        return [Table(times, named[name].T) for name in self._shapes]


def _are_floats(array: Any) -> bool:
    return type(array) is np.ndarray and array.dtype == np.float64
