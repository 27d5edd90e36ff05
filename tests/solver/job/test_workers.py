import itertools
import multiprocessing
import operator
import os
import pickle
import signal
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numexpr
import numpy as np
import pytest
import worker_tasks as tasks
from local_cluster import kill_worker, local_cluster, worker_pids
from threadpoolctl import threadpool_limits

from ppdesym.errors import InputError
from ppdesym.runtime import fingerprint
from ppdesym.solver.job import batches, cluster
from ppdesym.solver.job.workers import OutOfTime, open_workers

MATRIX = np.random.default_rng(0).standard_normal((80, 80))
SPAWN = multiprocessing.get_context("spawn")


@pytest.fixture(scope="module")
def client():
    with local_cluster() as client:
        yield client


@pytest.fixture(scope="module")
def processes():
    with ProcessPoolExecutor(2, SPAWN) as pool:
        yield pool


@pytest.fixture(params=["inline", "threads", "thread pool", "process pool", "dask"])
def place(request):
    """The keywords of `open_workers` for each kind of worker."""
    if request.param == "thread pool":
        with ThreadPoolExecutor(2) as pool:
            yield {"executor": pool}
    elif request.param in ("process pool", "dask"):
        yield {"executor": request.getfixturevalue("client" if request.param == "dask" else "processes")}
    else:
        yield {"threads": 1 if request.param == "inline" else 3}


def results(function, shared, items, **place):
    with open_workers(**place) as workers:
        return list(workers.map(function, shared, items))


def expected_grams(count):
    with threadpool_limits(1):
        return [tasks.gram(MATRIX, seed) for seed in range(count)]


def test_the_bits_are_the_same_everywhere(place):
    assert results(tasks.gram, MATRIX, range(30), **place) == expected_grams(30)


@pytest.mark.parametrize("count", [0, 1, 20])
def test_results_keep_their_order_when_later_tasks_finish_first(place, count):
    assert results(tasks.echo_after, [0.01, 0, 0], range(count), **place) == list(range(count))


def test_an_endless_supply_is_read_a_bounded_way_ahead(place):
    supply = itertools.count()
    with open_workers(**place) as workers:
        assert list(itertools.islice(workers.map(operator.mul, 2, supply), 5000)) == list(range(0, 10000, 2))
    assert next(supply) < 5000 + 4000


def test_an_exception_arrives_unchanged_after_the_earlier_results(place):
    seen = []
    with open_workers(**place) as workers, pytest.raises(TimeoutError) as caught:
        seen.extend(workers.map(tasks.fail_at, 37, range(100)))
    assert (caught.value.args, seen) == (("from the task", 37), list(range(37)))


def test_tasks_have_one_blas_thread_and_no_warnings(place):
    assert results(tasks.blas_threads, None, range(4), **place) == [{1}] * 4
    assert results(tasks.divide_by_zero, None, range(4), **place) == [(np.inf, "ignore")] * 4


def test_past_the_deadline_only_a_map_that_must_finish_does(place):
    with open_workers(**place, deadline=time.monotonic()) as workers:
        assert workers.out_of_time()
        with pytest.raises(OutOfTime):
            next(workers.map(operator.add, 1, range(5)))
        assert list(workers.map(operator.add, 1, range(5), finish=True)) == [1, 2, 3, 4, 5]


@pytest.mark.parametrize("executor", ["processes", "client"])
def test_the_deadline_does_not_wait_for_stuck_tasks(executor, request, tmp_path):
    executor = request.getfixturevalue(executor)
    with pytest.raises(OutOfTime):
        results(tasks.wait_for_file, tmp_path / "go", range(9), executor=executor, deadline=time.monotonic() + 0.2)
    (tmp_path / "go").touch()
    assert results(operator.add, 1, range(2), executor=executor) == [1, 2]


