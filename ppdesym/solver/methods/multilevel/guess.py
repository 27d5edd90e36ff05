"""Where the iteration starts, and the part of the driver that it need not iterate on.

For any rate α(t) and tilt β, u = E[e^∫α g + ∫ e^∫α (f − αY − β·Z) ds] on paths whose noise drifts by β. With α and β
near the driver's slopes, what remains has a small Lipschitz constant. A poor guess costs time, never accuracy.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ppdesym.solver.paths.draws import Draw, Stored
from ppdesym.solver.paths.reverse import Linearised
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

    @property
    def weights(self) -> np.ndarray:
        """Of each grid point in the discounted integral of the remainder."""
        times = self.walk.grid.times
        return np.exp(self.log_growth) * np.diff(self.edges, prepend=times[0], append=times[-1])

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
        equation, lanes = Equation(walk, self.guess), state.shape[1]
        growth, weights = np.exp(equation.log_growth), equation.weights
        collected, alive = equation.ledger(state)
        total = weights[0] * equation.remainder(0, state, *equation.guessed(0, lanes))
        for first, normals, uniforms in draw.chunks():
            for k, index in enumerate(range(first + 1, first + 1 + len(normals))):
                equation.advance(state, index - 1, normals[k : k + 1], uniforms[k : k + 1])
                if weights[index]:
                    total += weights[index] * alive * equation.remainder(index, state, *equation.guessed(index, lanes))
        return total + collected + growth[-1] * alive * walk.terminal(state)

    def linearised(self, walk: Walk, draw: Stored) -> Linearised:
        """For a problem that no boundary ends."""
        equation, lanes = Equation(walk, self.guess), draw.normals.shape[-1]
        normals = draw.normals + np.sqrt(walk.grid.lengths)[:, None, None] * self.guess.tilt[:, None]
        growth, weights = np.exp(equation.log_growth), enumerate(equation.weights)
        drivers = {index: (weight, np.vstack(equation.guessed(index, lanes))) for index, weight in weights if weight}
        return Linearised(replace(draw, normals=normals), False, growth[-1], drivers, dict(enumerate(growth[1:], 1)))
