"""Models near the one being solved, and the weights that turn their values into derivatives."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ppdesym.solver.paths.grid import Grid
from ppdesym.solver.paths.kernels import Kernels
from ppdesym.solver.paths.model import Model
from ppdesym.solver.paths.resolution import base_grid
from ppdesym.solver.paths.walk import Walk

if TYPE_CHECKING:
    from scipy.sparse import csr_array


def carried(times: np.ndarray, old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """The times, stretched so that each old breakpoint falls on its new counterpart."""
    return times if len(old) != len(new) or np.array_equal(old, new) else np.interp(times, old, new)


@dataclass(frozen=True, eq=False)
class Shift:
    """The entries of a parameter, or today's values of the paths, for an adjoint to differentiate in."""

    sizes: np.ndarray  # for each entry, a move so small that what depends on it is all but linear
    moved: Callable[[np.ndarray], Model]  # by so much in each entry; `Fault` if there is no such problem


@dataclass(frozen=True, eq=False)
class Stencil:
    """The quantities `weights @ [u of each model]`. Each row of weights sums to 0.

    The models have equally many breakpoints, so one draw of noise serves them all. The first is the model being solved,
    unless every move adds a breakpoint, as when the horizon leaves a date behind.
    """

    models: tuple[Model, ...]
    weights: "csr_array"
    _bound: dict[str, list[Model]] = field(default_factory=dict, init=False, repr=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return Stencil, (self.models, self.weights)

    @staticmethod
    def central(pairs: list[list[Model]]) -> "Stencil":
        """Half the change from the first of each pair to the second."""
        from scipy.sparse import csr_array

        models = tuple(model for pair in pairs for model in pair)
        return Stencil(models, csr_array(np.kron(np.eye(len(pairs)), [-0.5, 0.5])))

    def combine(self, values: np.ndarray) -> np.ndarray:
        """From (models, …) to (quantities, …). What all models share cancels exactly."""
        return self.weights @ (values - values[:1])

    @property
    def gain(self) -> np.ndarray:
        """For each quantity, by how much it can magnify errors in the values."""
        return np.ravel(abs(self.weights).sum(axis=1))

    def using(self, kernels: Kernels) -> list[Model]:
        """The models on the backend that the job has come to."""
        if kernels.backend not in self._bound:
            self._bound[kernels.backend] = [model.using(kernels) for model in self.models]
        return self._bound[kernels.backend]

    def base(self, solved: Model, grid: Grid) -> Grid:
        """A grid for the first model, as fine as this one of the model being solved."""
        first = self.models[0]
        if len(first.breakpoints) != len(solved.breakpoints):
            return base_grid(first, None, grid.steps)
        return replace(grid, times=carried(grid.times, solved.breakpoints, first.breakpoints))

    def grids(self, grid: Grid) -> list[Grid]:
        """For each model, the counterpart of this grid of the first."""
        old = self.models[0].breakpoints
        return [replace(grid, times=carried(grid.times, old, model.breakpoints)) for model in self.models]

    def walks(self, kernels: Kernels, grid: Grid) -> list[Walk]:
        return [model.walk(own) for model, own in zip(self.using(kernels), self.grids(grid), strict=True)]
