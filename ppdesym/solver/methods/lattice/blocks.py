"""One step back for a block of nodes: expectations, the driver, and the best controls."""

from functools import partial

import numpy as np

from ppdesym.solver.methods.lattice.driver_step import DriverStep
from ppdesym.solver.methods.lattice.interpolation import WIDTH
from ppdesym.solver.methods.lattice.local_search import LocalSearch
from ppdesym.solver.methods.lattice.plan import Level
from ppdesym.solver.methods.lattice.transition import Transition
from ppdesym.solver.methods.lattice.trials import LANES
from ppdesym.solver.paths.faults import Fault

# Quadrature points in a block: enough to hide Python's cost, few enough to share among threads.
_BLOCK_POINTS = 2**15
_WIDEST = 8  # a search costs Python far more, so its blocks hold up to this many times as many
_KEPT_BYTES = 2**29  # for transitions that serve again; beyond it they are worked out anew on each step


def blocks_of(level: Level, number: int) -> list["Block"]:
    period, total = level.periods[number], level.nodes[number].size
    points = period.rule.points.shape[1] * level.search.count
    size = max(_BLOCK_POINTS * min(level.search.count, _WIDEST) // points, 1)
    weights = 1 if level.dynamics.model.compiled else WIDTH**period.flowing
    room = _KEPT_BYTES // (points * (12 * weights + 32 + 8 * level.dynamics.layout.rows))
    return [Block(level, number, np.arange(n, min(n + size, total)), n < room) for n in range(0, total, size)]


class Block:
    """For one period's steps, from the last to the first."""

    def __init__(self, level: Level, number: int, nodes: np.ndarray, keeps: bool) -> None:
        self._level, self._number, self._nodes, self._keeps = level, number, nodes, keeps
        self._kept: Transition | None = None
        self._local = LocalSearch(level.search, len(nodes)) if level.search.is_followed else None
        self.explosive = False  # whether Y has grown faster somewhere than a step can follow

    def advance(self, step: int, later: np.ndarray, choose: bool) -> tuple[np.ndarray, np.ndarray]:
        """The values, and if asked the best controls for channel 0."""
        level, search, none = self._level, self._level.search, np.empty((0, len(self._nodes)))
        if level.periods[self._number].drifts or level.flow_changes[step]:
            self._kept = None
        outcomes = self._outcomes(step, later, self._nodes, self.transition(step))
        if search.count == 1:
            return outcomes[0], none
        if self._local:
            values, shares = self._local.best(outcomes, partial(self._try, step, later))
            return values, search.choices(shares) if choose else none
        values, shares = search.best(outcomes, choose)
        return values, search.choices(shares[:, 0]) if choose else none

    def transition(self, step: int) -> Transition:
        """Under the search's own trials."""
        found = self._kept or self._transition(step, self._nodes, self._level.search.shares.T[..., None])
        self._kept = found if self._keeps else None
        return found

    def _transition(self, step: int, nodes: np.ndarray, shares: np.ndarray) -> Transition:
        level, number = self._level, self._number
        period, rest, controls = level.periods[number], level.rest(number, step), level.search.choices(shares)
        return Transition(level.dynamics, step, period, level.nodes[number], nodes, rest, controls)

    def _try(self, step: int, later: np.ndarray, places: np.ndarray, shares: np.ndarray) -> np.ndarray:
        nodes = self._nodes[places]
        return self._outcomes(step, later, nodes, self._transition(step, nodes, shares))

    def _outcomes(self, step: int, later: np.ndarray, nodes: np.ndarray, transition: Transition) -> np.ndarray:
        """(trials, channels, nodes)."""
        dynamics, (given, reached) = self._level.dynamics, transition(later)
        values = given[:, 0].copy()
        if dynamics.layout.driver != "0":
            drive = DriverStep(dynamics, step, transition.state, transition.controls)
            values[0] = drive(given[0], reached[0])
            if drive.undefined is not None:
                self._require_unreached(step, nodes[drive.undefined.reshape(-1, len(nodes)).any(axis=0)])
            self.explosive |= drive.explosive
            given[0] = 0.0  # Each iterate is driven by the one before, and the first by (0, 0).
            for iterate in range(1, len(values)):
                values[iterate] += drive.explicit(given[iterate - 1], reached[iterate])
                given[iterate, 0] = values[iterate]
        return values.reshape(len(values), -1, len(nodes)).swapaxes(0, 1)

    def _require_unreached(self, step: int, undefined: np.ndarray) -> None:
        level, dynamics = self._level, self._level.dynamics
        nodes, states, steps = level.nodes[self._number], level.periods[self._number].states, level.steps(self._number)
        state = states[:, (step - steps.start) * states.shape[1] // len(steps), :LANES]
        points = nodes.locate(state, dynamics.sheet(2 * step, state))
        nearest = np.round(nodes.positions(points.even)).astype(int)
        if np.isin(np.ravel_multi_index((points.sheet, *nearest), nodes.shape, mode="clip"), undefined).any():
            time = dynamics.grid.times[step]
            raise Fault(f"the driver {dynamics.layout.driver} is not a number (NaN) at t = {time:.6g}")