def test_ctrl_c_does_not_wait_for_stuck_tasks(place, tmp_path):
    interrupt = threading.Timer(0.1, os.kill, (os.getpid(), signal.SIGINT))
    former = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt), open_workers(**place) as workers:
            interrupt.start()
            next(workers.map(tasks.wait_for_file, tmp_path / "go", range(9)))
    finally:
        interrupt.cancel()
        signal.signal(signal.SIGINT, former)
        (tmp_path / "go").touch()


@pytest.mark.parametrize("own_pool", [False, True])
def test_abandoning_the_iterator_cancels_what_has_not_begun(own_pool):
    begun, release, caller = [], threading.Event(), threading.current_thread()

    def record(shared, task):
        begun.append(task)
        if task > 0 and threading.current_thread() is not caller:
            release.wait(30)
        time.sleep(0.02)

    with ThreadPoolExecutor(2) as pool, open_workers(2, executor=pool if own_pool else None) as workers:
        next(workers.map(record, None, range(100)))
        already = len(begun)
        release.set()
        assert list(workers.map(operator.add, 0, range(40))) == list(range(40))
    assert len(begun) <= already + 2


def test_threads_run_side_by_side_and_share_the_object_itself():
    barrier = threading.Barrier(3, timeout=30)
    assert sorted(results(lambda shared, task: shared.wait(), barrier, range(3), threads=3)) == [0, 1, 2]


@pytest.mark.parametrize(("threads", "count"), [(1, 9), (4, 1)])
def test_one_thread_or_one_task_runs_inline(threads, count):
    assert set(results(lambda *_: threading.get_ident(), None, range(count), threads=threads)) == {
        threading.get_ident()
    }


def test_maps_may_interleave():
    with open_workers(2) as workers:
        pairs = zip(workers.map(operator.add, 1, range(99)), workers.map(operator.mul, 2, range(99)), strict=True)
        assert list(pairs) == [(1 + k, 2 * k) for k in range(99)]


def test_limits_hold_whichever_thread_opens_the_workers_and_are_then_restored():
    def inside():
        with open_workers(2), open_workers(2):
            return tasks.blas_threads(), numexpr.get_num_threads()

    before = numexpr.get_num_threads(), dict(os.environ)
    with threadpool_limits(2), ThreadPoolExecutor(1) as other:
        assert inside() == other.submit(inside).result() == ({1}, 1)
        assert tasks.blas_threads() == {2}
    assert (numexpr.get_num_threads(), dict(os.environ)) == before


def test_late_libraries_are_limited_and_a_forked_child_has_threads():
    script = """
import os, threading
from worker_tasks import blas_threads
from ppdesym.solver.job.workers import open_workers

def late(shared, task):
    import numexpr, scipy.linalg
    return blas_threads(), numexpr.get_num_threads()

before = blas_threads()
with open_workers(2) as workers:
    assert list(workers.map(late, None, range(2))) == [({1}, 1)] * 2
assert blas_threads() == before
if os.fork() == 0:
    with open_workers(2) as workers:
        met = workers.map(lambda barrier, task: barrier.wait(20), threading.Barrier(2), range(2))
        os._exit(sorted(met) != [0, 1])
assert os.wait()[1] == 0
"""
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)}
    subprocess.run([sys.executable, "-c", script], env=environment, check=True, timeout=60)


@pytest.mark.parametrize("start", ["spawn", "fork"])
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_pool_started_during_a_solve_keeps_its_own_threads(start):
    def outside(pool):
        return pool.submit(tasks.blas_threads).result(), pool.submit(tasks.thread_variables).result()

    context = multiprocessing.get_context(start)
    with threadpool_limits(2), ProcessPoolExecutor(1, context) as idle, ProcessPoolExecutor(1, context) as used:
        expected = outside(idle)
        assert results(tasks.blas_threads, None, range(2), executor=used) == [{1}] * 2
        assert outside(used) == expected


def test_tiny_tasks_travel_in_batches():
    class Counting(ThreadPoolExecutor):
        submitted = 0

        def submit(self, *arguments):
            self.submitted += 1
            return super().submit(*arguments)

    with Counting(2) as pool:
        assert sum(results(operator.add, 1, range(100_000), executor=pool)) == 100_000 * 100_001 // 2
    assert pool.submitted < 1000


