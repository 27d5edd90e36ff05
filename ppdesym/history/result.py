"""A loaded history, and its account of what was read."""

from dataclasses import dataclass
from typing import Any

from ppdesym.errors import printable
from ppdesym.past.evaluation import Formula, Table
from ppdesym.tables.sheet import listed, quoted


@dataclass(frozen=True)
class Extent:
    """The rows of a table, after equal ones are merged. The first time is always 0."""

    columns: list[str]
    time_column: str
    rows: int
    last_time: float
    first_date: str | None
    last_date: str | None
    skipped: dict[str, int]
    """For each path, the rows that have a time but no value."""


@dataclass(frozen=True)
class History:
    """`sources` holds the past of each covered path. `start` is None if the history does not imply one."""

    sources: dict[str, Formula | Table]
    start: float | None
    source: str
    taken: dict[str, list[str] | None]
    """For every path the names of its columns: none for a function, and None if it keeps its formula."""
    extent: Extent | None = None
    notes: tuple[str, ...] = ()

    def describe(self) -> str:
        extent = self.extent
        lines = [f"History: {self.source}"]
        if extent:
            span = f"t = 0 to {extent.last_time:.10g}"
            if extent.first_date:
                span = f"{extent.first_date} to {extent.last_date} ({span})"
            lines[0] += f", {extent.rows:,} row{'s' * (extent.rows != 1)}, {span}"
            lines.append(f"columns: {listed(extent.columns)}; time from {quoted(extent.time_column)}")
        for path, names in self.taken.items():
            source = listed(map(quoted, names or [])) or "the function"
            lines.append(f"{path} keeps its formula" if names is None else f"{path} takes {source}")
        return "\n  ".join(map(printable, [*lines, *self.notes]))

    def summary(self) -> dict[str, Any]:
        """The same account for JSON."""
        summary: dict[str, Any] = {"source": self.source, "paths": self.taken}
        if extent := self.extent:
            summary |= {"columns": extent.columns, "time_column": extent.time_column, "rows": extent.rows}
            summary |= {"first_time": 0.0, "last_time": extent.last_time}
            summary |= {"first_date": extent.first_date, "last_date": extent.last_date}
            summary |= {"skipped": extent.skipped, "notes": list(self.notes)}
        return summary
