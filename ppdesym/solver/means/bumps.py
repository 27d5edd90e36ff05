"""Differences of vertical bumps on common noise: today's value moves and the past stays."""

import math
from dataclasses import dataclass

import numpy as np

from ppdesym.solver.job.job import Job
from ppdesym.solver.means.samplers import Coupled, Integrand, evaluate
from ppdesym.solver.paths.draws import REPLICATES, Draw
from ppdesym.solver.paths.model import Model
from ppdesym.solver.paths.walk import Walk

# In standard deviations of the path over a span of time.
# A narrow bump has next to no bias; a wide one carries more paths across a jump, so has less noise.
_NARROW, _WIDE = 1e-3, 0.1
_EDGE = 0.25  # in the same units; from further away enough paths escape an edge for a narrow bump, which is cheaper
_EDGE_PASSES = 8  # towards the distance that equals the deviation there; each halves a square root's error in the log
_MOST_HALVINGS = 20  # of a bump next to a boundary; a smaller one would be lost in rounding
_DUST = 1e-12  # a smaller value is taken for a rounded 0, since a share of it would vanish in any sum
_TRIAL_POINTS = 16  # for each replicate; a pushed extreme that matters does so on about a fifth of the paths

# By (wide, one-sided): the offsets, and weights on them for the slope and for two measures of its bias. The first is
# the change on a wider or a cruder stencil. The second is the gap between the slopes on the two sides, for a kink.
_STENCILS = {
    (False, False): ((-1, 0, 1), [(-0.5, 0, 0.5), (0.5, -1, 0.5), (0, 0, 0)]),
    (False, True): ((0, 1, 2), [(-1.5, 2, -0.5), (0.5, -1, 0.5), (0, 0, 0)]),
    (True, False): (
        (-2, -1, 0, 1, 2),
        [(1 / 12, -2 / 3, 0, 2 / 3, -1 / 12), (-0.125, 0.25, 0, -0.25, 0.125), (0.25, -1, 1.5, -1, 0.25)],
    ),
    (True, True): ((0, 1, 2, 4), [(-1.5, 2, -0.5, 0), (0.375, -1, 0.75, -0.125), (0, 0, 0, 0)]),
}


def bumped(walk: Walk, sizes: np.ndarray) -> np.ndarray:
    """A state whose lane i is the start with coordinate i moved by sizes[i]."""
    state = walk.start(len(sizes))
    state[: len(sizes)] += np.diag(sizes)
    return walk.touch(0, state)


def own_scale(values: np.ndarray) -> np.ndarray:
    """What a bump is a share of, where no noise gives it a size."""
    return np.where(np.abs(values) > _DUST, np.abs(values), 1.0)


def bump_sizes(model: Model, wide: bool, span: float | None = None) -> np.ndarray:
    """`span` is by default the time to the next breakpoint, over which the solution is smooth."""
    walk, dimension = model.at_start, model.layout.dimension
    span = span or model.grid(1).lengths[0]
    halved = walk.start(dimension)
    halved[:dimension] /= 2
    spread, nearer_zero = (np.linalg.norm(walk.exposure(np.eye(dimension), state), axis=0) for state in (None, halved))
    level = np.abs(model.values[:dimension])
    # A bump must not be lost in rounding, nor carry across zero a path whose noise dies out there.
    scale = np.where(spread > 1e-6 * level, spread * math.sqrt(span), own_scale(level) / 10)
    sizes = (_WIDE if wide else _NARROW) * scale
    sizes = np.where(nearer_zero < 0.9 * spread, np.minimum(sizes, level / 10 + 1e-3 * sizes), sizes)
    # Nor across a continuous boundary, where u has a kink.
    for _ in range(_MOST_HALVINGS if model.layout.bridged else 0):
        outside = np.array([walk.is_outside(bumped(walk, reach * sizes)) for reach in (0, 4, -4)])
        if not (across := (outside != outside[0]).any(axis=0)).any():
            break
        sizes = np.where(across, sizes / 2, sizes)
    return sizes


