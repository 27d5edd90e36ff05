"""What a worker simulates: bound kernels, from the state that the past leaves at the start."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ppdesym.errors import InputError
from ppdesym.past.evaluation import Formula, Recalled, Table, evaluate_past
from ppdesym.past.signals import Signals, Updates
from ppdesym.solver.paths.binding import Binding, Setting, own_past
from ppdesym.solver.paths.grid import Grid
from ppdesym.solver.paths.kernels import Kernels
from ppdesym.solver.paths.replay import Replayed, replay
from ppdesym.solver.paths.walk import Walk

_MOST_WALKS = 64  # kept with their tables; enough for the grids of one solve, while bounding the memory


class BadPast(InputError):
    """The past leaves a NaN or an infinity in the start state: in signal number `index`."""

    def __init__(self, message: str, index: int = 0) -> None:
        super().__init__(message)
        self.index = index


@dataclass(frozen=True)
class Model(Binding):
    """Everything that a worker needs to simulate."""

    _walks: dict[bytes, Walk] = field(default_factory=dict, init=False, repr=False, compare=False)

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
        return Model, (self.kernels, self.setting, self.start, self.paper, self.values, self.delayed, self.ending)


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
    shapes = [path.shape for path in paths]

    def evaluate(recall: Callable[..., Any], updates: list[Updates]) -> Recalled:
        def signals(past: Signals) -> Any:
            past.updates = iter(updates)
            return recall(past, setting.parameters)

        return evaluate_past(signals, past, shapes, start, setting.horizon, setting.named_times, setting.lags)

    if kernels.layout.outcome_row is None:
        return evaluate(recall or kernels["recall"], [])
    replayed = replay(kernels, setting, start, partial(evaluate, kernels["recall"]))
    return (
        replayed if recall is None else Replayed(evaluate(recall, replayed.updates), replayed.updates, replayed.ending)
    )


def bind(kernels: Kernels, setting: Setting, start: float, recalled: Recalled, paper: bool = False) -> Model:
    layout = kernels.layout
    blocks = layout.paths + layout.states
    now = [np.broadcast_to(value, block.shape).ravel() for block, value in zip(blocks, recalled.now, strict=False)]
    ending = recalled.ending if isinstance(recalled, Replayed) else None
    if not ending and not all(np.isfinite(value).all() for value in recalled.now):
        index, time = recalled.first_fault() or (0, start)
        what = layout.paths[index].name if index < len(layout.paths) else blocks[min(index, len(blocks) - 1)].formula
        raise BadPast(f"{what} is not a finite number on the past, at t = {time:.6g}", index)
    delayed = tuple(
        _delayed_past(recalled, len(blocks) + layout.bridged + index, delay.size, start, lag)
        for index, (delay, lag) in enumerate(zip(layout.delays, setting.lags, strict=True))
    )
    return Model(kernels, setting, start, paper, np.concatenate(now), delayed, ending)


def _delayed_past(recalled: Recalled, index: int, size: int, start: float, lag: float) -> tuple[np.ndarray, np.ndarray]:
    """The stretch of the past that a delay will read, as a table fine enough to stand for it on any grid."""
    points = max(2**16 // size, 2**10) if start > 0 else 0
    times = np.linspace(max(start - lag, 0.0), start, points + 1)
    values = recalled.at(index, times)
    return times, np.broadcast_to(values.reshape(math.prod(values.shape[:-1]), -1), (size, len(times)))
