"""One solve in progress: the model, the options and the workers."""

import functools
import importlib.util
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
_TYPICAL_KERNEL = 100  # up to here the fixed cost of compiling dominates; more would compile long kernels too eagerly
_OPERATIONS_PER_UNIT = 16  # multiplications that cost as much as a variate; more would underrate long formulas


class Job:
    def __init__(
        self, model: Model, options: Options, workers: Workers, faster: Callable[[], Kernels] | None = None
    ) -> None:
        """`faster` makes the Numba kernels, to which the job changes once the work justifies it."""
        self.model, self.options, self.workers = model, options, workers
        self.noise = Noise(options.sampler, (options.seed,))
        self.spent = 0.0
        #: Called after every task, for a progress display.
        self.tick: Callable[[], None] = lambda: None
        self._faster = faster if importlib.util.find_spec("numba") else None

    def path_cost(self, grid: Grid, linear: bool = False) -> float:
        """The work of simulating one path."""
        name, layout = self.model.step_kernel(linear), self.model.layout
        operations = self.model.kernels.operations
        step = layout.factors + layout.uniforms[name] + operations[name] / _OPERATIONS_PER_UNIT
        return grid.steps * step + 1 + operations["terminal"] / _OPERATIONS_PER_UNIT

    def expect(self, work: float) -> None:
        """Announce work to come. The backends draw the same noise, so a change midway does not disturb the estimate."""
        compiling = _WORTH_COMPILING * max(self.model.kernels.longest_kernel / _TYPICAL_KERNEL, 1)
        if self._faster and self.spent + work > compiling:
            self.model, self._faster = self.model.using(self._faster()), None

    def map(
        self,
        function: Callable[[Model, Shared, Task], Result],
        shared: Shared,
        tasks: Iterable[Task],
        work: float,
        finish: bool = False,
    ) -> Iterator[Result]:
        """`function(model, shared, task)` on the workers, in order. Raises `OutOfTime` unless `finish` is set."""
        self.expect(work)
        self.spent += work
        for result in self.workers.map(_run_task, (function, self.model, shared), tasks, finish):
            yield result
            self.tick()


@functools.cache
def _keep_freed_memory() -> None:
    """glibc hands large freed arrays back to the system, and the page faults then double the cost of NumPy's
    temporaries. It raises its threshold for that to the largest block freed so far, up to 32 MB; so free one."""
    np.empty(31 * 2**20, np.uint8)


def _run_task(common: tuple[Callable[[Model, Any, Any], Any], Model, Any], task: Any) -> Any:
    _keep_freed_memory()
    function, model, shared = common
    return function(model, shared, task)
