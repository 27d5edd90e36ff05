"""What a solve returns."""

import math
from dataclasses import dataclass, field, fields
from os import PathLike
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from ppdesym.solver.model import Model
    from ppdesym.solver.options import Progress
    from ppdesym.solver.past import Recalled


class Record(NamedTuple):
    """What reports and plots need beyond the numbers. Not part of the public interface."""

    model: "Model"
    past: "Recalled"
    trace: "list[Progress]"
    history_text: str | None


@dataclass(frozen=True)
class Solution:
    """u(t, γ) with its error. A number that could not be computed is NaN here, and null in JSON."""

    value: float
    #: The half-width of a 95% interval for the true solution, `bias` included.
    error: float
    stderr: float
    bias: float | None
    z: list[float]
    z_error: list[float]
    gradient: list[float]
    gradient_error: list[float]
    iterates: list[float]
    converged: bool
    #: Why the run did not converge; None if it did.
    message: str | None
    start: float
    method: str
    #: Why that method.
    reason: str
    scheme: str
    sampler: str
    backend: str
    paths: int
    steps: int
    seed: int
    seconds: float
    #: What was read from `history`, if one was given.
    history: dict[str, Any] | None
    _record: Record = field(repr=False, compare=False)
    #: The spec's `exact` at the start, if it has one. It is filled in after the solve.
    exact: float | None = None

    def to_dict(self) -> dict[str, Any]:
        """The object that `--json` prints."""
        return {f.name: _finite(getattr(self, f.name)) for f in fields(self) if not f.name.startswith("_")}

    def __getstate__(self) -> dict[str, Any]:
        """The record holds live functions, so a pickled solution keeps its numbers and cannot be plotted."""
        return {**self.__dict__, "_record": None}

    def __str__(self) -> str:
        from ppdesym.report.text import solution_text

        return solution_text(self)

    def _repr_html_(self) -> str:
        from ppdesym.report.notebook import solution_html

        return solution_html(self)

    def plot(self, file: str | PathLike[str] | None = None) -> Any:
        """Draw the past with sample paths, the Picard iterates and the convergence. Returns the Matplotlib figure."""
        from ppdesym.report.plots import plot_solution

        return plot_solution(self, file)


def _finite(value: Any) -> Any:
    if isinstance(value, list):
        return list(map(_finite, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value
