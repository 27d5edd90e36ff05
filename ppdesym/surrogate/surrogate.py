"""A trained network with its problem: saved, loaded and evaluated without JAX."""

import datetime
import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ppdesym.compilation import Compiler
from ppdesym.errors import InputError, nearest
from ppdesym.language import Source
from ppdesym.language.checking.overrides import plain_name, read_value
from ppdesym.language.table_files import TableFiles
from ppdesym.past.evaluation import Past
from ppdesym.solver.job.options import READING, Options
from ppdesym.solver.paths.binding import Setting, apply_parameters
from ppdesym.surrogate.accuracy import difficulty
from ppdesym.surrogate.inputs import Inputs, Reading
from ppdesym.surrogate.landmarks import dependent_parameters
from ppdesym.surrogate.prediction import Prediction, only
from ppdesym.surrogate.queries import read_queries
from ppdesym.surrogate.sampling import Group
from ppdesym.surrogate.starts import recall_starts
from ppdesym.surrogate.storage import FileName, Trained, read_model, unusable, write_model
from ppdesym.symbolic.vocabulary import VOCABULARY

_KEYWORDS = ["at", "origin", "params", "history", "histories", *READING]
_MOST_ACCOUNTS = 8
_ROUNDING = 1e-12
_SAME_PREDICTION = 1e-4  # as a share of the spread of u


