"""A spec's FBSDE and kernels. They serve all values of the parameters that keep the spec's structure."""

import datetime
import math
from collections.abc import Callable, Hashable, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cache, cached_property
from typing import Any

import numpy as np

from ppdesym.codegen.module import ModuleWriter, recall_source
from ppdesym.dates import read_origin
from ppdesym.language import (
    Source,
    Spec,
    TableUnavailable,
    analyse,
    holding_tables,
    parse,
    tree,
    value_reader,
    with_origin,
)
from ppdesym.language.walking import walk
from ppdesym.runtime.layout import Layout
from ppdesym.runtime.loader import load_module
from ppdesym.scheme.build import build_scheme
from ppdesym.scheme.normal_form import normal_form
from ppdesym.scheme.roles import factor_paths, positive_paths
from ppdesym.solver.driver import Prepared, prepare
from ppdesym.solver.job.options import Options
from ppdesym.solver.paths.kernels import Kernels
from ppdesym.solver.paths.model import BadPast, recall_past
from ppdesym.symbolic.derivation.derive import Derivation, check_conditions, derive
from ppdesym.symbolic.expressions.evaluate import evaluate
from ppdesym.symbolic.expressions.functions import LessEqual
from ppdesym.symbolic.expressions.nodes import Expr, Variable, t, variables_of
from ppdesym.symbolic.fbsde import FBSDE
from ppdesym.symbolic.premises import Premises, all_hold
from ppdesym.symbolic.reduction import without_controls
from ppdesym.symbolic.vocabulary import VOCABULARY


class Compilation:
    def __init__(self, spec: Spec, normalise: bool = True, derivation: Derivation | None = None) -> None:
        self._spec, self.derivation = spec, derivation or derive(spec)  # Spec → FBSDE
        #: What the kernels solve. Users are shown `derivation.fbsde`, which is as they wrote it.
        self.fbsde = normal_form(self.derivation.fbsde) if normalise else self.derivation.fbsde
        self._is_as_written = self.fbsde is self.derivation.fbsde
        self.fbsde = _reduced(self.fbsde, spec)
        scheme = build_scheme(self.fbsde)  # FBSDE → step programs
        layout = _for_sensitivities(_for_histories(scheme.layout, spec, self.derivation.fbsde), spec)
        scheme = replace(scheme, layout=layout)
        self._writer = ModuleWriter(scheme, spec.sizes, self.derivation.fbsde)  # step programs → source
        self._sources: dict[str, str] = {}
        self._kernels: dict[str, Kernels] = {}
        self._adjoint_source = cache(self._writer.adjoint_source)

    @cached_property
    def as_written(self) -> "Compilation":
        """With the spec's own path operators as the state: `check` speaks of them, and stored models read them."""
        return self if self._is_as_written else Compilation(self._spec, normalise=False)

    def serves(self, spec: Spec) -> bool:
        """Whether the kernels hold this spec's definitions, and the signs that shaped them hold for its values too."""
        if not _derived(spec) <= _derived(self._spec):
            return False
        return all_hold(self.fbsde.premises, _parameter_values(self.fbsde, spec))

    def source(self, backend: str) -> str:
        if backend not in self._sources:
            self._sources[backend] = self._writer.source(backend)
        return self._sources[backend]

    def kernels(self, backend: str) -> Kernels:
        if backend not in self._kernels:
            source = self.source(backend)
            self._kernels[backend] = Kernels(load_module(source), source, self._adjoint_source)
        return self._kernels[backend]

    def prepare(self, spec: Spec, options: Options) -> Prepared:
        """Bind the kernels to the spec's values and a past, and refuse what cannot be solved from that start."""
        kernels = self.kernels("numpy" if options.backend == "auto" else options.backend)
        options = replace(options, origin=spec.origin, at=None if options.at is None else spec.start_value)
        try:
            prepared = prepare(kernels, {**spec.values, **spec.constant_pasts}, options, spec.start_value)
        except BadPast as fault:
            if options.history is not None:
                raise
            paths = list(spec.paths.values())
            raise spec.error(paths[fault.index if fault.index < len(paths) else 0].span, str(fault)) from None
        tested = [expr for condition in self.derivation.conditions for expr in condition.expressions]
        check_conditions(self.derivation, spec, self.start_values(spec, prepared, tested))
        derived = _derived(spec)
        return replace(prepared, given={name: value for name, value in prepared.given.items() if name not in derived})

    def start_values(self, spec: Spec, prepared: Prepared, needs: Iterable[Expr] = ()) -> dict[Variable, Any]:
        """t, the parameters, the paths and the solver's states at the start, and any others that `needs` hold."""
        derivation, model = self.derivation, prepared.model
        values = {t: model.start} | _parameter_values(self.fbsde, spec)
        values |= _by_variable(self.fbsde, prepared.past.now)
        written = replace(derivation.fbsde, states=derivation.fbsde.states + derivation.exact_states)
        needed = frozenset().union(*map(variables_of, needs))
        if any(state.variable in needed and state.variable not in values for state in written.states):
            settings = [(s.operator.setting, evaluate(s.setting, values)) for s in written.states if s.operator.setting]
            times = [np.ravel(value) for kind, value in settings if kind in ("dates", "time")]
            setting = replace(
                model.setting,
                named_times=np.unique(np.concatenate([model.setting.named_times, *times])),
                lags=tuple(float(value) for kind, value in settings if kind == "lag"),
            )
            sources = prepared.history.sources if prepared.history else {}
            past = recall_past(model.kernels, setting, model.start, sources, load_module(recall_source(written)).recall)
            values |= _by_variable(written, past.now)
        return values

    def exact_at_start(self, spec: Spec, prepared: Prepared) -> float | None:
        """None if the spec has no `exact`, or if its formula has no value here, as at the horizon."""
        if (formula := self.derivation.exact) is None:
            return None
        exact = float(evaluate(formula, self.start_values(spec, prepared, [formula])))
        return exact if math.isfinite(exact) else None


