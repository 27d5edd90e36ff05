"""The recursive estimator. With U₁ a mean of samples of the first iterate,

    Uₗ₊₁ = the mean over FAN branches of (Uₗ + Δₗ),
    Δₗ = (T − t)·[f(Uₗ) − the mean of f(Uₗ₋₁)] at a random later node.

The Uₗ₋₁ in Δₗ are the very branches that make up its Uₗ, so their noise cancels to first order and they cost nothing.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ppdesym.solver.job.job import Job
from ppdesym.solver.methods.multilevel.guess import Equation, Guess
from ppdesym.solver.methods.multilevel.moves import Key, Mover, Nodes, Trip, groups
from ppdesym.solver.methods.node_faults import require_finite_driver, require_finite_terminal
from ppdesym.solver.paths.grid import Grid
from ppdesym.solver.paths.model import Model

# Branches for each level: the inner noise's variance falls by this factor, and the cost grows by 2 or 3 times it.
FAN = 4
_TERMINAL = -1  # the level that stands for g
_MOST_NUMBERS = 2**19  # in the states of one move: larger moves hide the cost of calls, but one is held at every level
_MOST_NOISE = 2**22  # numbers drawn for one move: 32 MB
_BOOKKEEPING = 24  # the work of placing one lane


@dataclass(frozen=True)
class Plan:
    guess: Guess
    jumps: bool  # a move to any later time is one exact step
    leaves: int  # the samples in U₁
    #: Estimates come in so many rows: Picard iterates 1, 2, …, and last the one whose depth is the level.
    iterates: int = 1
    discontinuous: bool = False  # the driver jumps in Y or Z, near the solution

    def cost(self, job: Job, grid: Grid, level: int) -> float:
        """The work for one sample of Δ."""
        layout, rows = job.model.layout, job.model.walk(grid).rows
        twins, steps = 2 if layout.uses_z else 1, job.path_cost(grid)
        move = (steps / grid.steps if self.jumps else steps + grid.steps) + 2 * rows + _BOOKKEEPING
        drivers = (FAN + 1) * self.iterates * (layout.rows + layout.factors)
        estimate = 2.0 * self.leaves * twins * move
        for _ in range(level - 1):
            estimate = FAN * (estimate + twins * (move + estimate + drivers))
        return move + estimate + drivers


def _root(starts: np.ndarray) -> Nodes:
    return Nodes(starts[:, :, None], np.zeros(1, int), np.ones(1))


class Tree:
    """Estimates are arrays of (iterates, Y then Z if the driver needs it, copies, lanes)."""

    def __init__(self, model: Model, plan: Plan, grid: Grid, coarse: bool = False) -> None:
        """With `coarse`, the tree lies on every other point of `grid` and follows the fine tree's noise."""
        self.walk, self.grid, self._coarse = model.walk(grid.coarsened() if coarse else grid), grid, coarse
        self._plan, self._equation = plan, Equation(self.walk, plan.guess)
        self._mover, layout = Mover(self._equation, plan.jumps, coarse), model.layout
        self._twins = layout.uses_z
        width = max(model.walk(grid).rows, plan.iterates * (1 + layout.factors * self._twins), 16)
        self._room = _MOST_NUMBERS // (width * (2 if self._twins else 1))
        channels = layout.factors + layout.uniforms[model.step_kernel()]
        self._most_lanes = _MOST_NOISE // max(channels * (1 if plan.jumps else grid.steps), 1)

    def moved(self, model: Model, grid: Grid) -> "Tree":
        return Tree(model, self._plan, grid, self._coarse)

    def correction(self, level: int, starts: np.ndarray, count: int, key: Key, twins: bool = False) -> np.ndarray:
        """Independent samples of Δ at the start. The columns of `starts` are its copies."""
        root = _root(starts)
        pieces = self._pieces(root, np.zeros(count, int), 1, key)
        return np.concatenate([self._term(level, root, piece, 1, key, twins) for piece, key in pieces], axis=-1)

    def first_z(self, count: int, key: Key) -> np.ndarray:
        """Independent estimates of the first iterate's Z at the start."""
        root, fan, parts = _root(self.walk.start(1)), 2 * self._plan.leaves, []
        for ids, piece_key in self._pieces(root, np.zeros(count, int), fan, key):
            terms = (self._term(n, root, np.repeat(ids, fan), fan, (*piece_key, n + 1), True) for n in (_TERMINAL, 0))
            parts.append(np.add(*terms)[0, 1:, 0].reshape(-1, len(ids), fan).mean(axis=2))
        return np.hstack(parts)

    def pilot_nodes(self, count: int, key: Key) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """At random nodes, by grid point: the state, and two independent U₁ as (2, Y then Z, nodes)."""
        root = _root(self.walk.start(1))
        nodes, _, _ = self._branch(root, np.zeros(count, int), count, (*key, 0), twins=False, final=False)
        found = np.array([self._estimate(1, nodes, np.arange(count), (*key, n))[-1, :, 0] for n in (1, 2)])
        for index, members in groups(nodes.index):
            yield index, nodes.state[:, 0, members], found[..., members]

    def _fan(self, level: int) -> int:
        return self._plan.leaves if level == 1 else FAN

    def _pieces(self, nodes: Nodes, ids: np.ndarray, fan: int, key: Key) -> Iterator[tuple[np.ndarray, Key]]:
        """As many nodes at a time as memory allows."""
        size = max(min(self._room // nodes.copies, self._most_lanes) // fan, 1)
        return ((piece, (*key, n)) for n, piece in enumerate(np.array_split(ids, -(-len(ids) // size))))

    def _estimate(self, level: int, nodes: Nodes, ids: np.ndarray, key: Key) -> np.ndarray:
        pieces = self._pieces(nodes, ids, self._fan(level), key)
        return np.concatenate([self._with_branches(level, nodes, *piece)[0] for piece in pieces], axis=-1)

    def _with_branches(self, level: int, nodes: Nodes, ids: np.ndarray, key: Key) -> tuple[np.ndarray, np.ndarray]:
        """U at the level, and on one more axis the estimates of the level below that went into it."""
        fan = self._fan(level)
        parents = np.repeat(ids, fan)
        if level == 1:
            lower = self._term(_TERMINAL, nodes, parents, fan, (*key, 0), self._twins)
        else:
            lower = self._estimate(level - 1, nodes, parents, (*key, 0))
        samples = self._term(level - 1, nodes, parents, fan, (*key, 1), self._twins)
        samples += lower
        shape = (*samples.shape[:-1], len(ids), fan)
        mean = np.einsum("...k->...", samples.reshape(shape)) / fan
        return np.broadcast_to(mean, (self._plan.iterates, *mean.shape[1:])), lower.reshape(shape)

    def _branch(
        self, nodes: Nodes, parents: np.ndarray, strata: int, key: Key, twins: bool, final: bool
    ) -> tuple[Nodes, np.ndarray, np.ndarray]:
        """Move each lane to a uniform later time. Each run of `strata` lanes spreads its times evenly.

        Last comes each lane's chance that no boundary has ended it by then.
        """
        times, starts = self.walk.grid.times, nodes.index[parents]
        shares = self._mover.noise((*key, 3), 1, len(parents), normal=False).reshape(-1, strata)
        shares = ((shares + np.arange(strata)) / strata).ravel()
        moments = times[starts] + shares * (times[-1] - times[starts])
        stops = np.maximum(np.searchsorted(self._equation.edges, moments), starts)
        state, weight = self._mover.move(Trip(nodes, parents, stops, twins, strata % 2 == 0, final), key)
        ledger = self._equation.ledger(state)
        alive, ledger[0], ledger[1] = ledger[1].copy(), 0.0, 1.0
        return Nodes(state, stops, nodes.remaining[parents] * (1 - shares)), weight, alive

    def _term(self, level: int, nodes: Nodes, parents: np.ndarray, strata: int, key: Key, twins: bool) -> np.ndarray:
        """A sample for each lane of g, or of the driver at the guess (level 0), or of Δ."""
        times, starts = self.walk.grid.times, nodes.index[parents]
        if level == _TERMINAL:
            stops = np.full(len(parents), len(times) - 1)
            state, weight = self._mover.move(Trip(nodes, parents, stops, twins, strata % 2 == 0, final=True), key)
            values = require_finite_terminal(self.walk, state.reshape(len(state), -1)).reshape(1, *state.shape[1:])
            collected, alive = self._equation.ledger(state)
        else:
            later, weight, alive = self._branch(nodes, parents, strata, key, twins, final=level == 0)
            values = self._difference(level, later, (*key, 4)) if level else self._source(later)
            values *= times[-1] - times[starts]
            stops, collected = later.index, np.zeros(())
        values *= np.exp(self._equation.log_growth[stops] - self._equation.log_growth[starts])
        if self.walk.layout.outcome_row is not None:
            values = alive * values + collected * np.exp(-self._equation.log_growth[starts])
        if not twins:
            return values[:, None]
        ahead, behind = values[:, None, : nodes.copies], values[:, None, nodes.copies :]
        out = np.empty((len(values), 1 + len(weight), *ahead.shape[2:]))
        out[:, :1] = (ahead + behind) / 2
        np.multiply((ahead - behind) / 2, weight[:, None], out=out[:, 1:])
        return out

    def _source(self, nodes: Nodes) -> np.ndarray:
        rows, out = self.walk.layout.rows, np.empty((1, *nodes.state.shape[1:]))
        for index, members in groups(nodes.index):
            state = nodes.state[:rows].take(members, axis=2).reshape(rows, -1)
            y, z = self._equation.guessed(index, state.shape[1])
            out[0][:, members] = self._remainder(index, state, y, z).reshape(nodes.copies, -1)
        return out

    def _difference(self, level: int, nodes: Nodes, key: Key) -> np.ndarray:
        """f(Uₗ) less the mean of f(Uₗ₋₁) at each node. An iterate's row draws on the row of the iterate before."""
        iterates = self._plan.iterates
        out = np.zeros((iterates, *nodes.state.shape[1:]))
        by_time = np.argsort(-nodes.remaining)
        for ids, piece_key in self._pieces(nodes, by_time, self._fan(level), key):
            fine, branches = self._with_branches(level, nodes, ids, piece_key)
            estimates = fine[..., None] if level == 1 else np.concatenate([fine[..., None], branches], axis=-1)
            for iterate in range(1 if iterates > 1 else 0, iterates):
                values = self._drivers(nodes, ids, estimates[iterate if iterate == iterates - 1 else iterate - 1])
                lower = np.einsum("...k->...", values[..., 1:]) / FAN
                out[iterate][:, ids] = values[..., 0] - lower
        if level == 1:
            out[1 if iterates > 1 else 0 :] -= self._source(nodes)
        return out

    def _drivers(self, nodes: Nodes, ids: np.ndarray, estimates: np.ndarray) -> np.ndarray:
        """The remainder for estimates of (Y and Z, copies, ids, alternatives)."""
        layout, out = self.walk.layout, np.empty(estimates.shape[1:])
        for index, members in groups(nodes.index[ids]):
            state = nodes.state[: layout.rows].take(np.repeat(ids[members], estimates.shape[-1]), axis=2)
            given = estimates.take(members, axis=2).reshape(len(estimates), -1)
            z = given[1:] if self._twins else self._equation.guessed(index, given.shape[1])[1]
            values = self._remainder(index, state.reshape(layout.rows, -1), given[0], z)
            out[:, members] = values.reshape(nodes.copies, len(members), -1)
        return out

    def _remainder(self, index: int, state: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
        return require_finite_driver(self.walk, index, self._equation.remainder(index, state, y, z), y)
