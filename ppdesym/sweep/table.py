"""What a sweep returns: its rows, with the ways to show them."""

import datetime
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from ppdesym.report.columns import columns, data_frame
from ppdesym.report.sweep_text import sweep_html, sweep_text
from ppdesym.solver.solution import FileName, Solution


@dataclass(frozen=True, repr=False)
class Sweep(Sequence[Solution]):
    """A sequence of solutions, one for each of `points`. The last swept name varies fastest."""

    #: For each row, the value of each swept name.
    points: list[dict[str, Any]]
    _solutions: list[Solution]
    _history_text: str | None = field(default=None, compare=False)

    def __len__(self) -> int:
        return len(self._solutions)

    def __getitem__(self, index: Any) -> Any:
        return self._solutions[index]

    def __repr__(self) -> str:
        return sweep_text(self.points, self, self._history_text)

    def _repr_html_(self) -> str:
        return sweep_html(self.points, self, self._history_text)

    @property
    def converged(self) -> bool:
        """Whether every row did."""
        return all(solution.converged for solution in self)

    def to_dicts(self) -> list[dict[str, Any]]:
        """The list that `--json` prints."""
        return [
            {"sweep": {name: _for_json(label) for name, label in point.items()}, **solution.to_dict()}
            for point, solution in zip(self.points, self, strict=True)
        ]

    def to_frame(self) -> Any:
        """A pandas frame, with the columns of `--csv`."""
        return data_frame(columns(self.points, self))

    def plot(self, file: FileName | None = None) -> Any:
        """Draw u and its derivatives against the name with most values. Returns the Matplotlib figure."""
        return plot_sweep(self, file)


def _for_json(label: Any) -> Any:
    return label.isoformat() if isinstance(label, datetime.date) else label


def plot_sweep(sweep: Sweep, file: FileName | None = None, inputs: Iterable[FileName] = ()) -> Any:
    """The figure, which is also saved if `file` is given. It overwrites neither `inputs` nor the history."""
    from ppdesym.report.figures import check_plot_file, save_figure
    from ppdesym.report.sweep_plot import sweep_figure

    protected = [*inputs, *{solution.history["source"] for solution in sweep if solution.history}]
    if file is not None:
        check_plot_file(file, protected)
    figure = sweep_figure(sweep.points, sweep)
    if file is not None:
        save_figure(figure, file, protected)
    return figure
