"""A stopping rule, and what paths earn that follow it."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ppdesym.solver.methods.exercise.continuation import Continuation
from ppdesym.solver.methods.exercise.legs import Drawn, Leg, Pieces, Source, travel
from ppdesym.solver.methods.regression.fit import Tangent, dot, finite
from ppdesym.solver.paths.draws import Draw
from ppdesym.solver.paths.grid import Grid
from ppdesym.solver.paths.walk import Walk

_WORTH_PACKING = 0.8  # the share of lanes going on below which they are copied together; more would copy too often
_FUNCTIONS_PER_UNIT = 8  # of a basis, that cost as much as a normal variate
_OVERHEAD = 12  # likewise, the rest of a stop


@dataclass(frozen=True)
class Rule:
    """Stop at the first date on which an obstacle beats the fitted value of going on."""

    #: The grid points at which it looks, from the start to the horizon: the dates of exercise, and some for the hedge.
    stops: np.ndarray
    continuations: tuple[Continuation, ...]  # for each stop but the last
    first_y: float
    first_z: np.ndarray  # (factors, 1). Features can have a kink at the start, so bumped starts share this hedge.

    def places(self, walk: Walk) -> list[int]:
        """The stops on this walk's grid, which may be finer or coarser than the one that it was fitted on."""
        return (self.stops * walk.grid.steps // self.stops[-1]).tolist()

    def cost(self, factors: int) -> float:
        """Of reading it at every stop of one path, in the job's units of work."""
        return sum(_OVERHEAD + 2 * factors + each.basis.size / _FUNCTIONS_PER_UNIT for each in self.continuations)

    def read(self, walk: Walk, number: int, index: int, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The value of going on from a stop, which is grid point `index`, and its slopes."""
        return self.continuations[number](finite(walk.features(index, state)), walk.model.compiled)

    def _hedged_leg(
        self, walk: Walk, number: int, state: np.ndarray, pieces: Pieces, y: np.ndarray, slopes: np.ndarray
    ) -> Leg:
        """The leg from a stop, with the change of the fit's martingale taken off its cash."""
        index, before, tangent = self.stops[number] * walk.grid.steps // self.stops[-1], state.copy(), None
        if not walk.layout.linear:
            z = finite(walk.feature_z(index, state, slopes)) if number else np.repeat(self.first_z, len(y), axis=1)
            tangent = Tangent.at(walk, index, state, y, z, self.continuations[number].scatter)
        leg = travel(walk, state, pieces, tangent)
        if not number:
            return leg._replace(cash=leg.cash - self.first_z[:, 0] @ leg.noise)
        return leg._replace(cash=leg.cash - dot(slopes, finite(walk.feature_moves(index, before, leg.noise))))

    def follow(
        self, walk: Walk, state: np.ndarray, source: Source, first: int = 0, home: Walk | None = None
    ) -> np.ndarray:
        """Each lane's value of going on from stop number `first`, less the fit's martingale, whose mean is 0.

        If the walk has other parameters than the rule was fitted with, then `home` has those, and decides.
        """
        places, lanes, reader = self.places(walk), np.arange(state.shape[1]), home or walk
        values, total, weight = np.empty(len(lanes)), np.zeros(len(lanes)), np.ones(len(lanes))
        y, slopes = self.read(reader, first, places[first], state)
        for number in range(first, len(places) - 1):
            begin, end = places[number : number + 2]
            leg = self._hedged_leg(walk, number, state, source.between(begin, end, lanes), y, slopes)
            total += weight * leg.cash
            weight *= leg.growth
            if end == places[-1]:
                total += weight * leg.clipped(walk.terminal(state))
                break
            y, slopes = self.read(reader, number + 1, end, state)
            taken, stops = _decide(leg, y, walk, home, end, state)
            stops = weight * stops
            total += stops * taken
            weight -= stops
            if (count := np.count_nonzero(weight)) < _WORTH_PACKING * len(lanes):
                values[lanes], going = total, np.flatnonzero(weight != 0)
                if not count:
                    return values
                lanes, total, weight, y = lanes[going], total[going], weight[going], y[going]
                slopes, state = slopes.take(going, axis=1), state.take(going, axis=1)
        values[lanes] = total
        return values


def _decide(
    leg: Leg, y: np.ndarray, walk: Walk, home: Walk | None, index: int, state: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """What a lane gets if it stops, and whether it does."""
    if home is None:
        return (taken := leg.clipped(y)), taken != y
    limits = np.array([leg.floor, leg.ceiling])
    floor, ceiling = limits - walk.obstacles(index, state)[:2] + home.obstacles(index, state)[:2]
    return np.where(y > ceiling, leg.ceiling, np.where(y < floor, leg.floor, y)), (y < floor) | (y > ceiling)


@dataclass(frozen=True)
class Policy:
    """The functional whose mean is the value of going on from the start."""

    rules: Mapping[int, Rule]  # by the refinements of the grid
    linear: bool
    effort: float

    def rule_for(self, grid: Grid) -> Rule:
        return self.rules[grid.refinements]

    def __call__(self, walk: Walk, state: np.ndarray, draw: Draw) -> np.ndarray:
        return self.rule_for(walk.grid).follow(walk, state, Drawn(draw))
