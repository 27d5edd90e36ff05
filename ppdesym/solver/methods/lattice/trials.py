"""Trial paths, stepped as the lattice will step. Their noise does not depend on the user's seed."""

import numpy as np

from ppdesym.solver.methods.lattice.dynamics import Dynamics
from ppdesym.solver.paths.faults import Fault, describe_fault, place, require_ordered

#: Ordinary paths, followed by as many with their noise magnified. Those reach three deviations times the magnification.
LANES = 512


def trial_paths(dynamics: Dynamics, ends: list[int], reach: float) -> list[tuple[np.ndarray, np.ndarray]]:
    """For the period up to each of these grid points: (rows, times, 2 × LANES), from its start to just before its end.

    The first path has no noise, unless a date ends it. With the states comes a mask of the paths whose noise is their
    own.
    """
    random, state, periods = np.random.default_rng(0), dynamics.model.at_start.start(2 * LANES), []
    # Each path keeps one choice of the controls, mostly at their ends, which is what carries a path furthest.
    low, high = dynamics.ranges[..., None]
    controls = low + (high - low) * random.choice([0.0, 0.5, 1.0], (len(low), 2 * LANES), p=[0.4, 0.2, 0.4])
    distinct = np.arange(2 * LANES) > 0
    for first, last in zip([0, *ends], ends, strict=False):
        states = [state]
        for step in range(first, last):
            if dynamics.has_obstacle:
                obstacles, live = dynamics.obstacles(step, state), dynamics.boundary(2 * step, state)[0] == 0
                require_ordered(dynamics.model.at_start, dynamics.grid.times[step], state, obstacles, live)
            states.append(
                state := _sound(dynamics, step, _stepped(dynamics, step, state, controls, reach, random), state)
            )
        periods.append((np.stack(states, axis=1), distinct))
        jump = dynamics.jump(last - 1, state)
        state = _sound(dynamics, last - 1, jump.after, state)
        if len(going := np.flatnonzero(~jump.ended)):
            # A path that ends takes the place of one that goes on, an ordinary one if it is ordinary itself.
            nearest = np.minimum(np.searchsorted(going, np.arange(2 * LANES)), len(going) - 1)
            state, distinct = state[:, going[nearest]], distinct & ~jump.ended
    terminal = dynamics.terminal(state[:, :LANES])[0]
    if not np.isfinite(terminal).all() and not dynamics.layout.statements:
        faulty = place(dynamics.model.at_start, state[:, np.argmin(np.isfinite(terminal))])
        raise Fault(f"the terminal value {dynamics.layout.terminal} is not a finite number{faulty}")
    return periods


def _stepped(
    dynamics: Dynamics, step: int, state: np.ndarray, controls: np.ndarray, reach: float, random: np.random.Generator
) -> np.ndarray:
    half = random.standard_normal((dynamics.layout.factors, LANES // 2))
    normals = np.hstack([half, -half, reach * half, -reach * half])
    normals[:, 0] = 0.0
    moved = dynamics.moved(step, state, normals, controls, random.uniform(size=2 * LANES))
    return dynamics.touch(2 * step + 1, moved)


def _sound(dynamics: Dynamics, step: int, state: np.ndarray, before: np.ndarray) -> np.ndarray:
    """A magnified path that fails stays where it was, as does one that a boundary has ended. Any other is a fault."""
    failed = ~(np.abs(state[dynamics.rows]) < 1e100).all(axis=0)
    faulty = np.flatnonzero(~np.isfinite(state[dynamics.rows, :LANES]).all(axis=0))
    if len(faulty) and not dynamics.has_boundary:
        raise describe_fault(dynamics.model.walk(dynamics.grid), step + 1, state[:, faulty[0]], before[:, faulty[0]])
    return np.where(failed, before, state) if failed.any() else state
