"""What a solve finds, as plain data that `report` can show without knowing the solver."""

import math
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:  # `--help` imports this module, and must not wait for NumPy.
    import numpy as np

    from ppdesym.runtime.layout import Block


@dataclass(frozen=True)
class Progress:
    """The estimate so far."""

    value: float
    error: float
    tolerance: float | None
    paths: int
    seconds: float


@dataclass(frozen=True)
class SweepProgress(Progress):
    """The latest estimate of any row, and how many of the rows have ended."""

    done: int
    rows: int


@dataclass(frozen=True)
class CashFlow:
    """What falls after the date before and up to this one. Each error is the half-width of a 95% interval."""

    time: float
    #: The mean of all that is paid, discounted to the start. At the horizon it includes the terminal value.
    payment: float
    payment_error: float
    #: The chance that a boundary ends the problem.
    ending: float
    ending_error: float


@dataclass(frozen=True)
class Result:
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
    #: The spec's `exact` at the start, if it has one. It is filled in after the solve.
    exact: float | None = None
    horizon: float | None = None
    #: The date of t = 0, as YYYY-MM-DD, if there is one.
    origin: str | None = None
    #: By name, the best choice of each declared control at the start, in its shape.
    controls: dict[str, Any] | None = None
    #: The size of the finest lattice, if the method has one.
    nodes: int | None = None
    #: When the past met a boundary, if it did before the start. The value is then 0.
    ended: float | None = None
    #: For each date of a `pay` or a `boundary` and for the horizon, if the driver is affine.
    cash_flows: list[CashFlow] | None = None
    #: Whether an obstacle binds at the start, if there is one.
    exercise: bool | None = None
    #: Where duality bounds u, the estimates of the two bounds. `value` ± `error` covers both and their errors.
    lower: float | None = None
    upper: float | None = None
    #: By name, the derivative of u in each parameter that was asked for, in its shape; and the 95% half-widths.
    sensitivities: dict[str, Any] | None = None
    sensitivity_errors: dict[str, Any] | None = None
    #: The second vertical derivatives, in the paths' order, and Dupire's u_t.
    hessian: list[list[float]] | None = None
    hessian_error: list[list[float]] | None = None
    time_derivative: float | None = None
    time_derivative_error: float | None = None
    #: By name, with `u_xx` for the Hessian and `u_t`: how each was obtained; and why it fell short or is missing.
    sensitivity_methods: dict[str, str] | None = None
    sensitivity_warnings: dict[str, str] | None = None

    def to_dict(self) -> dict[str, Any]:
        """The object that `--json` prints."""
        return {f.name: _finite(getattr(self, f.name)) for f in fields(self) if not f.name.startswith("_")}


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(entry) for key, entry in value.items()}
    if isinstance(value, CashFlow):
        return {name: _finite(entry) for name, entry in vars(value).items()}
    if isinstance(value, list):
        return list(map(_finite, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value


@dataclass(frozen=True)
class Barrier:
    """The level of a path at which a boundary holds; NaN at times when it is not watched."""

    times: "np.ndarray"
    levels: "np.ndarray"
    dated: bool


@dataclass(frozen=True)
class Signal:
    """A path or a path operator. Of a long vector only the first entries are kept."""

    block: "Block"
    is_path: bool
    past_times: "np.ndarray"
    past: "np.ndarray"  # (entries, times)
    future_times: "np.ndarray"
    future: "np.ndarray"  # (entries, samples, times)
    #: For each sample, the place among `future_times` at which a boundary ends it, or −1.
    ends: "np.ndarray | None" = None
    barriers: tuple["Barrier", ...] = ()


@dataclass(frozen=True)
class Profile:
    """u against one coordinate of the state, at one time."""

    coordinate: str
    time: float
    places: "np.ndarray"
    values: "np.ndarray"


@dataclass(frozen=True)
class DecisionMap:
    """A control's best value, or where an obstacle binds, over time and one or two coordinates of the state."""

    #: The control's. None for exercise, whose values are 1 where the lower obstacle binds, −1 for the upper, else 0.
    name: str | None
    coordinates: tuple[str, ...]
    times: "np.ndarray"
    places: tuple["np.ndarray", ...]
    values: "np.ndarray"  # (times, *places); NaN where no state lies, or the choice makes no difference
