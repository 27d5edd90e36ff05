"""The lattice against a sampling method. Each piece of work goes to the one that promises to finish for less."""

import math
from collections.abc import Callable
from dataclasses import replace

from ppdesym.solver.job.control import Derivatives, Differentiable, Differentiator, Estimate, Method
from ppdesym.solver.job.job import Job
from ppdesym.solver.methods.exponential import can_transform
from ppdesym.solver.methods.lattice import Lattice, TooLarge
from ppdesym.solver.methods.lattice.sweep import BlowUp
from ppdesym.solver.paths.faults import Fault

# Work is in the job's units. Below this, sampling finishes before a lattice has been laid out.
_LATTICE_OVERHEAD = 1e7
# What a sampling method typically needs for a nonlinear driver and a relative error of 1e-3.
_NONLINEAR_WORK = 5e8
_DATED_WORK, _ANY_TIME_WORK = 1.5e9, 2e10  # likewise for an obstacle; at any time it needs three rules on fine dates
_TRANSFORMED_WORK = 5e7  # and for a driver that an exponential makes linear
_FITTING = 4.0  # a nonlinear method's whole cost, as a multiple of the work that it counts
_SAMPLING_RATE = 1.5  # work grows like the error to minus this power: 1 for Sobol points at best, 2 at worst
_MANY_ENTRIES = 32  # of a parameter; beyond this, four lattices for each cost more than sampling the adjoint
# A plain mean's early work goes to pilots and trials, and so overstates what is to come. Before a long lattice it gets
# this share of the work beyond the second number, which is also the most that a vain hearing costs.
_HEARING, _LONG_LATTICE = 1 / 4, 1e9
_DOUBT = 16.0  # an error that cannot be trusted yet counts as needing so many times the work


class Race:
    """A plain mean starts by sampling, which is often done at once; whatever needs a fit starts on the lattice."""

    def __init__(self, job: Job, sampling: Callable[[Job], Method], last_resort: bool = False) -> None:
        """With `last_resort`, sampling cannot converge, and waits until the lattice can do no more."""
        self._job, self._make_sampling, self._last_resort = job, sampling, last_resort
        self._is_plain = job.model.layout.linear and not job.model.layout.obstacles
        self._sampling: Method | None = None
        self._lattice: Lattice | None = None
        self._sampling_open = self._lattice_open = True
        self._lattice_began = False

    @property
    def on_lattice(self) -> bool:
        return self._leader() is self._lattice is not None

    @property
    def lattice_stalled(self) -> bool:
        return self._lattice_began and not self.on_lattice

    def start(self) -> None:
        if self._is_plain:
            self._sample(None)
        while self.estimate() is None and self.refine(None):
            pass

    def _leader(self) -> Method | None:
        found = [(each, e) for each in (self._sampling, self._lattice) if each and (e := each.estimate())]
        return min(found, key=lambda pair: (pair[1].doubt is not None, pair[1].error), default=(None,))[0]

    def estimate(self) -> Estimate | None:
        leader = self._leader()
        return leader.estimate() if leader else None

    def refine(self, tolerance: float | None) -> bool:
        while self._sampling_open or self._lattice_open:
            if self._lattice_is_cheaper(tolerance):
                self._lattice_open = self._refine_lattice(tolerance)
                if self._lattice_open:
                    return True
            elif self._sampling_open and self._sample(tolerance):
                return True
        return False

    def _lattice_is_cheaper(self, tolerance: float | None) -> bool:
        sampling = self._sampling_forecast(tolerance) if self._sampling_open and not self._last_resort else math.inf
        if not self._lattice_open or sampling <= _LATTICE_OVERHEAD:
            return False
        try:
            self._lattice = self._lattice or Lattice(self._job)
            lattice = self._lattice.forecast(tolerance or math.inf)
        except (TooLarge, Fault):
            self._lattice_open = False
            return False
        is_early = self._is_plain and self._sampling_open and self._job.spent < _HEARING * (lattice - _LONG_LATTICE)
        return _LATTICE_OVERHEAD + lattice <= sampling and not is_early

    def _sampling_forecast(self, tolerance: float | None) -> float:
        """All the work to reach the tolerance, that done so far included: so a method that overruns loses its turn."""
        found = self._sampling.estimate() if self._sampling else None
        if found is None:
            best = self.estimate()
            scale = max(abs(best.value), best.deviation / 100) if best else 0.0
            obstacles = self._job.model.layout.obstacles
            typical = max((_DATED_WORK if dated else _ANY_TIME_WORK for _, dated in obstacles), default=_NONLINEAR_WORK)
            typical = _TRANSFORMED_WORK if can_transform(self._job.model, self._job.options) else typical
            return typical * max(min(1e-3 * scale / tolerance, 1e9) if tolerance else 1.0, 1.0) ** 2
        shortfall = min(max(found.error / tolerance, 1.0), 1e9) if tolerance else 1.0
        factor = (1.0 if self._job.model.layout.linear else _FITTING) * (_DOUBT if found.doubt else 1.0)
        return self._job.spent * factor * shortfall**_SAMPLING_RATE

    def _refine_lattice(self, tolerance: float | None) -> bool:
        assert self._lattice is not None
        began, self._lattice_began = self._lattice_began, True
        try:
            if began:
                return self._lattice.refine(tolerance)
            self._lattice.start()
        except BlowUp:
            raise
        except (TooLarge, Fault):
            self._lattice = None
        return self._lattice is not None

    def _sample(self, tolerance: float | None) -> bool:
        try:
            if self._sampling is None:
                self._sampling = self._make_sampling(self._job)
                self._sampling.start()
            else:
                self._sampling_open = self._sampling.refine(tolerance)
        except Fault:
            if self._lattice is None or self._lattice.estimate() is None:
                raise
            self._sampling, self._sampling_open = None, False
        return self._sampling_open

    def derivatives(self) -> Derivatives:
        leader = self._leader()
        assert leader is not None
        return leader.derivatives()

    def differentiator(self) -> Differentiator | None:
        leader = self._leader()
        way = leader.differentiator() if isinstance(leader, Differentiable) else None
        if way and self.on_lattice and self._is_plain and isinstance(self._sampling, Differentiable):
            sampled = self._sampling.differentiator()
            if sweep := sampled and sampled.adjoint:
                return replace(way, adjoint=lambda shifts: sweep([s for s in shifts if len(s.sizes) > _MANY_ENTRIES]))
        return way

    def iterates(self) -> list[float]:
        leader = self._leader()
        assert leader is not None
        return leader.iterates()
