"""One solve in progress: the model, the options and the workers."""

import functools
import importlib.util
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import numpy as np

from ppdesym.solver.job.options import Options
from ppdesym.solver.job.workers import Workers
from ppdesym.solver.paths.draws import Noise
from ppdesym.solver.paths.grid import Grid
from ppdesym.solver.paths.kernels import Kernels
from ppdesym.solver.paths.model import Model

Shared = TypeVar("Shared")
Task = TypeVar("Task")
Result = TypeVar("Result")

# Work is counted in units of about one normal variate, never in seconds, so that no choice depends on the clock.
# NumPy does this much in about the time that Numba takes to compile kernels of up to the typical length. Less would
# speed up middling solves on a warm cache, and slow them on a cold one.
_WORTH_COMPILING = 1.5e8
_COMPILING_SECONDS = 3.0  # that time; more keeps more solves with a short `max_seconds` on NumPy, warm cache or not
_TYPICAL_KERNEL = 100  # up to here the fixed cost of compiling dominates; more would compile long kernels too eagerly
_LENGTH_PER_OPERATOR = 4  # what loading and storing one adds to a kernel; less would compile many fixings too eagerly
# Numba carries each path operator through every step, where NumPy touches a fixing on its date alone. So past this
# many, what compiling saves falls in proportion. More would favour many integrals, at the cost of many fixings.
_FEW_OPERATORS = 4
_OPERATIONS_PER_UNIT = 16  # multiplications that cost as much as a variate; more would underrate long formulas


class Job:
    def __init__(
        self, model: Model, options: Options, workers: Workers, faster: Callable[[], Kernels] | None = None
    ) -> None:
        """`faster` makes the Numba kernels, to which the job changes once the work justifies it."""
        self.model, self.options, self.workers = model, options, workers
        self.noise = Noise(options.noise, (options.seed,))
        self.spent = 0.0
        #: Called after every task, for a progress display.
        self.tick: Callable[[], None] = lambda: None
        self._faster = faster if importlib.util.find_spec("numba") else None
        self._first_model, self._break_even = model, _break_even(model, options.max_seconds)

    def path_cost(self, grid: Grid, linear: bool = False) -> float:
        """The work of simulating one path."""
        name, layout = self.model.step_kernel(linear), self.model.layout
        operations = self.model.kernels.operations
        step = layout.factors + layout.uniforms[name] + operations[name] / _OPERATIONS_PER_UNIT
        return grid.steps * step + 1 + operations["terminal"] / _OPERATIONS_PER_UNIT

    def expect(self, work: float) -> None:
        """Announce work to come. The backends draw the same noise, so a change midway does not disturb the estimate."""
        if self._faster and self.spent + work > self._break_even:
            self.model, self._faster = self.model.using(self._faster()), None

    def repays_compiling(self, work: float) -> bool:
        return work > self._break_even

    def map(
        self,
        function: Callable[[Model, Shared, Task], Result],
        shared: Shared,
        tasks: Iterable[Task],
        work: float,
        finish: bool = False,
    ) -> Iterator[Result]:
        """`function(model, shared, task)` on the workers, in order. Past the deadline it raises `OutOfTime`.

        With `finish` it goes on for the grace that a `Watch` allows, which is meant for a first estimate.
        """
        self.expect(work)
        self.spent += work
        # A cheap first estimate does not wait for a compiler that may take all the time there is.
        model = self._first_model if finish and self.spent <= self._break_even else self.model
        for result in self.workers.map(_run_task, (function, model, shared), tasks, finish):
            yield result
            self.tick()


def _break_even(model: Model, max_seconds: float) -> float:
    """The work past which Numba saves more time than it takes to compile."""
    operators = len(model.layout.states)
    length = max((model.kernels.longest_kernel + _LENGTH_PER_OPERATOR * operators) / _TYPICAL_KERNEL, 1)
    if _COMPILING_SECONDS * length >= max_seconds:
        return math.inf
    return _WORTH_COMPILING * length * max(operators / _FEW_OPERATORS, 1)


@functools.cache
def _keep_freed_memory() -> None:
    """glibc hands large freed arrays back to the system, and the page faults then double the cost of NumPy's
    temporaries. It raises its threshold for that to the largest block freed so far, up to 32 MB; so free one."""
    np.empty(31 * 2**20, np.uint8)


def _run_task(common: tuple[Callable[[Model, Any, Any], Any], Model, Any], task: Any) -> Any:
    _keep_freed_memory()
    function, model, shared = common
    return function(model, shared, task)
