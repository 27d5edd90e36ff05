"""Says where a NaN or an overflow arose."""

import numpy as np

from ppdesym.errors import InputError
from ppdesym.runtime.layout import Layout
from ppdesym.solver.paths.draws import Draw
from ppdesym.solver.paths.walk import Walk


class Fault(Exception):
    """The problem has no number to give: a path is not finite, or the iteration diverges. The message says why."""


def require_finite(walk: Walk, state: np.ndarray, values: np.ndarray, draw: Draw, linear: bool) -> None:
    """Given the final state and the values drawn from it, replay a faulty path to name the expression and the time."""
    if np.isfinite(values).all() and np.isfinite(state).all():
        return
    sound = np.isfinite(state).all(axis=0) & np.isfinite(values).reshape(-1, state.shape[1]).all(axis=0)
    lane = slice(int(np.argmin(sound)), int(np.argmin(sound)) + 1)
    path = walk.start(1)
    for index, normals, uniforms in draw.chunks():
        for k in range(len(normals)):
            before = path.copy()
            walk.advance(
                path, index + k, normals[k : k + 1, :, lane].copy(), uniforms[k : k + 1, :, lane].copy(), linear
            )
            if not np.isfinite(path).all():
                raise describe_fault(walk, index + k + 1, path[:, 0], before[:, 0])
    terminal, layout = walk.terminal(path), walk.layout
    what = f"the driver {layout.driver}" if np.isfinite(terminal[0]) else f"the terminal value {layout.terminal}"
    raise Fault(f"{what} {_kind(np.append(terminal, values))} by t = {walk.model.horizon:.6g}{place(walk, path[:, 0])}")


def describe_fault(walk: Walk, index: int, faulty: np.ndarray, before: np.ndarray) -> Fault:
    """For one path's state at a grid point, and its last finite state."""
    layout = walk.layout
    blocks = (block for block in layout.paths + layout.states if not np.isfinite(faulty[block.rows]).all())
    what = next((block.formula for block in blocks), _working_row(layout))
    return Fault(f"{what} {_kind(faulty)} at t = {walk.grid.times[index]:.6g}{place(walk, before)}")


def _working_row(layout: Layout) -> str:
    """What can be at fault if no path or operator is."""
    events = [f"`{statement}`" for statement in layout.statements if statement != "update"]
    statements = f"{'an' if events[:1] == ['`obstacle`'] else 'a'} {' or '.join(events)} statement, or "
    return statements * bool(events) + f"the driver {layout.driver}" + "," * bool(events)


def _kind(values: np.ndarray) -> str:
    first = values[~np.isfinite(values)][:1]
    return "is not a number (NaN)" if np.isnan(first).any() else "overflows"


def place(walk: Walk, state: np.ndarray) -> str:
    scalars = [f"{path.name} = {state[path.row]:.6g}" for path in walk.layout.paths[:4] if not path.shape]
    return f", on a path that had reached {', '.join(scalars)}" if scalars else ""


def require_ordered(
    walk: Walk, time: float, state: np.ndarray, obstacles: np.ndarray, live: np.ndarray | bool = True
) -> None:
    """`obstacles` are the kernel's results at these states. Only `live` lanes count, which no boundary ends."""
    low, _, excess = obstacles
    if (crossed := (excess > 1e-12 * np.abs(low)) & live).any():
        lane = crossed.argmax()
        where = f"at t = {time:.6g}{place(walk, state[:, lane])}"
        raise InputError(f"the upper obstacle lies {excess[lane]:.3g} below the lower one {where}")
