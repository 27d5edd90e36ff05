"""Kernels bound to numbers: the parameters, the start, and the state that the past leaves there."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ppdesym.errors import InputError
from ppdesym.runtime import arrays
from ppdesym.runtime.layout import Layout
from ppdesym.solver.grid import Clock, Grid, sign_changes
from ppdesym.solver.kernels import Kernels
from ppdesym.solver.options import nearest
from ppdesym.solver.past import Formula, Recalled, Table, evaluate_past
from ppdesym.solver.walk import Walk

_MOST_WALKS = 64


class BadPast(InputError):
    """The past leaves a NaN or an infinity in the start state: in signal number `index`."""

    def __init__(self, message: str, index: int = 0) -> None:
        super().__init__(message)
        self.index = index


@dataclass(frozen=True)
class Setting:
    """The parameters, in the kernels' own array form, and the times that follow from them."""

    parameters: dict[str, Any]
    horizon: float
    start: float
    named_times: np.ndarray
    lags: tuple[float, ...]

    def clock(self, times: np.ndarray) -> Clock:
        return Clock(times, times, self.horizon)


def apply_parameters(kernels: Kernels, given: Mapping[str, Any]) -> Setting:
    """The checks here serve a module run on its own; a `Problem` has made stricter ones against the spec."""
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
    horizon, lags = arrays.plain(horizon), tuple(map(arrays.plain, lags))
    if not horizon > 0 or min(lags, default=0) < 0:
        raise InputError("the horizon must be positive, and no delay may be negative")
    turns = sign_changes(lambda t: kernels["switches"](parameters, Clock(t, t, horizon)), horizon)
    times = np.unique(np.concatenate([turns, *map(np.ravel, named)]))
    return Setting(parameters, horizon, arrays.plain(start), times[(times >= 0) & (times < 2 * horizon)], lags)


def own_past(kernels: Kernels, setting: Setting) -> list[Formula]:
    """The spec's formula for each path."""

    def formula(index: int, times: np.ndarray) -> Any:
        return kernels[f"past_{index}"](setting.parameters, setting.clock(times))[0]

    return [Formula(partial(formula, index)) for index in range(len(kernels.layout.paths))]


@dataclass(frozen=True)
class Model:
    """Everything that a worker needs to simulate."""

    kernels: Kernels
    setting: Setting
    start: float
    paper: bool  # the paper's Euler scheme, not the default one
    values: np.ndarray  # the paths and the path operators at the start, in the state's first rows
    #: For each delay, its argument on the past: times (n,) and values (size, n). A grid reads it between the times.
    delayed: tuple[tuple[np.ndarray, np.ndarray], ...] = ()
    _walks: dict[bytes, Walk] = field(default_factory=dict, init=False, repr=False, compare=False)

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

    def step_kernel(self, linear: bool = False) -> str:
        return "advance" + "_linear" * linear + "_euler" * self.paper

    def grid(self, steps: int, equal: bool = False) -> Grid:
        """At least `steps` steps through every named time; `equal` keeps `steps` equal ones and adds those times."""
        if equal:
            return Grid.equal(self.start, self.horizon, steps, self.setting.named_times)
        return Grid.fitted(self.start, self.horizon, steps, self.setting.named_times, self.setting.lags)

    def walk(self, grid: Grid) -> Walk:
        key = grid.times.tobytes() + bytes([grid.refinements])
        if (walk := self._walks.get(key)) is None:
            if len(self._walks) >= _MOST_WALKS:
                self._walks.clear()
            walk = self._walks[key] = Walk(self, grid)
        return walk

    @cached_property
    def at_start(self) -> Walk:
        """A walk with no step, for the kernels that look at the start alone."""
        return Walk(self, Grid(np.array([self.start])))

    @cached_property
    def rates(self) -> list[np.ndarray]:
        """At the start, per unit of time: the rates of reversion, and those at which operators forget."""
        return np.split(self.at_start.rates(), self.layout.rates[:1])

    def using(self, kernels: Kernels) -> "Model":
        return replace(self, kernels=kernels)

    def __reduce__(self) -> tuple[Any, ...]:
        return Model, (self.kernels, self.setting, self.start, self.paper, self.values, self.delayed)


def checked_start(setting: Setting, start: float | None) -> float:
    """The start, put exactly on 0, the horizon or a named time if it is one time with it."""
    start, tolerance = setting.start if start is None else start, arrays.SAME_TIME * setting.horizon
    if not -tolerance <= start <= setting.horizon + tolerance:
        raise InputError(f"the start {start:g} must lie between 0 and the horizon {setting.horizon:g}")
    marks = np.concatenate([[setting.horizon, 0.0], setting.named_times])
    return float(next(iter(marks[np.abs(marks - start) <= tolerance]), start))


def recall_past(
    kernels: Kernels,
    setting: Setting,
    start: float,
    sources: Mapping[str, Formula | Table],
    recall: Callable[..., Any] | None = None,
) -> Recalled:
    """The past's signals: those of `recall` if given, else the layout's paths, states and delays, in that order."""
    paths = kernels.layout.paths
    past = [sources.get(path.name, own) for path, own in zip(paths, own_past(kernels, setting), strict=True)]
    signals = partial(recall or kernels["recall"], p=setting.parameters)
    shapes = [path.shape for path in paths]
    return evaluate_past(signals, past, shapes, start, setting.horizon, setting.named_times, setting.lags)


def bind(kernels: Kernels, setting: Setting, start: float, recalled: Recalled, paper: bool = False) -> Model:
    layout = kernels.layout
    blocks = layout.paths + layout.states
    now = [np.broadcast_to(value, block.shape).ravel() for block, value in zip(blocks, recalled.now, strict=False)]
    if not all(np.isfinite(value).all() for value in recalled.now):
        index, time = recalled.first_fault() or (0, start)
        what = layout.paths[index].name if index < len(layout.paths) else blocks[min(index, len(blocks) - 1)].formula
        raise BadPast(f"{what} is not a finite number on the past, at t = {time:.6g}", index)
    delayed = tuple(
        _delayed_past(recalled, len(blocks) + index, delay.size, start, lag)
        for index, (delay, lag) in enumerate(zip(layout.delays, setting.lags, strict=True))
    )
    return Model(kernels, setting, start, paper, np.concatenate(now), delayed)


def _delayed_past(recalled: Recalled, index: int, size: int, start: float, lag: float) -> tuple[np.ndarray, np.ndarray]:
    """The stretch of the past that a delay will read, as a table fine enough to stand for it on any grid."""
    points = max(2**16 // size, 2**10) if start > 0 else 0
    times = np.linspace(max(start - lag, 0.0), start, points + 1)
    values = recalled.at(index, times)
    return times, np.broadcast_to(values.reshape(math.prod(values.shape[:-1]), -1), (size, len(times)))
