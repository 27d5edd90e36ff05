"""Pathwise derivatives from the adjoint kernels: every entry of every shift, by one sweep back along each path."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol, runtime_checkable

import numpy as np

from ppdesym.solver.job.job import Job
from ppdesym.solver.means.samplers import Coupled, Functional, Integrand, evaluate
from ppdesym.solver.means.shifts import Jacobian, Shift, jacobian
from ppdesym.solver.means.tally import Tally
from ppdesym.solver.paths.coupling import coarsened
from ppdesym.solver.paths.draws import REPLICATES, Stored
from ppdesym.solver.paths.faults import Fault, require_finite
from ppdesym.solver.paths.model import Model
from ppdesym.solver.paths.reverse import Adjoints, Linearised, Sweep, kernel_names
from ppdesym.solver.paths.walk import Walk

_SWEEP_COST = 1.5  # of the way back, as a multiple of drawing the noise and stepping
_TRIAL_POINTS = 16  # for each replicate; more would see rarer kinks, at the cost of three runs each
_TRIAL_NUMBERS = 2**22  # of the trial's bars, which are kept for each lane
# A trial path misfits if a difference departs from the adjoint by this share of their usual size. Any shift carries a
# few paths across a kink; if more do, paths start on one.
_MISFIT, _MOST_MISFITS = 0.02, 0.1
_FLAT = 1e-7  # of what is paid; a smaller change is curvature or rounding
_TRIAL = 2**16  # a branch of the noise that no level takes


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

    shifts: tuple[Shift, ...]
    kernels: Backends
    combined: np.ndarray | None = None  # each of its rows gives one more quantity, from those entries
    _jacobians: dict[int, list[Jacobian]] = field(default_factory=dict, repr=False, compare=False)

    def cost(self, job: Job, level: int) -> float:
        self.jacobians(job.model, level)  # here, so that workers receive them
        return self._path_cost(job, level) * (1 + _SWEEP_COST / self.functional.effort)

    def block_points(self, model: Model, level: int) -> int:
        return self.noise.block_points(model.walk(self.base.refined(level)), self.functional.linear, stored=True)

    def jacobians(self, model: Model, level: int) -> list[Jacobian]:
        if level not in self._jacobians:
            walk = model.walk(self.base.refined(level))
            self._jacobians[level] = [
                jacobian(lambda moves, shift=shift: self.kernels.plain.inputs(*shift(walk, moves)), shift.sizes)  # type: ignore[misc]
                for shift in self.shifts
            ]
        return self._jacobians[level]

    def sample(self, model: Model, level: int, first: int, count: int) -> Tally:
        walk, linear = model.walk(self.base.refined(level)), self.functional.linear
        draw = self.noise.branch(level).stored(walk, first, count, linear)
        paid, sums = self._on(model, level, draw, REPLICATES)
        if level:
            # The changes alone: one entry's few samples must not move the root for all the others.
            coarse_paid, coarse = self._on(model, level - 1, coarsened(draw, walk, linear), REPLICATES)
            paid, sums = paid - coarse_paid, sums - coarse
        tally = Tally.of(paid[None])
        return replace(tally, sums=np.vstack([tally.sums, sums]))

    def _on(self, model: Model, level: int, draw: Stored, groups: int) -> tuple[np.ndarray, np.ndarray]:
        """The first quantity on each lane, and the others summed over each group of lanes."""
        assert isinstance(self.functional, Linearisable)
        walk, adjoints = model.walk(self.base.refined(level)), self.kernels.serving(model)
        paths = self.functional.linearised(walk, draw)
        sweep = Sweep(adjoints, walk, paths, groups)
        paid = paths.final * (walk.payoff if adjoints.linear else walk.terminal)(sweep.state)
        require_finite(walk, sweep.state, paid, paths.draw, adjoints.linear)
        sums = np.vstack([each.chain(sweep.bars) for each in self.jacobians(model, level)])
        if not np.isfinite(sums).all():
            raise Fault("the pathwise derivative is not finite on some path")
        sums = sums if self.combined is None else np.vstack([sums, self.combined @ sums])
        return paid if draw.weights is None else paid * draw.weights, sums


@dataclass(frozen=True)
class FitBias(AdjointSampler):
    """For one shift, along `moves`: a wide bump of the functional, less the pathwise derivative.

    The adjoint holds a fit's slopes fixed, and so has an error of first order in the fit's. A bump's is of second.
    """

    moves: np.ndarray = field(kw_only=True)

    def cost(self, job: Job, level: int) -> float:
        return super().cost(job, level) + 2 * self._path_cost(job, level)

    def _on(self, model: Model, level: int, draw: Stored, groups: int) -> tuple[np.ndarray, np.ndarray]:
        (paid, sums), walk = super()._on(model, level, draw, groups), model.walk(self.base.refined(level))
        ends = (self.shifts[0](walk, side * self.moves) for side in (1, -1))
        up, down = (evaluate(self.functional, end, start.repeat(len(paid), axis=1), draw) for end, start in ends)
        change = (up - down) / 2 * (1.0 if draw.weights is None else draw.weights)
        return paid, change.reshape(1, groups, -1).sum(axis=2) - self.moves @ sums


@dataclass(frozen=True)
class Pathwise:
    sampler: AdjointSampler  # of the shifts that it serves
    served: list[bool]  # for each shift that was asked for
    #: For each entry, the size of a jump in its samples, which few paths or none may have crossed.
    jumps: np.ndarray


def pathwise(job: Job, integrand: Integrand, shifts: Sequence[Shift], tables: bool = True) -> Pathwise | None:
    """None unless the mean of the pathwise derivative is the derivative of the mean, for one of the shifts at least.

    `tables` says that the shifts move the kernels' tables, and not the start alone.
    """
    model, functional, layout = job.model, integrand.functional, job.model.layout
    walk, linear, source = model.walk(integrand.base), functional.linear, model.kernels.adjoint_source
    # The time of a touch is drawn with a jump, and only the linear steps carry the chance of going on in the state.
    drawn = layout.bridged and layout.uniforms[model.step_kernel(linear)] > 0
    ends = drawn if linear else "boundary" in layout.statements
    if source is None or not integrand.smooth or ends or not isinstance(functional, Linearisable):
        return None
    if integrand.fitted and model.paper:
        return None

    def load(backend: str) -> Adjoints | None:
        text = source(kernel_names(walk, linear), tables, backend)
        return Adjoints(text, linear, tables) if text else None

    if (plain := load("numexpr" if model.kernels.backend == "numexpr" else "numpy")) is None:
        return None
    sampler = AdjointSampler(functional, integrand.base, integrand.noise, (), Backends(plain, None))
    trials = _trials(model, sampler, shifts)
    served = {number: trial for number, trial in enumerate(trials) if trial}
    if not served:
        return None
    sampler.kernels.compiled = load("numba") if model.compiled or job.options.backend == "auto" else None
    kept, jacobians = tuple(shifts[number] for number in served), {0: [trial[0] for trial in served.values()]}
    sampler = replace(sampler, shifts=kept, _jacobians=jacobians)
    # A kink is a jump in the pathwise derivative, and even points can all fall on one side of it.
    jumps = np.concatenate([trial[1] for trial in served.values()]) * bool(layout.comparisons)
    return Pathwise(sampler, [trial is not None for trial in trials], jumps)


def _trials(model: Model, sampler: AdjointSampler, shifts: Sequence[Shift]) -> list[tuple[Jacobian, np.ndarray] | None]:
    """For each shift its Jacobian and the range of its samples, if the adjoint meets differences from both sides.

    Continuity leaves open that paths start on a kink or on the edge of their domain, or that a shift moves a lag.
    """
    assert isinstance(sampler.functional, Linearisable)
    walk, adjoints = model.walk(sampler.base), sampler.kernels.plain
    room = _TRIAL_NUMBERS // (REPLICATES * len(adjoints.inputs(walk)))
    points = max(min(_TRIAL_POINTS, sampler.block_points(model, 0), 2 ** room.bit_length() // 2), 1)
    draw = replace(sampler.noise.branch(_TRIAL).stored(walk, 0, points, adjoints.linear), weights=None)
    paths = sampler.functional.linearised(walk, draw)
    bars, centre = Sweep(adjoints, walk, paths, REPLICATES * points).bars, paths.value(walk, walk.start(1))

    def trial(shift: Shift) -> tuple[Jacobian, np.ndarray] | None:
        try:
            slopes = jacobian(lambda moves: adjoints.inputs(*shift(walk, moves)), shift.sizes)
            moves = shift.sizes * np.cos(np.arange(len(shift.sizes)) ** 2.0)
            changes = np.array([side * (paths.value(*shift(walk, side * moves)) - centre) for side in (1, -1)])
        except Fault:
            return None
        samples = slopes.chain(bars)
        allowed = _MISFIT * np.sqrt(np.mean(changes**2)) + _FLAT * np.abs(centre).max()
        fits = (np.abs(changes - moves @ samples) <= allowed).all(axis=0)
        return (slopes, np.ptp(samples, axis=1)) if fits.mean() >= 1 - _MOST_MISFITS else None

    return list(map(trial, shifts))