def test_a_broken_process_pool_is_finished_locally():
    with ProcessPoolExecutor(1, SPAWN) as pool:
        assert results(tasks.die_at, 20, range(3000), executor=pool) == list(range(3000))
        assert pool._broken


def test_a_cluster_is_reached_by_address_and_a_given_client_stays_open(client):
    assert results(tasks.gram, MATRIX, range(5), cluster=client.scheduler.address) == expected_grams(5)
    assert client.submit(abs, -1).result() == 1


@pytest.mark.parametrize("executor", ["processes", "client"])
def test_a_worker_with_other_sources_is_named(executor, request, monkeypatch):
    for module in (batches, cluster):
        monkeypatch.setattr(module, "release", lambda: "0123")
    with pytest.raises(InputError, match=rf"other sources \(digest {fingerprint.release()}\) than .*digest 0123"):
        results(operator.add, 1, range(3), executor=request.getfixturevalue(executor))


def test_dask_is_sent_no_bytecode_and_nothing_of_ours_to_unpickle(client, monkeypatch):
    sent, submit = [], client.submit
    monkeypatch.setattr(client, "submit", lambda *given, **named: sent.append(given) or submit(*given, **named))
    assert results(operator.add, 1, range(3), executor=client) == [1, 2, 3]
    assert {function for function, _ in sent} == {bytes, pickle.loads}
    assert all(b"cloudpickle" not in argument for _, argument in sent)


def test_a_worker_without_ppdesym_is_named(client):
    client.run(lambda: sys.modules.update({"ppdesym.solver.job.batches": None}))
    try:
        with pytest.raises(InputError, match="cannot import ppdesym"):
            results(operator.add, 1, range(3), executor=client)
    finally:
        client.run(lambda: bool(sys.modules.pop("ppdesym.solver.job.batches")))


def test_killing_a_dask_worker_midway_changes_no_bit(client):
    victim, seen = worker_pids(client)[0], []
    with open_workers(executor=client) as workers:
        for result in workers.map(tasks.gram, MATRIX, range(300)):
            seen.append(result)
            if len(seen) == 10:
                kill_worker(victim)
    assert seen == expected_grams(300)
    assert victim not in client.run(os.getpid, on_error="ignore").values()


def test_a_cluster_without_workers_is_an_error(monkeypatch):
    monkeypatch.setattr(cluster, "FIRST_WORKER_SECONDS", 0.1)
    with local_cluster(workers=0) as empty, pytest.raises(InputError, match="no workers; start one with: dask worker"):
        results(operator.add, 1, range(3), executor=empty)


@pytest.mark.parametrize("listening", [False, True])
def test_an_unreachable_or_silent_scheduler_is_an_error(listening, monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.2)
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        if listening:
            reserved.listen()
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        with pytest.raises(InputError, match=f"cannot reach a Dask scheduler at {address}"):
            results(operator.add, 1, range(3), cluster=address)


def test_missing_dask_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    monkeypatch.delitem(sys.modules, "ppdesym.solver.job.cluster")
    with pytest.raises(InputError, match=r'pip install "\.\[cluster\]"'):
        results(operator.add, 1, range(3), cluster="")


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"threads": 0}, "threads must be"),
        ({"threads": 1.5}, "threads must be"),
        ({"threads": 10**6}, "threads must be"),
        ({"executor": "dask"}, "not a str"),
        ({"cluster": ""}, "not the address"),
        ({"cluster": "", "executor": object()}, "only one"),
    ],
)
def test_bad_arguments(keywords, message):
    with pytest.raises(InputError, match=message):
        results(operator.add, 1, range(3), **keywords)


def test_an_executor_that_was_shut_down_is_an_error():
    pool = ThreadPoolExecutor()
    pool.shutdown()
    with pytest.raises(InputError, match="still open"):
        results(operator.add, 1, range(3), executor=pool)
