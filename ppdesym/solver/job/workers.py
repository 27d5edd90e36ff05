"""Where tasks run: on threads, on an executor or on a Dask cluster. Results come back in order from all of them."""

import itertools
import math
import operator
import sys
import threading
import time
import weakref
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Executor
from contextlib import ExitStack, closing, contextmanager, suppress
from queue import Empty, SimpleQueue
from typing import Any, Protocol, TypeVar

import numpy as np

from ppdesym.errors import InputError
from ppdesym.solver.job import background
from ppdesym.solver.job.batches import POLL_SECONDS, Batches, ExecutorService, run_here
from ppdesym.solver.job.cpus import usable_cpus
from ppdesym.solver.job.thread_limits import single_threaded

Shared = TypeVar("Shared")
Task = TypeVar("Task")
Result = TypeVar("Result")

MAX_THREADS = 1024  # above any machine's cores, yet low enough that a mistyped count cannot exhaust its memory
_TASKS_AHEAD_PER_THREAD = 8  # more keeps threads busy behind a slow task, but holds more results in memory


class OutOfTime(Exception):
    """The deadline passed before the last result."""


class _Runner(Protocol):
    def slots(self) -> int:
        """How many tasks can run at once."""

    def run(
        self, function: Callable[[Any, Any], Any], shared: Any, tasks: Iterator[Any], check_time: Callable[[], None]
    ) -> Generator[Any, None, None]:
        """Yield the results in order, calling `check_time` before each and while waiting. Closing cancels the rest."""


class Workers:
    """Computes tasks side by side. Get one from `open_workers`."""

    def __init__(self, runner: _Runner, deadline: float, lender: "Workers | None" = None) -> None:
        self._runner, self._lender = runner, lender
        self.deadline = deadline
        self._stopped_by: type[BaseException] | None = None
        self._runs: weakref.WeakSet[Generator[Any, None, None]] = weakref.WeakSet()

    def slots(self) -> int:
        return self._runner.slots()

    def expect_callers(self, count: int) -> None:
        """So many solves now share these workers. Each computes too, so that many fewer threads are started."""
        if isinstance(self._runner, _Threads):
            self._runner.callers = count

    @property
    def _stop(self) -> type[BaseException] | None:
        return self._stopped_by or (self._lender._stop if self._lender else None)

    def out_of_time(self) -> bool:
        return self._stop is not None or time.monotonic() >= self.deadline

    def stop(self, cause: type[BaseException]) -> None:
        """From now on every map raises `cause`, also one that was to finish. Any thread may call this."""
        self._stopped_by = cause

    def map(
        self, function: Callable[[Shared, Task], Result], shared: Shared, tasks: Iterable[Task], finish: bool = False
    ) -> Generator[Result, None, None]:
        """Yield `function(shared, task)` for each task, in order, so that sums do not depend on who computed them.

        `function` is defined at the top of a module and changes neither argument: it may run in another process, and
        more than once. Only the calling thread reads `tasks`, a bounded way ahead. Past the deadline `OutOfTime` takes
        the place of the next result, unless `finish` is set. Dropping the iterator cancels the tasks not yet begun.
        """
        run = self._runner.run(function, shared, iter(tasks), self._check_stop if finish else self.check_time)
        self._runs.add(run)
        return run

    def close(self) -> None:
        """Cancel what is pending, even if a traceback keeps its iterator alive."""
        for run in list(self._runs):
            with suppress(ValueError):  # It is running on a thread that was left behind, and will stop by itself.
                run.close()

    def _check_stop(self) -> None:
        if cause := self._stop:
            raise cause

    def check_time(self) -> None:
        """Raise what a map would raise now: the cause of a stop, or `OutOfTime` past the deadline."""
        self._check_stop()
        if self.out_of_time():
            raise OutOfTime


