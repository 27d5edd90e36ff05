"""Carries paths from their own grid points to later ones, all in one array."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ppdesym.solver.faults import describe_fault
from ppdesym.solver.grid import Grid
from ppdesym.solver.methods.multilevel.guess import Equation
from ppdesym.solver.noise import RandomStream
from ppdesym.solver.walk import Walk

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
    return ((int(ordered[low]), order[low:high]) for low, high in zip(cuts, cuts[1:], strict=False))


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

    def move(
        self, nodes: Nodes, parents: np.ndarray, stops: np.ndarray, key: Key, twins: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """A path from each of `parents`: its state at its stop, and the weight ΔW/h of its first step.

        With `twins` the copies are doubled, and the second half takes the opposite first step.
        """
        starts, times = nodes.index[parents], self._walk.grid.times
        first = self.noise((*key, 0), self._factors if twins or self._jumps else 0, len(parents), normal=True)
        signs = np.repeat([1.0, -1.0] if twins else [1.0], nodes.copies)[:, None]
        state = nodes.state.take(parents, axis=2)
        if twins:
            state = np.concatenate([state, state], axis=1)
        if self._jumps:
            self._jump(state, starts, stops, first, signs, key)
        elif (stops > starts).any():
            self._sweep(state, starts, stops, first if twins else None, signs, key)
        if not np.isfinite(state).all():
            copies, lanes = np.nonzero(~np.isfinite(state).all(axis=0))
            earliest = np.argmin(stops[lanes])
            copy, lane = copies[earliest], lanes[earliest]
            raise describe_fault(self._walk, stops[lane], state[:, copy, lane], nodes.state[:, 0, parents[lane]])
        if twins:
            lengths = times[stops if self._jumps else np.minimum(starts + 1, stops)] - times[starts]
            first /= np.sqrt(np.where(lengths > 0, lengths, math.inf))
        return state, first

    def _jump(
        self, state: np.ndarray, starts: np.ndarray, stops: np.ndarray, first: np.ndarray, signs: np.ndarray, key: Key
    ) -> None:
        times, (rows, copies, lanes) = self._walk.grid.times, state.shape
        uniforms = self.noise((*key, 2), self._extras, lanes, normal=False)
        for pair, members in groups(starts * len(times) + stops):
            start, stop = divmod(pair, len(times))
            if start == stop:
                continue
            if pair not in self._legs:
                self._legs[pair] = Walk(self._walk.model, Grid(times[[start, stop]]))
            width = copies * len(members)
            place = slice(members[0], members[-1] + 1) if members[-1] - members[0] < len(members) else members
            part = state.take(members, axis=2).reshape(rows, width)
            normals = first.take(members, axis=1)
            normals = (normals[:, None] * signs if copies > 1 else normals).reshape(1, self._factors, width)
            normals = self._equation.tilted(normals, times[stop] - times[start])
            self._legs[pair].advance(part, 0, normals, np.tile(uniforms.take(members, axis=1), copies)[None])
            state[:, :, place] = part.reshape(rows, copies, -1)

    def _sweep(
        self,
        state: np.ndarray,
        starts: np.ndarray,
        stops: np.ndarray,
        first: np.ndarray | None,
        signs: np.ndarray,
        key: Key,
    ) -> None:
        """Every lane takes every step, which beats sorting lanes out. Each is reset at its start and read at its stop."""
        walk, (rows, copies, lanes), begin = self._walk, state.shape, int(starts.min())
        normals, uniforms = self._later_noise(walk.grid.steps - begin, lanes, key)
        entering, leaving, moving = dict(groups(starts)), dict(groups(stops)), state.copy()
        pushes, extras = np.empty((self._factors, copies, lanes)), np.empty((self._extras, copies, lanes))
        flat, width = moving.reshape(rows, -1), copies * lanes
        for index in range(begin, int(stops.max())):
            pushes[:], extras[:] = normals[index - begin, :, None], uniforms[index - begin, :, None]
            if (members := entering.get(index)) is not None:
                if index > begin:
                    moving[:, :, members] = state.take(members, axis=2)
                if first is not None:
                    pushes[:, :, members] = first.take(members, axis=1)[:, None] * signs
            tilted = self._equation.tilted(pushes.reshape(1, self._factors, width), walk.grid.lengths[index])
            walk.advance(flat, index, tilted, extras.reshape(1, self._extras, width))
            if (members := leaving.get(index + 1)) is not None:
                members = members[starts[members] <= index]
                state[:, :, members] = moving.take(members, axis=2)

    def _later_noise(self, steps: int, lanes: int, key: Key) -> tuple[np.ndarray, np.ndarray]:
        """For the last `steps` steps. It is drawn backward from the horizon, where coupled grids are sure to meet."""
        count = steps * (2 if self._coarse else 1)
        normals = self.noise((*key, 1), count * self._factors, lanes, True).reshape(count, self._factors, lanes)[::-1]
        uniforms = self.noise((*key, 2), count * self._extras, lanes, False).reshape(count, self._extras, lanes)[::-1]
        if self._coarse:
            return (normals[::2] + normals[1::2]) * math.sqrt(0.5), uniforms[1::2]
        return normals, uniforms
