"""Each period's axes, and how far they must reach. A period runs from one date to the next."""

from dataclasses import dataclass, replace

import numpy as np

from ppdesym.runtime.layout import Coordinate
from ppdesym.solver.methods.lattice.atoms import on_atoms
from ppdesym.solver.methods.lattice.axes import Chart, Domain
from ppdesym.solver.methods.lattice.dynamics import Dynamics
from ppdesym.solver.methods.lattice.quadrature import Rule, rule_for
from ppdesym.solver.methods.lattice.trials import LANES, trial_paths
from ppdesym.solver.paths.grid import Grid
from ppdesym.solver.paths.model import Model

_LEAST_STEPS = 16  # fewer would miss how far paths stray between the grid's points
_MOST_STEPS = 1024  # besides the dates; it bounds the memory of the trial paths
# Nodes are this many deviations of one step apart. Nearer, they would resolve the pattern of the quadrature's points.
_SPACING = 1.0
_CORE = 2.0  # in deviations: the spacing is nearly even within it, and grows in proportion beyond
_SMOOTH_STEPS = 8  # where no date puts a kink in a coordinate, more steps than these need no more nodes
_MOST_DRIFT = 30.0  # in deviations; a coordinate that drifts further is resolved as if it were noisier
_PROBES = 64  # states at which to look for the noise that matters; more would only catch a rarer regime


@dataclass(frozen=True)
class Period:
    steps: range  # on the base grid
    domains: tuple[Domain, ...]  # those that flow come last
    flowing: int  # how many
    rule: Rule
    covariance: np.ndarray  # of the axes' moves
    states: np.ndarray  # (rows, times, 2 × LANES): the trial paths
    drifts: bool  # a row that is no axis changes with time
    atoms: list[np.ndarray]  # for each axis, the trial paths that end on an atom of it, if u may jump

    @property
    def typical(self) -> np.ndarray:
        """A state near the middle of the trial paths at the period's start."""
        return self.states[:, 0, 0]


