"""All the sensitivities of one solve: which are wanted, whose turn it is, and what is reported."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ppdesym.report.digits import bound
from ppdesym.solver.job.control import Differentiable, Differentiator, Estimate, Method, tolerance_for
from ppdesym.solver.job.job import Job
from ppdesym.solver.job.options import DEFAULT_RTOL, Options
from ppdesym.solver.paths.faults import Fault
from ppdesym.solver.sensitivities.estimates import ByAdjoint, ByDifferences, Finding, Goal
from ppdesym.solver.sensitivities.near_zero import better, is_tiny, is_vague
from ppdesym.solver.sensitivities.neighbours import Neighbours
from ppdesym.solver.sensitivities.targets import Hessian, Parameter, Target, Time

# Refining stops early if even a fast machine could not reach the aim in time, were the error to fall like 1/work. That
# is judged only after the least work, since a first estimate says little about the rate.
_WORK_PER_SECOND, _LEAST_WORK = 2e8, 6e8
_FEW_ENTRIES = 16  # differences of more would cost far more than the adjoint, and seldom do better
_CUT_SHORT = "the run was cut short"


class Study:
    """Its `fields` can be read at any moment, even while it runs."""

    def __init__(self, neighbours: Neighbours, options: Options) -> None:
        self._centre, self._options = neighbours.model, options
        self._parameters = [Parameter(neighbours, name) for name in neighbours.names(options.sensitivities)]
        self._others: list[Target] = [Hessian(neighbours), Time(neighbours)] if options.hessian else []
        targets = [*self._parameters, *self._others]
        self._found = {target: Finding.none(target, f"{_CUT_SHORT} before a first estimate") for target in targets}
        self._twins: dict[Parameter, Parameter] = {}
        self._doubt: str | None = None
        self._value = 0.0
        self._exhausted = "the number of paths is fixed" if options.paths else "this method can get no closer"

    def run(self, job: Job, method: Method, estimate: Estimate) -> None:
        if not self._found:
            return
        way, self._doubt = method.differentiator() if isinstance(method, Differentiable) else None, estimate.doubt
        if way is None:
            self._found = {target: Finding.none(target, "this method gives none") for target in self._found}
            return
        tolerance = tolerance_for(self._options, estimate) or DEFAULT_RTOL * abs(estimate.value)
        goal, self._value = Goal(estimate.value, tolerance), estimate.value
        twins = self._add_twins([each for each in self._parameters if is_tiny(each)])
        self._find(job, way, goal, [*self._parameters, *twins, *self._others])
        vague = [each for each in self._parameters if each not in self._twins and is_vague(each, self._found[each])]
        if vague := [each for each in vague if not self._is_short(each)]:
            self._find(job, way, goal, self._add_twins(vague))

    def _add_twins(self, parameters: list[Parameter]) -> list[Parameter]:
        twins = {each: each.twin() for each in parameters}
        self._found |= {twin: Finding.none(twin, _CUT_SHORT) for twin in twins.values()}
        self._twins = self._twins | twins
        return list(twins.values())

    def _find(self, job: Job, way: Differentiator, goal: Goal, targets: Sequence[Target]) -> None:
        adjoint = ByAdjoint.of([each for each in targets if isinstance(each, Parameter) and each.entries], way, goal)
        served: list[Target] = [*adjoint.targets] if adjoint else []
        self._refine(job, way, goal, [target for target in targets if target not in served], adjoint)
        # A pathwise derivative can have heavy tails that differences do not.
        short = [each for each in served if self._is_short(each) and len(each.entries) <= _FEW_ENTRIES]
        self._refine(job, way, goal, [] if self._options.paths else short, None)

    def _is_short(self, target: Target) -> bool:
        return self._found[target].how is None or self._found[target].shortfall > 1

    def _refine(
        self, job: Job, way: Differentiator, goal: Goal, bumped: list[Target], adjoint: ByAdjoint | None
    ) -> None:
        """Every target gets a first estimate. Then the turn is always that of the one that has had the least work."""
        earlier = {target: found for target, found in self._found.items() if found.how}

        def record(findings: dict[Target, Finding]) -> None:
            for target, found in findings.items():
                rival = earlier.get(target)
                self._found[target] = rival if rival and not found.errors.max() < rival.errors.max() else found

        pending: list[ByAdjoint | ByDifferences] = [adjoint] if adjoint else []
        record(adjoint.findings() if adjoint else {})
        for target in sorted(bumped, key=lambda target: len(target.entries)):
            job.workers.check_time()
            try:
                pending.append(ByDifferences(target, self._centre, way, goal))
                record(pending[-1].findings())
            except Fault as fault:
                record({target: Finding.none(target, str(fault))})
        while pending:
            job.workers.check_time()
            found, goes_on = self._advance(turn := min(pending, key=lambda each: each.work))
            record(found)
            if not goes_on:
                pending.remove(turn)

    def _advance(self, turn: ByAdjoint | ByDifferences) -> tuple[dict[Target, Finding], bool]:
        """Its findings after one more step, and whether to go on."""
        found, stopped = turn.findings(), self._exhausted
        if all(each.shortfall <= 1 for each in found.values()):
            return found, False
        try:
            if turn.work > _LEAST_WORK and turn.forecast() > _WORK_PER_SECOND * self._options.max_seconds:
                stopped = f"{self._options.max_seconds:g} s would not be enough"
            elif turn.improve():
                return turn.findings(), True
        except Fault as fault:
            return {target: Finding.none(target, str(fault)) for target in found}, False
        return {target: replace(each, stopped=stopped) for target, each in found.items()}, False

    def fields(self) -> dict[str, Any]:
        """Those of a `Result`."""
        found: dict[Target, Finding] = {each: self._found[each] for each in [*self._parameters, *self._others]}
        for each, twin in self._twins.items():
            found[each] = better(each, found[each], self._found[twin], self._value)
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
