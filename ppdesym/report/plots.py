"""A solution's figure: paths with their operators on the left, the iterates and the convergence on the right.

Below them come the exercise region and the controls.
"""

import textwrap
from typing import TYPE_CHECKING, Any

from ppdesym.report.figures import new_figure
from ppdesym.report.maps import draw_map
from ppdesym.report.panels import INK, RED, arrange, draw_charts, draw_convergence, draw_iterates, draw_profiles
from ppdesym.report.text import headline
from ppdesym.results import DecisionMap, Profile, Progress, Result, Signal

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_CHARTS, _MOST_MAPS = 5, 3
_MAP_HEIGHT = 2.5  # in inches


def solution_figure(
    solution: Result,
    signals: list[Signal],
    horizon: float,
    trace: list[Progress],
    profiles: list[Profile],
    maps: list[DecisionMap],
) -> "Figure":
    charts = arrange(signals)
    shown = charts[:_MOST_CHARTS]
    heights = [max(6.4 if profiles else 4.6, 1.6 * len(shown)), *[_MAP_HEIGHT] * len(maps[:_MOST_MAPS])]
    figure = new_figure(9.5, sum(heights))
    top, *below = figure.subfigures(len(heights), height_ratios=heights, squeeze=False)[:, 0] if maps else [figure]
    columns = top.add_gridspec(1, 2, width_ratios=(5, 3))
    left, right = columns[0].subgridspec(len(shown), 1), columns[1].subgridspec(2 + bool(profiles), 1)
    draw_charts([top.add_subplot(left[row]) for row in range(len(shown))], shown, horizon)
    if profiles:
        draw_profiles(top.add_subplot(right[0]), profiles)
    draw_iterates(top.add_subplot(right[-2]), solution)
    draw_convergence(top.add_subplot(right[-1]), solution, trace)
    strip: Any
    for strip, decisions in zip(below, maps, strict=False):
        draw_map(strip, decisions)

    title = headline(solution)
    if len(charts) > len(shown):
        title += f"   ({len(charts) - len(shown)} more paths and operators are not drawn)"
    if any(each.name for each in maps):
        title += "   (the sample paths do not follow the best controls)"
    if len(maps) > _MOST_MAPS:
        title += f"   ({len(maps) - _MOST_MAPS} more controls are not drawn)"
    if not solution.converged:
        title += "\n" + textwrap.fill(f"not converged: {solution.message}", 100, max_lines=2)
    figure.suptitle(title, x=0.01, ha="left", fontsize=12, color=INK if solution.converged else RED, parse_math=False)
    return figure