def survey(model: Model, base: Grid, reach: float) -> list[Period]:
    """`reach` is the magnification of the trial paths' noise."""
    marks, grid = model.grid(1).times, base.refined(((_LEAST_STEPS - 1) // base.steps).bit_length())
    if grid.steps > _MOST_STEPS:
        grid = Grid(np.union1d(grid.times[:: grid.steps // _MOST_STEPS], marks))
    dynamics = Dynamics(model, grid)
    ends, bounds = (np.searchsorted(each.times, marks).tolist() for each in (grid, base))
    trials = trial_paths(dynamics, ends[1:], reach)
    return [_period(dynamics, ends[n], *trial, range(bounds[n], bounds[n + 1])) for n, trial in enumerate(trials)]


def _period(dynamics: Dynamics, first: int, states: np.ndarray, distinct: np.ndarray, steps: range) -> Period:
    own = _own_rows(dynamics, first, states)
    domains, drifts = [], False
    for coordinate, floor in zip(dynamics.coordinates, dynamics.floors, strict=True):
        if coordinate.kind == "sheet" or not own[coordinate.row]:
            continue
        samples = states[coordinate.row]
        random = (np.ptp(samples, axis=1) > 1e-13 * np.abs(samples[:, 0])).any()
        # A jump that a noiseless coordinate sets off would fall on a grid point, and alike on several grids in a row.
        if random or (np.ptp(samples[:, 0]) and not dynamics.layout.continuous):
            noisy = coordinate.row < dynamics.layout.dimension
            count = steps.stop if noisy or coordinate.extreme else min(steps.stop, _SMOOTH_STEPS)
            domains.append((coordinate.flows, _domain(coordinate, float(floor), samples, count)))
        else:
            drifts |= bool(np.ptp(samples[:, 0]))
    domains.sort(key=lambda item: item[0])
    flows = np.array([flows for flows, _ in domains], dtype=bool)
    charts = [domain.chart for _, domain in domains]
    moves = np.reshape(
        [np.diff(c.even(states[c.row, :, :LANES]), axis=0) for c in charts], (len(charts), -1 if charts else 0)
    )
    moves *= flows[:, None]
    rule = rule_for(
        _felt_noise(dynamics, first, states, [c.row for c, moving in zip(charts, flows, strict=True) if moving])
    )
    atoms = [] if dynamics.layout.continuous else on_atoms(states[:, -1], [chart.row for chart in charts], distinct)
    return Period(steps, tuple(d for _, d in domains), int(flows.sum()), rule, moves @ moves.T, states, drifts, atoms)


def _own_rows(dynamics: Dynamics, first: int, states: np.ndarray) -> np.ndarray:
    """False for an operator that only follows its argument, so that what it held before does not matter."""
    moment, state = 2 * (first + states.shape[1]) - 3, states[:, -1, :1]
    own = np.ones(len(state), dtype=bool)
    for coordinate in dynamics.coordinates:
        if not coordinate.flows:
            probes = np.repeat(state, 2, axis=1)
            probes[coordinate.row] = -1e100, 1e100
            own[coordinate.row] = np.ptp(dynamics.touch(moment, probes)[coordinate.row]) != 0
    return own


def _domain(coordinate: Coordinate, floor: float, samples: np.ndarray, steps: int) -> Domain:
    chart = Chart(coordinate.row, coordinate.kind, floor, -1.0 if samples.mean() < floor else 1.0)
    nearest = (chart.side * (samples - floor)).min()
    if nearest < 0 or (nearest == 0 and chart.kind == "log"):
        chart = replace(chart, kind="linear")
    y = chart.even(samples)
    middles = np.median(y[:, :LANES], axis=1)
    departures = np.abs(y - middles[:, None])
    # The mean departure, unlike the median, sees a coordinate that seldom moves; magnified paths stand in for rarer.
    deviation = 1.25 * departures[:, :LANES].mean(axis=1).max()
    drift = np.ptp(middles) / 2
    if departures.max() <= 1e-12 * np.abs(y).max():
        deviation = drift / _CORE
    elif np.count_nonzero(departures[-1, :LANES]) < LANES // 4:
        deviation = max(deviation, float(np.median(departures[departures > 0])) / 2)
    deviation = max(deviation, drift / _MOST_DRIFT)
    low, high = float(y.min()), float(y.max())
    # An end on which paths gather is a wall. A running extreme and a floor make one whether they gather or not.
    closed = [not coordinate.flows and int(np.sum(y[-1] == end)) > 1 for end in (low, high)]
    if coordinate.extreme and np.ptp(y[0]) == 0:
        closed[int(y[0, 0] == high)] = True
    if chart.kind == "floor" and low < deviation:
        low, closed[0] = 0.0, True
    ends = (low if closed[0] else low - deviation / 2), (high if closed[1] else high + deviation / 2)
    bulk = float(y[:, :LANES].min()), float(y[:, :LANES].max())
    spacing = _SPACING * deviation / np.sqrt(steps)
    return Domain(chart, middles.min() + drift, _CORE * deviation + drift, ends, bulk, (closed[0], closed[1]), spacing)


def _felt_noise(dynamics: Dynamics, first: int, states: np.ndarray, rows: list[int]) -> np.ndarray:
    """An orthonormal basis of the normals that move these rows."""
    factors = dynamics.layout.factors
    if not rows or factors <= 1:
        return np.eye(factors)[:, : len(rows)]
    nudges = np.repeat(1e-4 * np.eye(factors), _PROBES, axis=1)
    low, high = dynamics.ranges[..., None]
    controls = np.tile(low + (high - low) * np.random.default_rng(0).uniform(size=(len(low), _PROBES)), factors)
    outputs, slopes = [1 + dynamics.flowing.index(row) for row in rows], []
    for time in {0, states.shape[1] - 2}:
        state = np.tile(states[:, time, :: 2 * LANES // _PROBES], factors)
        up, down = (dynamics.flow(first + time, state, sign * nudges, controls)[outputs] for sign in (1, -1))
        slopes.append(np.nan_to_num(up - down).reshape(len(rows), factors, _PROBES).swapaxes(0, 1))
    matrix = np.concatenate(slopes, axis=2)
    matrix /= np.maximum(np.abs(matrix).max(axis=(0, 2), keepdims=True), 1e-300)
    basis, sizes, _ = np.linalg.svd(matrix.reshape(factors, -1), full_matrices=False)
    rank = int(np.count_nonzero(sizes > 1e-5 * sizes[0]))
    return np.eye(factors) if rank == factors else basis[:, :rank]