@contextmanager
def open_workers(
    threads: int | None = None, cluster: str | None = None, executor: object | None = None, deadline: float = math.inf
) -> Iterator[Workers]:
    """Workers on the Dask scheduler at `cluster`, or on `executor`, or else on `threads` threads (default: every CPU).

    `deadline` is a time on `time.monotonic()`. An executor or client that the caller gave stays open. So do other
    `Workers` given as the executor, and stopping them stops these too.
    """
    if isinstance(executor, Workers):
        with closing(Workers(executor._runner, deadline, executor)) as borrowed:
            yield borrowed
        return
    count = usable_cpus() if threads is None else _thread_count(threads)
    if cluster is not None and executor is not None:
        raise InputError("both a cluster and an executor were given; give only one")
    with ExitStack() as stack:
        stack.enter_context(single_threaded)
        runner: _Runner
        if cluster is not None or _is_dask_client(executor):
            from ppdesym.solver.job.cluster import DaskService, connect

            runner = Batches(DaskService(executor if cluster is None else stack.enter_context(connect(cluster))))
        elif isinstance(executor, Executor):
            runner = Batches(ExecutorService(executor, count))
        elif executor is None:
            runner = stack.enter_context(closing(_Threads(count)))
        else:
            kind = type(executor).__name__
            raise InputError(f"executor must be a concurrent.futures.Executor or a Dask Client, not a {kind}")
        yield stack.enter_context(closing(Workers(runner, deadline)))


def _thread_count(threads: Any) -> int:
    if isinstance(threads, bool) or not hasattr(threads, "__index__") or not 1 <= threads <= MAX_THREADS:
        raise InputError(f"threads must be a whole number from 1 to {MAX_THREADS}, not {threads!r}")
    return operator.index(threads)


def _is_dask_client(executor: object) -> bool:
    distributed = sys.modules.get("distributed")
    return distributed is not None and isinstance(executor, distributed.Client)


class _Job:
    """One task and its outcome. A bare lock tells when it is done, at a fraction of the cost of a `Future`."""

    __slots__ = ("cancelled", "error", "function", "result", "shared", "task", "unfinished")

    def __init__(self, function: Callable[[Any, Any], Any], shared: Any, task: Any) -> None:
        self.function, self.shared, self.task = function, shared, task
        self.cancelled = False
        self.result: Any = None
        self.error: BaseException | None = None
        self.unfinished = threading.Lock()
        self.unfinished.acquire()

    def run(self, deferred: type[BaseException]) -> None:
        """Compute the result. An exception of the type `deferred` is kept until the job's turn comes."""
        try:
            if not self.cancelled:
                with np.errstate(all="ignore"):
                    self.result = self.function(self.shared, self.task)
        except deferred as error:
            self.error = error
        finally:
            self.unfinished.release()


class _Threads:
    """The calling threads and others, up to `count` in all, which all take jobs from one queue."""

    def __init__(self, count: int) -> None:
        self._count = count
        self.callers = 1
        self._helpers, self._staffing = 0, threading.Lock()
        self._queue: SimpleQueue[_Job | None] = SimpleQueue()

    def slots(self) -> int:
        return self._count

    def run(
        self, function: Callable[[Any, Any], Any], shared: Any, tasks: Iterator[Any], check_time: Callable[[], None]
    ) -> Generator[Any, None, None]:
        first = list(itertools.islice(tasks, 2))
        tasks = itertools.chain(first, tasks)
        if self._count == 1 or len(first) < 2:
            yield from run_here(function, shared, tasks, check_time)
            return
        check_time()
        pending: deque[_Job] = deque()
        try:
            while True:
                for task in itertools.islice(tasks, _TASKS_AHEAD_PER_THREAD * self._count - len(pending)):
                    pending.append(_Job(function, shared, task))
                    self._queue.put(pending[-1])
                if not pending:
                    return
                with self._staffing:
                    while self._helpers < min(self._count - self.callers, len(pending) - 1):
                        self._helpers += 1
                        background.start(self._serve)
                check_time()
                if pending[0].unfinished.locked():
                    self._help_or_wait(pending[0])
                    continue
                job = pending.popleft()
                if job.error is not None:
                    raise job.error
                yield job.result
        finally:
            for job in pending:
                job.cancelled = True

    def close(self) -> None:
        self._queue.put(None)

    def _help_or_wait(self, awaited: _Job) -> None:
        try:
            job = self._queue.get_nowait()
        except Empty:
            if awaited.unfinished.acquire(timeout=POLL_SECONDS):
                awaited.unfinished.release()
            return
        if job is None:
            self.close()  # The signal was meant for the other threads.
        else:
            job.run(deferred=Exception)  # Ctrl-C must not wait for its turn.

    def _serve(self) -> None:
        single_threaded.limit()
        while (job := self._queue.get()) is not None:
            with self._staffing:
                if self._helpers > self._count - self.callers:  # A new caller has taken this thread's place.
                    self._helpers -= 1
                    self._queue.put(job)
                    return
            job.run(deferred=BaseException)
        self._queue.put(None)  # For the next thread.
