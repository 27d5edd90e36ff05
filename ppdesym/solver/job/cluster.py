"""Batches on a Dask cluster."""

import contextlib
import logging
import pickle
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future
from typing import Any

from ppdesym.errors import InputError, printable
from ppdesym.runtime.fingerprint import release
from ppdesym.solver.job.batches import POLL_SECONDS, Outcome, WorkerLost, run_packed

try:
    import distributed
except ImportError as error:
    raise InputError(
        'a cluster needs Dask, which is not installed; run pip install ".[cluster]" in a clone of ppdesym'
    ) from error

CONNECT_SECONDS = 3.0  # longer bears with a slow link, but reports a mistyped address later
FIRST_WORKER_SECONDS = 5.0  # longer bears with workers that are still starting, but reports an empty cluster later
REPLACEMENT_WORKER_SECONDS = 30.0  # the same in mid-solve, where giving up also loses the work done
_CENSUS_SECONDS = 1.0  # shorter puts a new worker to use sooner, but each count is a round trip to the scheduler


@contextlib.contextmanager
def connect(address: str) -> Iterator[distributed.Client]:
    """A client of the scheduler at `address`, closed afterwards."""
    example = "give the address that `dask scheduler` prints, such as tcp://HOST:8786"
    if not isinstance(address, str) or not address.strip():
        raise InputError(f"{address!r} is not the address of a cluster; {example}")
    try:
        client = _dial(address)
    except OSError as error:
        raise InputError(
            printable(f"cannot reach a Dask scheduler at {address}; check that it is running, and {example}")
        ) from error
    except (ValueError, TypeError, RuntimeError, OverflowError) as error:
        raise InputError(printable(f"cannot use {address} as a cluster ({error}); {example}")) from error
    try:
        yield client
    finally:
        _close_quietly(client)


def _close_quietly(client: distributed.Client) -> None:
    """A client that has lost its scheduler logs a traceback as it closes, which adds nothing to our own error."""
    logger = logging.getLogger("distributed.client")
    disabled, logger.disabled = logger.disabled, True
    try:
        with contextlib.suppress(OSError):
            client.close(timeout=CONNECT_SECONDS)
    finally:
        logger.disabled = disabled


def _dial(address: str) -> distributed.Client:
    """Dask's time limit does not cover a peer that accepts the connection and stays silent, so keep one of our own."""
    attempt: Future[distributed.Client] = Future()

    def dial() -> None:
        try:
            attempt.set_result(distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False))
        except Exception as error:
            attempt.set_exception(error)

    threading.Thread(target=dial, name="ppdesym-dial", daemon=True).start()
    try:
        return attempt.result(1.5 * CONNECT_SECONDS)
    except BaseException:
        attempt.add_done_callback(lambda late: late.exception() or late.result().close())
        raise


class _Launch:
    """A batch that runs as it is unpickled. So Dask is sent only `pickle.loads` and bytes: the scheduler needs no
    ppdesym, a worker without it raises a plain ImportError, and no bytecode reaches another version of Python."""

    def __init__(self, tasks: list[Any]) -> None:
        self._tasks = tasks

    def __reduce__(self) -> tuple[Any, ...]:
        return run_packed, (release(), pickle.PickleBuffer(b""), pickle.dumps(self._tasks))

    def pickled(self) -> bytes:
        """The work is left out of band, for `pickle.loads` to take from its `buffers`."""
        return pickle.dumps(self, protocol=5, buffer_callback=lambda placeholder: False)


class DaskService:
    """A Dask client. The scheduler itself repeats the batches of a worker that dies."""

    def __init__(self, client: Any) -> None:
        if client.asynchronous or client.status != "running":
            raise InputError("the Dask client is closed or asynchronous; pass an open, ordinary Client")
        self._client = client
        self._address = client.scheduler.address
        self._threads = 0
        self._fetch_seconds = 1.0
        self._counted_at = self._staffed_at = time.monotonic()
        while not self._count_threads(FIRST_WORKER_SECONDS):
            time.sleep(POLL_SECONDS)

    def slots(self) -> int:
        if time.monotonic() - self._counted_at > _CENSUS_SECONDS:
            self._count_threads(REPLACEMENT_WORKER_SECONDS)
        return max(self._threads, 1)

    def prepare(self, function: Callable[[Any, Any], Any], shared: Any) -> Callable[[list[Any]], Any]:
        # Each worker fetches this once. Unlike scattered data, a task's result is made again if its holder dies.
        work = self._submit(bytes, pickle.dumps((function, shared)))
        return lambda tasks: self._submit(pickle.loads, _Launch(tasks).pickled(), buffers=[work])

    def poll(self, future: Any) -> Outcome | None:
        finished = future.done()
        try:
            if not finished:
                with self._client.as_current():
                    distributed.wait([future], POLL_SECONDS)
                finished = True
            reply = future.result(self._fetch_seconds)
        except TimeoutError:
            if finished and future.done():
                self._fetch_seconds *= 2  # The link is slow, or the reply large.
            self.slots()
            return None
        except distributed.KilledWorker as error:
            raise WorkerLost from error
        except (CancelledError, OSError) as error:
            raise self._disconnected() from error
        except (ImportError, AttributeError) as error:
            raise InputError(
                printable(f"a Dask worker cannot import ppdesym ({error}); install the same commit on every worker")
            ) from error
        return pickle.loads(reply)

    def cancel(self, futures: list[Any]) -> None:
        # The scheduler drops a task that nobody wants. Unlike `cancel`, this does not wait for its answer.
        for future in futures:
            future.release()

    def _submit(self, function: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
        if self._client.status != "running":
            raise self._disconnected()
        return self._client.submit(function, *arguments, pure=False, **keywords)

    def _count_threads(self, patience: float) -> int:
        """Ask the scheduler how many threads it has, and give up once it has had none for `patience` seconds."""
        scheduler = self._client.scheduler
        if scheduler is None:
            raise self._disconnected()
        try:
            # `Client.nthreads` makes the same call, but takes no time limit.
            self._threads = sum(self._client.sync(scheduler.ncores, callback_timeout=_CENSUS_SECONDS).values())
        except OSError:
            self._threads = 0
        self._counted_at = time.monotonic()
        if self._threads:
            self._staffed_at = self._counted_at
        elif self._counted_at - self._staffed_at > patience:
            raise InputError(
                f"the Dask scheduler at {self._address} reports no workers; start one with: dask worker {self._address}"
            )
        return self._threads

    def _disconnected(self) -> InputError:
        return InputError(f"lost the Dask scheduler at {self._address}, or it cancelled the work; check it and retry")