def _parameter_values(fbsde: FBSDE, spec: Spec) -> dict[Variable, Any]:
    return {each.variable: spec.parameters[each.variable.name].value for each in fbsde.parameters}


def _reduced(fbsde: FBSDE, spec: Spec) -> FBSDE:
    if not fbsde.controls:
        return fbsde
    premises = Premises(_parameter_values(fbsde, spec))
    for control in fbsde.controls:  # a module that runs on its own has no other test of its ranges
        premises.holds(LessEqual(control.low, control.high))
    return replace(without_controls(fbsde, premises), premises=(*fbsde.premises, *premises.noted))


def _for_histories(layout: Layout, spec: Spec, fbsde: FBSDE) -> Layout:
    """With what a module needs in order to read a history as the spec would."""
    origin = spec.origin.isoformat() if spec.origin else None
    positive, factors = tuple(positive_paths(fbsde)), factor_paths(fbsde)
    layout = replace(layout, statements=tuple(dict.fromkeys(event.statement for event in fbsde.events)))
    return replace(layout, origin=origin, has_dates=spec.has_dates, positive_paths=positive, factor_paths=factors)


def _for_sensitivities(layout: Layout, spec: Spec) -> Layout:
    """With what a module needs in order to move its parameters as the spec would."""
    behind = [name for pair in spec.correlations if pair.first == pair.second for name in _reads(pair.rho, spec)]
    for name in behind:
        behind += _reads(spec.parameters[name].definition, spec)
    matrices = (each for name in dict.fromkeys(behind) if len((each := spec.parameters[name]).shape) == 2)
    symmetric = tuple(each.name for each in matrices if np.array_equal(each.value, each.value.T))
    return replace(
        layout, knots=tuple(name for each in spec.tables.values() for name in each.knots), symmetric=symmetric
    )


def _reads(node: tree.Node | None, spec: Spec) -> list[str]:
    """The parameters that it mentions."""
    names = (each.name for each in (walk(node, spec.lets) if node else ()) if isinstance(each, tree.Name))
    return [name for name in names if name in spec.parameters]


def _derived(spec: Spec) -> set[str]:
    """The parameters that follow from others."""
    return {name for name, parameter in spec.parameters.items() if _reads(parameter.definition, spec)}


def _by_variable(fbsde: FBSDE, signals: list[np.ndarray]) -> Mapping[Variable, np.ndarray]:
    variables = [path.variable for path in fbsde.paths] + [state.variable for state in fbsde.states]
    return {v: np.broadcast_to(signal, v.extent) for v, signal in zip(variables, signals, strict=False)}


class Compiler:
    """One spec's text, compiled once for each `Spec.structure` that it is given."""

    def __init__(self, source: Source, origin: datetime.date | str | None = None) -> None:
        self._syntax, date = parse(source), None if origin is None else read_origin(origin)
        self._origin = date
        self._compiled: dict[Hashable, list[Compilation]] = {}
        with suppress(TableUnavailable):  # `params` may yet give the table; any use without it raises this again
            self.compilation.prepare(self.spec, Options())
        #: It states the origin, so that a pickled problem or a saved model keeps it.
        self.source = with_origin(self._syntax, date) if date else source

    @cached_property
    def spec(self) -> Spec:
        return analyse(self._syntax, VOCABULARY, origin=self._origin)

    @property
    def compilation(self) -> Compilation:
        return self._compilation_for(self.spec)

    def holding_tables(self, spec: Spec) -> "Compiler":
        """One that needs no file, for it holds the tables of this configured spec."""
        return Compiler(holding_tables(self._syntax, spec), self._origin) if spec.tables else self

    def value_reader(self, origin: datetime.date | None) -> Callable[[str, object], np.ndarray | None]:
        return value_reader(self._syntax, VOCABULARY, origin or self._origin)

    def _compilation_for(self, spec: Spec) -> Compilation:
        known = self._compiled.setdefault(spec.structure, [])
        if (found := next((each for each in known if each.serves(spec)), None)) is None:
            known.append(found := Compilation(spec))
        return found

    def configure(
        self,
        params: Mapping[str, Any] | None,
        at: float | str | datetime.date | None = None,
        origin: datetime.date | None = None,
    ) -> tuple[Spec, Compilation]:
        """The spec with other values, and its kernels. Only a changed structure or premise compiles again."""
        if not params and at is None and origin is None:
            return self.spec, self.compilation
        spec = analyse(self._syntax, VOCABULARY, params, at, origin or self._origin)
        return spec, self._compilation_for(spec)
