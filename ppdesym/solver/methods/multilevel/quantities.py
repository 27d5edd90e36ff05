"""What a tree is sampled for. Each gives an array of (quantities, samples) for one level."""

from dataclasses import dataclass

import numpy as np

from ppdesym.solver.means.bumps import bumped
from ppdesym.solver.methods.multilevel.moves import Key
from ppdesym.solver.methods.multilevel.tree import Tree
from ppdesym.solver.paths.stencil import Stencil


@dataclass(frozen=True)
class Values:
    """Δ for the iteration's limit, then for iterates 1, 2, …. A tally watches the first quantity's spread."""

    copies = 1

    def __call__(self, tree: Tree, level: int, count: int, key: Key) -> np.ndarray:
        return np.roll(tree.correction(level, tree.walk.start(1), count, key)[:, 0, 0], 1, axis=0)


@dataclass(frozen=True)
class BumpedSlopes:
    """The gradient of one iterate's Δ and then its declared Z, by bumps on common noise."""

    iterate: int
    sizes: np.ndarray

    @property
    def copies(self) -> int:
        return 2 * len(self.sizes)

    def __call__(self, tree: Tree, level: int, count: int, key: Key) -> np.ndarray:
        starts = np.hstack([bumped(tree.walk, self.sizes), bumped(tree.walk, -self.sizes)])
        up, down = np.split(tree.correction(level, starts, count, key)[self.iterate, 0], 2)
        gradient = (up - down) / (2 * self.sizes[:, None])
        return np.vstack([gradient, tree.walk.exposure(gradient)])


@dataclass(frozen=True)
class WeightedZ:
    """One iterate's declared Z by the weight ΔW/h."""

    iterate: int
    whole: bool = True  # level 1 includes the first iterate's, so that the sum is all of Z
    copies = 2

    def __call__(self, tree: Tree, level: int, count: int, key: Key) -> np.ndarray:
        z = tree.correction(level, tree.walk.start(1), count, (*key, 0), twins=True)[self.iterate, 1:, 0]
        return tree.walk.declared_z(z + tree.first_z(count, (*key, 1)) if level == 1 and self.whole else z)


@dataclass(frozen=True)
class OnStencil:
    """The stencil's quantities for the limit's Δ: each model grows the same tree from the same noise."""

    stencil: Stencil

    @property
    def copies(self) -> int:
        return len(self.stencil.models)

    def __call__(self, tree: Tree, level: int, count: int, key: Key) -> np.ndarray:
        pairs = zip(self.stencil.using(tree.walk.model.kernels), self.stencil.grids(tree.grid), strict=True)
        trees = (tree.moved(*pair) for pair in pairs)
        return self.stencil.combine(np.array([Values()(each, level, count, key)[0] for each in trees]))


Quantities = Values | BumpedSlopes | WeightedZ | OnStencil
