"""The keywords of `train`, checked once."""

import itertools
import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from ppdesym.compilation import Compiler
from ppdesym.errors import InputError, nearest, printable
from ppdesym.language import Spec
from ppdesym.language.checking.overrides import plain_name, read_value
from ppdesym.solver.job.options import Options
from ppdesym.symbolic.vocabulary import VOCABULARY

Interval = tuple[float, float]

_FACTORS = {"spread": (0.01, 10.0), "effort": (0.01, 100.0)}
_MOST_VARIED = 8


@dataclass(frozen=True)
class Request:
    params: dict[str, Any]  # the fixed values given, as numbers and lists
    vary: dict[str, Interval]
    range: dict[str, Interval]
    spread: float = 1.0
    inputs: str = "state"
    effort: float = 1.0
    seed: int = 0


def read_request(compiler: Compiler, keywords: Mapping[str, Any]) -> Request:
    """None stands for the default."""
    known = [field.name for field in fields(Request)]
    for name in keywords:
        if name not in known:
            raise InputError(f"train has no keyword {name!r}{nearest(name, [*known, 'progress'])}")
    given = {name: value for name, value in keywords.items() if value is not None}
    shared = Options.from_keywords({name: given.get(name) for name in ("params", "seed")})
    spec, compilation = compiler.configure(shared.params)
    compilation.prepare(spec, Options())
    values = {**spec.values, **spec.constant_pasts}
    params = {
        name: np.asarray(values[name]).tolist()
        for name in map(plain_name, shared.params or {})
        if name not in spec.tables
    }
    vary, ranges = (_intervals(kind, given.get(kind, {}), spec) for kind in ("vary", "range"))
    _check_varied(compiler, spec, params, vary)
    for name in ranges:
        if name not in spec.paths:
            hint = "; for a parameter use --vary" if name in spec.parameters else nearest(name, list(spec.paths))
            raise InputError(f"--range is for the paths ({', '.join(spec.paths)}), not for {name!r}{hint}")
    inputs = given.get("inputs", "state")
    if not isinstance(inputs, str) or inputs not in ("state", "grid"):
        raise InputError(f"--inputs is state or grid, not {inputs!r}")
    spread, effort = (_factor(name, given.get(name, 1.0)) for name in _FACTORS)
    return Request(params, vary, ranges, spread, inputs, effort, shared.seed)


def checked_progress(progress: Any) -> Callable[[float, str], None]:
    if progress is not None and not callable(progress):
        raise InputError(f"progress must be a function of the share done and a remark, not {progress!r}")
    return progress or (lambda share, remark: None)


def _factor(name: str, value: Any) -> float:
    least, most = _FACTORS[name]
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not least <= float(value) <= most:
        raise InputError(f"--{name} must be a number from {least:g} to {most:g}, not {value!r}")
    return float(value)


def _intervals(kind: str, given: Any, spec: Spec) -> dict[str, Interval]:
    if not isinstance(given, Mapping):
        raise InputError(f"{kind} must map names to pairs, as in {{'x': (1, 2)}}, not be a {type(given).__name__}")
    intervals = {}
    for key, value in given.items():
        name, ends = plain_name(key), value.split(":") if isinstance(value, str) else value
        usage = printable(f"--{kind} takes {name}=LOW:HIGH, two numbers with LOW below HIGH, not {value!r}")
        if not isinstance(ends, list | tuple | np.ndarray) or not np.iterable(ends) or len(ends) != 2:
            raise InputError(usage)
        low, high = (read_value(end, f"an end of `{name}`", VOCABULARY, spec.origin) for end in ends)
        if low.shape or high.shape or not low < high:
            raise InputError(usage)
        intervals[name] = float(low), float(high)
    return intervals


def _check_varied(compiler: Compiler, spec: Spec, params: dict[str, Any], vary: dict[str, Interval]) -> None:
    if len(vary) > _MOST_VARIED:
        raise InputError(f"at most {_MOST_VARIED} parameters can vary, not {len(vary)}")
    for name in vary:
        if name in spec.paths:
            raise InputError(f"{name} is a path, and every path varies already; to choose how far, use --range")
        if name in params:
            raise InputError(f"{name} is both set and varied; drop one of --set and --vary")
        if name in spec.values and spec.values[name].shape:
            raise InputError(f"only a number can vary, and {name} is an array; define it from one, and vary that")
        if name in spec.sizes:
            raise InputError(f"{name} sets a size, so it cannot vary; train one model for each value")
    for corner in itertools.product(*vary.values()) if vary else ():
        values = dict(zip(vary, corner, strict=True))
        at_corner, compilation = compiler.configure(params | values)
        if at_corner.sizes != spec.sizes:
            raise InputError(f"varying {', '.join(vary)} changes a size; train one model for each size")
        compilation.prepare(at_corner, Options())
