"""What users get from a solved lattice: u and its slopes at the start, and curves to draw."""

import numpy as np

from ppdesym.results import Profile
from ppdesym.solver.methods.lattice.survey import Period
from ppdesym.solver.methods.lattice.sweep import Snapshot
from ppdesym.solver.methods.lattice.trials import LANES

_BUMP = 0.25  # in cells; a narrower one would feel the joints between the interpolating polynomials
_CLIPPED = 0.01  # as a share of what u changes over a cell; less may come from a kink
_CURVE_POINTS = 200


def obstructed(snapshot: Snapshot, state: np.ndarray) -> np.ndarray:
    """u, with the obstacles at its time applied."""
    dynamics, values = snapshot.dynamics, snapshot(state)
    if not dynamics.has_obstacle:
        return values
    low, high, _ = dynamics.obstacles(snapshot.index, dynamics.touch(2 * snapshot.index, state))
    return np.fmin(np.fmax(values, low), high)


def controls_at_start(snapshot: Snapshot) -> np.ndarray:
    start = snapshot.dynamics.model.at_start.start(1)
    return snapshot.choices(snapshot.nodes.locate(start, snapshot.dynamics.sheet(0, start)))[:, 0]


def is_limited(snapshot: Snapshot) -> bool:
    """Whether a smooth u's interpolant leaves its bounds next to the start. The controls then see no slope there."""
    dynamics, nodes, start = snapshot.dynamics, snapshot.nodes, snapshot.dynamics.model.at_start.start(1)
    if dynamics.monotone or not dynamics.limited or dynamics.has_obstacle or not nodes.axes:
        return False
    centre, units = nodes.locate(start, dynamics.sheet(0, start)), np.eye(len(nodes.axes))
    positions = nodes.positions(centre.even) + np.hstack([units * share for share in (-0.5, -0.1, 0.1, 0.5)])
    around = nodes.at(np.repeat(centre.sheet, positions.shape[1]), positions)
    plain, limited = nodes.reading(around, dynamics.model.compiled)(snapshot.values)[0], snapshot.at(around)[0]
    return bool(np.abs(plain - limited).max() > max(_CLIPPED * np.ptp(limited), 1e-9 * np.abs(limited).max()))


def exercises_now(snapshot: Snapshot) -> bool | None:
    """Whether an obstacle binds at the start; None if there is none."""
    start = snapshot.dynamics.model.at_start.start(1)
    if not snapshot.dynamics.has_obstacle:
        return None
    going, value = snapshot(start)[0, 0], obstructed(snapshot, start)[0, 0]
    return bool(abs(value - going) > 1e-10 * abs(value) and not snapshot.dynamics.boundary(0, start)[0, 0])


def at_start(snapshot: Snapshot) -> np.ndarray:
    """For each channel: u, then its slope in each path. A path that is no axis gets 0."""
    dynamics, nodes = snapshot.dynamics, snapshot.nodes
    dimension, start = dynamics.layout.dimension, dynamics.model.at_start.start(1)
    # The operators need not follow a bump: those that would are no axes, and u is continued smoothly past the rest.
    axes = [axis for axis in nodes.axes if axis.domain.chart.row < dimension]
    state = np.repeat(start, 1 + 2 * len(axes), axis=1)
    for index, axis in enumerate(axes):
        chart = axis.domain.chart
        position = axis.position(chart.even(start[chart.row])) + np.array([-_BUMP, _BUMP])
        state[chart.row, 1 + 2 * index : 3 + 2 * index] = chart.plain(axis.at(np.clip(position, 0, axis.count - 1)))
    values = obstructed(snapshot, state)
    ended, value, _ = dynamics.boundary(0, start)[:, 0]
    if ended:
        values[:] = np.where((on_it := dynamics.boundary(0, state))[0] == 1, on_it[1], value)
    found = np.zeros((len(values), 1 + dimension))
    found[:, 0] = values[:, 0]
    for index, axis in enumerate(axes):
        row, down, up = axis.domain.chart.row, 1 + 2 * index, 2 + 2 * index
        found[:, 1 + row] = (values[:, up] - values[:, down]) / (state[row, up] - state[row, down])
    return found


def profiles(snapshots: list[Snapshot], periods: list[Period]) -> list[Profile]:
    """u against the first path that is an axis, earliest first, with the rest of the state as on a typical path."""
    model = snapshots[0].dynamics.model
    rows = [domain.chart.row for period in periods for domain in period.domains]
    if not rows:
        return []
    row = min(rows)
    reached = np.concatenate([period.states[row, -1, :LANES] for period in periods])
    low, high = np.quantile(reached, [0.02, 0.98])
    places, curves = np.linspace(low, high, _CURVE_POINTS), []
    for snapshot in sorted(snapshots, key=lambda snapshot: snapshot.index):
        dynamics, axis = snapshot.dynamics, next((a for a in snapshot.nodes.axes if a.domain.chart.row == row), None)
        step = snapshot.index >> dynamics.grid.refinements
        period = next(period for period in periods if step in period.steps)
        share = (snapshot.index / 2**dynamics.grid.refinements - period.steps.start) / len(period.steps)
        state = np.repeat(period.states[:, int(share * period.states.shape[1]), :1], len(places), axis=1)
        state[row] = places
        if axis is not None:
            position = axis.position(axis.domain.chart.even(places))
            inside = np.isclose(axis.domain.chart.plain(axis.at(position)), places)
            state = dynamics.touch(2 * snapshot.index, state)
            ended, value, _ = dynamics.boundary(2 * snapshot.index, state)
            values = np.where(ended, value, np.where(inside, obstructed(snapshot, state)[0], np.nan))
            curves.append(
                Profile(model.layout.name_of(row), float(dynamics.grid.times[snapshot.index]), places, values)
            )
    return curves
