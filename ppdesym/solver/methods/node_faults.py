"""Checks for paths that branch, which cannot be replayed from the start to find a fault."""

import numpy as np

from ppdesym.solver.paths.faults import Fault, describe_fault
from ppdesym.solver.paths.walk import Walk

_RUNAWAY = 1e6  # a driver that fails at a larger |Y| is blamed on divergence, and at a smaller one on its formula


def require_finite_state(walk: Walk, index: int, state: np.ndarray, before: np.ndarray) -> None:
    if not np.isfinite(state).all():
        lane = int(np.argmin(np.isfinite(state).all(axis=0)))
        raise describe_fault(walk, index, state[:, lane], before[:, lane])


def require_finite_terminal(walk: Walk, state: np.ndarray) -> np.ndarray:
    values = walk.terminal(state)
    if not np.isfinite(values).all():
        raise Fault(f"the terminal value {walk.layout.terminal} {_kind(values)} at t = {walk.model.horizon:.6g}")
    return values


def require_finite_driver(walk: Walk, index: int, values: np.ndarray, y: np.ndarray) -> np.ndarray:
    if np.isfinite(values).all():
        return values
    reached = y[np.argmin(np.isfinite(values))]
    what = f"the driver {walk.layout.driver} {_kind(values)} at t = {walk.grid.times[index]:.6g}"
    if not abs(reached) < _RUNAWAY:
        raise Fault(f"the Picard iteration diverges, or the solution blows up before the start: {what}")
    raise Fault(what + (f", where the iteration had reached Y = {reached:.6g}" if walk.layout.uses_y else ""))


def _kind(values: np.ndarray) -> str:
    return "is not a number (NaN)" if np.isnan(values).any() else "overflows"
