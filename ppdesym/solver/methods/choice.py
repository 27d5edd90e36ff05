"""Which method solves a problem, and why."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from ppdesym.errors import InputError
from ppdesym.runtime.layout import Layout
from ppdesym.solver.job.control import Method
from ppdesym.solver.job.job import Job
from ppdesym.solver.job.options import Options
from ppdesym.solver.methods.ended import Ended
from ppdesym.solver.methods.exercise import Exercise, why_one_sided
from ppdesym.solver.methods.expired import Expired
from ppdesym.solver.methods.exponential import Exponential, can_transform
from ppdesym.solver.methods.lattice import Lattice
from ppdesym.solver.methods.linear import Linear
from ppdesym.solver.methods.multilevel import Multilevel
from ppdesym.solver.methods.nested import Nested
from ppdesym.solver.methods.race import Race
from ppdesym.solver.methods.regression import Regression

_METHODS: dict[str, Callable[[Job], Method]] = {
    "linear": Linear,
    "regression": Regression,
    "multilevel": Multilevel,
    "nested": Nested,
    "lattice": Lattice,
}


class Choice(NamedTuple):
    method: Method
    #: The name of the method that gave the result, and why it was used. Ask once the run is over.
    explain: Callable[[], tuple[str, str]]


def choose_method(job: Job) -> Choice:
    model, options, name = job.model, job.options, job.options.method
    if name == "linear" and not model.layout.linear:
        raise InputError(f"the linear method needs a driver affine in Y and Z, and {model.layout.driver} is not")
    if name == "lattice" and (option := options.for_sampling):
        raise InputError(f"the lattice method samples no paths, so it takes no {option}")
    if has_obstacle := "obstacle" in model.layout.statements:
        if name not in ("auto", "lattice", "regression"):
            raise InputError(f"the {name} method does not solve an obstacle problem; use regression or the lattice")
        if options.scheme == "euler":
            raise InputError("the paper's scheme has no obstacle, so this problem takes no scheme euler")
    if needs_lattice := _needs_lattice(model.layout, options):
        if name not in ("auto", "lattice"):
            raise InputError(f"the {name} method does not solve {needs_lattice}; use the lattice")
        if options.scheme == "euler":
            raise InputError(f"only the lattice solves {needs_lattice}, and it takes no scheme euler")
    methods = _METHODS | ({"regression": Exercise} if has_obstacle else {})
    if model.ending:
        when = "the past met a boundary" if model.ending.state is None else "a boundary holds at the start"
        return Choice(Ended(job, model.ending), lambda: ("linear" if name == "auto" else name, when))
    if model.start == model.horizon:
        return Choice(
            Expired(job), lambda: ("linear" if name == "auto" else name, "the start is the horizon, so u = g")
        )
    if name != "auto":
        return Choice(methods[name](job), lambda: (name, "it was asked for"))
    unused = f", so the option {options.for_sampling} has no effect" if options.for_sampling else ""
    if needs_lattice:
        job.options = replace(options, paths=None)
        return Choice(Lattice(job), lambda: ("lattice", f"no other method solves {needs_lattice}{unused}"))
    sampling = _Sampling(job, methods)
    one_sided = why_one_sided(model.layout) if has_obstacle else None
    if model.layout.coordinates is None or ((options.for_sampling or options.steps) and not one_sided):
        return Choice(sampling.make(job), sampling.explain)
    job.options = replace(options, paths=None)
    race = Race(job, sampling.make, last_resort=bool(one_sided))

    def explain() -> tuple[str, str]:
        if race.on_lattice and one_sided:
            return "lattice", f"no other method bounds the error with {one_sided}{unused}"
        if race.on_lattice:
            return "lattice", "the state is small, and a lattice reaches the tolerance for less work than sampling"
        name, reason = sampling.explain()
        return name, reason + "; a lattice was tried and did worse" * race.lattice_stalled

    return Choice(race, explain)


class _Sampling:
    """The sampling method for the problem's structure, after the exponential transform if that may serve."""

    def __init__(self, job: Job, methods: dict[str, Callable[[Job], Method]]) -> None:
        self._name, self._reason = _by_structure(job.model.layout)
        self._make = methods[self._name]
        self._exponential: Exponential | None = None

    def make(self, job: Job) -> Method:
        if can_transform(job.model, job.options):
            self._exponential = Exponential(job, self._make)
        return self._exponential or self._make(job)

    def explain(self) -> tuple[str, str]:
        if self._exponential and not self._exponential.handed_over:
            return "linear", "the driver is c|Z|²/2 plus an affine part, so exp(cu) is a plain mean along paths"
        return self._name, self._reason + "; the exponential transform was tried and failed" * bool(self._exponential)


def _needs_lattice(layout: Layout, options: Options) -> str | None:
    if layout.controls:
        return "a problem whose controls have no formula in Z"
    if "obstacle" in layout.statements and not layout.obstacles:
        return "an obstacle problem from kernels as old as these"
    return "the Picard iterates of an obstacle problem" if layout.obstacles and options.picard else None


def _by_structure(layout: Layout) -> tuple[str, str]:
    if layout.obstacles:
        return "regression", "there is an obstacle, so paths follow a fitted stopping rule"
    if layout.linear:
        return "linear", "the driver is affine in Y and Z, so u is a plain mean along paths"
    if layout.features_suffice:
        return "regression", "the driver is nonlinear, and a few features capture the state"
    if layout.delays:
        return "multilevel", "the driver is nonlinear, and with a delay no finite state holds the past"
    doubt = f"a few features may not capture the {layout.dimension} dimensions"
    return "multilevel", f"the driver is nonlinear, and {doubt}; if this is slow, try the regression method"
