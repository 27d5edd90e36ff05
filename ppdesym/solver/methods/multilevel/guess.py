"""Where the iteration starts, and the part of the driver that it need not iterate on.

For any rate α(t) and tilt β, u = E[e^∫α g + ∫ e^∫α (f − αY − β·Z) ds] on paths whose noise drifts by β. With α and β
near the driver's slopes, what remains has a small Lipschitz constant. A poor guess costs time, never accuracy.
"""

import math
from dataclasses import dataclass

import numpy as np

from ppdesym.solver.paths.draws import Draw
from ppdesym.solver.paths.walk import Walk


@dataclass(frozen=True)
class Guess:
    times: np.ndarray
    y: np.ndarray  # at each time
    rate: np.ndarray
    z: np.ndarray  # for each factor
    tilt: np.ndarray
    #: Orthonormal rows that span most of Z, if a few do.
    directions: np.ndarray | None = None

    @staticmethod
    def constant(y: float, factors: int) -> "Guess":
        return Guess(np.zeros(1), np.full(1, y), np.zeros(1), np.zeros(factors), np.zeros(factors))


class Equation:
    """The fixed-point equation on one grid, less the guess's linear part."""

    def __init__(self, walk: Walk, guess: Guess) -> None:
        self.walk, self.guess, times = walk, guess, walk.grid.times
        self.y, self.rate = np.interp(times, guess.times, guess.y), np.interp(times, guess.times, guess.rate)
        self.log_growth = np.append(0.0, np.cumsum(walk.grid.lengths * (self.rate[:-1] + self.rate[1:]) / 2))
        #: Grid point j stands for the times between edges j − 1 and j: left sums for the paper, else trapezoids.
        self.edges = times[1:].copy() if walk.model.paper else (times[:-1] + times[1:]) / 2
        if walk.layout.uses_z:
            self.edges[-1] = times[-1]  # there is no Z at the horizon

    def remainder(self, index: int, state: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
        rest = self.walk.driver(index, state, y, z) - self.rate[index] * y
        return rest - np.einsum("k,kl->l", self.guess.tilt, z) if self.guess.tilt.any() else rest

    def advance(self, state: np.ndarray, index: int, normals: np.ndarray, uniforms: np.ndarray) -> None:
        """One step, whose events go into the state's `ledger`."""
        self.walk.advance(state, index, self.tilted(normals, self.walk.grid.lengths[index]), uniforms)
        if outcome := self.walk.outcome(state):
            (collected, alive), (first, last) = self.ledger(state), self.log_growth[index : index + 2]
            collected += alive * np.exp(first) * outcome.cash(last - first)
            alive *= outcome.kept

    def ledger(self, state: np.ndarray) -> np.ndarray:
        """Two rows that only the linear steps use otherwise: what was paid, grown from the start, and what goes on."""
        return state[self.walk.layout.collected_row : self.walk.layout.collected_row + 2]

    def guessed(self, index: int, lanes: int) -> tuple[np.ndarray, np.ndarray]:
        return self.y[index : index + 1].repeat(lanes), self.guess.z[:, None].repeat(lanes, axis=1)

    def tilted(self, normals: np.ndarray, length: float) -> np.ndarray:
        return normals + math.sqrt(length) * self.guess.tilt[:, None] if self.guess.tilt.any() else normals


@dataclass(frozen=True)
class FirstIterate:
    """The functional whose mean is the first iterate from the guess."""

    guess: Guess
    linear = False
    effort = 2.0

    def __call__(self, walk: Walk, state: np.ndarray, draw: Draw) -> np.ndarray:
        equation, grid, lanes = Equation(walk, self.guess), walk.grid, state.shape[1]
        growth = np.exp(equation.log_growth)
        weights = growth * np.diff(equation.edges, prepend=grid.times[0], append=grid.times[-1])
        collected, alive = equation.ledger(state)
        total = weights[0] * equation.remainder(0, state, *equation.guessed(0, lanes))
        for first, normals, uniforms in draw.chunks():
            for k, index in enumerate(range(first + 1, first + 1 + len(normals))):
                equation.advance(state, index - 1, normals[k : k + 1], uniforms[k : k + 1])
                if weights[index]:
                    total += weights[index] * alive * equation.remainder(index, state, *equation.guessed(index, lanes))
        return total + collected + growth[-1] * alive * walk.terminal(state)
