"""The panels of a solution's figure, each drawn on axes that it is given."""

import math
import re
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from ppdesym.results import Profile, Progress, Result, Signal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, RED, GREEN, ORANGE, PURPLE = "#0072b2", "#d55e00", "#009e73", "#e69f00", "#cc79a7"
INK, GREY = "#222222", "#888888"
_OPERATOR_COLOURS = (RED, GREEN, ORANGE, PURPLE)
_LABEL_CHARACTERS = 44
_FEW_TICKS = 12


@dataclass
class Chart:
    """A signal with axes of its own, and the operators that share its scale."""

    signal: Signal
    companions: list[Signal] = field(default_factory=list)

    def suits(self, operator: Signal) -> bool:
        """Whether the operator is a level of this very path, as an extreme or an average is and a sum is not."""
        of_this_path = rf"(?!integral|running_sum)\w+\({re.escape(self.signal.block.name)}[,)]"
        has_room = len(self.companions) < len(_OPERATOR_COLOURS)
        return has_room and re.match(of_this_path, operator.block.formula) is not None


def arrange(signals: Sequence[Signal]) -> list[Chart]:
    charts: list[Chart] = []
    for signal in signals:
        host = None if signal.is_path else next((chart for chart in charts if chart.suits(signal)), None)
        if host:
            host.companions.append(signal)
        else:
            charts.append(Chart(signal))
    return charts


def _label(signal: Signal) -> str:
    block = signal.block
    label = block.name if signal.is_path or block.formula == block.name else f"{block.name} = {block.formula}"
    return label if len(label) <= _LABEL_CHARACTERS else f"{label[: _LABEL_CHARACTERS - 1]}…"


def style_axes(axes: "Axes", title: str) -> None:
    axes.set_title(title, loc="left", fontsize=10)
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=8)
    axes.grid(alpha=0.2, linewidth=0.6)


def _legend(axes: "Axes") -> None:
    if axes.get_legend_handles_labels()[0]:
        axes.legend(fontsize=8, framealpha=0.85, edgecolor="none")


def _blank(axes: "Axes", remark: str) -> None:
    axes.text(0.5, 0.5, textwrap.fill(remark, 32), ha="center", va="center", color=GREY, transform=axes.transAxes)
    axes.set(xticks=[], yticks=[])


