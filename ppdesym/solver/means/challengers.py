"""Samplers with less variance for some problems and more cost for all. A long run tries them, and keeps what pays."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

from ppdesym.solver.job.job import Job
from ppdesym.solver.means.hedge import FIT_PATHS, Hedge, fit_hedge, traded_rows, trading_grid
from ppdesym.solver.means.mlmc import MultilevelMonteCarlo
from ppdesym.solver.means.samplers import ValueSampler
from ppdesym.solver.means.tails import heavy_tail
from ppdesym.solver.paths.draws import Noise

_TRIAL_SHARE = 1 / 8  # of the work that a run is likely to need; more would try sooner, and lose more if in vain
_WINNING = 0.75  # of the holder's price, which is good to a third or so; nearer to 1, more would win by luck
_LOSING = 1.25  # between the two, the trial is repeated with more paths and levels
_REMATCH = 8.0  # once the work has grown so many times; less would settle it sooner, at the cost of more trials
_LITTLE_GAIN = 5.0  # where Sobol points beat random ones by more, a hedge seldom adds to that
_FIT_EFFORT = 8.0  # fitting a hedge, as a multiple of simulating its paths


@dataclass
class _Challenger:
    change: Callable[[ValueSampler], ValueSampler | None]
    outlay: float = 0.0  # the work before its first sample
    after: float = 0.0  # the holder's work at which it is due


class Challengers:
    """For a functional that takes the default linear steps on Sobol points, and on grids that are refined."""

    def __init__(self, job: Job, plain: MultilevelMonteCarlo, sampler: ValueSampler, noise: Noise) -> None:
        """`noise` is for the hedge's fit alone."""
        self._job, self._values, self._noise, self._grid = job, plain.levels[0], noise, trading_grid(sampler.base)
        #: The one whose samples count.
        self.holder = sampler
        self._fit_work = _FIT_EFFORT * FIT_PATHS * job.path_cost(self._grid, linear=True)
        # One noise encloses no area, and Sobol points already cancel the rest of what an antithetic path does.
        self._waiting = [_Challenger(_antithetic)] if job.model.layout.factors > 1 else []
        self._waiting.append(_Challenger(self._hedged, self._fit_work))

    def best(self, mlmc: MultilevelMonteCarlo, excess: float) -> MultilevelMonteCarlo:
        """The holder's `mlmc`, or a winner's on as many paths. Its sampling error is `excess` times the tolerance."""
        # Where Sobol points gain little the error falls like the root of the work, and elsewhere faster.
        affordable = _TRIAL_SHARE * mlmc.work * excess ** (2 if self._values.tally.gain <= _LITTLE_GAIN else 1.5)
        for challenger in self._waiting:
            if challenger.after <= mlmc.work and max(challenger.outlay, mlmc.work) < affordable:
                return self._trial(challenger, mlmc)
        return mlmc

    def _trial(self, challenger: _Challenger, mlmc: MultilevelMonteCarlo) -> MultilevelMonteCarlo:
        self._waiting.remove(challenger)
        if (sampler := challenger.change(self.holder)) is None:
            return mlmc
        trial = mlmc.repeated_with(sampler)
        if trial.price < _WINNING * mlmc.price:
            self.holder = sampler
            return trial
        if trial.price < _LOSING * mlmc.price:
            self._waiting.append(_Challenger(challenger.change, after=_REMATCH * mlmc.work))
        return mlmc

    def _hedged(self, sampler: ValueSampler) -> ValueSampler | None:
        return replace(sampler, hedge=self._hedge) if self._hedge else None

    @cached_property
    def _hedge(self) -> Hedge | None:
        job, values = self._job, self._values.tally
        if values.gain > _LITTLE_GAIN or heavy_tail(values) or not (rows := traded_rows(job.model.walk(self._grid))):
            return None
        (hedge,) = job.map(fit_hedge, (self._noise, rows), [self._grid], self._fit_work)
        return hedge


def _antithetic(sampler: ValueSampler) -> ValueSampler:
    return replace(sampler, noise=replace(sampler.noise, antithetic=True))
