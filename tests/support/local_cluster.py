"""A real Dask cluster for tests: worker processes on loopback, with no dashboard."""

import contextlib
import logging
import os
import signal
from collections.abc import Iterator

import distributed


@contextlib.contextmanager
def local_cluster(workers: int = 2) -> Iterator[distributed.Client]:
    """A client of a new cluster of one-thread workers. Its address is `client.scheduler.address`."""
    with (
        distributed.LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            processes=True,
            host="127.0.0.1",
            scheduler_port=0,
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},  # Its HTTP server starts even with no dashboard.
            silence_logs=logging.CRITICAL,
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def worker_pids(client: distributed.Client) -> list[int]:
    return sorted(client.run(os.getpid).values())


def kill_worker(pid: int) -> None:
    """End one of `worker_pids` without warning. Dask starts another in its place."""
    os.kill(pid, signal.SIGKILL)
