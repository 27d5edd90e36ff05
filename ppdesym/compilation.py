"""A spec's FBSDE and kernels. They serve all values of the parameters that keep the spec's structure."""

import datetime
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ppdesym.codegen.module import ModuleWriter, recall_source
from ppdesym.language import Source, Spec, analyse, parse, read_origin, with_origin
from ppdesym.runtime.loader import load_module
from ppdesym.scheme.build import build_scheme
from ppdesym.solver.driver import Prepared, prepare
from ppdesym.solver.job.options import Options
from ppdesym.solver.paths.kernels import Kernels, load_kernels
from ppdesym.solver.paths.model import BadPast, recall_past
from ppdesym.symbolic.derivation.derive import check_conditions, derive
from ppdesym.symbolic.expressions.evaluate import evaluate
from ppdesym.symbolic.expressions.nodes import Variable, t
from ppdesym.symbolic.fbsde import FBSDE
from ppdesym.symbolic.vocabulary import VOCABULARY


class Compilation:
    def __init__(self, spec: Spec) -> None:
        self.derivation = derive(spec)  # Spec → FBSDE
        scheme = build_scheme(self.derivation.fbsde)  # FBSDE → step programs
        self._writer = ModuleWriter(scheme, spec.sizes)  # step programs → source
        self._sources: dict[str, str] = {}

    def source(self, backend: str) -> str:
        if backend not in self._sources:
            self._sources[backend] = self._writer.source(backend)
        return self._sources[backend]

    def kernels(self, backend: str) -> Kernels:
        return load_kernels(self.source(backend))

    def prepare(self, spec: Spec, options: Options) -> Prepared:
        """Bind the kernels to the spec's values and a past, and refuse what cannot be solved from that start."""
        kernels = self.kernels("numpy" if options.backend == "auto" else options.backend)
        try:
            prepared = prepare(kernels, spec.values, options, spec.start_value)
        except BadPast as fault:
            if options.history is not None:
                raise
            paths = list(spec.paths.values())
            raise spec.error(paths[fault.index if fault.index < len(paths) else 0].span, str(fault)) from None
        check_conditions(self.derivation, spec, self.start_values(spec, prepared))
        return prepared

    def start_values(self, spec: Spec, prepared: Prepared) -> dict[Variable, Any]:
        """t, the parameters, the paths and the FBSDE's states at the start."""
        fbsde, values = self.derivation.fbsde, spec.values
        known = {parameter.variable: values[parameter.variable.name] for parameter in fbsde.parameters}
        return {t: prepared.model.start, **known, **_by_variable(fbsde, prepared.past.now)}

    def exact_at_start(self, spec: Spec, prepared: Prepared) -> float | None:
        """None if the spec has no `exact`, or if its formula has no value here, as at the horizon."""
        derivation, model = self.derivation, prepared.model
        if derivation.exact is None:
            return None
        values = self.start_values(spec, prepared)
        if extra := derivation.exact_states:
            fbsde = replace(derivation.fbsde, states=derivation.fbsde.states + extra)
            settings = [(s.operator.setting, evaluate(s.setting, values)) for s in extra if s.operator.setting]
            times = [np.ravel(value) for kind, value in settings if kind in ("dates", "time")]
            setting = replace(
                model.setting,
                named_times=np.unique(np.concatenate([model.setting.named_times, *times])),
                lags=model.setting.lags + tuple(float(value) for kind, value in settings if kind == "lag"),
            )
            sources = prepared.history.sources if prepared.history else {}
            past = recall_past(model.kernels, setting, model.start, sources, load_module(recall_source(fbsde)).recall)
            values |= _by_variable(fbsde, past.now)
        exact = float(evaluate(derivation.exact, values))
        return exact if math.isfinite(exact) else None


def _by_variable(fbsde: FBSDE, signals: list[np.ndarray]) -> Mapping[Variable, np.ndarray]:
    variables = [path.variable for path in fbsde.paths] + [state.variable for state in fbsde.states]
    return {v: np.broadcast_to(signal, v.extent) for v, signal in zip(variables, signals, strict=False)}


class Compiler:
    """One spec's text, compiled once for each `Spec.structure` that it is given."""

    def __init__(self, source: Source, origin: datetime.date | str | None = None) -> None:
        self._syntax, date = parse(source), None if origin is None else read_origin(origin)
        self.spec = analyse(self._syntax, VOCABULARY, origin=date)
        #: It states the origin, so that a pickled problem or a saved model keeps it.
        self.source = with_origin(self._syntax, date) if date else source
        self.compilation = Compilation(self.spec)
        self._compiled = {self.spec.structure: self.compilation}
        self.compilation.prepare(self.spec, Options())

    def configure(
        self,
        params: Mapping[str, Any] | None,
        at: float | str | datetime.date | None = None,
        origin: datetime.date | None = None,
    ) -> tuple[Spec, Compilation]:
        """The spec with other values, and its kernels. Only a changed structure compiles again."""
        if not params and at is None and origin is None:
            return self.spec, self.compilation
        spec = analyse(self._syntax, VOCABULARY, params, at, origin or self.spec.origin)
        if (structure := spec.structure) not in self._compiled:
            self._compiled[structure] = Compilation(spec)
        return spec, self._compiled[structure]
