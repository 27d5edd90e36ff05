"""The mean of a functional over paths, to a tolerance that covers sampling and the time step."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ppdesym.solver.job.control import Derivatives, Differentiator, Estimate
from ppdesym.solver.job.job import Job
from ppdesym.solver.job.options import DEFAULT_RTOL, MOST_STEPS
from ppdesym.solver.means.challengers import Challengers
from ppdesym.solver.means.derivatives import Bumps, from_z
from ppdesym.solver.means.differences import on_common_noise
from ppdesym.solver.means.mlmc import MultilevelMonteCarlo, affordable
from ppdesym.solver.means.pilot import run_pilot
from ppdesym.solver.means.rare_events import RareEvent, aimed_at
from ppdesym.solver.means.samplers import Integrand, ValueSampler
from ppdesym.solver.means.tails import Unsampled, heavy_tail, missed_mean, unreached
from ppdesym.solver.paths.draws import REPLICATES, Noise
from ppdesym.solver.paths.grid import Grid
from ppdesym.solver.paths.resolution import unresolved

_DETERMINISTIC_STEPS = 512  # without noise few paths are needed, so a grid fine enough to see narrow peaks is cheap
_DETERMINISTIC_FITTED_STEPS = 8  # each of these steps reads a fit in Python
# The first sample is the largest of these that costs no more than the work beside it.
_FIRST_PATHS = ((16384, 1.5e5), (4096, 2e7), (1024, 2e7))
_FIRST_FINER_WORK = 6e5  # counted on the base grid; the first two halvings cost 3 and 6 times as much
_FEWEST_PATHS = 256  # 16 for each replicate; with fewer, their means are too far from normal for an interval
_LEAST_EVENTS = 4  # paths that the variance must rest on; more would hold up runs whose error is already sound
_MOST_FLAT_WORK = 1e8  # spent in search of an event while all paths give one value, before saying so
_MOST_LEVELS_WITH_FIXED_PATHS = 7  # deeper levels would lower the bias, but cost far more than the paths asked for
_ROUNDING = 1e-14  # relative; some tens of units in the last place, which sums over paths and steps can lose
_NEGLIGIBLE = (
    0.25  # of the tolerance; a smaller rare event is only bounded, since sampling it takes paths from the rest
)
_WORK_PER_SECOND = 5e8  # of a fast machine; a run that could not reach a tail in time even so stops early and says why
_PILOT, _VALUE, _BUMPS, _SENSITIVITIES, _HEDGE = range(5)


class PathMean:
    def __init__(self, job: Job, integrand: Integrand) -> None:
        functional, base, noise, exact = integrand.functional, integrand.base, integrand.noise, integrand.exact
        self._job, self._integrand, self._base, self._exact = job, integrand, base, exact
        self._wanted, self._fixed = job.options.paths, job.options.steps is not None
        cost = job.path_cost(base, functional.linear) * functional.effort
        job.expect(cost * (self._wanted or 0))
        (self._pilot,) = job.map(run_pilot, (functional, noise.branch(_PILOT)), [base], cost * 1024, finish=True)
        if self._pilot.deterministic and not exact and not self._fixed:
            # With no noise to average it out, a peak or a switch between grid points can fool every coarse grid alike.
            least = _DETERMINISTIC_FITTED_STEPS if integrand.fitted else _DETERMINISTIC_STEPS
            self._base = base = base.refined(max((least // base.steps).bit_length() - 1, 0))
        pilot = self._pilot
        negligible = _NEGLIGIBLE * (job.options.tolerance(pilot.centre) or DEFAULT_RTOL * abs(pilot.centre))
        proposal = aimed_at([event for event in pilot.events if event.bound > negligible], pilot.proposal)
        self.noise = Noise(noise.sampler, noise.key, proposal)
        sampler = ValueSampler(functional, base, self.noise.branch(_VALUE), pilot.centre, pilot.check)
        alike = pilot.excursion <= 100 * _ROUNDING * abs(pilot.centre)
        self._certain = pilot.deterministic or (alike and job.model.at_start.is_settled())
        self._mlmc = MultilevelMonteCarlo(
            job, sampler, exact, self._fixed, jumps=not integrand.smooth, mixed_orders=integrand.fitted
        )
        paths = (
            _FEWEST_PATHS if self._certain else next((n for n, most in _FIRST_PATHS if n * cost <= most), _FEWEST_PATHS)
        )
        finer = affordable(max(min(paths // 4, 1024), _FEWEST_PATHS), _FEWEST_PATHS, cost, _FIRST_FINER_WORK)
        self._mlmc.start(min(paths, self._wanted or paths), finer)
        #: The functional's own samples, which give its scale and its range even once a hedge has taken over.
        self._plain, self._challengers = self._mlmc.levels[0], None
        if functional.linear and noise.sampler == "sobol" and not (exact or self._fixed or job.model.paper):
            self._challengers = Challengers(job, self._mlmc, sampler, noise.branch(_HEDGE))

    @property
    def base(self) -> Grid:
        return self._base

    @property
    def rare_events(self) -> tuple[RareEvent, ...]:
        return self._pilot.events

    @property
    def grid(self) -> Grid:
        """The finest grid that the value rests on."""
        return self._base if self._fixed else self._base.refined(len(self._mlmc.levels) - 1)

    @property
    def _flat(self) -> bool:
        return not self._certain and all(level.tally.low == level.tally.high for level in self._mlmc.levels)

    def _too_coarse(self) -> str | None:
        """Why the grids so far cannot bound the step bias, if they cannot."""
        if self._exact or self._fixed:
            return None
        if not self._wanted and self._mlmc.is_growing(1e4 * _ROUNDING * abs(self._pilot.centre)):
            return "the value changes more with each halving of the step, so the step bias is unknown"
        if not self._wanted and self._integrand.functional.linear and self._mlmc.is_unconfirmed():
            return "the paths on coupled grids are still far apart, so the order of the step bias is unknown"
        return unresolved(self._job.model, self._mlmc.steps)

    def _unsampled(self) -> list[Unsampled]:
        """What the spread of the samples may not show, the largest first."""
        if self._certain:
            return []
        mlmc, check = self._mlmc, self._pilot.check
        found = [heavy_tail(mlmc.levels[0].tally)]
        found += [unreached(event, self.noise.proposal, mlmc.root.paths) for event in self._pilot.events]
        if check:
            reading = mlmc.read()
            found.append(missed_mean(reading.value[-1], reading.error[-1] + 1e4 * _ROUNDING * check.mean, check.names))
        return sorted(filter(None, found), key=lambda part: -part.size)

    def estimate(self) -> Estimate:
        reading, levels = self._mlmc.read(), self._mlmc.levels
        value, sampling, bias = self._pilot.centre + reading.value[0], reading.sampling[0], reading.bias[0]
        paths = levels[0].paths if self._wanted or self._fixed else sum(level.paths for level in levels)
        if self._pilot.deterministic and not self._exact:
            # Nor need a lone path's bias shrink by a regular ratio.
            bias = max(bias, abs(levels[-1].tally.mean[0]))
        unsampled, doubt = self._unsampled(), None
        missing = sum(part.size for part in unsampled)
        if self._flat:
            # The rule of three, for an event as large as any seen on widened paths, or else of unit size.
            sampling = 3 / paths * (self._pilot.excursion or max(abs(value), 1.0))
            doubt = f"all {paths:,} paths gave the same value, so an event that none has hit may be missing"
        elif missing > max(sampling / 4, self._job.options.tolerance(value) or math.inf):
            doubt = unsampled[0].cause
        elif not self._certain and self._wanted is None and max(lv.tally.events for lv in levels[:2]) < _LEAST_EVENTS:
            doubt = "the result rests on very few paths, so its error is itself uncertain"
        else:
            doubt = self._too_coarse()
        sampling += missing
        if sampling or bias:
            sampling += _ROUNDING * abs(value)
        fixed_bias = reading.sure_bias[0] if self._fixed else 0.0
        deviation = 0.0 if self._flat else self._plain.tally.deviation
        return Estimate(value, reading.stderr[0], sampling, bias, paths, self._mlmc.steps, deviation, fixed_bias, doubt)

    def refine(self, tolerance: float | None) -> bool:
        mlmc = self._mlmc
        if self._wanted:
            return self._complete(self._wanted)
        reading = mlmc.read()
        if self._flat:
            if mlmc.work > _MOST_FLAT_WORK:
                return False
            mlmc.levels[0].grow(4 * mlmc.levels[0].paths)
            return True
        if not self._exact and not self._fixed and unresolved(self._job.model, MOST_STEPS):
            return False
        if not reading.variances[:, 0].any() or self._too_coarse():
            if deepen := mlmc.can_deepen and not self._fixed:
                mlmc.add_level(REPLICATES if self._pilot.deterministic else mlmc.levels[-1].paths)
            return deepen
        if tolerance and reading.error[0] <= _ROUNDING * abs(self._pilot.centre) > tolerance:
            return False
        unsampled = self._unsampled()
        if tolerance and sum(part.size for part in unsampled) > reading.error[0]:
            needed = unsampled[0].paths_for(tolerance, mlmc.root.paths) * mlmc.root.cost
            hopeless = needed > _WORK_PER_SECOND * self._job.options.max_seconds
            if hopeless and unsampled[0].size > tolerance and mlmc.work > _MOST_FLAT_WORK:
                return False
            # The tail is judged on the base grid, and rare events count where the value is sampled.
            level = min(mlmc.levels[0], mlmc.root, key=lambda level: level.paths)
            level.grow(2 * level.paths)
            return True
        # At best the error falls like 1/paths.
        excess = min(reading.sampling[0] / tolerance, 1e3) if tolerance else 0.0
        self._job.expect(mlmc.work * excess)
        if self._challengers and (winner := self._challengers.best(mlmc, excess)) is not mlmc:
            self._mlmc = winner
            self.noise = replace(self.noise, antithetic=self._challengers.holder.noise.antithetic)
            return True
        return mlmc.refine(0, tolerance or 0.0)

    def _complete(self, wanted: int) -> bool:
        """The base grid gets the paths asked for, and each finer level a share that keeps its cost below theirs."""
        mlmc = self._mlmc

        def share(number: int) -> int:
            paths = wanted >> (number + (4 if self._fixed else 1))
            return max(2 ** paths.bit_length() // 2, _FEWEST_PATHS) if number else wanted

        for number, level in enumerate(mlmc.levels):
            if level.paths < share(number):
                level.grow(share(number))
                return True
        reading = mlmc.read()
        deepen = mlmc.can_deepen and len(mlmc.levels) < _MOST_LEVELS_WITH_FIXED_PATHS and not self._fixed
        if deepen and reading.sure_bias[0] > reading.sampling[0] > 0:
            mlmc.add_level(share(len(mlmc.levels)))
            return True
        return False

    def differentiator(self, **changes: Any) -> Differentiator:
        """`changes` replace fields of the integrand."""
        integrand = replace(self._integrand, base=self._base, noise=self.noise.branch(_SENSITIVITIES))
        values = self._plain.tally
        return on_common_noise(self._job, replace(integrand, **changes), values.high - values.low)

    def derivatives(self, exact_weight: bool, hedged_z: np.ndarray | float = 0.0) -> Derivatives:
        """`exact_weight`: the paper's weight has no bias on an exact grid, where nothing could measure one.
        `hedged_z`: the part of Z that the functional's control variate hides from that weight."""
        job, layout = self._job, self._job.model.layout
        bumps = Bumps(job, replace(self._integrand, base=self._base, noise=self.noise.branch(_BUMPS)))
        by_weight = None
        if (exact_weight or not self._exact) and not self._certain and self._mlmc.levels[0].paths >= REPLICATES:
            reading, z = self._mlmc.read(), slice(1, 1 + layout.factors)
            unseen = self._mlmc.unseen_jump / self._mlmc.levels[0].paths / np.sqrt(self._base.lengths[0])
            # The weight grows with the noise, and a jump that importance sampling aims at lies far out in it.
            error = np.maximum(
                reading.error[z], unseen * max(self.noise.proposal.widths if self.noise.proposal else [1])
            )
            if not bumps.trusts_weight:
                error += np.abs(reading.value[z] - self._mlmc.levels[0].tally.mean[z])
            by_weight = from_z(job.model, reading.value[z] + hedged_z, error)
        found = bumps.best(self._mlmc.work, by_weight, self._plain.tally)
        return found or Derivatives.unknown(layout.factors, layout.dimension)
