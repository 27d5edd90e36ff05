"""The keywords of `solve`, checked once."""

import datetime
import math
import numbers
import unicodedata
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, fields
from typing import Any

from ppdesym.dates import is_numpy_date, read_origin
from ppdesym.errors import InputError, nearest
from ppdesym.results import Progress

CHOICES = {
    "scheme": ("auto", "euler"),
    "method": ("auto", "linear", "regression", "multilevel", "nested", "lattice"),
    "sampler": ("sobol", "random"),
    "backend": ("auto", "numpy", "numexpr", "numba"),
}
#: The keywords that say how to read a history.
READING = ("column", "sheet", "date_order", "decimal")
DEFAULT_RTOL = 1e-3
MOST_STEPS = 2**17
_COUNTS = {"paths": (2, 2**36), "steps": (1, MOST_STEPS), "picard": (1, 200), "seed": (0, 2**64 - 1)}


@dataclass(frozen=True)
class Options:
    #: A number, a date, or text such as 1/12. It is a number by the time that the solver sees it.
    at: Any = None
    origin: datetime.date | None = None
    params: Mapping[str, Any] | None = None
    history: Any = None
    column: Mapping[str, str] | None = None
    sheet: str | None = None
    date_order: Any = None
    decimal: Any = None
    rtol: float | None = None
    atol: float | None = None
    max_seconds: float = 100.0
    paths: int | None = None
    steps: int | None = None
    picard: int | None = None
    scheme: str = "auto"
    method: str = "auto"
    sampler: str | None = None
    seed: int = 0
    #: True for all parameters, or their names.
    sensitivities: bool | tuple[str, ...] = False
    hessian: bool = False
    backend: str = "auto"
    threads: int | None = None
    cluster: str | None = None
    executor: Any = None
    progress: Callable[[Progress], None] | None = None

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, Any]) -> "Options":
        """None stands for the default."""
        known = [field.name for field in fields(cls)]
        for name in keywords:
            if name not in known:
                raise InputError(f"solve has no keyword {name!r}{nearest(name, known)}")
        given = {name: value for name, value in keywords.items() if value is not None}
        for name, value in given.items():
            if name in _COUNTS:
                given[name] = _count(name, value, *_COUNTS[name])
            elif name in ("rtol", "atol", "max_seconds") or (name == "at" and not _is_date_or_text(value)):
                given[name] = _amount(name, value)
            elif name == "origin":
                given[name] = read_origin(value)
            elif name == "sensitivities":
                given[name] = _names(value)
            elif name == "hessian" and not isinstance(value, bool):
                raise InputError(f"hessian must be True or False, not {value!r}")
            elif name == "sheet" and not isinstance(value, str):
                raise InputError(f"sheet must be a sheet's name, not {value!r}")
            elif name in CHOICES:
                check_choice(name, value)
            elif name in ("params", "column") and not isinstance(value, Mapping):
                raise InputError(f"{name} must map names to values, not be a {type(value).__name__}")
        options = cls(**given)
        if options.rtol == 0 and not options.atol:
            raise InputError("rtol and atol are both 0, which no run can reach; make one of them positive")
        if options.max_seconds == 0:
            raise InputError("max_seconds must be more than 0")
        if options.history is None and (stray := set(READING) & given.keys()):
            raise InputError(f"{min(stray)} says how to read a history, but no history was given")
        return options

    @property
    def noise(self) -> str:
        return self.sampler or "sobol"

    @property
    def for_sampling(self) -> str | None:
        """An option that was given, and that only a sampling method can honour."""
        given = {"paths": self.paths, "sampler": self.sampler, "scheme euler": self.scheme == "euler"}
        return next((name for name, value in given.items() if value), None)

    def tolerance(self, scale: float) -> float | None:
        """The error to reach for a value of this size; None if `paths` alone decides when a run is done."""
        if self.paths is not None and self.rtol is None and self.atol is None:
            return None
        default = DEFAULT_RTOL if self.paths is None else 0.0
        return max(self.atol or 0.0, (default if self.rtol is None else self.rtol) * abs(scale))


def check_choice(name: str, value: object) -> None:
    choices = CHOICES[name]
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}{nearest(value, list(choices))}")


def _names(value: Any) -> bool | tuple[str, ...]:
    if isinstance(value, bool):
        return value
    if isinstance(value, str) and value.strip() == "all":
        return True
    names = value.split(",") if isinstance(value, str) else list(value) if isinstance(value, Iterable) else [value]
    if not all(isinstance(name, str) and name.strip() for name in names):
        raise InputError(f"sensitivities must be all, or names of parameters such as r,sigma, not {value!r}")
    return tuple(dict.fromkeys(unicodedata.normalize("NFKC", name).strip() for name in names))


def _is_date_or_text(value: object) -> bool:
    return isinstance(value, str | datetime.date) or is_numpy_date(value)


def _count(name: str, value: Any, least: int, most: int) -> int:
    number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not number or not least <= value <= most or value != int(value):
        raise InputError(f"{name} must be a whole number from {least} to {most:,}, not {value!r}")
    return int(value)


def _amount(name: str, value: Any) -> float:
    number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not number or not value >= 0 or (math.isinf(value) and name != "max_seconds"):
        raise InputError(f"{name} must be a finite number that is not negative, not {value!r}")
    return float(value)
