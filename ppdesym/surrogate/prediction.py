"""What `predict` returns."""

import math
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from ppdesym.report.digits import abridged, with_error


@dataclass(frozen=True)
class Prediction:
    """u(t, γ) by a network. For many queries each attribute is an array, or for `message` a list."""

    value: Any
    #: The half-width of a 95% interval for the true solution. Outside the trained range it is NaN, and null in JSON.
    error: Any
    #: Dupire's vertical derivative, in the paths' order.
    gradient: Any
    in_range: Any
    #: Why a query is outside the trained range; None if it is inside.
    message: Any
    start: Any
    _accounts: tuple[str, ...] = field(default=(), repr=False, compare=False)

    def to_dict(self) -> dict[str, Any]:
        """The object that `--json` prints."""
        return {f.name: json_ready(getattr(self, f.name)) for f in fields(self) if not f.name.startswith("_")}

    def __str__(self) -> str:
        columns = self.start, self.value, self.error, self.gradient, self.in_range
        rows = zip(*columns, strict=True) if np.ndim(self.value) else [columns]
        return "\n".join([*self._accounts, *(_line(*row) for row in rows)])


def only(batch: Prediction) -> Prediction:
    """A batch of one, in plain numbers."""
    value, error, start = (float(column[0]) for column in (batch.value, batch.error, batch.start))
    return Prediction(value, error, batch.gradient[0].tolist(), bool(batch.in_range[0]), batch.message[0], start)


def _line(start: float, value: float, error: float, gradient: Any, in_range: bool) -> str:
    slopes = abridged([f"{entry:.3g}" for entry in gradient], 4, 1)
    shown = with_error(value, error) if in_range else f"{value:.3g} (unreliable: outside the trained range)"
    return f"u({start:.6g}, γ) = {shown},  ∇u = {slopes}"


def json_ready(value: Any) -> Any:
    """Plain lists and numbers, with None for a number that is not finite."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {name: json_ready(entry) for name, entry in value.items()}
    if isinstance(value, list | tuple):
        return list(map(json_ready, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value
