"""The one loop that drives every method: estimate, compare with the tolerance, refine."""

import contextlib
import functools
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol, runtime_checkable

import numpy as np

from ppdesym.results import DecisionMap, Profile, Progress
from ppdesym.solver.job.job import Job
from ppdesym.solver.job.options import Options
from ppdesym.solver.job.watch import Watch
from ppdesym.solver.job.workers import OutOfTime
from ppdesym.solver.paths.faults import Fault
from ppdesym.solver.paths.stencil import Shift, Stencil

_PROGRESS_SECONDS = 0.1  # between reports of progress, each of which costs an estimate


@dataclass(frozen=True)
class Estimate:
    value: float
    stderr: float
    sampling: float  # the half-width of a 95% interval from sampling alone
    bias: float | None  # of the step and the method; None if not estimated
    paths: int
    steps: int
    deviation: float = 0.0  # of the payoff on one path, which gives a value of zero its scale
    fixed_bias: float = 0.0  # what `steps` and `picard` surely cost, however long the run
    doubt: str | None = None  # why the error cannot be trusted yet
    limit: str | None = None  # why no more work can be done, if that is so
    nodes: int | None = None  # of the finest lattice
    exercise: bool | None = None  # whether an obstacle binds at the start
    lower: float | None = None  # the estimates of two bounds on u, where duality gives them
    upper: float | None = None
    controls: np.ndarray | None = None  # the best choice at the start, by the rows of `Layout.controls`
    profiles: Callable[[], list[Profile]] = list  # u along a path, for a picture
    maps: Callable[[], list[DecisionMap]] = list  # likewise the exercise region and the controls

    @property
    def error(self) -> float:
        return self.sampling + (self.bias or 0.0)

    def sure_bias_at(self, gap: float, doubt: float) -> float:
        """The `fixed_bias` of an iterate that lies `gap` ± `doubt` from this limit.

        The grid's bias and the iteration's may cancel, so only the excess of one over the other is sure.
        """
        return max(abs(gap) - doubt - (self.bias or 0.0), self.fixed_bias - abs(gap) - doubt, 0.0)


@dataclass(frozen=True)
class Derivatives:
    """The declared Z and ∇u at the start, each entry with the half-width of a 95% interval. NaN where unknown."""

    z: np.ndarray
    z_error: np.ndarray
    gradient: np.ndarray
    gradient_error: np.ndarray

    @staticmethod
    def unknown(factors: int, dimension: int) -> "Derivatives":
        return Derivatives(*(np.full(size, math.nan) for size in (factors, factors, dimension, dimension)))


class Method(Protocol):
    """A way to take conditional expectations. It simulates through `Walk` and `Noise`, and runs work by `Job.map`.

    Any call may raise `Fault`, `OutOfTime` or `KeyboardInterrupt`; after the last two, `estimate` must still answer.
    """

    def start(self) -> None:
        """Make a first, cheap estimate."""

    def estimate(self) -> Estimate | None:
        """The best so far; None before the first."""

    def refine(self, tolerance: float | None) -> bool:
        """Do the next piece of work. False if none is left, as when the `paths` asked for are done."""

    def derivatives(self) -> Derivatives:
        """At a small multiple of the value's cost at most."""

    def iterates(self) -> list[float]: ...


class Differences(Protocol):
    """Estimates of a stencil's quantities. The first exists once this does. Any call may raise as a `Method`'s may."""

    @property
    def work(self) -> float: ...

    def read(self) -> tuple[np.ndarray, np.ndarray]:
        """Each quantity, and the half-width of a 95% interval that counts all errors but the stencil's own."""

    def refine(self, quantity: int, aim: float) -> bool:
        """Do the next piece of work towards this error in this quantity. False if none is left."""


class Swept(Differences, Protocol):
    """The quantities are the derivatives in each entry of those `shifts` that an adjoint is valid for."""

    shifts: list[Shift]


@dataclass(frozen=True)
class Differentiator:
    """How a method that has finished gives sensitivities."""

    how: str  # for the output, as in "differences on common noise"
    bump: float  # the first to try, as a share of a parameter
    differences: Callable[[Stencil], Differences]
    adjoint: Callable[[Sequence[Shift]], Swept | None] | None = None  # None if all have to be left to differences
    noisy: bool = False  # a wider bump has less noise


@runtime_checkable
class Differentiable(Protocol):
    """What a `Method` adds in order to give sensitivities."""

    def differentiator(self) -> Differentiator | None: ...


@dataclass(frozen=True)
class Outcome:
    estimate: Estimate
    derivatives: Derivatives
    iterates: list[float]
    message: str | None  # why the run did not converge; None if it did
    trace: list[Progress] = field(default_factory=list)


def tolerance_for(options: Options, estimate: Estimate) -> float | None:
    holds_zero = abs(estimate.value) <= estimate.error
    return options.tolerance(max(abs(estimate.value), estimate.deviation) if holds_zero else estimate.value)