def edge_bumps(model: Model) -> np.ndarray:
    """For a path that starts next to a point where its noise dies, a wide bump away from that point; else 0.

    The few paths that get away then carry the whole derivative. A bump in proportion to the noise at the start would
    move too few of them, so it is sized by how far they get.
    """
    walk, dimension = model.at_start, model.layout.dimension
    root = math.sqrt(model.grid(1).lengths[0])

    def deviation(shifts: np.ndarray) -> np.ndarray:
        state = walk.start(dimension)
        state[:dimension] += np.diag(shifts)
        return np.nan_to_num(np.linalg.norm(walk.exposure(np.eye(dimension), state), axis=0)) * root

    near = np.maximum(_EDGE * deviation(np.zeros(dimension)), 1e-9)
    sides = np.sign(deviation(near)) - np.sign(deviation(-near))
    for _ in range(_EDGE_PASSES if sides.any() else 0):
        near = np.where((further := deviation(sides * near)) > 0, further, near / 4)
    return _WIDE * _EDGE * sides * near


def pushes(model: Model, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each path, whether a bump down would push a running extreme, and whether a bump up would."""
    walk = model.at_start
    rows = slice(model.layout.dimension, len(model.values))
    up, down = (bumped(walk, 2 * side * sizes)[rows] != walk.start(1)[rows] for side in (1, -1))
    return (down & ~up).any(axis=0), (up & ~down).any(axis=0)


def free_sides(model: Model, sizes: np.ndarray) -> np.ndarray:
    """+1 or −1 where a bump the other way would push a running extreme, perhaps through a barrier; else 0."""
    down, up = pushes(model, sizes)
    return down.astype(float) - up


def feels_push(model: Model, integrand: Integrand, shifts: np.ndarray) -> bool:
    """Whether the extremes that these shifts would leave behind change the functional on any trial path."""
    walk, functional, dimension = model.walk(integrand.base), integrand.functional, model.layout.dimension
    points = min(_TRIAL_POINTS, integrand.noise.block_points(walk, functional.linear, stored=True))
    draw, plain = integrand.noise.stored(walk, 0, points, functional.linear), walk.start(REPLICATES * points)
    pushed = plain.copy()
    pushed[:dimension] += shifts[:, None]
    pushed = walk.touch(0, pushed)
    pushed[:dimension] = plain[:dimension]
    return not np.array_equal(functional(walk, walk.touch(0, pushed), draw), functional(walk, plain, draw))


@dataclass(frozen=True)
class BumpSampler(Coupled):
    """Three blocks of ∇u followed by the declared Z: the estimate, then two measures of the bump's own bias."""

    sizes: np.ndarray
    sides: np.ndarray  # 0 for a central difference
    wide: bool

    def cost(self, job: Job, level: int) -> float:
        return self._path_cost(job, level) * (1 + len(self.sizes) * (4 if self.wide else 2))

    def block_points(self, model: Model, level: int) -> int:
        return self._block_points(model, level, stored=True)

    def sample(self, model: Model, level: int, first: int, count: int) -> np.ndarray:
        return self._sample(model, level, (first, count), True, self._on)

    def _on(self, walk: Walk, draw: Draw, lanes: int) -> np.ndarray:
        steps = self.sizes * np.where(self.sides, self.sides, 1.0)
        stencils = [_STENCILS[self.wide, bool(side)] for side in self.sides]
        starts = {k: bumped(walk, k * steps) for k in {k for offsets, _ in stencils for k in offsets} - {0}}
        centre = evaluate(self.functional, walk, walk.start(lanes), draw)

        def change(offset: int, i: int) -> np.ndarray:
            return evaluate(self.functional, walk, np.repeat(starts[offset][:, [i]], lanes, axis=1), draw) - centre

        blocks = np.empty((3, len(steps), lanes))
        for i, (offsets, weights) in enumerate(stencils):
            changes = np.array([change(k, i) if k else np.zeros(lanes) for k in offsets])
            blocks[:, i] = np.array(weights) / steps[i] @ changes
        return np.vstack([part for gradient in blocks for part in (gradient, walk.exposure(gradient))])
