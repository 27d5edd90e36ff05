"""A stencil's quantities as those of the first iterate plus those of the corrections, on common noise."""

from dataclasses import dataclass

import numpy as np

from ppdesym.solver.job.control import Differentiator
from ppdesym.solver.job.job import Job
from ppdesym.solver.methods.multilevel.corrections import Corrections
from ppdesym.solver.methods.multilevel.moves import Key
from ppdesym.solver.methods.multilevel.quantities import OnStencil
from ppdesym.solver.methods.multilevel.tree import Plan
from ppdesym.solver.paths.grid import Grid
from ppdesym.solver.paths.stencil import Stencil


@dataclass(frozen=True)
class TreeSetup:
    job: Job
    plan: Plan
    base: Grid
    key: Key
    first: Differentiator  # of the first iterate


class TreeDifferences:
    def __init__(self, setup: TreeSetup, stencil: Stencil) -> None:
        job, base = setup.job, stencil.base(setup.job.model, setup.base)
        self._first, self._fixed = setup.first.differences(stencil), job.options.paths is not None
        self._rest = Corrections(job, setup.plan, OnStencil(stencil), base, setup.key, 0.0)
        self._rest.start()

    @property
    def work(self) -> float:
        return self._first.work + self._rest.work

    def read(self) -> tuple[np.ndarray, np.ndarray]:
        (values, errors), rest = self._first.read(), self._rest.read()
        return values + rest.value, errors + rest.error

    def refine(self, quantity: int, aim: float) -> bool:
        if self._fixed:
            return False
        first, rest = self._first.read()[1][quantity], self._rest.read().error[quantity]
        first_pays = first > aim / 16 and first * self._rest.work > rest * self._first.work
        return (first_pays and self._first.refine(quantity, aim / 2)) or self._rest.refine(quantity, aim)
