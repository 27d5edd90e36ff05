"""Kernels bound to numbers: the parameters, the times that follow from them, and the start."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np

from ppdesym.errors import InputError, nearest
from ppdesym.past.evaluation import Formula
from ppdesym.runtime import arrays
from ppdesym.runtime.layout import Layout
from ppdesym.solver.paths.grid import Clock, Grid, sign_changes
from ppdesym.solver.paths.kernels import Kernels


@dataclass(frozen=True)
class Setting:
    """The parameters, in the kernels' own array form, and the times that follow from them."""

    parameters: dict[str, Any]
    horizon: float
    start: float
    named_times: np.ndarray  # the breakpoints, which every grid holds: dates, and times at which a coefficient jumps
    lags: tuple[float, ...]
    constant_pasts: dict[str, np.ndarray] = field(default_factory=dict)  # of the paths that were set to a value

    def clock(self, times: np.ndarray) -> Clock:
        return Clock(times, times, self.horizon)


def apply_parameters(kernels: Kernels, given: Mapping[str, Any]) -> Setting:
    """The checks here serve a module run on its own; a `Problem` has made stricter ones against the spec."""
    paths = {path.name: path.shape for path in kernels.layout.paths}
    pasts = {name: _constant_past(name, value, paths[name]) for name, value in given.items() if name in paths}
    given = {name: value for name, value in given.items() if name not in paths}
    for name, value in given.items():
        if name not in kernels.parameter_shapes:
            raise InputError(f"there is no parameter {name!r}{nearest(name, list(kernels.parameter_shapes))}")
        try:
            array = np.asarray(value, dtype=float)
        except (TypeError, ValueError):
            raise InputError(f"the parameter {name} must be a number or an array of numbers, not {value!r}") from None
        if array.shape != kernels.parameter_shapes[name]:
            raise InputError(f"these kernels need {name} with shape {kernels.parameter_shapes[name]}; compile again")
    with np.errstate(all="ignore"):
        parameters = kernels["parameters"](given)
        horizon, start, named, lags = kernels["times"](parameters)
    for name, value in parameters.items():
        if not np.isfinite(value).all():
            raise InputError(f"the parameter {name} is not a finite number")
        if name in kernels.sizes and not np.array_equal(np.ravel(value), np.ravel(kernels.sizes[name])):
            raise InputError(f"these kernels were compiled for {name} = {kernels.sizes[name]}; compile again")
    with np.errstate(all="ignore"):
        tests = kernels["premises"](parameters, None) if kernels.layout.premises else []
    for premise, holds in zip(kernels.layout.premises, tests, strict=True):
        if not np.all(holds == 1):
            raise InputError(f"these kernels were compiled for parameters with {premise}; compile again")
    horizon, lags = arrays.plain(horizon), tuple(map(arrays.plain, lags))
    if not horizon > 0 or min(lags, default=0) < 0:
        raise InputError("the horizon must be positive, and no delay may be negative")
    turns = sign_changes(lambda t: kernels["switches"](parameters, Clock(t, t, horizon)), horizon)
    times = np.unique(np.concatenate([turns, *map(np.ravel, named)]))
    return Setting(parameters, horizon, arrays.plain(start), times[(times >= 0) & (times < 2 * horizon)], lags, pasts)


def _constant_past(name: str, value: Any, shape: tuple[int, ...]) -> np.ndarray:
    try:
        return np.broadcast_to(np.asarray(value, dtype=float), shape)[..., None]
    except (TypeError, ValueError):
        wanted = f"a number or {shape[0]} of them" if shape else "a number"
        raise InputError(f"the constant past of {name} must be {wanted}, not {value!r}") from None


def own_past(kernels: Kernels, setting: Setting) -> list[Formula]:
    """The spec's formula for each path, or the constant that was set in its place."""

    def formula(index: int, times: np.ndarray) -> Any:
        if (name := kernels.layout.paths[index].name) in setting.constant_pasts:
            return setting.constant_pasts[name]
        return kernels[f"past_{index}"](setting.parameters, setting.clock(times))[0]

    return [Formula(partial(formula, index)) for index in range(len(kernels.layout.paths))]


def checked_start(setting: Setting, start: float | None) -> float:
    """The start, put exactly on 0, the horizon or a breakpoint if it is one time with it."""
    start, tolerance = setting.start if start is None else start, arrays.SAME_TIME * setting.horizon
    if not -tolerance <= start <= setting.horizon + tolerance:
        raise InputError(f"the start {start:g} must lie between 0 and the horizon {setting.horizon:g}")
    breakpoints = np.concatenate([[setting.horizon, 0.0], setting.named_times])
    return float(next(iter(breakpoints[np.abs(breakpoints - start) <= tolerance]), start))


@dataclass(frozen=True)
class Ending:
    """When the past met a boundary."""

    time: float
    state: np.ndarray | None  # if that is the start: the state there, before its events


@dataclass(frozen=True)
class Binding:
    """The kernels with their parameters and their start state."""

    kernels: Kernels
    setting: Setting
    start: float
    paper: bool  # the paper's Euler scheme, not the default one
    values: np.ndarray  # the paths and the path operators at the start, in the state's first rows
    #: For each delay, its argument on the past: times (n,) and values (size, n). A grid reads it between the times.
    delayed: tuple[tuple[np.ndarray, np.ndarray], ...] = ()
    ending: Ending | None = None

    @property
    def layout(self) -> Layout:
        return self.kernels.layout

    @property
    def horizon(self) -> float:
        return self.setting.horizon

    @property
    def compiled(self) -> bool:
        return self.kernels.backend == "numba"

    @property
    def rough(self) -> bool:
        return self.layout.rough_euler if self.paper else self.layout.rough

    @cached_property
    def breakpoints(self) -> np.ndarray:
        """The times that every grid holds, from the start to the horizon."""
        return self.grid(1).times if self.start < self.horizon else np.array([self.start])

    def step_kernel(self, linear: bool = False) -> str:
        return "advance" + "_linear" * linear + "_euler" * self.paper

    def grid(self, steps: int, equal: bool = False) -> Grid:
        """At least `steps` steps through every breakpoint; `equal` keeps `steps` equal ones and adds those times."""
        if equal:
            return Grid.equal(self.start, self.horizon, steps, self.setting.named_times)
        return Grid.fitted(self.start, self.horizon, steps, self.setting.named_times, self.setting.lags)
