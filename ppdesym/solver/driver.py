"""A solve from end to end: bind the kernels to numbers, choose a method, drive it, and report."""

import contextlib
import datetime
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ppdesym.dates import read_origin, read_time
from ppdesym.errors import InputError
from ppdesym.past.evaluation import Recalled
from ppdesym.runtime.loader import NumbaUnavailable
from ppdesym.solver.job.control import drive
from ppdesym.solver.job.job import Job
from ppdesym.solver.job.options import Options
from ppdesym.solver.job.workers import open_workers
from ppdesym.solver.methods.cash_flows import cash_flows
from ppdesym.solver.methods.choice import choose_method
from ppdesym.solver.paths.binding import Setting, apply_parameters, checked_start
from ppdesym.solver.paths.kernels import Kernels
from ppdesym.solver.paths.model import Model, bind, recall_past
from ppdesym.solver.policy import best_controls
from ppdesym.solver.sensitivities import Neighbours, Study
from ppdesym.solver.solution import Record, Solution

if TYPE_CHECKING:
    from ppdesym.history import History


@dataclass(frozen=True)
class Prepared:
    model: Model
    past: Recalled
    history: "History | None"
    origin: datetime.date | None = None
    #: The parameters that keep their values when another one moves. The rest follow their definitions.
    given: Mapping[str, Any] = field(default_factory=dict)


def read_history(kernels: Kernels, setting: Setting, options: Options, signed: bool = False) -> "History":
    from ppdesym.history import load_history

    layout = kernels.layout
    exponents = kernels["exponents"](setting.parameters) if "exponents" in kernels else {}
    positive = [name for name in layout.positive_paths if all(np.all(e > 0) for e in exponents.get(name, ()))]
    history = load_history(
        options.history,
        {path.name: path.shape for path in layout.paths},
        setting.horizon,
        options.column,
        options.at,
        options.date_order,
        options.decimal,
        sheet=options.sheet,
        origin=options.origin,
        positive=positive,
        factors=layout.factor_paths,
        signed=signed,
    )
    for name in history.sources.keys() & (options.params or {}).keys():
        raise InputError(f"{name} is given both a constant past and a history; drop --set {name}, or its column")
    return history


def prepare(kernels: Kernels, parameters: Mapping[str, Any], options: Options, start: float | None) -> Prepared:
    """`start` holds unless the history sets one; None leaves it to the kernels."""
    setting, history = apply_parameters(kernels, parameters), None
    if options.history is not None:
        history = read_history(kernels, setting, options)
        start = start if history.start is None else history.start
    start = checked_start(setting, start)
    past = recall_past(kernels, setting, start, history.sources if history else {})
    model = bind(kernels, setting, start, past, paper=options.scheme == "euler")
    return Prepared(model, past, history, options.origin, parameters)


def run(prepared: Prepared, options: Options, began: float, faster: Callable[[], Kernels] | None = None) -> Solution:
    """`began` is when the solve was asked for, on `time.monotonic()`."""
    if faster:
        # `auto` learns only by trying that Numba is unfit, here or on some worker. It then starts again on NumPy.
        with contextlib.suppress(NumbaUnavailable):
            return _run(prepared, options, began, faster)
    return _run(prepared, options, began, None)


def _run(prepared: Prepared, options: Options, began: float, faster: Callable[[], Kernels] | None) -> Solution:
    deadline, history = began + options.max_seconds, prepared.history
    own_start = options.at is None and (history is None or history.start is None)
    study = Study(Neighbours(prepared.model, prepared.given, history.sources if history else {}, own_start), options)
    with (
        open_workers(options.threads, options.cluster, options.executor, deadline) as workers,
        np.errstate(all="ignore"),
    ):
        job = Job(prepared.model, options, workers, faster)
        choice = choose_method(job)
        outcome = drive(job, choice.method, began, partial(study.run, job, choice.method))
        flows = cash_flows(prepared.model, options.seed) if outcome.message is None else None
    name, reason = choice.explain()
    estimate, derivatives = outcome.estimate, outcome.derivatives
    # A past too rough to resolve leaves an error of its own in the start state.
    unresolved = prepared.past.error * abs(estimate.value) if prepared.past.error else 0.0
    return Solution(
        value=float(estimate.value),
        error=float(estimate.error + unresolved),
        stderr=float(estimate.stderr),
        bias=None if estimate.bias is None else float(estimate.bias + unresolved),
        z=derivatives.z.tolist(),
        z_error=derivatives.z_error.tolist(),
        gradient=derivatives.gradient.tolist(),
        gradient_error=derivatives.gradient_error.tolist(),
        iterates=outcome.iterates,
        converged=outcome.message is None,
        message=outcome.message,
        start=job.model.start,
        method=name,
        reason=reason,
        scheme=options.scheme,
        sampler=options.noise,
        backend=job.model.kernels.backend,
        paths=estimate.paths,
        steps=estimate.steps,
        nodes=estimate.nodes,
        controls=best_controls(job.model, estimate, derivatives.z.tolist()),
        exercise=estimate.exercise,
        lower=estimate.lower,
        upper=estimate.upper,
        **study.fields(),
        seed=options.seed,
        ended=ending.time if (ending := job.model.ending) and ending.state is None else None,
        cash_flows=flows,
        seconds=time.monotonic() - began,
        history=history.summary() if history else None,
        horizon=job.model.horizon,
        origin=prepared.origin.isoformat() if prepared.origin else None,
        _record=Record(
            job.model,
            prepared.past,
            outcome.trace,
            estimate.profiles,
            estimate.maps,
            history.describe() if history else None,
        ),
    )


def solve_module(module: Any, keywords: Mapping[str, Any]) -> Solution:
    began, options = time.monotonic(), Options.from_keywords(keywords)
    kernels = module if isinstance(module, Kernels) else Kernels(module)
    if options.backend not in ("auto", kernels.backend):
        raise InputError(f"these kernels are for {kernels.backend}; compile again with --backend {options.backend}")
    own = read_origin(kernels.layout.origin) if kernels.layout.origin else None
    origin = options.origin or own
    if kernels.layout.has_dates and origin != own:
        raise InputError(f"these kernels count their dates from {own}; compile again with --origin {origin}")
    options = replace(options, origin=origin, at=None if options.at is None else read_time(options.at, origin))
    return run(prepare(kernels, options.params or {}, options, options.at), options, began)