class _Run:
    def __init__(self, job: Job, method: Method, began: float) -> None:
        self.job, self.method, self.began = job, method, began
        self.trace: list[Progress] = []
        self.watch = Watch(job.workers)
        #: What stands if the run cannot be waited for: the last estimate, and its outcome once refining is over.
        self.latest: Estimate | None = None
        self.settled: Outcome | None = None
        self._shown = began
        job.tick = self._show

    def _progress(self, estimate: Estimate) -> Progress:
        tolerance = tolerance_for(self.job.options, estimate)
        return Progress(estimate.value, estimate.error, tolerance, estimate.paths, time.monotonic() - self.began)

    def _show(self) -> None:
        progress = self.job.options.progress
        if progress and time.monotonic() - self._shown >= _PROGRESS_SECONDS and (estimate := self.method.estimate()):
            self._shown = time.monotonic()
            self.watch.ask(functools.partial(progress, self._progress(estimate)))

    def outcome(self, estimate: Estimate | None, message: str | None) -> Outcome:
        layout, nothing = self.job.model.layout, Estimate(math.nan, math.nan, math.inf, None, 0, 0)
        unknown = Derivatives.unknown(layout.factors, layout.dimension)
        return Outcome(estimate or nothing, unknown, [], message, list(self.trace))

    def converge(self) -> str | None:
        """Refine until done. Returns why the result falls short, if it does."""
        options, method = self.job.options, self.method
        method.start()
        while estimate := method.estimate():
            if not (math.isfinite(estimate.value) and math.isfinite(estimate.stderr)):
                raise Fault("the solution overflows: the samples are too large to average")
            self.latest = estimate
            self.trace.append(self._progress(estimate))
            tolerance = self.trace[-1].tolerance
            met = _meets_tolerance(options, estimate)
            if met and options.paths is None:
                return None
            if tolerance is not None and estimate.fixed_bias > max(tolerance, estimate.sampling):
                return _hopeless(options, estimate, tolerance)
            if not method.refine(tolerance):
                estimate = method.estimate() or estimate
                return (
                    None
                    if met
                    else estimate.doubt or _shortfall(options, estimate, estimate.limit or "the run is complete")
                )
        raise Fault("the method gave no estimate")


def _meets_tolerance(options: Options, estimate: Estimate) -> bool:
    tolerance = tolerance_for(options, estimate)
    return estimate.doubt is None and (tolerance is None or estimate.error <= tolerance)


def _hopeless(options: Options, estimate: Estimate, tolerance: float) -> str:
    fixed = " and ".join(f"{name} = {count}" for name in ("steps", "picard") if (count := getattr(options, name)))
    return (
        f"with {fixed or 'this method'} the bias is at least {estimate.fixed_bias:.2g}, above the tolerance "
        f"{tolerance:.2g}, and more paths cannot remove it"
    )


def _shortfall(options: Options, estimate: Estimate | None, cause: str) -> str:
    if estimate is None:
        return f"{cause} before a first estimate"
    tolerance = tolerance_for(options, estimate)
    if estimate.doubt or tolerance is None or estimate.error <= tolerance:
        return f"{cause}; {estimate.doubt}" if estimate.doubt else f"{cause} after {estimate.paths:,} paths"
    return f"{cause} with an error of {estimate.error:.2g}, above the tolerance {tolerance:.2g}"


def drive(job: Job, method: Method, began: float, afterwards: Callable[[Estimate], None]) -> Outcome:
    """`afterwards` runs under the same deadline, once there is a value."""
    run = _Run(job, method, began)
    try:
        return run.watch.run(lambda: _complete(run, afterwards))
    except (OutOfTime, KeyboardInterrupt) as stop:
        return run.settled or _cut_short(run, run.latest, stop)


def _cut_short(run: _Run, estimate: Estimate | None, stop: BaseException) -> Outcome:
    cause = f"{run.job.options.max_seconds:g} s ran out" if isinstance(stop, OutOfTime) else "interrupted"
    # The finished blocks of a last refinement may be enough. A method's start has to run to its end.
    options, was_refining = run.job.options, isinstance(stop, OutOfTime) and run.latest is not None
    met = was_refining and estimate and not options.paths and _meets_tolerance(options, estimate)
    return run.outcome(estimate, None if met else _shortfall(options, estimate, cause))


def _complete(run: _Run, afterwards: Callable[[Estimate], None]) -> Outcome:
    method = run.method
    try:
        try:
            message = run.converge()
            run.settled = run.outcome(method.estimate(), message)
        except OutOfTime as stop:
            run.settled = _cut_short(run, method.estimate(), stop)
    except KeyboardInterrupt as stop:
        return _cut_short(run, method.estimate(), stop)
    except Fault as fault:
        return run.outcome(None, str(fault))
    if math.isnan(run.settled.estimate.value):
        return run.settled
    with contextlib.suppress(KeyboardInterrupt, OutOfTime):  # The value stands, and what is missing stays NaN.
        with contextlib.suppress(Fault):
            with contextlib.suppress(OutOfTime):  # A lattice has its slopes already.
                run.settled = replace(run.settled, iterates=method.iterates())
            run.settled = replace(run.settled, derivatives=method.derivatives())
        afterwards(run.settled.estimate)
    return run.settled
