"""`ppdesym check`: the paper's assumptions, and whether a spec's `exact` solves its problem."""

from dataclasses import replace

from ppdesym.check.assumptions import assumptions
from ppdesym.check.decisions import check_decisions, has_decisions
from ppdesym.check.report import Report
from ppdesym.check.subject import Subject
from ppdesym.check.verification import Verification
from ppdesym.compilation import Compilation
from ppdesym.errors import InputError
from ppdesym.language import Spec
from ppdesym.solver.job.options import Options

__all__ = ["Report", "check"]


def check(spec: Spec, compilation: Compilation) -> Report:
    if has_decisions(compilation.derivation.fbsde):
        return check_decisions(spec, compilation)
    compilation = compilation.as_written
    derivation, prepared = compilation.derivation, compilation.prepare(spec, Options())
    if prepared.model.start == prepared.model.horizon:  # no time is left to test in
        prepared = compilation.prepare(replace(spec, start_value=0.0), Options())
    if prepared.model.ending and derivation.exact is not None:
        raise InputError(
            f"a boundary ends the problem at t = {prepared.model.ending.time:.6g}, so no state is left to test `exact` "
            "at; choose an earlier start with --at, or another past with --set"
        )
    fbsde = replace(derivation.fbsde, states=derivation.fbsde.states + derivation.exact_states)
    subject = Subject(fbsde, compilation.start_values(spec, prepared))
    if derivation.exact is None:
        return Report(assumptions(subject), None)
    return Report(assumptions(subject), tuple(Verification(subject, prepared.model, derivation.exact).findings()))
