"""The values of each swept name, from a sequence or from text such as `0:0.7:8` or `1/12,1/4,1`."""

import datetime
import math
import os
import re
from collections.abc import Callable, Iterable, Mapping
from decimal import Decimal
from fractions import Fraction
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from ppdesym.dates import is_date, is_numpy_date
from ppdesym.errors import InputError, printable
from ppdesym.language.checking.overrides import plain_name
from ppdesym.solver.job.options import Options

#: Takes a name and a value for it, and gives its numbers, or None for a table. It raises `InputError` for a bad one.
Reader = Callable[[str, object], np.ndarray | None]

MOST_ROWS = 100_000  # hours of solving; more would let a mistyped count fill the memory before the first row
_FORMS = "write LOW:HIGH:COUNT, such as 90:110:5, or a list, such as 1,2,5"
_DASHED = re.compile(r"[0-9.]+%? *(-|\.\.+) *[0-9.]+%?")
_PERCENTAGE = re.compile(r"([-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)) ?%")


class Swept(NamedTuple):
    value: Any  # for the solve: an array, or whatever supplies a table
    label: Any  # for the reader: a number, a list, a date or a file's name


def read_sweep(sweep: object, options: Options, read: Reader) -> dict[str, list[Swept]]:
    if not isinstance(sweep, Mapping) or not sweep:
        raise InputError("sweep takes a dict of names and their values, such as {'K': [90, 100, 110]}")
    fixed = set(map(plain_name, options.params or {}))
    axes: dict[str, list[Swept]] = {}
    for given, values in sweep.items():
        name = plain_name(given)
        if name in axes:
            raise _refusal(name, "it is named twice")
        if name in fixed:
            raise _refusal(name, "it is also set; drop it from `--set` (`params` in Python)")
        if name == "t" and options.at is not None:
            raise _refusal(name, "the start is also fixed; drop `--at` (`at=` in Python)")
        if name in ("at", "start") and not _is_declared(name, read):
            raise _refusal(name, "the start time is swept under the name t")
        axes[name] = _from_text(name, values, read) if isinstance(values, str) else _from_sequence(name, values, read)
        if math.prod(map(len, axes.values())) > MOST_ROWS:
            raise _refusal(name, f"that makes more than {MOST_ROWS:,} rows")
    return axes


def _refusal(name: str, reason: str) -> InputError:
    return InputError(printable(f"cannot sweep `{name[:80]}`: {reason}"))


def _is_declared(name: str, read: Reader) -> bool:
    try:
        read(name, 0)
    except InputError:
        return False
    return True


def _from_sequence(name: str, values: Any, read: Reader) -> list[Swept]:
    if not isinstance(values, Iterable) or isinstance(values, Mapping | bytes) or getattr(values, "ndim", 1) == 0:
        raise _refusal(name, f"give a sequence of values, not a {type(values).__name__}")
    if not (entries := list(islice(values, MOST_ROWS + 1))):
        raise _refusal(name, "it has no values")
    if len(entries) > MOST_ROWS:
        raise _refusal(name, f"that makes more than {MOST_ROWS:,} rows")
    return [_one(name, entry, read, place) for place, entry in enumerate(entries, start=1)]


def _one(name: str, value: Any, read: Reader, place: int = 1) -> Swept:
    if isinstance(value, str):
        value = value.strip()
        if percentage := _PERCENTAGE.fullmatch(value):
            value = float(Decimal(percentage[1]) / 100)
    numbers = read(name, value)
    if numbers is None:
        return Swept(value, os.fspath(value) if isinstance(value, str | os.PathLike) else f"table {place}")
    if name == "t" and numbers.shape:
        raise _refusal(name, "each start time must be one number")
    return Swept(numbers, _date(value) or _plain(numbers.tolist()))


def _date(value: Any) -> datetime.date | None:
    if is_numpy_date(value):
        value = value.astype("datetime64[s]").item()
    if isinstance(value, str) and is_date(value):
        return datetime.date.fromisoformat(value)
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date()
    return value if isinstance(value, datetime.date) else None


