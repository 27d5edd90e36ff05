"""All the sensitivities of one solve: which are wanted, whose turn it is, and what is reported."""

from dataclasses import replace
from typing import Any

import numpy as np

from ppdesym.report.digits import bound
from ppdesym.solver.job.control import Differentiable, Estimate, Method, tolerance_for
from ppdesym.solver.job.job import Job
from ppdesym.solver.job.options import DEFAULT_RTOL, Options
from ppdesym.solver.paths.faults import Fault
from ppdesym.solver.sensitivities.estimates import ByAdjoint, ByDifferences, Finding, Goal
from ppdesym.solver.sensitivities.neighbours import Neighbours
from ppdesym.solver.sensitivities.targets import Hessian, Parameter, Target, Time

# Refining stops early if even a fast machine could not reach the aim in time, were the error to fall like 1/work. That
# is judged only after the least work, since a first estimate says little about the rate.
_WORK_PER_SECOND, _LEAST_WORK = 2e8, 6e8
_CUT_SHORT = "the run was cut short"


class Study:
    """Its `fields` can be read at any moment, even while it runs."""

    def __init__(self, neighbours: Neighbours, options: Options) -> None:
        self._centre, self._options = neighbours.model, options
        self._parameters = [Parameter(neighbours, name) for name in neighbours.names(options.sensitivities)]
        self._others: list[Target] = [Hessian(neighbours), Time(neighbours)] if options.hessian else []
        targets = [*self._parameters, *self._others]
        self._found = {target: Finding.none(target, f"{_CUT_SHORT} before a first estimate") for target in targets}
        self._doubt: str | None = None
        self._exhausted = "the number of paths is fixed" if options.paths else "this method can get no closer"

    def run(self, job: Job, method: Method, estimate: Estimate) -> None:
        """Every target gets a first estimate. Then the turn is always that of the one that has had the least work."""
        if not self._found:
            return
        way, self._doubt = method.differentiator() if isinstance(method, Differentiable) else None, estimate.doubt
        if way is None:
            self._found = {target: Finding.none(target, "this method gives none") for target in self._found}
            return
        tolerance = tolerance_for(self._options, estimate) or DEFAULT_RTOL * abs(estimate.value)
        goal, pending = Goal(estimate.value, tolerance), list[ByAdjoint | ByDifferences]()
        if adjoint := ByAdjoint.of([each for each in self._parameters if each.entries], way, goal):
            pending.append(adjoint)
            self._found.update(adjoint.findings())
        left = [target for target, found in self._found.items() if not found.how]
        for target in sorted(left, key=lambda target: len(target.entries)):
            job.workers.check_time()
            try:
                pending.append(ByDifferences(target, self._centre, way, goal))
                self._found.update(pending[-1].findings())
            except Fault as fault:
                self._found[target] = Finding.none(target, str(fault))
        while pending:
            job.workers.check_time()
            if not self._advance(turn := min(pending, key=lambda each: each.work)):
                pending.remove(turn)

    def _advance(self, turn: ByAdjoint | ByDifferences) -> bool:
        """False once it is finished."""
        found = turn.findings()
        shortfall, stopped = max(each.shortfall for each in found.values()), self._exhausted
        if shortfall <= 1:
            return False
        try:
            if turn.work > _LEAST_WORK and turn.forecast() > _WORK_PER_SECOND * self._options.max_seconds:
                stopped = f"{self._options.max_seconds:g} s would not be enough"
            elif turn.improve():
                self._found.update(turn.findings())
                return True
        except Fault as fault:
            self._found.update({target: Finding.none(target, str(fault)) for target in found})
            return False
        self._found.update({target: replace(each, stopped=stopped) for target, each in found.items()})
        return False

    def fields(self) -> dict[str, Any]:
        """Those of a `Result`."""
        found = dict(self._found)
        if not found:
            return {"sensitivities": {}, "sensitivity_errors": {}} if self._options.sensitivities else {}
        values = {target: target.arranged(each.values).tolist() for target, each in found.items()}
        errors = {target: target.arranged(each.errors).tolist() for target, each in found.items()}
        fields: dict[str, Any] = {
            "sensitivity_methods": {target.name: each.how for target, each in found.items() if each.how},
            "sensitivity_warnings": {
                target.name: why for target, each in found.items() if (why := self._warning(each))
            },
        }
        if self._parameters:
            fields["sensitivities"] = {target.name: values[target] for target in self._parameters}
            fields["sensitivity_errors"] = {target.name: errors[target] for target in self._parameters}
        for key, target in zip(("hessian", "time_derivative"), self._others, strict=False):
            fields[key], fields[f"{key}_error"] = values[target], errors[target]
        return fields

    def _warning(self, found: Finding) -> str | None:
        reasons = [found.missing]
        if found.shortfall > 1:
            error, cause = bound(float(np.nanmax(found.errors))), found.stopped or _CUT_SHORT
            reasons.append(f"its error ({error}) is above the aim of {found.aim:.2g}: {cause}")
        if found.how and self._doubt:
            reasons.append("its error cannot be trusted, for the value's cannot")
        return "; ".join(filter(None, reasons)) or None
