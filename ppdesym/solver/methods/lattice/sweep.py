"""One lattice, solved backward from the horizon."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ppdesym.solver.methods.lattice.atoms import Atom, atom_by_jump
from ppdesym.solver.methods.lattice.axes import Nodes, Points
from ppdesym.solver.methods.lattice.blocks import Block, blocks_of
from ppdesym.solver.methods.lattice.constraints import Constraints
from ppdesym.solver.methods.lattice.dynamics import Dynamics
from ppdesym.solver.methods.lattice.images import images_of
from ppdesym.solver.methods.lattice.plan import Level
from ppdesym.solver.methods.lattice.projection import Piecewise, project
from ppdesym.solver.methods.lattice.stationary import stationary_step
from ppdesym.solver.methods.lattice.trials import LANES
from ppdesym.solver.paths.faults import Fault

_SNAPSHOTS = 4

Map = Callable[[Callable[[Block], Any], Iterable[Block]], Iterable[Any]]


class BlowUp(Fault):
    def __init__(self, time: float, controlled: bool) -> None:
        other = ", or the controls' ranges are so wide that they reach where it overflows" * controlled
        super().__init__(f"the solution blows up at about t = {time:.3g}, before it gets back to the start{other}")


@dataclass(frozen=True)
class Snapshot:
    """u everywhere, just after one grid point. At a period's start the obstacles are yet to be applied."""

    dynamics: Dynamics
    index: int
    nodes: Nodes
    values: np.ndarray
    #: The best choice, a row for each; none unless at the start or in a sweep that keeps every step.
    controls: np.ndarray

    def __call__(self, state: np.ndarray) -> np.ndarray:
        """(channels, lanes), for states whose operators have followed their paths."""
        return self.at(self.nodes.locate(state, self.dynamics.sheet(2 * self.index, state)))

    def at(self, points: Points) -> np.ndarray:
        return self.dynamics.read(self.nodes.reading(points, self.dynamics.model.compiled), self.values)

    def choices(self, points: Points) -> np.ndarray:
        """(controls, points), on straight lines between the nodes. Where a control jumps, it is the nearest node's."""
        from scipy.ndimage import map_coordinates, morphological_gradient

        place, found = np.vstack([points.sheet, self.nodes.positions(points.even)]), []
        for row, (low, high) in zip(self.controls, self.dynamics.ranges.T, strict=False):
            grid = row.reshape(self.nodes.shape)
            spread = morphological_gradient(grid, (1, *[3] * len(self.nodes.axes)))
            spread, nearest = (map_coordinates(each, place, order=0, mode="nearest") for each in (spread, grid))
            between = map_coordinates(grid, place, order=1, mode="nearest")
            found.append(np.where(spread > (high - low) / 2, nearest, between))
        return np.reshape(found, (len(found), len(points.sheet)))


class Closing(NamedTuple):
    """u just before the date that ends a period."""

    function: Piecewise
    values: np.ndarray  # its projection on the nodes