def _plain(value: Any) -> Any:
    """Whole numbers as integers, which is how a size should read."""
    if isinstance(value, list):
        return list(map(_plain, value))
    return int(value) if value.is_integer() and abs(value) < 2**53 else value


def _from_text(name: str, text: str, read: Reader) -> list[Swept]:
    text = text.strip()
    if is_list := _is_one_list(text):
        text = text[1:-1]
    entries, parts = _split(text, ","), _split(text, ":")
    if not all(entries) or not all(parts):
        raise _refusal(name, f"a value is missing; {_FORMS}")
    if _DASHED.fullmatch(text):  # The language would subtract.
        raise _refusal(name, _FORMS)
    if not is_list and len(entries) == len(parts) == 1 and np.ndim(values := _one(name, text, read).value):
        return _from_sequence(name, values, read)  # such as linspace(0, 1, 5)
    if len(parts) == 1 or read(name, 0) is None:  # a table's files may have colons in their names
        if any(re.fullmatch(r"0[0-9]+(\.[0-9]*)?", entry) for entry in entries[1:]):
            raise _refusal(name, "commas separate the values, so write 1000 for 1,000 and 0.05 for 0,05")
        return _from_sequence(name, entries, read)
    if len(parts) != 3 or len(entries) > 1:
        raise _refusal(name, f"{_FORMS}, with a point as the decimal mark")
    low, high = (_one(name, end, read) for end in parts[:2])
    return [_one(name, value, read) for value in _evenly(name, low, high, _count(name, parts[2], low, high))]


def _is_one_list(text: str) -> bool:
    return text.startswith("[") and text.endswith("]") and len(_split(text, ",:")) == 1


def _split(text: str, marks: str) -> list[str]:
    """At the marks that are outside all brackets."""
    pieces, depth, begin = [], 0, 0
    for at, character in enumerate(text):
        depth += (character in "([") - (character in ")]")
        if character in marks and not depth:
            pieces.append(text[begin:at].strip())
            begin = at + 1
    return [*pieces, text[begin:].strip()]


def _count(name: str, text: str, low: Swept, high: Swept) -> int:
    try:
        count = float(text)
    except ValueError:
        count = math.nan
    if count > MOST_ROWS:
        raise _refusal(name, f"that makes more than {MOST_ROWS:,} rows")
    if count >= 2 and count.is_integer():
        return int(count)
    if count == 1 and low.label == high.label:
        return 1
    reason = f"in LOW:HIGH:COUNT the last is the number of values, a whole number from 2 up, and not {text[:40]}"
    are_numbers = all(isinstance(end.label, int | float) for end in (low, high))
    steps = abs(high.label - low.label) / count if count > 0 and are_numbers else 0.0
    if 1 <= steps < MOST_ROWS and math.isclose(steps, round(steps)):
        reason += f"; for steps of {text} write {round(steps) + 1}"
    raise _refusal(name, reason)


def _evenly(name: str, low: Swept, high: Swept, count: int) -> list[Any]:
    """With both ends. The arithmetic is exact, so that 0:0.7:8 holds the very 0.3 that `--at 0.3` gives."""
    shares = [Fraction(index, max(count - 1, 1)) for index in range(count)]
    if isinstance(low.label, datetime.date) and isinstance(high.label, datetime.date):
        days = (high.label - low.label).days
        if count > abs(days) + 1:
            raise _refusal(name, f"dates are whole days, so {low.label}:{high.label} holds at most {abs(days) + 1}")
        return [low.label + datetime.timedelta(round(share * days)) for share in shares]
    if low.value.shape and high.value.shape and low.value.shape != high.value.shape:
        raise _refusal(name, "LOW and HIGH differ in size")
    first, last = (np.vectorize(_as_written, otypes=[object])(end.value) for end in (low, high))
    return [np.asarray(first + (last - first) * share, dtype=float) for share in shares]


def _as_written(number: float) -> Fraction:
    """A fraction with a small denominator if one gives this float, as 1/12 and 7/10 do; else its shortest decimal."""
    simple = Fraction(number).limit_denominator(10**6)
    return simple if float(simple) == number else Fraction(repr(float(number)))
