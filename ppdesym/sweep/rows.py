"""Solving a sweep's rows side by side. Each is a whole solve, and all hand their tasks to the same workers."""

import contextlib
import itertools
import math
import os
import threading
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

from ppdesym.errors import InputError, SpecError, printable
from ppdesym.results import Progress, SweepProgress
from ppdesym.solver.job import background
from ppdesym.solver.job.batches import POLL_SECONDS
from ppdesym.solver.job.options import Options
from ppdesym.solver.job.watch import GRACE_SECONDS
from ppdesym.solver.job.workers import Workers, open_workers
from ppdesym.solver.solution import Solution
from ppdesym.sweep.table import Sweep
from ppdesym.sweep.values import Swept

#: Binds a problem to the options, or raises `InputError`, and returns the function that then solves it.
Begin = Callable[[Options], Callable[[], Solution]]

_MOST_AT_ONCE = 8  # rows; more hide more of a cluster's round trips, but each holds the memory of a whole solve
# Rows that share the workers take longer, and must still end within `max_seconds`. They get room to be so many times
# slower than the first; more would spare uneven sweeps that limit, but run more of them one row at a time.
_HEADROOM = 4
_PROGRESS_SECONDS = 0.1  # between reports, and the longest that Ctrl-C may go unheard on Windows


def solve_rows(begin: Begin, axes: Mapping[str, list[Swept]], options: Options) -> Sweep:
    history = options.history
    if isinstance(history, str | os.PathLike) and os.path.exists(history) and not os.path.isfile(history):
        raise InputError(printable(f"a sweep reads its history for each row, so {history} must be an ordinary file"))
    points = [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]
    with open_workers(options.threads, options.cluster, options.executor) as workers:
        rows = _Rows(begin, points, options, workers)
        rows.run()
    outcomes = list(rows.outcomes)
    if all(isinstance(outcome, BaseException) for outcome in outcomes):
        raise outcomes[0]  # type: ignore[misc]  # The fault is then no single row's, as with a missing history.
    solutions = [
        outcome if isinstance(outcome, Solution) else _unsolved(point, options, outcome)
        for point, outcome in zip(points, outcomes, strict=True)
    ]
    labels = [{name: swept.label for name, swept in point.items()} for point in points]
    return Sweep(labels, solutions, rows.history)


class _Rows:
    def __init__(self, begin: Begin, points: list[dict[str, Swept]], options: Options, workers: Workers) -> None:
        self._begin, self._points, self._options, self._workers = begin, points, options, workers
        #: None for a row that has not ended.
        self.outcomes: list[Solution | BaseException | None] = [None] * len(points)
        #: What was read from the history, in words.
        self.history: str | None = None
        self._waiting = iter(range(len(points)))
        # Rows are bound one at a time and in order, so the kernels that each gets do not depend on the threads.
        self._turn, self._tally = threading.Lock(), threading.Lock()
        self._lanes, self._is_widened = 1, False  # A lane is a thread that solves one row after another.
        self._slots = workers.slots()
        self._over = threading.Event()
        self._done, self._latest = 0, Progress(math.nan, math.inf, None, 0, 0.0)

    def run(self) -> None:
        """The calling thread only reports progress and listens for Ctrl-C."""
        began = time.monotonic()
        try:
            background.start(self._lane)
            over = False
            while not over:
                over = self._over.wait(_PROGRESS_SECONDS)
                if self._options.progress:
                    latest = vars(replace(self._latest, seconds=time.monotonic() - began))
                    self._options.progress(SweepProgress(**latest, done=self._done, rows=len(self._points)))
        except KeyboardInterrupt:
            self._workers.stop(KeyboardInterrupt)
            with contextlib.suppress(KeyboardInterrupt):  # The rows under way give their best estimates.
                self._over.wait(GRACE_SECONDS + POLL_SECONDS)
        finally:
            self._workers.stop(KeyboardInterrupt)

    def _lane(self) -> None:
        try:
            while not self._workers.out_of_time() and self._solve_next():
                pass
        finally:
            with self._tally:
                self._lanes -= 1
                self._workers.expect_callers(self._lanes)
                if not self._lanes:
                    self._over.set()

    def _solve_next(self) -> bool:
        index = None
        try:
            with self._turn:
                if (index := next(self._waiting, None)) is None:
                    return False
                finish = self._begin(self._options_of(self._points[index]))
            solution = finish()
            self.history = self.history or (solution._record.history_text if solution._record else None)
            self._latest = Progress(solution.value, solution.error, None, solution.paths, solution.seconds)
            # The record can hold a whole lattice, which is too much to keep for every row.
            self.outcomes[index] = replace(solution, _record=None)
        except BaseException as fault:  # A panic in a Rust library is no `Exception`.
            if index is None or isinstance(fault, SystemExit):  # The process is ending.
                raise
            self.outcomes[index] = fault
        with self._tally:
            self._done += 1
        if not self._is_widened and isinstance(row := self.outcomes[index], Solution) and (row.paths or row.nodes):
            self._widen(row.seconds)
        return True

    def _widen(self, seconds: float) -> None:
        """The first row that took any work ran alone, and its time tells how many may run at once."""
        self._is_widened = True
        room = self._options.max_seconds / (_HEADROOM * max(seconds, POLL_SECONDS))
        self._lanes = max(int(min(room, self._slots, _MOST_AT_ONCE, len(self._points) - self._done)), 1)
        self._workers.expect_callers(self._lanes)
        for _ in range(self._lanes - 1):
            background.start(self._lane)

    def _options_of(self, point: Mapping[str, Swept]) -> Options:
        values = {name: swept.value for name, swept in point.items()}
        at = float(values.pop("t")) if "t" in values else self._options.at
        return replace(
            self._options,
            at=at,
            params={**(self._options.params or {}), **values},
            cluster=None,
            executor=self._workers,
            progress=partial(setattr, self, "_latest") if self._options.progress else None,
        )


def _unsolved(point: Mapping[str, Swept], options: Options, fault: BaseException | None) -> Solution:
    return Solution(
        value=math.nan,
        error=math.inf,
        stderr=math.nan,
        bias=None,
        z=[],
        z_error=[],
        gradient=[],
        gradient_error=[],
        iterates=[],
        converged=False,
        message=_reason(fault),
        start=float(point["t"].value) if "t" in point else math.nan,
        method=options.method,
        reason="this row was not solved",
        scheme=options.scheme,
        sampler=options.noise,
        backend=options.backend,
        paths=0,
        steps=0,
        seed=options.seed,
        seconds=0.0,
        history=None,
    )


def _reason(fault: BaseException | None) -> str:
    match fault:
        case None | KeyboardInterrupt():
            return "interrupted before this row was solved"
        case SpecError():
            return f"line {fault.line}: {fault.message}"
        case InputError():
            return "; ".join(line.strip() for line in str(fault).splitlines())
        case MemoryError():
            return "out of memory"
    return f"internal error ({type(fault).__name__}: {fault}); solve this row alone for the trace"
