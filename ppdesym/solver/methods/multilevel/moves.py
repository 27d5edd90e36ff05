"""Carries paths from their own grid points to later ones, all in one array."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from ppdesym.solver.methods.multilevel.guess import Equation
from ppdesym.solver.methods.node_faults import require_finite_state
from ppdesym.solver.paths.grid import Grid
from ppdesym.solver.paths.noise import RandomStream
from ppdesym.solver.paths.walk import Walk

Key = tuple[int, ...]


@dataclass(frozen=True)
class Nodes:
    """The places where u is wanted. A node's copies share all their later noise, so that they differ smoothly."""

    state: np.ndarray  # (rows, copies, nodes)
    index: np.ndarray  # each node's grid point
    remaining: np.ndarray  # its share of the time left, before rounding to a grid: coupled grids order nodes by it

    @property
    def copies(self) -> int:
        return self.state.shape[1]


def groups(labels: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each distinct label in order, with the places that hold it."""
    order = np.argsort(labels.astype(np.min_scalar_type(labels.max())), kind="stable")
    ordered = labels[order]
    cuts = [0, *(np.flatnonzero(ordered[1:] != ordered[:-1]) + 1).tolist(), len(order)]
    return ((int(ordered[low]), order[low:high]) for low, high in pairwise(cuts))


@dataclass(frozen=True)
class Trip:
    """One lane for each of `parents`, from that node to its own stop."""

    nodes: Nodes
    parents: np.ndarray
    stops: np.ndarray
    #: The copies are doubled, and the second half takes the opposite first step.
    twins: bool
    #: Neighbouring lanes will be averaged, so they take opposite noise, but for the twins' first step.
    paired: bool
    #: The paths end here, so the memory of their delays need not be kept.
    final: bool

    @cached_property
    def starts(self) -> np.ndarray:
        return self.nodes.index[self.parents]

    @property
    def copies(self) -> int:
        return self.nodes.copies * (2 if self.twins else 1)

    @cached_property
    def origins(self) -> np.ndarray:
        return np.concatenate([self.nodes.state] * 2, axis=1) if self.twins else self.nodes.state


#: Some lanes, and their states at their stops.
Arrival = tuple[np.ndarray, np.ndarray]


class Mover:
    """With `jumps`, a move is one exact step. With `coarse`, the noise is that of a grid twice as fine."""

    def __init__(self, equation: Equation, jumps: bool, coarse: bool) -> None:
        self._equation, self._walk, self._jumps, self._coarse = equation, equation.walk, jumps, coarse
        model = self._walk.model
        self._factors, self._extras = model.layout.factors, model.layout.uniforms[model.step_kernel()]
        self._legs: dict[int, Walk] = {}

    def noise(self, key: Key, rows: int, lanes: int, normal: bool) -> np.ndarray:
        out = np.empty((rows, lanes))
        if rows:
            stream = RandomStream(key, lanes, self._walk.model.compiled)
            (stream.normals if normal else stream.uniforms)(out)
        return out

    def _normals(self, key: Key, rows: int, lanes: int, mirrored: bool) -> np.ndarray:
        if not mirrored:
            return self.noise(key, rows, lanes, normal=True)
        out, half = np.empty((rows, lanes)), self.noise(key, rows, lanes // 2, normal=True)
        out[:, ::2] = half
        np.negative(half, out=out[:, 1::2])
        return out

    def move(self, trip: Trip, key: Key) -> tuple[np.ndarray, np.ndarray]:
        """Each lane's state at its stop and, with twins, the weight ΔW/h of its first step."""
        starts, stops, times = trip.starts, trip.stops, self._walk.grid.times
        drawn = self._factors if trip.twins or self._jumps else 0
        first = self._normals((*key, 0), drawn, len(stops), trip.paired and not trip.twins)
        flipped, share = self._flipped(first, trip, key) if trip.twins else (first, 1.0)
        if trip.twins:
            first = np.repeat(np.stack([first, first - 2 * flipped], axis=1), trip.nodes.copies, axis=1)
        else:
            first = first[:, None] if trip.copies == 1 else np.repeat(first[:, None], trip.copies, axis=1)
        rows = self._walk.layout.rows if trip.final else self._walk.rows
        arrivals = list((self._jump if self._jumps else self._sweep)(trip, first, rows, key))
        places = np.empty(len(stops), int)
        places[np.concatenate([members for members, _ in arrivals])] = np.arange(len(stops))
        state = np.concatenate([part for _, part in arrivals], axis=2) if len(arrivals) > 1 else arrivals[0][1]
        if (places[1:] < places[:-1]).any():
            state = state.take(places, axis=2)
        if not np.isfinite(state[: self._walk.layout.rows]).all():
            for index, members in groups(stops):
                before = trip.origins.take(trip.parents[members], axis=2).reshape(self._walk.rows, -1)
                require_finite_state(self._walk, index, state[:, :, members].reshape(rows, -1), before)
        if trip.twins:
            lengths = times[stops if self._jumps else np.minimum(starts + 1, stops)] - times[starts]
            flipped /= share * np.sqrt(np.where(lengths > 0, lengths, math.inf))
        return state, flipped

    def _flipped(self, first: np.ndarray, trip: Trip, key: Key) -> tuple[np.ndarray, float]:
        """The part of the first step that a twin reverses, and the chance that any one direction is in it.

        Reversing it all would spread the noise from Z's few large directions over every entry. So half the lanes
        reverse those directions alone, and the others the rest.
        """
        if (directions := self._equation.guess.directions) is None:
            return first, 1.0
        along = np.einsum("kf,kl->fl", directions, np.einsum("kf,fl->kl", directions, first))
        chosen = self.noise((*key, 5), 1, first.shape[1], normal=False)[0] < 0.5
        if trip.paired:
            chosen[1::2] = ~chosen[::2]
        return np.where(chosen, along, first - along), 0.5

    def _jump(self, trip: Trip, first: np.ndarray, rows: int, key: Key) -> Iterator[Arrival]:
        times, copies = self._walk.grid.times, trip.copies
        uniforms = self.noise((*key, 2), self._extras, len(trip.stops), normal=False)
        for pair, members in groups(trip.starts * len(times) + trip.stops):
            (start, stop), state = divmod(pair, len(times)), trip.origins.take(trip.parents[members], axis=2)
            if start < stop:
                if pair not in self._legs:
                    self._legs[pair] = Walk(self._walk.model, Grid(times[[start, stop]]))
                width = copies * len(members)
                normals = first.take(members, axis=2).reshape(1, self._factors, width)
                normals = self._equation.tilted(normals, times[stop] - times[start])
                extras = np.tile(uniforms[:, members], copies)[None] if self._extras else np.empty((1, 0, width))
                self._legs[pair].advance(state.reshape(-1, width), 0, normals, np.ascontiguousarray(extras))
            yield members, state[:rows]

    def _sweep(self, trip: Trip, first: np.ndarray, rows: int, key: Key) -> Iterator[Arrival]:
        """Every lane takes every step, which beats sorting them. Each is reset at its start and read at its stop."""
        walk, starts, lanes, copies = self._walk, trip.starts, len(trip.stops), trip.copies
        begin, end, width = int(starts.min()), int(trip.stops.max()), copies * lanes
        normals, uniforms = self._later_noise(walk.grid.steps - begin, lanes, key, trip.paired)
        entering, leaving = dict(groups(starts)), dict(groups(trip.stops))
        state, extras = trip.origins.take(trip.parents, axis=2), np.empty((self._extras, copies, lanes))
        pushes = np.empty((self._factors, copies, lanes))
        for index in range(begin, end + 1):
            if (members := entering.get(index)) is not None:
                # Lanes come nearly in the order of their starts, so a short stretch holds all that enter.
                near = slice(members[0], members[-1] + 1)
                fresh = starts[near] == index
                if index > begin:
                    np.copyto(state[:, :, near], trip.origins.take(trip.parents[near], axis=2), where=fresh)
            if (done := leaving.get(index)) is not None:
                yield done, state[:rows] if len(done) == lanes else state[:rows].take(done, axis=2)
            if index == end:
                return
            pushes[:], extras[:] = normals[index - begin, :, None], uniforms[index - begin, :, None]
            if members is not None and trip.twins:
                np.copyto(pushes[:, :, near], first[:, :, near], where=fresh)
            noise = pushes.reshape(1, self._factors, width), extras.reshape(1, self._extras, width)
            self._equation.advance(state.reshape(-1, width), index, *noise)

    def _later_noise(self, steps: int, lanes: int, key: Key, paired: bool) -> tuple[np.ndarray, np.ndarray]:
        """For the last `steps` steps. It is drawn backward from the horizon, where coupled grids are sure to meet."""
        count = steps * (2 if self._coarse else 1)
        normals = self._normals((*key, 1), count * self._factors, lanes, paired).reshape(count, self._factors, lanes)[
            ::-1
        ]
        uniforms = self.noise((*key, 2), count * self._extras, lanes, False).reshape(count, self._extras, lanes)[::-1]
        if self._coarse:
            return (normals[::2] + normals[1::2]) * math.sqrt(0.5), uniforms[1::2]
        return normals, uniforms
