"""Finds a jump in u next to a value that a coordinate takes with positive probability.

Nodes stand for a density. They cannot tell which side of a jump an atom is on until several cells lie between the two,
and until then ever finer lattices agree on a wrong value.
"""

from typing import NamedTuple

import numpy as np

from ppdesym.solver.methods.lattice.axes import Nodes, Points
from ppdesym.solver.methods.lattice.interpolation import WIDTH
from ppdesym.solver.methods.lattice.projection import Piecewise

_PROBES = 32  # trial paths on each axis's atoms; more would find a jump that matters on fewer of them
_SCAN = 16  # intervals in each round of the search
_ROUNDS = 4  # a kink then looks 65,000 times smaller, and two paths seldom share a jump's place by chance
_LEAST_JUMP = 1e-4  # as a share of u's change over the cells scanned


class Atom(NamedTuple):
    row: int
    weight: float  # its probability times the jump beside it
    on_jump: bool  # so that no lattice will separate them


def on_atoms(states: np.ndarray, rows: list[int], distinct: np.ndarray) -> list[np.ndarray]:
    """For each row, the trial paths that share their value with another path or with another of the rows."""
    found = []
    for row in rows:
        values = states[row, distinct]
        _, which, counts = np.unique(values, return_inverse=True, return_counts=True)
        tied = (states[rows][:, distinct] == values).sum(axis=0) > 1
        found.append(np.flatnonzero(distinct)[(counts[which] > 1) | tied])
    return found


def atom_by_jump(function: Piecewise, nodes: Nodes, points: Points, index: int, mass: float) -> Atom | None:
    """`points` lie on atoms of that axis, which together have the probability `mass`."""
    axis, points = nodes.axes[index], points[:: -(-len(points.sheet) // _PROBES)]
    lanes, own = np.arange(len(points.sheet)), axis.position(points.even[index])
    low, high = (np.clip(own + side * WIDTH / 2, 0, axis.count - 1) for side in (-1, 1))
    variation = np.zeros(len(lanes))
    for _ in range(_ROUNDS):
        places = np.linspace(low, high, _SCAN + 1)
        even = np.tile(points.even, _SCAN + 1)
        even[index] = axis.at(places.ravel())
        changes = np.diff(function(Points(even, np.tile(points.sheet, _SCAN + 1)))[1].reshape(places.shape), axis=0)
        variation = np.fmax(variation, np.abs(changes).sum(axis=0))
        excess = np.nan_to_num(np.abs(changes - np.median(changes, axis=0)))
        largest = excess.argmax(axis=0)
        low, high, jump = places[largest, lanes], places[largest + 1, lanes], excess[largest, lanes]
    # A jump that lies elsewhere on each path is crossed by another coordinate, which has a density.
    offsets = np.round(((low + high) / 2 - own) * _SCAN ** (_ROUNDS - 1))
    found = jump > np.maximum(_LEAST_JUMP * variation, 1e-12)
    found &= ((np.abs(offsets[:, None] - offsets) <= 1) & found).sum(axis=1) > 1
    if not found.any():
        return None
    return Atom(axis.domain.chart.row, mass * float((jump * found).mean()), bool((np.abs(offsets[found]) <= 1).any()))
