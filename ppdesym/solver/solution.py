"""What a solve returns: its result, with the ways to show it."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from os import PathLike
from typing import TYPE_CHECKING, Any, NamedTuple

from ppdesym.errors import InputError
from ppdesym.report.columns import columns, data_frame
from ppdesym.report.notebook import solution_html
from ppdesym.report.text import solution_text
from ppdesym.results import DecisionMap, Profile, Progress, Result

if TYPE_CHECKING:
    from ppdesym.past.evaluation import Recalled
    from ppdesym.solver.paths.model import Model

FileName = str | PathLike[str]


class Record(NamedTuple):
    """What reports and plots need beyond the numbers. Not part of the public interface."""

    model: "Model"
    past: "Recalled"
    trace: list[Progress]
    profiles: Callable[[], list[Profile]]
    maps: Callable[[], list[DecisionMap]]
    history_text: str | None


@dataclass(frozen=True)
class Solution(Result):
    """u(t, γ) with its error. Print it, plot it, or read the fields of `Result`."""

    _record: Record | None = field(default=None, repr=False, compare=False)

    def __getstate__(self) -> dict[str, Any]:
        """The record holds live functions, so a pickled solution keeps its numbers and cannot be plotted."""
        return {**self.__dict__, "_record": None}

    def __str__(self) -> str:
        return solution_text(self, self._record.history_text if self._record else None)

    def _repr_html_(self) -> str:
        return solution_html(self, self._record.history_text if self._record else None)

    def to_frame(self) -> Any:
        """One row of a pandas frame, with the columns of `--csv`."""
        return data_frame(columns([{}], [self]))

    def plot(self, file: FileName | None = None) -> Any:
        """Draw the past with sample paths, the Picard iterates and the convergence. Returns the Matplotlib figure."""
        return plot_solution(self, file)


def plot_solution(solution: Solution, file: FileName | None = None, inputs: Iterable[FileName] = ()) -> Any:
    """The figure, which is also saved if `file` is given. It overwrites neither `inputs` nor the history."""
    from ppdesym.report.figures import check_plot_file, save_figure
    from ppdesym.report.plots import solution_figure
    from ppdesym.solver.paths.samples import sample_signals

    record = solution._record
    if record is None:
        raise InputError("a solution that was pickled, copied or swept keeps only its numbers; plot the original")
    protected = [*inputs, solution.history["source"]] if solution.history else [*inputs]
    if file is not None:
        check_plot_file(file, protected)
    signals = sample_signals(record.model, record.past, solution.seed)
    figure = solution_figure(solution, signals, record.model.horizon, record.trace, record.profiles(), record.maps())
    if file is not None:
        save_figure(figure, file, protected)
    return figure