@dataclass
class Sweep:
    """Channel 0 is the Picard iteration's limit. Channel m is iterate m from (0, 0), on the first `window` steps."""

    level: Level
    map: Map
    check_time: Callable[[], None]
    iterates: int = 0
    window: int = 0
    keeps_all: bool = False  # a snapshot of every step, and the closings
    closings: dict[int, Closing] = field(default_factory=dict)
    #: The last is at the start.
    snapshots: list[Snapshot] = field(default_factory=list)
    atoms: list[Atom] = field(default_factory=list)  # those too near a jump
    #: The least distances of u from the lower obstacle and from the upper, at the snapshots and the periods' ends.
    gaps: np.ndarray = field(default_factory=lambda: np.full(2, np.inf))
    featureless: bool = True  # u had one value on all nodes at every date

    def run(self) -> "Sweep":
        self._explosive_since: float | None = None
        later = None
        for number in reversed(range(len(self.level.periods))):
            later = self._period(number, later)
        return self

    def _period(self, number: int, later: Snapshot | None) -> Snapshot:
        level, dynamics = self.level, self.level.dynamics
        period, nodes, steps = level.periods[number], level.nodes[number], level.steps(number)
        closing = partial(self._just_before_date, number, later)
        values = project(
            closing,
            nodes,
            level.projection_points(number),
            7919 * number,
            dynamics.monotone,
            dynamics.layout.continuous,
        )
        if self.keeps_all:
            self.closings[number] = Closing(closing, values)
        for index, lanes in enumerate(period.atoms):
            if len(lanes):
                state = period.states[:, -1, lanes]
                points = nodes.locate(state, dynamics.sheet(2 * steps[-1] + 1, state))
                self.atoms += filter(None, [atom_by_jump(closing, nodes, points, index, len(lanes) / (2 * LANES))])
        constraints, stride = Constraints(level, number), math.ceil(dynamics.grid.steps / _SNAPSHOTS)
        blocks = blocks_of(level, number)
        stationary, step = None, steps.stop
        while step > steps.start:
            step -= 1
            if step < self.window and len(values) == 1:
                values = np.repeat(values, 1 + self.iterates, axis=0)
            if stationary and (count := step + 1 - max(steps.start + 1, step // stride * stride)) > 0:
                values, step = stationary.advance(values[0], count)[None], step + 1 - count
                self.check_time()
            else:
                values, choices = self._advance(blocks, step, values)
                constraints.apply(step, values)
                if self._explosive_since is None and any(block.explosive for block in blocks):
                    self._explosive_since = float(dynamics.grid.times[step])
            if not values[0] @ values[0] < 1e300:
                raise BlowUp(self._explosive_since or float(dynamics.grid.times[step]), level.search.count > 1)
            if step == steps[-1] and len(blocks) == 1 and not (self.iterates or self.keeps_all):
                stationary = stationary_step(level, number, blocks[0].transition(step), constraints)
            if dynamics.has_obstacle and step and (step % stride == 0 or step == steps[-1]):
                low, high = constraints.bounds(step)
                self.gaps = np.fmin(self.gaps, np.fmin.reduce([values[0] - low, high - values[0]], axis=1))
            if self.keeps_all or step % stride == 0:
                self.snapshots.append(Snapshot(dynamics, step, nodes, values[:1] if step else values, choices))
        self.featureless &= bool(np.ptp(values[0]) <= 1e-13 * np.abs(values[0]).max())
        return Snapshot(dynamics, steps[0], nodes, values, choices)

    def _advance(self, blocks: list[Block], step: int, later: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        choose = self.keeps_all or step == 0
        if len(blocks) == 1:  # Handing it to a worker would cost a small lattice a fifth of its time.
            self.check_time()
            return blocks[0].advance(step, later, choose)
        parts = self.map(partial(Block.advance, step=step, later=later, choose=choose), blocks)
        values, choices = map(np.hstack, zip(*parts, strict=True))
        return values, choices

    def _just_before_date(self, number: int, later: Snapshot | None, points: Points) -> np.ndarray:
        """u at the period's end, from what follows it. The first row labels its smooth pieces."""
        level, dynamics, nodes = self.level, self.level.dynamics, self.level.nodes[number]
        step = level.steps(number)[-1]
        moment, rest = 2 * step + 1, level.rest(number, step, at_end=True)

        def inside(points: Points) -> np.ndarray:
            self.check_time()
            state = dynamics.touch(moment, nodes.states(points, rest))
            jump = dynamics.jump(step, state)
            if later is None:
                terminal, piece = dynamics.terminal(jump.after)
                after = terminal[None]
            else:
                going = np.flatnonzero(~jump.ended) if jump.ended.any() else slice(None)
                piece, after = dynamics.sheet(moment + 1, jump.after), np.zeros((len(later.values), len(jump.ended)))
                after[:, going] = later(jump.after[:, going])
            own_piece, before = dynamics.before_date(step, state, after)
            return np.vstack([jump.piece + np.pi * piece * ~jump.ended + math.e * own_piece, before])

        values = inside(points)
        if level.has_images:
            images = images_of(dynamics, moment, nodes, level.periods[number].covariance, points, rest)
            at_images = [inside(image.points) for image in images.terms]
            images.apply(values[1:], [term[1:] for term in at_images])
            values[0, images.beyond] = -1.0
            for image, term in zip(images.terms, at_images, strict=True):
                values[0, image.where] += (term[0] + 1) * np.sqrt(2.5 + image.sign)  # an image is another piece
        return values
