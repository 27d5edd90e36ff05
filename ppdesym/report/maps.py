"""Draws where an obstacle binds, or a control's best value, over time and state."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ppdesym.report.panels import BLUE, RED, style_axes
from ppdesym.results import DecisionMap

if TYPE_CHECKING:
    from matplotlib.figure import SubFigure

_GOING_ON = "#f0f0f0"


def draw_map(strip: "SubFigure", decisions: DecisionMap) -> None:
    """One coordinate is drawn against t, and two against each other at each time."""
    from matplotlib.colors import ListedColormap

    title = f"Best {decisions.name}" if decisions.name else "Exercise region"
    values, places, names = decisions.values, decisions.places, decisions.coordinates
    colours: dict[str, Any] = {"cmap": ListedColormap([RED, _GOING_ON, BLUE]), "vmin": -1.5, "vmax": 1.5}
    if decisions.name:
        low, high = np.nanmin(values), np.nanmax(values)
        # A control that is constant must not have its rounding errors painted in full colour.
        margin = max(0.02 * max(abs(low), abs(high)) - (high - low) / 2, 0.0)
        colours = {"cmap": "viridis", "vmin": low - margin, "vmax": high + margin}
    if len(places) == 1:
        panels = [(title, "t", decisions.times, values)]
    else:
        panels = [(f"{title}, t = {t:.3g}", names[1], places[1], values[k].T) for k, t in enumerate(decisions.times)]
    all_axes = strip.subplots(1, len(panels), sharey=True, squeeze=False)[0]
    for axes, (heading, name, across, shown) in zip(all_axes, panels, strict=True):
        style_axes(axes, heading)
        mesh = axes.pcolormesh(across, places[0], shown.T, shading="nearest", rasterized=True, **colours)
        axes.set_xlabel(name, fontsize=9, parse_math=False)
    all_axes[0].set_ylabel(names[0], fontsize=9, parse_math=False)
    bar = strip.colorbar(mesh, ax=all_axes, pad=0.015)
    bar.ax.tick_params(labelsize=8)
    if not decisions.name:
        bar.set_ticks([-1, 0, 1], labels=["upper\nobstacle", "go on", "lower\nobstacle"])