def _typical(futures: np.ndarray) -> int:
    """The sample that ends in the middle of the others."""
    last = [next(iter(sample[np.isfinite(sample)][::-1]), np.nan) for sample in futures]
    return int(np.argsort(last)[len(futures) // 2])


def draw_charts(all_axes: Sequence["Axes"], charts: Sequence[Chart], horizon: float) -> None:
    """One sample is picked out, the same in every chart."""
    sample = _typical(charts[0].signal.future[0])
    for axes, chart in zip(all_axes, charts, strict=True):
        _draw_chart(axes, chart, sample, explained=chart is charts[0])
        axes.set_xlim(-0.01 * horizon, 1.01 * horizon)
        axes.tick_params(labelbottom=chart is charts[-1])
    all_axes[-1].set_xlabel("t", fontsize=9)


def _draw_chart(axes: "Axes", chart: Chart, sample: int, explained: bool) -> None:
    signal, size = chart.signal, chart.signal.block.size
    # A scalar shows many samples, a vector many entries of one.
    others = signal.future[:, sample] if size > 1 else signal.future[0]
    entries = f", {len(others)} of {size:,} entries" if size > len(others) else f", {size} entries"
    style_axes(axes, _label(signal) + (entries + " of one sample" if size > 1 else ""))
    if len(signal.past_times):
        axes.axvspan(0, signal.past_times[-1], color=GREY, alpha=0.1, linewidth=0)
        for entry in signal.past[1:]:
            axes.plot(signal.past_times, entry, color=GREY, linewidth=0.8)
        axes.plot(signal.past_times, signal.past[0], color=INK, linewidth=1.3, label="past" * explained)
    if len(signal.future_times) > 1:
        axes.plot(signal.future_times, others.T, color=BLUE, alpha=0.2, linewidth=0.7)
        label = "first entry" if size > 1 else "a sample path"
        axes.plot(signal.future_times, signal.future[0, sample], color=BLUE, linewidth=1.3, label=label * explained)
    for operator, colour in zip(chart.companions, _OPERATOR_COLOURS, strict=False):
        times = np.concatenate([operator.past_times, operator.future_times])
        values = np.concatenate([operator.past[0], operator.future[0, sample]])
        axes.plot(times, values, color=colour, linewidth=2.4, alpha=0.8, zorder=1.9, label=_label(operator))
    _draw_boundaries(axes, signal, sample, explained)
    axes.plot(signal.future_times[0], signal.future[0, 0, 0], "o", color=INK, markersize=4)
    _legend(axes)


def _draw_boundaries(axes: "Axes", signal: Signal, sample: int, explained: bool) -> None:
    for number, barrier in enumerate(signal.barriers):
        style = {"marker": "_", "markersize": 9, "linestyle": "none"} if barrier.dated else {"linestyle": "--"}
        axes.plot(barrier.times, barrier.levels, color=INK, linewidth=1, label="barrier" * (not number), **style)
    if signal.ends is None or not (ended := np.flatnonzero(signal.ends >= 0)).size:
        return
    is_vector = signal.block.size > 1
    ended = ended[ended == sample] if is_vector else ended
    places = signal.ends[ended]
    if len(ended):
        levels = signal.future[:, ended, places]
        times = np.broadcast_to(signal.future_times[places], levels.shape)
        axes.plot(times.ravel(), levels.ravel(), "x", color=RED, markersize=5, label="a path ends" * explained)


def draw_profiles(axes: "Axes", profiles: Sequence[Profile]) -> None:
    style_axes(axes, "u on the lattice")
    for profile, colour in zip(profiles, (BLUE, *_OPERATOR_COLOURS), strict=False):
        axes.plot(profile.places, profile.values, color=colour, linewidth=1.2, label=f"t = {profile.time:.3g}")
    axes.set_xlabel(profiles[0].coordinate, fontsize=9, parse_math=False)
    _legend(axes)


def draw_iterates(axes: "Axes", solution: Result) -> None:
    style_axes(axes, "Picard iterates")
    iterates = [each if abs(each) < 1e150 else math.nan for each in solution.iterates]
    if not any(map(math.isfinite, iterates)):
        _blank(axes, "the run ended before its iterates were known")
        return
    numbers = range(1, len(iterates) + 1)
    if math.isfinite(solution.value) and 0 < solution.error < math.inf:
        ends = solution.value - solution.error, solution.value + solution.error
        axes.axhspan(*ends, color=BLUE, alpha=0.2, linewidth=0, label="95% interval")
    if solution.exact is not None:
        axes.axhline(solution.exact, color=GREEN, linestyle="--", linewidth=1, label="exact")
    axes.plot(numbers, iterates, "o-", color=BLUE, markersize=4, linewidth=1.2)
    axes.set(xticks=numbers[:: math.ceil(len(numbers) / _FEW_TICKS)], xlim=(0.5, len(numbers) + 0.5))
    axes.margins(y=0.15)
    axes.ticklabel_format(axis="y", useOffset=False)
    axes.set_xlabel("iteration", fontsize=9)
    _legend(axes)


def draw_convergence(axes: "Axes", solution: Result, trace: Sequence[Progress]) -> None:
    style_axes(axes, "Convergence")
    shown = [each for each in trace if 0 < each.error < 1e150]
    if not shown:
        _blank(axes, "the result is certain" if solution.error == 0 else "the run ended before an error was known")
        return
    # Some rounds refine the grid or the basis and add no path.
    paths = [each.paths for each in shown]
    by_paths = paths[-1] > 10 * paths[0] and all(0 < earlier < later for earlier, later in pairwise(paths))
    places = paths if by_paths else list(range(1, len(shown) + 1))
    axes.plot(places, [each.error for each in shown], "o-", color=BLUE, markersize=4, linewidth=1.2, label="error")
    if solution.exact is not None:
        distances = [abs(each.value - solution.exact) or math.nan for each in shown]
        axes.plot(places, distances, "x", color=GREEN, markersize=5, label="distance to exact")
    if tolerance := shown[-1].tolerance:
        axes.axhline(tolerance, color=RED, linestyle="--", linewidth=1, label="tolerance")
    axes.set_yscale("log")
    low, high = axes.get_ylim()
    axes.set_ylim(10.0 ** math.floor(math.log10(low)), 10.0 ** math.ceil(math.log10(high)))
    if by_paths:
        axes.set_xscale("log")
    else:
        axes.set(xticks=places[:: math.ceil(len(places) / _FEW_TICKS)], xlim=(0.5, len(places) + 0.5))
    axes.tick_params(which="minor", labelleft=False, labelbottom=False)
    axes.set_xlabel("paths" if by_paths else "round of refinement", fontsize=9)
    _legend(axes)
