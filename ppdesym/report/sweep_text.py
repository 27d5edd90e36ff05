"""A sweep as a table to read: in a terminal, or as HTML for Jupyter."""

import math
from collections.abc import Iterable, Sequence
from html import escape
from typing import Any, NamedTuple

from ppdesym.errors import printable
from ppdesym.report.columns import Point, entries
from ppdesym.report.digits import abridged, with_error
from ppdesym.results import Result

_MOST_ENTRIES = 4  # of one vector or matrix; more would wrap the lines of the table
_MOST_REMARKS = 8  # told one by one; more would push the table off the screen
#: A heading, and the keys of the values and of their errors.
_QUANTITIES = (
    ("u", "value", "error"),
    ("∇u", "gradient", "gradient_error"),
    ("du/d", "sensitivities", "sensitivity_errors"),
    ("∇²u", "hessian", "hessian_error"),
    ("u_t", "time_derivative", "time_derivative_error"),
    ("", "controls", None),
)


class Quantity(NamedTuple):
    """One number for each row, or NaN. A control has no errors."""

    heading: str
    values: list[float]
    errors: list[float] | None


def quantities(results: Sequence[Result]) -> tuple[list[Quantity], list[str]]:
    """u and whatever else the rows hold of one number or a few; and the headings of those with too many to show."""
    found = [result.to_dict() for result in results]
    shown, too_long = [], []
    for heading, key, error_key in _QUANTITIES:
        values, errors = (entries([each.get(name or "") for each in found]) for name in (key, error_key))
        groups: dict[str, list[str]] = {}
        for suffix in values:
            groups.setdefault(suffix.partition("[")[0], []).append(suffix)
        for name, suffixes in groups.items():
            title = heading + name.removeprefix(".")
            if key != "value" and all(cell is None for suffix in suffixes for cell in values[suffix]) and not name:
                continue
            if len(suffixes) > _MOST_ENTRIES:
                too_long.append(title)
                continue
            for suffix in suffixes:
                place = suffix.removeprefix(name) if len(suffixes) > 1 else ""
                margins = _numbers(errors.get(suffix, [None] * len(found))) if error_key else None
                shown.append(Quantity(title + place, _numbers(values[suffix]), margins))
    return shown, too_long


def _numbers(cells: Sequence[float | None]) -> list[float]:
    return [math.nan if cell is None else cell for cell in cells]


def label_text(label: Any) -> str:
    if isinstance(label, list):
        return f"[{abridged(list(map(label_text, label)), 3, 1)}]"
    return printable(f"{label:.10g}" if isinstance(label, float) else str(label))


def point_text(point: Point) -> str:
    return ", ".join(f"{name} = {label_text(label)}" for name, label in point.items())


def failures(points: Sequence[Point], results: Sequence[Result]) -> list[str]:
    """How many rows did not converge, then a line for each reason."""
    failed = [(point, result.message) for point, result in zip(points, results, strict=True) if not result.converged]
    return [f"not converged: {len(failed):,} of {len(points):,} rows", *_by_remark(failed)] if failed else []


def _by_remark(remarks: Iterable[tuple[Point, str | None]]) -> list[str]:
    """Each remark once, after the rows that it is about."""
    rows: dict[str | None, list[Point]] = {}
    for point, remark in remarks:
        rows.setdefault(remark, []).append(point)
    lines = [
        f"{point_text(first)}{f' and {len(others):,} more' if others else ''}: {remark}"
        for remark, (first, *others) in list(rows.items())[:_MOST_REMARKS]
    ]
    return lines + ["… and others, which the JSON and the CSV give"] * (len(rows) > _MOST_REMARKS)


def _table(points: Sequence[Point], results: Sequence[Result]) -> tuple[list[list[str]], list[str]]:
    """The columns, each beginning with its heading; and the remarks that go under them."""
    table = [[name, *(label_text(point[name]) for point in points)] for name in points[0]]
    shown, too_long = quantities(results)
    value, *others = ([each.heading, *_cells(each)] for each in shown)
    methods = [result.method if math.isfinite(result.value) else "" for result in results]
    used = sorted(set(methods) - {""})
    optional = [
        ["exact", *("" if result.exact is None else f"{result.exact:.10g}" for result in results)],
        *others,
        ["exercise", *({None: "", True: "now", False: "not now"}[result.exercise] for result in results)],
        ["ended", *("" if result.ended is None else f"t = {result.ended:.6g}" for result in results)],
        ["method", *(method * (len(used) > 1) for method in methods)],
        ["warning", *map(_warning, results)],
    ]
    table += [value, *(column for column in optional if any(column[1:]))]
    remarks = ["± gives 95% intervals" + (f"; method {used[0]}" if len(used) == 1 else "")]
    if any(result.paths for result in results):
        remarks[0] += f"; seed {results[0].seed} in every row"
    if any(result.bias is None and math.isfinite(result.value) and result.error for result in results):
        remarks.append("Some errors are from sampling alone, as the bias was not estimated.")
    if too_long:
        remarks.append(f"The JSON and the CSV also hold {', '.join(too_long)}.")
    if ways := dict.fromkeys(way for result in results for way in (result.sensitivity_methods or {}).values()):
        remarks.append(f"sensitivities obtained: {'; '.join(ways)}")
    warnings = (
        (point, f"{name}: {warning}")
        for point, result in zip(points, results, strict=True)
        for name, warning in (result.sensitivity_warnings or {}).items()
    )
    return table, remarks + failures(points, results)[1:] + _by_remark(warnings)


def _warning(result: Result) -> str:
    return ", ".join(result.sensitivity_warnings or ()) if result.converged else "not converged"


def _cells(quantity: Quantity) -> list[str]:
    if quantity.errors is None:
        return [f"{value + 0.0:.4g}" if math.isfinite(value) else "" for value in quantity.values]
    return list(map(with_error, quantity.values, quantity.errors))


def sweep_text(points: Sequence[Point], results: Sequence[Result], history: str | None) -> str:
    table, remarks = _table(points, results)
    padded = [[cell.ljust(width) for cell in column] for column in table for width in [max(map(len, column))]]
    lines = ["   ".join(row).rstrip() for row in zip(*padded, strict=True)]
    return "\n\n".join(filter(None, [history, "\n".join(lines), "\n".join(map(printable, remarks))]))


def sweep_html(points: Sequence[Point], results: Sequence[Result], history: str | None) -> str:
    table, remarks = _table(points, results)
    rows = (
        "".join(f'<{tag} style="text-align: left">{escape(cell)}</{tag}>' for cell in row)
        for number, row in enumerate(zip(*table, strict=True))
        for tag in ["td" if number else "th"]
    )
    notes = "\n".join(filter(None, [*remarks, history]))
    caption = (
        f'<caption style="caption-side: bottom; text-align: left; white-space: pre-wrap">{escape(notes)}</caption>'
    )
    body = "\n".join(f"<tr>{row}</tr>" for row in rows)
    return f'<table class="tex2jax_ignore mathjax_ignore">\n{caption}\n{body}\n</table>'
