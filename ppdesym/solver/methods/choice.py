"""Which method solves a problem, and why."""

from collections.abc import Callable
from typing import NamedTuple

from ppdesym.errors import InputError
from ppdesym.runtime.layout import Layout
from ppdesym.solver.job.control import Method
from ppdesym.solver.job.job import Job
from ppdesym.solver.methods.expired import Expired
from ppdesym.solver.methods.linear import Linear
from ppdesym.solver.methods.multilevel import Multilevel
from ppdesym.solver.methods.nested import Nested
from ppdesym.solver.methods.regression import Regression

_METHODS: dict[str, Callable[[Job], Method]] = {
    "linear": Linear,
    "regression": Regression,
    "multilevel": Multilevel,
    "nested": Nested,
}


class Choice(NamedTuple):
    name: str
    reason: str
    method: Method


def choose_method(job: Job) -> Choice:
    model, name = job.model, job.options.method
    if name == "linear" and not model.layout.linear:
        raise InputError(f"the linear method needs a driver affine in Y and Z, and {model.layout.driver} is not")
    if model.start == model.horizon:
        return Choice("linear" if name == "auto" else name, "the start is the horizon, so u = g", Expired(job))
    name, reason = _by_structure(model.layout) if name == "auto" else (name, "it was asked for")
    return Choice(name, reason, _METHODS[name](job))


def _by_structure(layout: Layout) -> tuple[str, str]:
    if layout.linear:
        return "linear", "the driver is affine in Y and Z, so u is a plain mean along paths"
    if layout.features_suffice:
        return "regression", "the driver is nonlinear, and a few features capture the state"
    if layout.delays:
        return "multilevel", "the driver is nonlinear, and with a delay no finite state holds the past"
    return "multilevel", f"the driver is nonlinear, and no few features capture the {layout.dimension} dimensions"
