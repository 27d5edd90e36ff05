"""A sweep's figure: u and its derivatives against one swept name, with a curve for each combination of the others."""

import datetime
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ppdesym.report.columns import Point
from ppdesym.report.figures import new_figure
from ppdesym.report.panels import BLUE, GREEN, INK, ORANGE, PURPLE, RED, style_axes
from ppdesym.report.sweep_text import Quantity, failures, label_text, point_text, quantities
from ppdesym.results import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_COLOURS = (BLUE, ORANGE, GREEN, PURPLE)  # red is kept for failures
_MOST_PANELS = 9
_MOST_IN_LEGEND = 10
_MOST_MARKERS = 40  # on a curve; more would run together


def sweep_figure(points: Sequence[Point], results: Sequence[Result]) -> "Figure":
    name = max(points[0], key=lambda name: len({repr(point[name]) for point in points}))
    places, is_ordered = _places([point[name] for point in points])
    curves: dict[str, list[int]] = {}
    for row in np.argsort(places, kind="stable") if is_ordered else range(len(points)):
        others = {other: label for other, label in points[row].items() if other != name}
        curves.setdefault(repr(others), []).append(row)

    drawable, too_long = quantities(results)
    shown = drawable[:_MOST_PANELS]
    across = min(len(shown), 2 if len(shown) <= 4 else 3)
    down = math.ceil(len(shown) / across)
    figure = new_figure(max(4.4 * across, 6.4), max(3.0 * down, 4.2))
    converged = np.array([result.converged for result in results])
    exact = np.array([math.nan if result.exact is None else result.exact for result in results])
    first = None
    for number, quantity in enumerate(shown):
        axes = figure.add_subplot(down, across, number + 1, sharex=first)
        first = first or axes
        style_axes(axes, quantity.heading)
        axes.set_xlabel(name, fontsize=9)
        for order, (rows, colour) in enumerate(zip(curves.values(), _colours(len(curves)), strict=True)):
            others = {other: label for other, label in points[rows[0]].items() if other != name}
            is_listed = order % math.ceil(len(curves) / _MOST_IN_LEGEND) == 0
            _draw_curve(axes, places, quantity, rows, colour, point_text(others) if is_listed else "", is_ordered)
            if number == 0 and np.isfinite(exact[rows]).any():
                label = "exact" if order == len(curves) - 1 else ""
                axes.plot(places[rows], exact[rows], "--" if is_ordered else "_", color=INK, linewidth=0.8, label=label)
        _mark_failures(axes, places[~converged], np.array(quantity.values)[~converged])
        if places.dtype.kind != "f":
            axes.tick_params(axis="x", labelrotation=30)
    if first and first.get_legend_handles_labels()[0]:
        first.legend(fontsize=8, framealpha=0.85, edgecolor="none")

    title = f"u against {name}, with 95% intervals"
    if hidden := len(drawable) - len(shown) + len(too_long):
        title += f"   ({hidden} more {'quantities are' if hidden > 1 else 'quantity is'} not drawn)"
    title = "\n".join([title, *failures(points, results)[:1]])
    figure.suptitle(title, x=0.01, ha="left", fontsize=12, color=INK if converged.all() else RED)
    return figure


def _places(labels: list[Any]) -> tuple[np.ndarray, bool]:
    """Where each row lies along the axis, and whether that is a scale. Vectors and files are only listed."""
    if all(isinstance(label, int | float) for label in labels):
        return np.array(labels, dtype=float), True
    if all(isinstance(label, datetime.date) for label in labels):
        return np.array([label.isoformat()[:19] for label in labels], dtype="datetime64[s]"), True
    return np.array([_literal(label_text(label)) for label in labels]), False


def _literal(text: str) -> str:
    """Matplotlib would read a file's name between dollar signs as mathematics."""
    return text.replace("$", r"\$")


def _colours(count: int) -> Sequence[Any]:
    from matplotlib import colormaps

    return _COLOURS[:count] if count <= len(_COLOURS) else list(colormaps["viridis"](np.linspace(0, 0.9, count)))


def _draw_curve(
    axes: "Axes", places: np.ndarray, quantity: Quantity, rows: list[int], colour: Any, label: str, joined: bool
) -> None:
    x, values = places[rows], np.array(quantity.values)[rows]
    errors = None if quantity.errors is None else np.array(quantity.errors)[rows]
    marked = len(rows) <= _MOST_MARKERS or not joined
    form = "o" * marked + "-" * joined
    axes.plot(x, values, form, color=colour, markersize=3, linewidth=1.2, label=_literal(label))
    if errors is not None and marked:
        axes.vlines(x, values - errors, values + errors, color=colour, linewidth=0.8)
    if errors is not None and joined:
        axes.fill_between(x, values - errors, values + errors, color=colour, alpha=0.2, linewidth=0)


def _mark_failures(axes: "Axes", places: np.ndarray, values: np.ndarray) -> None:
    """A row with no value is marked on the axis."""
    if len(places):
        lost = ~np.isfinite(values)
        axes.plot(places[~lost], values[~lost], "x", color=RED, label="not converged")
        on_axis = axes.get_xaxis_transform()
        axes.plot(places[lost], np.zeros(lost.sum()), "x", color=RED, transform=on_axis, clip_on=False)
