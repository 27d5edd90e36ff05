"""One seed and backend give the same bits wherever the work runs."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from functools import cache

import pytest
from local_cluster import kill_worker, local_cluster, worker_pids
from models import gallery

RUNS = {
    "linear": ("asian", {"method": "linear", "rtol": 5e-4, "backend": "numpy"}),
    "linear on numba": ("barrier_daily", {"paths": 2**17, "sampler": "random", "backend": "numba"}),
    "regression": ("kpp_wave", {"method": "regression", "rtol": 0.02, "at": 3, "backend": "numpy"}),
    "exercise": ("american_put", {"paths": 2**12, "backend": "numpy"}),
    "multilevel": ("allen_cahn", {"rtol": 0.02, "params": {"d": 5}, "method": "multilevel", "backend": "numpy"}),
    "nested": ("kpp_wave", {"at": 3.8, "method": "nested", "steps": 2, "picard": 2, "paths": 256, "backend": "numpy"}),
}


def numbers(run, **where):
    name, options = RUNS[run]
    result = gallery(name).solve(**options, **where, seed=11).to_dict()
    assert result["value"] is not None
    return {key: value for key, value in result.items() if key != "seconds"}


@cache
def on_one_thread(run):
    return numbers(run, threads=1)


def test_two_threads():
    for run in RUNS:
        assert numbers(run, threads=2) == on_one_thread(run)


def test_a_process_pool():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        for run in RUNS:
            assert numbers(run, executor=pool) == on_one_thread(run)


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_pool_that_the_solve_forks():
    with ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as pool:
        assert numbers("linear", executor=pool) == on_one_thread("linear")


@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_a_dask_cluster_that_loses_a_worker():
    with local_cluster() as client:
        victims = worker_pids(client)[:1]

        def kill_one(progress):
            while victims:
                kill_worker(victims.pop())

        assert numbers("linear", executor=client, progress=kill_one) == on_one_thread("linear")
        assert not victims
        for run in list(RUNS)[1:]:
            assert numbers(run, cluster=client.scheduler.address) == on_one_thread(run)
