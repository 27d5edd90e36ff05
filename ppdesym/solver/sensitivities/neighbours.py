"""The model being solved, with a parameter, the start or today's value of a path moved."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ppdesym.errors import InputError, nearest
from ppdesym.past.evaluation import Formula, Table
from ppdesym.runtime.arrays import plain
from ppdesym.solver.paths.binding import Setting, apply_parameters, checked_start, own_past
from ppdesym.solver.paths.model import Model, bind, recall_past
from ppdesym.solver.paths.replay import Dates

_NUDGE = 1e-6  # relative, to see what a parameter moves: well above rounding, and too small to reorder any times
_ON_EDGE = "it does not exist, for the start lies on the edge of where or when a boundary ends the problem"


class Undefined(Exception):
    """There is no such problem, as with a correlation above 1. A move the other way may still serve."""


class NoDerivative(Exception):
    """The move gives a problem of another kind, so only a smaller one can serve. The message says why."""


@dataclass(frozen=True)
class Neighbours:
    model: Model
    given: Mapping[str, Any]  # the parameters that do not follow from others
    sources: Mapping[str, Formula | Table]  # the pasts that a history gave
    own_start: bool  # the start is the spec's, and follows its definition

    def value(self, name: str) -> np.ndarray:
        return np.array(plain(self.model.setting.parameters[name]), dtype=float)

    def names(self, asked: bool | tuple[str, ...]) -> list[str]:
        """True, or `all` among the names, stands for all parameters but sizes, dates and knots."""
        kernels, layout = self.model.kernels, self.model.layout
        known = [name for name in kernels.parameter_shapes if name not in layout.knots]
        if isinstance(asked, bool):
            asked = ("all",) * asked
        elif "all" in known:
            return self._checked(asked, known)
        usual = [name for name in known if "all" in asked and not self._is_size_or_date(name)]
        return self._checked([*usual, *(name for name in asked if name not in ("all", *usual))], known)

    def _checked(self, asked: Sequence[str], known: list[str]) -> list[str]:
        kernels, layout = self.model.kernels, self.model.layout
        for name in asked:
            if any(name == path.name for path in layout.paths):
                raise InputError(f"{name} is a path, not a parameter; the derivative in it is the gradient")
            if name not in known:
                hint = nearest(name, known) or f"; the parameters are {', '.join(known)}"
                raise InputError(f"there is no sensitivity to {name!r}, which is not a parameter{hint}")
            if name in kernels.sizes:
                raise InputError(f"there is no sensitivity to {name}, which fixes a size, an index or a count")
            if layout.symmetric is None and layout.correlated and self.value(name).ndim == 2:
                raise InputError(f"these kernels are older than sensitivities to a matrix like {name}; compile again")
        return list(asked)

    def _is_size_or_date(self, name: str) -> bool:
        kernels, value = self.model.kernels, self.value(name)
        if name in kernels.sizes:
            return True
        nudged = {**self.given, name: value + _NUDGE * np.where(value, np.abs(value), 1.0)}
        with np.errstate(all="ignore"):
            parameters = kernels["parameters"](nudged)
            before, after = (kernels["times"](each) for each in (self._centre.parameters, parameters))
        if not np.array_equal(before[0], after[0]):
            return False
        pairs = [(self._centre.parameters[size], parameters[size]) for size in kernels.sizes if size in parameters]
        pairs += zip([before[1], *before[2], *before[3]], [after[1], *after[2], *after[3]], strict=True)
        with suppress(InputError):  # the times at which a comparison in t turns
            pairs.append((self._centre.named_times, apply_parameters(kernels, nudged).named_times))
        return not all(np.array_equal(*pair) for pair in pairs)

    @cached_property
    def _centre(self) -> Setting:
        return apply_parameters(self.model.kernels, self.given)

    def with_parameter(self, name: str, value: np.ndarray) -> Model:
        """Those defined from it follow, and so does a past's formula."""
        try:
            setting = apply_parameters(self.model.kernels, {**self.given, name: value})
        except InputError:
            raise Undefined("any other value changes a size, or breaks a condition on the parameters") from None
        if _due(setting) < _due(self._centre) and setting.horizon != self._centre.horizon:
            raise Undefined("a date would fall after the horizon")
        shift = setting.start - self._centre.start if self.own_start else 0.0
        return self._bound(setting, self.model.start + shift, self.sources)

    def later(self, wait: float) -> Model:
        """After the paths have stood still for so long."""
        model, start = self.model, self.model.start

        def stopped(past: Formula | Table) -> Formula | Table:
            if isinstance(past, Formula):
                return Formula(lambda times: past(np.minimum(times, start)))
            times = np.append(past.times[past.times < start], start)
            return Table(np.append(times, model.horizon), past(np.append(times, start)))

        pasts = zip(model.layout.paths, own_past(model.kernels, model.setting), strict=True)
        sources = {path.name: stopped(self.sources.get(path.name, own)) for path, own in pasts}
        return self._bound(model.setting, start + wait, sources)

    def bumped(self, shifts: np.ndarray) -> Model:
        """Today's values move, and the past stays."""
        model, values = self.model, self.model.values.copy()
        values[: len(shifts)] += shifts
        if model.ending and model.ending.state is not None:
            state = model.ending.state.copy()
            state[: len(shifts)] += shifts
            state = model.at_start.touch(0, state[:, None])
            if Dates(model.kernels, model.setting, np.array([model.start])).cross(0, state.copy())[0][0] != 1:
                raise NoDerivative(_ON_EDGE)
            return replace(model, ending=replace(model.ending, state=state[:, 0]))
        moved = replace(model, values=values)
        if model.layout.bridged and not model.ending and moved.at_start.is_outside(moved.at_start.start(1))[0]:
            raise NoDerivative(_ON_EDGE)
        return moved

    def _bound(self, setting: Setting, start: float, sources: Mapping[str, Formula | Table]) -> Model:
        centre, kernels = self.model, self.model.kernels
        if centre.start == centre.horizon and not np.isclose(start, setting.horizon, rtol=1e-12, atol=0.0):
            raise NoDerivative("the start is the horizon, where u is known at that one time")
        try:
            start = checked_start(setting, start)
            model = bind(kernels, setting, start, recall_past(kernels, setting, start, sources), centre.paper)
        except InputError as fault:
            raise Undefined(str(fault)) from None
        if _standing(model) != _standing(centre):
            raise NoDerivative(_ON_EDGE)
        if self._has_noise and not _has_noise(model):
            raise Undefined("the noise is not defined at any other value")
        return model

    @cached_property
    def _has_noise(self) -> bool:
        return _has_noise(self.model)


def _due(setting: Setting) -> int:
    return int(np.count_nonzero(setting.named_times <= setting.horizon * (1 + 1e-9)))


def _standing(model: Model) -> tuple[bool, ...]:
    return model.ending is None, model.ending is None or model.ending.state is None, model.start == model.horizon


def _has_noise(model: Model) -> bool:
    return bool(np.isfinite(model.at_start.exposure(np.ones((model.layout.dimension, 1)))).all())
