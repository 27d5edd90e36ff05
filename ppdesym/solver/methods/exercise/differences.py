"""A stencil's quantities with the stopping rule held fixed.

The rule's loss is of second order in its error, so that of a derivative is of first order. It is measured, together
with the bias of the dates and steps, as the distance from the same differences under a rival.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ppdesym.solver.job.control import Differences, Differentiator
from ppdesym.solver.job.job import Job
from ppdesym.solver.means.differences import on_common_noise
from ppdesym.solver.means.samplers import Integrand
from ppdesym.solver.methods.exercise.legs import Drawn
from ppdesym.solver.methods.exercise.rule import Policy
from ppdesym.solver.paths.draws import Draw
from ppdesym.solver.paths.faults import Fault
from ppdesym.solver.paths.grid import Grid
from ppdesym.solver.paths.model import Model
from ppdesym.solver.paths.stencil import Stencil
from ppdesym.solver.paths.walk import Walk

_NOISE = 4  # its label


@dataclass(frozen=True)
class _Held:
    """Any model's paths stop on the states where those of the solved model do."""

    policy: Policy
    solved: Model
    grid: Grid
    linear: bool
    effort: float
    _walks: dict[str, Walk] = field(default_factory=dict, init=False, repr=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Held, (self.policy, self.solved, self.grid, self.linear, self.effort)

    def __call__(self, walk: Walk, state: np.ndarray, draw: Draw) -> np.ndarray:
        if walk.grid.steps != self.grid.steps or len(walk.model.breakpoints) != len(self.solved.breakpoints):
            raise Fault("the dates are no longer those that the stopping rule was fitted on")
        if (kernels := walk.model.kernels).backend not in self._walks:
            self._walks[kernels.backend] = self.solved.using(kernels).walk(self.grid)
        return self.policy.rule_for(self.grid).follow(walk, state, Drawn(draw), home=self._walks[kernels.backend])


def held(job: Job, policy: Policy, grid: Grid, spread: float) -> Differentiator:
    """Of the value of going on. `spread` is the range of its samples."""
    functional = _Held(policy, job.model, grid, policy.linear, policy.effort)
    return on_common_noise(job, Integrand(functional, grid, job.noise.branch(_NOISE), True, smooth=False), spread)


class _Spanning:
    def __init__(self, ways: Sequence[Differentiator], factor: float, stencil: Stencil) -> None:
        self._parts, self._factor = [way.differences(stencil) for way in ways], factor

    @property
    def work(self) -> float:
        return sum(part.work for part in self._parts)

    def _read(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        values, errors = np.array([part.read() for part in self._parts]).swapaxes(0, 1)
        return values[0], errors, self._factor * np.abs(values - values[0]).max(axis=0)

    def read(self) -> tuple[np.ndarray, np.ndarray]:
        values, errors, distance = self._read()
        return values, errors.max(axis=0) + distance

    def refine(self, quantity: int, aim: float) -> bool:
        _, errors, distance = (each[..., quantity] for each in self._read())
        is_futile = distance > max(aim, 4 * self._factor * errors.max())
        return not is_futile and self._parts[int(errors.argmax())].refine(quantity, aim / 2)


def spanning(ways: Sequence[Differentiator], factor: float) -> Differentiator:
    """The first way's estimate, with an error that also reaches so many times as far as any other's."""

    def differences(stencil: Stencil) -> Differences:
        return _Spanning(ways, factor, stencil)

    return Differentiator(
        "differences on common noise, with the stopping rule held",
        max(way.bump for way in ways),
        differences,
        noisy=True,
    )
