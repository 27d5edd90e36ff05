"""A trained model's range and measured error, as text and as a figure."""

import math
from typing import TYPE_CHECKING

from ppdesym.report.figures import check_plot_file, new_figure, save_figure
from ppdesym.runtime.layout import Layout
from ppdesym.surrogate.starts import GRID
from ppdesym.surrogate.storage import FileName, Trained

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_RANGES = 8


def _percent(share: float) -> str:
    return f"{100 * share:.{2 if share < 0.1 else 3}g}%" if math.isfinite(share) else "undefined"


def model_text(trained: Trained, layout: Layout, names: list[str]) -> str:
    request, region, measured = trained.request, trained.region, trained.accuracy.summary()
    inputs = "the path's state" if request.inputs == "state" else f"the path at {len(GRID)} times"
    lines = [f"Network for {trained.spec_name}, on {', '.join(['t', inputs, *request.vary])}"]
    lines.append("Trained range, at its widest:")
    for block in (layout.paths + layout.states)[:_MOST_RANGES]:
        name = names[block.row].removesuffix("[1]") if block.shape else names[block.row]
        lines.append(f"  {name}: {region.low[:, block.rows].min():.4g} to {region.high[:, block.rows].max():.4g}")
    lines += [f"  {name}: {low:.6g} to {high:.6g}" for name, (low, high) in request.vary.items()]
    return "\n".join(
        [
            *lines,
            f"Error against solves at {measured['starts']} fresh starts:",
            f"  u: {_percent(measured['relative_l2'])} relative L2, "
            f"{measured['rms']:.2g} root mean square, {measured['largest']:.2g} at most",
            f"  ∇u: {_percent(measured['gradient_relative_l2'])} relative L2",
            f"  These include the solves' own error, about ±{measured['solver_error']:.2g} in u.",
        ]
    )


def plot_accuracy(trained: Trained, file: FileName | None) -> "Figure":
    if file is not None:
        check_plot_file(file)
    accuracy, figure = trained.accuracy, new_figure(9.5, 4.4)
    values, misses = figure.subplots(1, 2)
    ends = [accuracy.solved.min(), accuracy.solved.max()]
    values.plot(ends, ends, color="0.7", linewidth=1)
    values.plot(accuracy.solved, accuracy.predicted, ".")
    values.set(xlabel="solved u", ylabel="predicted u")
    misses.axhline(0, color="0.7", linewidth=1)
    bars = accuracy.unit_error * accuracy.difficulties
    misses.errorbar(accuracy.solved, accuracy.predicted - accuracy.solved, bars, fmt=".", ecolor="0.8", elinewidth=1)
    misses.set(xlabel="solved u", ylabel="predicted − solved, with the stated error")
    title = f"{_percent(accuracy.summary()['relative_l2'])} relative L2 error at {len(bars)} fresh starts"
    figure.suptitle(f"{trained.spec_name}: {title}", x=0.01, ha="left", parse_math=False)
    if file is not None:
        save_figure(figure, file)
    return figure
