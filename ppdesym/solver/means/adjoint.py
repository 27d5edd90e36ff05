"""Samples of pathwise derivatives: every entry of every shift, by one sweep back along each path."""

from dataclasses import dataclass, field, replace
from typing import Protocol, runtime_checkable

import numpy as np

from ppdesym.solver.job.job import Job
from ppdesym.solver.means.jacobian import Chain
from ppdesym.solver.means.samplers import Coupled, Functional, evaluate
from ppdesym.solver.means.tally import Tally
from ppdesym.solver.paths.coupling import coarsened
from ppdesym.solver.paths.draws import REPLICATES, Stored
from ppdesym.solver.paths.faults import Fault, require_finite
from ppdesym.solver.paths.model import Model
from ppdesym.solver.paths.reverse import Adjoints, Linearised, Sweep
from ppdesym.solver.paths.stencil import Stencil
from ppdesym.solver.paths.walk import Walk

_SWEEP_COST = 1.5  # of the way back, as a multiple of drawing the noise and stepping


@runtime_checkable
class Linearisable(Protocol):
    def linearised(self, walk: Walk, draw: Stored) -> Linearised:
        """The functional's paths from the walk's start."""


@runtime_checkable
class Hedged(Protocol):
    def unhedged(self) -> Functional: ...


@dataclass
class Backends:
    plain: Adjoints
    compiled: Adjoints | None
    wait: bool = False  # though the job's own kernels are compiled

    def serving(self, model: Model) -> Adjoints:
        return self.compiled if self.compiled and model.compiled and not self.wait else self.plain


@dataclass(frozen=True)
class AdjointSampler(Coupled):
    """What the path pays at the horizon, which tells how skewed the samples are; then each entry of each shift."""

    chain: Chain
    kernels: Backends
    combined: np.ndarray | None = None  # each of its rows gives one more quantity, from those entries

    def cost(self, job: Job, level: int) -> float:
        self.chain.prepare(job, self.base.refined(level))
        return self._path_cost(job, level) * (1 + _SWEEP_COST / self.functional.effort)

    def block_points(self, model: Model, level: int) -> int:
        return self.noise.block_points(model.walk(self.base.refined(level)), self.functional.linear, stored=True)

    def sample(self, model: Model, level: int, first: int, count: int) -> Tally:
        walk, linear = model.walk(self.base.refined(level)), self.functional.linear
        draw = self.noise.branch(level).stored(walk, first, count, linear)
        paid, sums = self._on(model, level, draw)
        if level and self.noise.antithetic:
            twin_paid, twin = self._on(model, level, draw.swapped())
            paid, sums = (paid + twin_paid) / 2, (sums + twin) / 2
        if level:
            # The changes alone: one entry's few samples must not move the root for all the others.
            coarse_paid, coarse = self._on(model, level - 1, coarsened(draw, walk, linear))
            paid, sums = paid - coarse_paid, sums - coarse
        tally = Tally.of(paid[None])
        return replace(tally, sums=np.vstack([tally.sums, sums]))

    def _on(self, model: Model, level: int, draw: Stored) -> tuple[np.ndarray, np.ndarray]:
        """The first quantity on each lane, and the others summed over each replicate."""
        assert isinstance(self.functional, Linearisable)
        walk = model.walk(self.base.refined(level))
        paths = self.functional.linearised(walk, draw)
        sweep = Sweep(self.kernels.serving(model), walk, paths, REPLICATES)
        paid = paths.final * (walk.payoff if paths.linear else walk.terminal)(sweep.state)
        require_finite(walk, sweep.state, paid, paths.draw, paths.linear)
        sums = self.chain.apply(walk.grid, sweep.bars)
        if not np.isfinite(sums).all():
            raise Fault("the pathwise derivative is not finite on some path")
        sums = sums if self.combined is None else np.vstack([sums, self.combined @ sums])
        return paid if draw.weights is None else paid * draw.weights, sums


@dataclass(frozen=True)
class FitBias(AdjointSampler):
    """A stencil's differences of the functional, less the pathwise derivatives in the same directions, `combined`.

    The adjoint holds a fit's slopes fixed, and so has an error of first order in the fit's. A bump lets them follow.
    """

    stencil: Stencil = field(kw_only=True)

    def cost(self, job: Job, level: int) -> float:
        return super().cost(job, level) + len(self.stencil.models) * self._path_cost(job, level)

    def _on(self, model: Model, level: int, draw: Stored) -> tuple[np.ndarray, np.ndarray]:
        (paid, sums), walks = (
            super()._on(model, level, draw),
            self.stencil.walks(model.kernels, self.base.refined(level)),
        )
        changes = self.stencil.combine(
            np.array([evaluate(self.functional, w, w.start(len(paid)), draw) for w in walks])
        )
        changes *= 1.0 if draw.weights is None else draw.weights
        return paid, changes.reshape(len(changes), REPLICATES, -1).sum(axis=2) - sums[-len(changes) :]
