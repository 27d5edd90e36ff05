"""Tasks for the tests of `workers`. They have a module of their own so that other processes can import them."""

import multiprocessing
import os
import signal
import time

import numpy as np
from threadpoolctl import threadpool_info


def gram(matrix, seed):
    """Normal equations, of a size that BLAS would share between threads."""
    rows = np.random.default_rng(seed).standard_normal((400, len(matrix))) @ matrix
    return (rows.T @ rows).tobytes()


def echo_after(seconds, task):
    time.sleep(seconds[task % len(seconds)])
    return task


def fail_at(culprit, task):
    if task == culprit:
        raise TimeoutError("from the task", task)
    return task


def die_at(culprit, task):
    if task == culprit and multiprocessing.parent_process() is not None:
        os.kill(os.getpid(), signal.SIGKILL)
    return task


def blas_threads(shared=None, task=None):
    return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}


def thread_variables():
    return {name: value for name, value in os.environ.items() if name.endswith("_NUM_THREADS")}


def divide_by_zero(shared, task):
    return np.float64(1) / 0, np.geterr()["divide"]


def wait_for_file(path, task):
    """Stuck until the test creates `path`."""
    give_up = time.monotonic() + 60
    while not path.exists() and time.monotonic() < give_up:
        time.sleep(0.01)
    return task