class Surrogate:
    """u(t, γ) for any past in a trained range, at the cost of one small network. See `Problem.train` and `load`."""

    def __init__(self, trained: Trained, compiler: Compiler | None = None) -> None:
        self._trained, self._request = trained, trained.request
        self._spec_files: list[FileName] = [compiler.source.name, *compiler.source.tables.paths] if compiler else []
        self._compiler = compiler or Compiler(Source(trained.spec, trained.spec_name, TableFiles(held=trained.tables)))
        _, self._compilation = self._compiler.configure(self._request.params)
        fbsde, self._kernels = self._compilation.as_written.fbsde, self._compilation.as_written.kernels("numpy")
        self._inputs = Inputs(fbsde, self._kernels.layout, list(self._request.vary))
        self._dependent = dependent_parameters(fbsde)

    @classmethod
    def load(cls, path: FileName) -> "Surrogate":
        trained = read_model(path)
        try:
            surrogate = cls(trained)
            faithful = surrogate._repeats_witness()
        except (ValueError, IndexError, TypeError):
            faithful = False
        if not faithful:
            raise unusable(path, "this ppdesym does not reproduce the prediction stored in it; train again")
        return surrogate

    def save(self, path: FileName) -> None:
        """Write the model as one file. A failure leaves an existing file as it was."""
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"a model is saved under a file's name, not under a {type(path).__name__}")
        write_model(self._trained, path, self._spec_files)

    @property
    def accuracy(self) -> dict[str, float]:
        """The error against solves at fresh starts: starts, relative_l2, rms, largest, gradient_relative_l2 and
        solver_error."""
        return self._trained.accuracy.summary()

    def predict(self, **options: Any) -> Prediction:
        """The keywords at, origin, params, history, column, sheet, date_order and decimal are those of `Problem.solve`.

        For many queries at once, give a list as `histories`, or as `at`, or as both.
        """
        for name in options:
            if name not in _KEYWORDS:
                raise InputError(f"predict has no keyword {name!r}{nearest(name, _KEYWORDS)}")
        at, history, histories = (options.pop(name, None) for name in ("at", "history", "histories"))
        reading = Options.from_keywords(options | {"history": histories if history is None else history})
        own = self._compiler.spec.origin
        reading = replace(reading, origin=reading.origin or own)
        if self._compiler.spec.has_dates and reading.origin != own:
            raise InputError(f"this model counts its dates from {own}; train again with --origin {reading.origin}")
        setting, stray = self._setting(reading.params or {}, reading.origin)
        queries = read_queries(self._kernels, setting, at, history, histories, reading)
        found = self._evaluate(setting, queries.times, queries.pasts, stray)
        if not queries.many:
            found = only(found)
        few = queries.histories if len(queries.histories) <= _MOST_ACCOUNTS else []
        return replace(found, _accounts=tuple(history.describe() for history in few if history))

    def plot(self, file: FileName | None = None) -> Any:
        """Draw predicted against solved values at the fresh starts. Returns the Matplotlib figure."""
        from ppdesym.surrogate.summary import plot_accuracy

        return plot_accuracy(self._trained, file)

    def __str__(self) -> str:
        from ppdesym.surrogate.summary import model_text

        return model_text(self._trained, self._kernels.layout, self._inputs.names)

    def __reduce__(self) -> tuple[Any, ...]:
        return Surrogate, (self._trained,)

    def _setting(self, params: Mapping[str, Any], origin: datetime.date | None) -> tuple[Setting, str | None]:
        """The parameters, and a remark if one is outside the range over which it was varied."""
        request = self._request
        params = {plain_name(name): value for name, value in params.items()}
        # A constant past is a query like any other past, and needs no other kernels.
        paths = [name for name in params if name in self._compiler.spec.paths]
        pasts = {name: read_value(params.pop(name), f"`{name}`", VOCABULARY, origin) for name in paths}
        spec, compilation = self._compiler.configure(request.params | params, origin=origin)
        values = spec.values
        as_trained = apply_parameters(self._kernels, request.params | {name: values[name] for name in request.vary})
        for name, value in values.items():
            trained = np.ravel(as_trained.parameters[name])
            same = trained.size == value.size and np.allclose(trained, value.ravel(), rtol=_ROUNDING, atol=0)
            if not same and (name in self._dependent or compilation is not self._compilation):
                culprit = next((given for given in params if given not in request.vary), name)
                culprit = name if name in params else culprit
                raise InputError(
                    f"this model holds for one value of {culprit}, the one it was trained with; "
                    f"train again with --vary {culprit}=LOW:HIGH, or with --set"
                )
        remarks = (
            f"{name} = {float(values[name]):.6g} is outside {low:.6g} to {high:.6g}, over which it was varied"
            for name, (low, high) in request.vary.items()
            if not low - _ROUNDING * abs(low) <= values[name] <= high + _ROUNDING * abs(high)
        )
        setting = apply_parameters(self._kernels, {**values, **spec.constant_pasts, **pasts})
        return replace(setting, start=spec.start_value), next(remarks, None)

    def _evaluate(self, setting: Setting, times: np.ndarray, pasts: list[Past], stray: str | None) -> Prediction:
        trained = self._trained
        with np.errstate(all="ignore"):
            starts = recall_starts(self._kernels, setting, times, pasts, self._request.inputs == "grid")
            reading = self._inputs.read(starts)
            value, gradient = trained.network.evaluate(self._inputs, starts, reading)
            # At the horizon u is g, wherever the path is.
            inside = np.isfinite(value) & ((reading.time == 1) | (trained.region.holds(reading) & (stray is None)))
            error = np.where(inside, trained.accuracy.unit_error * difficulty(reading, trained.region), np.nan)
            messages: list[str | None] = [None] * len(times)
            for index in np.flatnonzero(~inside):
                messages[index] = stray or self._remark(reading.take(np.array([index])), times[index])
        return Prediction(value, error, gradient.T, inside, messages, times)

    def _remark(self, reading: Reading, time: float) -> str:
        region = self._trained.region
        (strays,), (stretch,) = region.strays(reading), region.stretch(reading.time)
        if not strays.any():
            return f"no training start near t = {time:.6g} had a state like this one"
        row = int(strays.argmax())
        name, value = self._inputs.names[row], reading.levels[row, 0]
        if not np.isfinite(value):
            return f"{name} is not a finite number on this past"
        low, high = region.low[stretch, row], region.high[stretch, row]
        return f"{name} is {value:.6g}, outside {low:.4g} to {high:.4g}, its trained range near t = {time:.6g}"

    def _repeats_witness(self) -> bool:
        witness, request = self._trained.witness, self._request
        setting = apply_parameters(self._kernels, request.params | dict(zip(request.vary, witness.varied, strict=True)))
        pasts = Group(witness.varied, setting, witness.times, witness.paths[None]).pasts(self._kernels)
        (value,) = self._evaluate(setting, witness.times[-1:], pasts, None).value
        return bool(abs(value - witness.value) <= _SAME_PREDICTION * self._trained.network.output[1])
