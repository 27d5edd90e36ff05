"""Which method solves a problem, and why."""

from typing import NamedTuple

from ppdesym.errors import InputError
from ppdesym.solver.control import Method
from ppdesym.solver.job import Job
from ppdesym.solver.methods.expired import Expired
from ppdesym.solver.methods.linear import Linear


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
    return Choice("linear", "the driver is affine in Y and Z, so u is a plain mean along paths", Linear(job))
