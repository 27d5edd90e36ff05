"""Derivatives by the adjoint, where the mean of the pathwise derivative is the derivative of the mean."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ppdesym.solver.job.job import Job
from ppdesym.solver.means.adjoint import AdjointSampler, Backends, FitBias, Hedged, Linearisable
from ppdesym.solver.means.jacobian import Chain
from ppdesym.solver.means.mlmc import MultilevelMonteCarlo, affordable
from ppdesym.solver.means.samplers import Integrand
from ppdesym.solver.means.trials import finds_cliff, meets_differences
from ppdesym.solver.paths.draws import REPLICATES
from ppdesym.solver.paths.faults import Fault
from ppdesym.solver.paths.reverse import Adjoints, Sweep, kernel_names
from ppdesym.solver.paths.stencil import Shift, Stencil

# The first sample is the larger number of paths, halved until it fits the work. The smaller still gives an interval.
_FIRST_PATHS, _FEWEST_PATHS, _FIRST_WORK = 8192, 256, 5e6
_TRIAL_POINTS = 16  # for each replicate; more would see rarer kinks and jumps, and delay every first estimate
_TRIAL_NUMBERS = 2**22  # of the trial's bars, which are kept for each lane
_TRIAL, _FIT_BIAS = 2**16, 2**16 + 1  # branches of the noise that no level takes
_WIDE = 200  # times a shift's own size; a fitted functional has small jumps, which a narrower bump would magnify


def pathwise(
    job: Job, integrand: Integrand, shifts: Sequence[Shift], loadings: np.ndarray | None = None
) -> "Pathwise | None":
    """For the shifts that it is valid for, if any. With `loadings` the one shift is vertical, and Z follows."""
    model, functional, layout = job.model, integrand.functional, job.model.layout
    linear, tables, source = functional.linear, loadings is None, model.kernels.adjoint_source
    if source is None or not shifts or not integrand.smooth or not isinstance(functional, Linearisable):
        return None
    # The time of a touch is drawn with a jump, and only the linear steps carry the chance of going on in the state.
    drawn = layout.bridged and layout.uniforms[model.step_kernel(linear)] > 0
    if (drawn if linear else "boundary" in layout.statements) or (integrand.fitted and model.paper):
        return None
    steps = integrand.base.steps
    if layout.exact_steps and not linear and not model.paper:
        # Only the driver needs a grid, so most paths can do without.
        integrand = replace(integrand, base=model.grid(1), noise=replace(integrand.noise, proposal=None))
    walk = model.walk(integrand.base)

    def load(backend: str) -> Adjoints | None:
        # ∇u shares the kernels of any sensitivities, which saves compiling more.
        text = source(kernel_names(walk, linear), tables or bool(job.options.sensitivities), backend)
        return Adjoints(text, tables) if text else None

    if (plain := load("numexpr" if model.kernels.backend == "numexpr" else "numpy")) is None:
        return None
    room = _TRIAL_NUMBERS // (REPLICATES * len(plain.inputs(walk)))
    points = (
        min(_TRIAL_POINTS, integrand.noise.block_points(walk, linear, stored=True), 2 ** room.bit_length() // 2) or 1
    )
    draw = integrand.noise.branch(_TRIAL).stored(walk, 0, points, linear)
    draw, weights = replace(draw, weights=None), 1.0 if draw.weights is None else draw.weights
    paths, chain, jumps = functional.linearised(walk, draw), Chain(plain, stretches=linear), []
    if finds_cliff(paths, walk, sum(len(shift.sizes) for shift in shifts)):
        return None
    bars = Sweep(plain, walk, paths, REPLICATES * points).bars
    for shift in shifts:
        with suppress(Fault):
            slopes, moves = (
                chain.jacobian(job, shift, walk.grid),
                shift.sizes * np.cos(np.arange(len(shift.sizes)) ** 2),
            )
            down, up = (chain.moved(job, shift, side * moves, walk.grid) for side in (-1, 1))
            if meets_differences(paths, [down, walk, up], moves @ (samples := slopes @ bars)):
                chain.add(shift, walk.grid, slopes)
                # A kink is a jump in the pathwise derivative, and even points can all fall on one side of it.
                jumps.append(np.ptp(samples * weights, axis=1) * bool(layout.comparisons))
    if not jumps:
        return None
    compiled = load("numba") if model.compiled or job.options.backend == "auto" else None
    # ∇u was not asked for, so it stays on NumPy until its own work would have repaid the compiler.
    kernels = Backends(plain, compiled, wait=not tables and job.options.backend == "auto")
    sampler = AdjointSampler(functional, integrand.base, integrand.noise, chain, kernels, loadings)
    return Pathwise(job, integrand, sampler, np.concatenate(jumps), steps)


class Pathwise:
    """The `Differences` whose quantities are the entries of its `shifts`, and then those that the sampler combines."""

    def __init__(self, job: Job, integrand: Integrand, sampler: AdjointSampler, jumps: np.ndarray, steps: int) -> None:
        """The step's bias is measured beyond so many `steps`."""
        self._job, self._sampler, self._fitted, self.shifts = job, sampler, integrand.fitted, sampler.chain.shifts
        self._jumps = jumps if sampler.combined is None else np.append(jumps, np.abs(sampler.combined) @ jumps)
        #: For each quantity, the number of its shift.
        self._owners = np.repeat(np.arange(len(self.shifts)), [len(shift.sizes) for shift in self.shifts])
        self._owners = np.pad(self._owners, (0, len(self._jumps) - len(jumps)))
        self._wanted = job.options.paths if sampler.combined is None else None
        self._mlmc = mlmc = MultilevelMonteCarlo(job, sampler, integrand.exact, False, mixed_orders=integrand.fitted)
        paths = affordable(_FIRST_PATHS, _FEWEST_PATHS, sampler.cost(job, 0), _FIRST_WORK)
        job.expect((self._wanted or 0) * sampler.cost(job, 0))
        mlmc.add_level(max(paths, self._wanted or 0))
        while not integrand.exact and (len(mlmc.levels) < 3 or mlmc.steps < 2 * steps):
            mlmc.add_level(max(2 ** mlmc.levels[0].paths.bit_length() >> (len(mlmc.levels) + 3), _FEWEST_PATHS))
        self._gaps: MultilevelMonteCarlo | None = None
        self._moves, self._spent = np.zeros((len(self.shifts), len(jumps))), 0.0
        self._aim_gaps()

    @property
    def work(self) -> float:
        return self._mlmc.work + self._spent + (self._gaps.work if self._gaps else 0.0)

    @property
    def deviation(self) -> float:
        """Of what one path pays."""
        return self._mlmc.levels[0].tally.deviation

    def _own(self) -> tuple[np.ndarray, np.ndarray]:
        reading = self._mlmc.read()
        unseen = 3 * self._jumps / self._mlmc.root.paths  # the rule of three
        values = reading.value + reading.likely if self._fitted else reading.value
        return values[1:], np.maximum(reading.sampling[1:], unseen) + reading.bias[1:]

    def _fit_bias(self, values: np.ndarray) -> np.ndarray:
        """For each quantity, its share of the gap that was measured for its shift, and of that gap's error."""
        if self._gaps is None:
            return np.zeros((2, len(values)))
        reading, changes = self._gaps.read(), np.abs(self._moves @ values[: self._moves.shape[1]])
        gaps = np.abs([reading.value[1:], reading.error[1:]]) / np.where(changes > 0, changes, np.inf)
        return gaps[:, self._owners] * np.abs(values)

    def _aim_gaps(self) -> None:
        """Under a fit, each shift is bumped so that all its entries add to u. Their signs may take a while to show."""
        sizes = _WIDE * np.concatenate([shift.sizes for shift in self.shifts])
        values, job, sampler = self._own()[0][: len(sizes)], self._job, self._sampler
        moves = np.where(values < 0, -sizes, sizes) * np.equal.outer(
            range(len(self.shifts)), self._owners[: len(sizes)]
        )
        if not self._fitted or (self._gaps and (self._moves @ values >= moves @ values / 2).all()):
            return
        own = [row[row != 0] for row in moves]
        stencil = Stencil.central(
            [[shift.moved(-row), shift.moved(row)] for shift, row in zip(self.shifts, own, strict=True)]
        )
        # A hedge has mean 0, but the adjoint lacks it, and so the two would differ on every path.
        bare = sampler.functional.unhedged() if isinstance(sampler.functional, Hedged) else sampler.functional
        noise = sampler.noise.branch(_FIT_BIAS)
        gap = FitBias(bare, sampler.base, noise, sampler.chain, sampler.kernels, moves, stencil=stencil)
        gaps = MultilevelMonteCarlo(job, gap, exact=False, fixed=False, mixed_orders=True)
        for _ in self._mlmc.levels:
            gaps.add_level(_FEWEST_PATHS)
        self._gaps, self._moves, self._spent = gaps, moves, self.work - self._mlmc.work

    def read(self) -> tuple[np.ndarray, np.ndarray]:
        values, errors = self._own()
        return values, errors + self._fit_bias(values).sum(axis=0)

    def refine(self, quantity: int, aim: float) -> bool:
        values, errors = self._own()
        error, (gap, noise) = errors[quantity], self._fit_bias(values)[:, quantity]
        if self._wanted or gap - noise > max(aim, 4 * error):
            return False
        self._sampler.kernels.wait &= not self._job.repays_compiling(4 * self.work)
        if self._gaps and noise > aim / 8 and noise * self._mlmc.work > error * self._gaps.work:
            number = 1 + self._owners[quantity]
            return self._gaps.refine(number, self._gaps.read().error[number] * aim / noise / 2)
        if self._sampler.combined is None:
            self._job.expect(self.work * min(error / aim, 1e3))
        # The worst of many entries is the one whose changes are largest by chance, so they must stand out from that.
        changes = [level.tally for level in self._mlmc.levels[1:][-2:]]
        by_chance = 1.5 * math.sqrt(2 * math.log(len(values)))
        biased = any(abs(each.mean[1 + quantity]) > by_chance * each.stderr[1 + quantity] for each in changes)
        refined = self._mlmc.refine(1 + quantity, aim, may_deepen=biased)
        self._aim_gaps()
        return refined
