"""A Python function of time as a history. It may take one time or an array of them."""

import math
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from ppdesym.errors import InputError
from ppdesym.history.matching import Shapes
from ppdesym.past.evaluation import Formula
from ppdesym.tables.sheet import listed, quoted, refusal

_SOURCE = "history"
_SPOT_CHECKS = 5


def read_function(function: Callable[[Any], Any], paths: Shapes, choices: Mapping[str, str]) -> dict[str, Formula]:
    reader = _Reader(function, paths, choices)
    return {name: Formula(partial(reader.values, name)) for name in reader.covered}


class _Reader:
    def __init__(self, function: Callable[[Any], Any], paths: Shapes, choices: Mapping[str, str]) -> None:
        self._function = function
        self._paths = paths
        first = self._call(0.0)
        self._keys = _keys(list(first.keys()), paths, choices) if _is_mapping(first) else None
        self.covered = list(self._keys or paths)
        for name in self.covered:
            self._at(name, 0.0)

    def values(self, name: str, times: np.ndarray) -> np.ndarray:
        values = self._all_at_once(name, times)
        if values is None:
            values = np.stack([self._at(name, time) for time in times.tolist()], axis=-1)
        return values.reshape(*self._paths[name], -1)

    def _all_at_once(self, name: str, times: np.ndarray) -> np.ndarray | None:
        """The result for an array of times, if the function takes one and then agrees with itself."""
        if times.size <= _SPOT_CHECKS:
            return None
        # Whatever goes wrong here is met again, and reported, when the times go in one by one.
        with suppress(Exception), warnings.catch_warnings(action="ignore"):
            entries = self._pick(name, self._function(times.copy()), times.shape)
            values = np.array([np.broadcast_to(entry, times.shape) for entry in entries]).astype(float, casting="safe")
            spots = np.argsort(times)[np.linspace(0, times.size - 1, _SPOT_CHECKS).astype(int)]
            singly = np.stack([self._at(name, time) for time in times[spots].tolist()], axis=-1)
            if np.isfinite(values).all() and np.allclose(values[:, spots], singly, rtol=1e-12, atol=0):
                return values
        return None

    def _at(self, name: str, time: float) -> np.ndarray:
        result = self._call(time)
        try:
            entries = self._pick(name, result, ())
            if not any(isinstance(entry, str | complex) for entry in entries):
                values = [float(entry) for entry in entries]
                if all(map(math.isfinite, values)):
                    return np.array(values)
        except (TypeError, ValueError, LookupError, OverflowError):
            pass
        wanted = listed(f"{path}[{shape[0]}]" if shape else path for path, shape in self._paths.items())
        message = f"at t = {time:.10g} the function returned {quoted(repr(result))}"
        raise refusal(_SOURCE, message, f"return finite numbers for {wanted}: in that order, or in a mapping by name")

    def _call(self, time: float) -> Any:
        try:
            return self._function(time)
        except InputError:
            raise
        except Exception as error:
            message = f"at t = {time:.10g} the function raised {type(error).__name__}: {error}"
            raise refusal(_SOURCE, message, "it must take any time from 0 to the start") from error

    def _pick(self, name: str, result: Any, shape: tuple[int, ...]) -> list[Any]:
        """The entries of one path in a result, each a number or an array of the given shape."""
        names = [name] if self._keys else list(self._paths)
        sizes = [math.prod(self._paths[path]) for path in names]
        entries = _flatten(result[self._keys[name]] if self._keys else result, shape)
        if len(entries) == len(names) == 1:
            return entries * sizes[0]
        if len(entries) != sum(sizes):
            raise ValueError("the wrong number of values")
        first = sum(sizes[: names.index(name)])
        return entries[first : first + sizes[names.index(name)]]


def _is_mapping(result: Any) -> bool:
    """A mapping, or a row of a frame with named columns."""
    return isinstance(result, Mapping) or (
        hasattr(result, "keys") and any(isinstance(k, str) for k in list(result.keys()))
    )


def _flatten(result: Any, shape: tuple[int, ...]) -> list[Any]:
    if isinstance(result, list | tuple) or getattr(result, "shape", ()) not in ((), shape):
        return [entry for item in result for entry in _flatten(item, shape)]
    return [result]


def _keys(keys: list[Any], paths: Shapes, choices: Mapping[str, str]) -> dict[str, Any]:
    """The key of the returned mapping that each covered path takes."""
    found = {}
    for path in paths:
        name = choices.get(path, path)
        alike = [key for key in keys if str(key).casefold() == name.casefold() and key not in paths]
        if name in keys or len(alike) == 1:
            found[path] = name if name in keys else alike[0]
    unmet = [choices[path] for path in choices if path not in found]
    if unmet or not found:
        message = f"the function returns {listed(quoted(str(key)) for key in keys) or 'an empty mapping'}"
        raise refusal(_SOURCE, message, f"return a value for {listed(unmet or paths)}")
    return found
