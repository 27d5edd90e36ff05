"""Holds a solve to its deadline whatever it is doing, even inside one long task or a compiler."""

import contextlib
import math
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from queue import Empty, SimpleQueue
from typing import TypeVar

from ppdesym.solver.job import background
from ppdesym.solver.job.batches import POLL_SECONDS
from ppdesym.solver.job.thread_limits import single_threaded
from ppdesym.solver.job.workers import OutOfTime, Workers

Result = TypeVar("Result")

# Longer gives more runs that are cut short a first estimate and a gradient, but they must end within two seconds.
GRACE_SECONDS = 1.5


class Watch:
    """The solve runs on a thread of its own, and the calling thread watches the clock and the keyboard."""

    def __init__(self, workers: Workers) -> None:
        self._workers = workers
        self._watching = math.isfinite(workers.deadline)
        self._errands: SimpleQueue[Callable[[], None]] = SimpleQueue()

    def run(self, solve: Callable[[], Result]) -> Result:
        """What `solve` returns. Its maps tell it of the deadline and of Ctrl-C, and it then has `GRACE_SECONDS` to end.

        After that this raises `OutOfTime` or `KeyboardInterrupt` itself, and `solve` is left to fail at its next map.
        With no deadline `solve` runs on the calling thread, where a profiler or a debugger can follow it.
        """
        if not self._watching:
            return solve()
        result: Future[Result] = Future()

        def work() -> None:
            try:
                single_threaded.limit()
                result.set_result(solve())
            except BaseException as error:
                result.set_exception(error)
            self._errands.put(lambda: None)  # Wakes the caller.

        give_up = max(self._workers.deadline, time.monotonic()) + GRACE_SECONDS
        cause: type[BaseException] = OutOfTime
        try:
            background.start(work)
            while not result.done() and time.monotonic() < give_up:
                with contextlib.suppress(Empty):
                    self._errands.get(timeout=POLL_SECONDS)()
        except KeyboardInterrupt:
            cause = KeyboardInterrupt
            self._workers.stop(cause)
            wait([result], min(give_up - time.monotonic(), GRACE_SECONDS))
        finally:
            if not (finished := result.done()):
                self._workers.stop(cause)
        if not finished:
            raise cause
        return result.result()

    def ask(self, errand: Callable[[], None]) -> None:
        """Have the calling thread do something, since a user's display may belong to it."""
        if self._watching:
            self._errands.put(errand)
        else:
            errand()
