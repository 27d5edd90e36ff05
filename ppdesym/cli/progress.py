"""A progress bar on standard error, if that is a terminal. It leaves nothing behind."""

import math
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from ppdesym.report.digits import with_error
from ppdesym.results import Progress, SweepProgress

#: Takes the share of the work that is done, from 0 to 1, and a remark.
Update = Callable[[float, str], None]


@contextmanager
def progress_bar(label: str) -> Iterator[Update | None]:
    """Yields the function that moves the bar, or None where no bar is shown."""
    if sys.stderr is None or not sys.stderr.isatty():
        yield None
        return
    from rich import progress
    from rich.console import Console

    console = Console(stderr=True, highlight=False)
    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(bar_width=20),
        progress.TimeElapsedColumn(),
        progress.TextColumn("{task.fields[remark]}", markup=False),
    )
    with progress.Progress(
        *columns, console=console, transient=True, redirect_stdout=False, disable=not console.is_interactive
    ) as bar:
        task = bar.add_task(label, total=None, remark="")
        # A full bar would count as finished and stop its clock.
        yield lambda share, remark: bar.update(task, total=1.0, completed=min(share, 0.99), remark=remark)


@contextmanager
def running_estimate(paths: float | None) -> Iterator[Callable[[Progress], None] | None]:
    """Yields the `progress` of a solve; `paths` is their number, if that was fixed."""
    with progress_bar("solving") as update:
        if update is None:
            yield None
        else:
            yield lambda estimate: update(_share(estimate, paths), _remark(estimate))


@contextmanager
def rows_done() -> Iterator[Callable[[SweepProgress], None] | None]:
    """Yields the `progress` of a sweep."""
    with progress_bar("sweeping") as update:
        if update is None:
            yield None
        else:
            yield lambda now: update(now.done / now.rows, f"{now.done:,} of {now.rows:,} rows, {_remark(now)}")


def _share(estimate: Progress, paths: float | None) -> float:
    if paths:
        return estimate.paths / paths
    return (estimate.tolerance or 0.0) / estimate.error if 0 < estimate.error < math.inf else 0.0


def _remark(estimate: Progress) -> str:
    return f"u = {with_error(estimate.value, estimate.error)}, {estimate.paths:,} paths"
