"""Tasks sent to an executor in batches, each long enough to be worth sending."""

import functools
import itertools
import pickle
import time
import traceback
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor, wait
from typing import Any, NamedTuple, Protocol

import numpy as np

from ppdesym.errors import InputError
from ppdesym.runtime.fingerprint import release
from ppdesym.solver.job.thread_limits import single_threaded

POLL_SECONDS = 0.05  # shorter notices the deadline and Ctrl-C sooner, but wakes an idle caller more often
_BATCH_SECONDS = 0.1  # longer hides more of a round trip, but leaves workers idle at the end of a map
_LARGEST_BATCH = 512  # larger sends tiny tasks more cheaply, but holds more results in memory
_BATCH_GROWTH = 8  # faster reaches the right size in fewer trips, but overshoots after a task that was quick by chance
_BATCHES_AHEAD_PER_SLOT = 3  # more keeps workers busy behind a slow batch, but wastes more when a map is dropped


class Outcome(NamedTuple):
    """The results of a batch, up to the first task that failed, and what that task raised."""

    results: list[Any]
    seconds: float
    error: Exception | None = None
    trace: str = ""


class WorkerLost(Exception):
    """The batch will never come back, so the caller must compute it."""


class WorkerTraceback(Exception):
    """Carries the text of a traceback from another process."""


class Service(Protocol):
    """Somewhere to send batches."""

    def slots(self) -> int:
        """How many batches can run at once."""

    def prepare(self, function: Callable[[Any, Any], Any], shared: Any) -> Callable[[list[Any]], Any]:
        """A function that starts a batch of tasks and returns its future."""

    def poll(self, future: Any) -> Outcome | None:
        """The outcome, or None if it does not come in about `POLL_SECONDS`. May raise `WorkerLost`."""

    def cancel(self, futures: list[Any]) -> None: ...


class Batches:
    """Keeps a service busy with a bounded number of batches. Their sizes follow the clock, but no result does."""

    def __init__(self, service: Service) -> None:
        self._service = service

    def slots(self) -> int:
        return self._service.slots()

    def run(
        self, function: Callable[[Any, Any], Any], shared: Any, tasks: Iterator[Any], check_time: Callable[[], None]
    ) -> Generator[Any, None, None]:
        submit = self._service.prepare(function, shared)
        pending: deque[tuple[list[Any], Any]] = deque()
        size = 1
        try:
            while True:
                room = _BATCHES_AHEAD_PER_SLOT * self._service.slots()
                while len(pending) < room and (batch := list(itertools.islice(tasks, size))):
                    check_time()
                    pending.append((batch, submit(batch)))
                if not pending:
                    return
                outcome = self._wait(pending[0][1], check_time)
                batch, _ = pending.popleft()
                if outcome is None:
                    yield from run_here(function, shared, batch, check_time)
                    continue
                for result in outcome.results:
                    check_time()
                    yield result
                if outcome.error is not None:
                    if outcome.error.__traceback__ is None:
                        outcome.error.__cause__ = WorkerTraceback(outcome.trace)
                    raise outcome.error
                fitting = int(len(batch) * _BATCH_SECONDS / max(outcome.seconds, 1e-9))
                size = max(1, min(fitting, _BATCH_GROWTH * len(batch), _LARGEST_BATCH))
        finally:
            if pending:
                self._service.cancel([future for _, future in pending])

    def _wait(self, future: Any, check_time: Callable[[], None]) -> Outcome | None:
        """The outcome of a batch, or None if its worker was lost."""
        try:
            while (outcome := self._service.poll(future)) is None:
                check_time()
        except WorkerLost:
            return None
        return outcome


class ExecutorService:
    """Any `concurrent.futures.Executor`."""

    def __init__(self, executor: Executor, default_slots: int) -> None:
        self._executor = executor
        self._slots: int = getattr(executor, "_max_workers", None) or default_slots

    def slots(self) -> int:
        return self._slots

    def prepare(self, function: Callable[[Any, Any], Any], shared: Any) -> Callable[[list[Any]], Future[Any]]:
        if isinstance(self._executor, ThreadPoolExecutor):
            return functools.partial(self._submit, run_batch, function, shared)
        work = pickle.dumps((function, shared))
        return lambda tasks: self._submit(run_packed, release(), work, pickle.dumps(tasks))

    def poll(self, future: Future[Any]) -> Outcome | None:
        # `wait` never reports a future that was cancelled by a shutdown, so ask the future itself.
        if not future.done():
            wait([future], POLL_SECONDS)
        if not future.done():
            return None
        if future.cancelled() or isinstance(future.exception(), BrokenExecutor):
            raise WorkerLost
        reply = future.result()
        return pickle.loads(reply) if isinstance(reply, bytes) else reply

    def cancel(self, futures: list[Future[Any]]) -> None:
        for future in futures:
            future.cancel()

    def _submit(self, entry: Callable[..., Any], *arguments: Any) -> Future[Any]:
        try:
            return self._executor.submit(entry, *arguments)
        except BrokenExecutor as error:
            lost: Future[Any] = Future()
            lost.set_exception(error)
            return lost
        except RuntimeError as error:
            raise InputError(f"the executor takes no work ({error}); pass one that is still open") from error


def run_here(
    function: Callable[[Any, Any], Any], shared: Any, tasks: Iterable[Any], check_time: Callable[[], None]
) -> Iterator[Any]:
    """The results, computed one by one on the calling thread."""
    for task in tasks:
        check_time()
        with np.errstate(all="ignore"):
            result = function(shared, task)
        yield result


def run_batch(function: Callable[[Any, Any], Any], shared: Any, tasks: list[Any]) -> Outcome:
    """What a worker does with a batch."""
    results = []
    with single_threaded, np.errstate(all="ignore"):
        began = time.perf_counter()
        try:
            for task in tasks:
                results.append(function(shared, task))
        except Exception as error:
            return Outcome(results, time.perf_counter() - began, error, traceback.format_exc())
        return Outcome(results, time.perf_counter() - began)


def run_packed(caller_release: str, work: bytes, tasks: bytes) -> bytes:
    """`run_batch` in another process, with its arguments and its outcome pickled. `work` is the function and what its
    tasks share. Nothing is unpickled until the sources are known to match."""
    try:
        if caller_release != release():
            raise InputError(
                f"a worker's ppdesym has other sources (digest {release()}) than this one (digest {caller_release}); "
                "install the same commit on every worker, and restart it"
            )
        function, shared = pickle.loads(work)
        return pickle.dumps(run_batch(function, shared, pickle.loads(tasks)))
    except Exception as error:
        return pickle.dumps(Outcome([], 0.0, error, traceback.format_exc()))
