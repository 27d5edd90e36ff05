"""For a driver affine in Y and Z the tower property undoes the nesting: u and each iterate are means along paths."""

from dataclasses import dataclass, replace

import numpy as np

from ppdesym.solver.job.control import Derivatives, Differentiator, Estimate
from ppdesym.solver.job.job import Job
from ppdesym.solver.means.path_mean import PathMean
from ppdesym.solver.means.samplers import Functional, Integrand
from ppdesym.solver.means.tally import Tally, student
from ppdesym.solver.methods.series import Iterate, discount_ratios, path_iterates
from ppdesym.solver.paths.draws import REPLICATES, Draw, Noise, Stored
from ppdesym.solver.paths.faults import Fault
from ppdesym.solver.paths.grid import Grid
from ppdesym.solver.paths.model import Model
from ppdesym.solver.paths.resolution import BASE_STEPS, base_grid
from ppdesym.solver.paths.reverse import Linearised
from ppdesym.solver.paths.walk import Walk

_MOST_ITERATES = 24  # listed without `picard`; each costs a row of work on the side paths
# For each replicate, to measure the iterates' distances from the limit, which need only a few digits.
_SIDE_POINTS = 256
_SIDE_STEPS = 64  # those paths step in Python, so a finer grid would cost more than the value
_MEAN, _SIDE = range(2)


@dataclass(frozen=True)
class Limit:
    """The functional whose mean is the iteration's limit."""

    linear = True
    effort = 1.0

    def __call__(self, walk: Walk, state: np.ndarray, draw: Draw) -> np.ndarray:
        walk.run(state, draw, linear=True)
        return walk.payoff(state)

    def linearised(self, walk: Walk, draw: Stored) -> Linearised:
        return Linearised(draw)


def _distances(model: Model, shared: tuple[Noise, int], grid: Grid) -> Tally:
    """Each iterate's distance from the limit. On common paths a few thousand give it well."""
    (noise, count), walk = shared, model.walk(grid)
    points = min(_SIDE_POINTS, noise.block_points(walk, linear=False, stored=True))
    draw = noise.stored(walk, 0, points)
    iterates = path_iterates(walk, walk.start(REPLICATES * points), draw, count)
    return Tally.of(iterates[:-1] - iterates[-1])


class Linear:
    def __init__(self, job: Job) -> None:
        self._job, self._picard = job, job.options.picard
        self._mean: PathMean | None = None
        self._side: Tally | None = None
        model = job.model
        discounts = model.kernels["discount_rate"](model.setting.parameters, model.setting.clock(np.zeros(1)))
        # If the driver only discounts, each iterate is a known multiple of the limit.
        self._fused = self._picard is None or bool(discounts)
        self._exact = model.layout.exact_mean and not model.paper

    def start(self) -> None:
        job, model, steps = self._job, self._job.model, self._job.options.steps
        functional: Functional = Iterate(self._picard) if self._picard and not self._fused else Limit()
        smooth = model.layout.continuous_payoff if self._fused and not model.paper else model.layout.continuous
        # A stiff equation can overflow on long steps and be sound on short ones.
        attempts = [1] if self._exact or steps else [BASE_STEPS, 8 * BASE_STEPS, 64 * BASE_STEPS]
        for least in attempts:
            try:
                base = base_grid(model, steps, least)
                self._mean = PathMean(job, Integrand(functional, base, job.noise.branch(_MEAN), self._exact, smooth))
                return
            except Fault:
                if least == attempts[-1]:
                    raise

    def _gaps(self, mean: PathMean, value: float) -> tuple[np.ndarray, float]:
        """Each iterate less the limit, and the half-width for the last of them."""
        job, count = self._job, self._picard or _MOST_ITERATES
        if (ratios := discount_ratios(job.model.walk(mean.grid), count)) is not None:
            return (ratios - 1) * value, 0.0
        if self._side is None:
            grid = mean.grid
            while grid.refinements and grid.steps > _SIDE_STEPS:
                grid = grid.coarsened()
            shared = Noise("sobol", job.noise.branch(_SIDE).key), count
            work = REPLICATES * _SIDE_POINTS * job.path_cost(grid)
            (self._side,) = job.map(_distances, shared, [grid], work, finish=True)
        return self._side.mean, student(REPLICATES) * self._side.stderr[-1]

    def estimate(self) -> Estimate | None:
        if self._mean is None:
            return None
        estimate = self._mean.estimate()
        if self._picard is None:
            return estimate
        gaps, doubt = self._gaps(self._mean, estimate.value)
        unfinished, sure = abs(gaps[-1]), estimate.sure_bias_at(gaps[-1], doubt)
        value = estimate.value + gaps[-1] * self._fused
        return replace(estimate, value=value, bias=(estimate.bias or 0.0) + unfinished + doubt, fixed_bias=sure)

    def refine(self, tolerance: float | None) -> bool:
        return self._mean is not None and self._mean.refine(tolerance)

    def derivatives(self) -> Derivatives:
        assert self._mean is not None
        model, hidden = self._job.model, np.zeros(self._job.model.layout.factors)
        if model.layout.uses_z and (model.paper or not self._fused):
            # These samples carry a factor 1 + β·ΔW for the first step, which the weight ΔW/h takes for β·Y.
            walk, iterates = model.at_start, [0.0, *self.iterates()]
            tilt = walk.slopes(0, walk.start(1), np.zeros(1), hidden[:, None])[2]
            hidden = -walk.declared_z(tilt)[:, 0] * iterates[-2 if self._picard else -1]
        return self._mean.derivatives(model.layout.exact_weight and self._fused, hidden)

    def differentiator(self) -> Differentiator:
        assert self._mean is not None
        return self._mean.differentiator(functional=Limit())

    def iterates(self) -> list[float]:
        assert self._mean is not None
        estimate = self._mean.estimate()
        gaps, _ = self._gaps(self._mean, estimate.value)
        if self._picard:
            return (estimate.value + gaps - (0.0 if self._fused else gaps[-1])).tolist()
        unfinished = np.flatnonzero(np.abs(gaps) > max(estimate.error / 10, 1e-12 * abs(estimate.value)))
        return (estimate.value + gaps[: unfinished.max(initial=-1) + 2]).tolist()
