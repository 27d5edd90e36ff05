"""`check` where someone decides: on the controls, or when to stop at an obstacle.

The states are surveyed on paths that never stop, with the controls held. The conditions there take the optimum.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import sympy

from ppdesym.check.assumptions import assumptions
from ppdesym.check.optimum import by_formulas, can_search, search
from ppdesym.check.precise import Number, Point, is_defined
from ppdesym.check.report import Finding, Report
from ppdesym.check.subject import Subject
from ppdesym.check.verification import Untestable, Verification
from ppdesym.compilation import Compilation
from ppdesym.errors import InputError
from ppdesym.language import Spec
from ppdesym.scheme.patterns import rewrite_all
from ppdesym.solver.job.options import Options
from ppdesym.solver.paths.model import Model
from ppdesym.symbolic.calculus.ito import residual
from ppdesym.symbolic.controls import Control
from ppdesym.symbolic.derivation.ranges import choices_to_test
from ppdesym.symbolic.events import Obstacle, constrained
from ppdesym.symbolic.expressions.algebra import choose
from ppdesym.symbolic.expressions.evaluate import evaluate
from ppdesym.symbolic.expressions.nodes import Expr, Role, Variable, depends_on, shaped, t
from ppdesym.symbolic.fbsde import FBSDE
from ppdesym.symbolic.printing import PrintableFBSDE

#: Where in its range each control is held, one survey for each. Near the ends the paths go furthest, and at the
#: ends or the middle themselves a noise often vanishes.
_SHARES = sympy.Rational(9, 10), sympy.Rational(1, 10)
_SAME_DATE = sympy.Rational(1, 10**10)  # of the horizon
_TOUCHING = 1e-9  # u is on an obstacle that is this close, relatively
_SEVERITY = ("holds", "undecided", "fails")

_later = Variable("later", Role.LOCAL)


def has_decisions(fbsde: FBSDE) -> bool:
    return bool(fbsde.controls) or any(isinstance(event, Obstacle) for event in fbsde.events)


def check_decisions(spec: Spec, compilation: Compilation) -> Report:
    derivation = compilation.derivation
    stated = replace(derivation.fbsde, states=derivation.fbsde.states + derivation.exact_states)
    what = "a control" if stated.controls else "an obstacle"
    for event in (event for event in stated.events if not isinstance(event, Obstacle)):
        raise InputError(f"`check` does not take a problem with both {what} and `{event.statement}`")
    model = compilation.prepare(spec, Options()).model
    if model.start == model.horizon:  # no time is left to test in
        spec = replace(spec, start_value=0.0)
    shares = _SHARES if stated.controls and derivation.exact is not None else _SHARES[:1]
    surveys = [_held(spec, compilation, share) for share in shares]
    beyond = Finding(
        "form",
        "the problem is a semilinear equation, with no control or obstacle",
        "fails",
        f"It has {what}. The other findings are for the equation alone, with any controls held fixed.",
    )
    advice = (beyond, *assumptions(surveys[0][0]))
    if derivation.exact is None:
        return Report(advice, None)
    found = [_Optimal(subject, model, derivation.exact, stated).findings() for subject, model in surveys]
    worst = (max(each, key=lambda finding: _SEVERITY.index(finding.verdict)) for each in zip(*found, strict=True))
    return Report(advice, tuple(worst))


def _along(controls: Sequence[Control], share: Expr) -> dict[Variable, Expr]:
    return {c.variable: shaped(c.low + share * (c.high - c.low), c.variable.extent) for c in controls}


def _held(spec: Spec, compilation: Compilation, share: Expr) -> tuple[Subject, Model]:
    """The problem without its decisions, with each control that far along its range."""
    derivation, stated = compilation.derivation, compilation.derivation.fbsde
    plain = replace(rewrite_all(stated, _along(stated.controls, share).get), controls=(), events=(), pde=None)
    compilation = Compilation(
        spec, normalise=False, derivation=replace(derivation, fbsde=PrintableFBSDE(**vars(plain)), conditions=())
    )
    prepared = compilation.prepare(spec, Options())
    start = compilation.start_values(spec, prepared)
    dates = [evaluate(event.dates, start) for event in stated.events if event.dates is not None]
    setting = prepared.model.setting
    setting = replace(setting, named_times=np.unique(np.concatenate([setting.named_times, *dates])))
    subject = Subject(replace(plain, states=plain.states + derivation.exact_states), start)
    return subject, replace(prepared.model, setting=setting)


class _Optimal(Verification):
    def __init__(self, subject: Subject, model: Model, exact: Expr, stated: FBSDE) -> None:
        super().__init__(subject, model, exact)
        self._stated = stated
        self._obstacles = [event for event in stated.events if isinstance(event, Obstacle) and event.dates is None]
        self._searched: list[Control] = []
        self._g = self._before_events(self._g)

    def findings(self) -> Iterator[Finding]:
        for finding in super().findings():
            if finding.name == "smoothness" and self._may_have_kinks() and self._may_stand_still():
                detail = "A controlled path can be without noise, so the solution may have kinks; none was judged."
                yield Finding(finding.name, finding.claim, "undecided", detail)
            else:
                yield finding

    def _may_have_kinks(self) -> bool:
        return any(found or not switch.is_pole for switch, found in self._crossings)

    def _may_stand_still(self) -> bool:
        stated, random = self._stated, np.random.default_rng(0)
        noises = [p.noise for p in stated.paths if depends_on(p.drift + p.noise, Role.CONTROL)]
        values = {**self._subject.start}
        values |= {each.differential: random.normal(size=each.differential.extent) for each in stated.brownians}
        choices = choices_to_test(stated.controls, noises, values)
        return any(not evaluate(noise, {**values, **choice}).all() for choice in choices for noise in noises)

    def _before_events(self, after: Expr) -> Expr:
        """u as a date begins, from u once its obstacles have acted."""
        near = _SAME_DATE * self._stated.horizon
        after = constrained(self._obstacles, after)
        dated = [event for event in self._stated.events if event.dates is not None]
        for event in reversed(dated):
            after = choose(event.is_due(t - near, t + near), event.backward(after), after)
        return constrained(self._obstacles, after) if dated else after

    def _left_over(self) -> Expr:
        """With a lower obstacle H, max(residual, H − u): each is at most 0, and one is 0."""
        self._plain = residual(self._stated, self._stated.states, self._u)
        self._best, self._searched = by_formulas(self._plain, self._stated.controls)
        if not can_search(self._best, self._searched):
            names = ", ".join(f"`{control.variable.name}`" for control in self._searched)
            raise Untestable(f"The optimum over {names} has no formula, and needs a search in several variables.")
        return constrained([replace(each, value=each.value - self._u) for each in self._obstacles], self._best)

    def _residual_at(self, point: Point, left_over: Expr) -> tuple[Number, Number]:
        chosen = search(self._best, self._searched, point, self._subject.parameters)
        at, controls = self._mover.constants.at, self._stated.controls
        best = at({**point.values, **{a: self._mover.number(value) for a, value in chosen.items()}})
        # A maximum hides the terms that cancel inside it, so they are measured without it.
        sizes = [best.size(self._best), *(point.size(each.value) + point.size(self._u) for each in self._obstacles)]
        for share in _SHARES:
            held = {a: point(value) for a, value in _along(controls, share).items()}
            sizes.append(at({**point.values, **held}).size(self._plain))
        return best(left_over), sum(filter(is_defined, sizes))

    def _just_before(self, arrived: Point, after: Number) -> Number:
        return self._mover.constants.at({**arrived.values, _later: after})(self._before_events(_later))

    def _unexplained(self, point: Point, bend_of: Callable[[Expr], Number]) -> Number:
        """Where u lies on a lower obstacle it may bend down, as far as the obstacle does; on an upper one, up."""
        bend = bend_of(self._u)
        for obstacle in self._obstacles:
            if abs(point(obstacle.value - self._u)) <= _TOUCHING * self._size(point):
                own = bend_of(obstacle.value)
                if own < 0 if obstacle.lower else own > 0:
                    return bend - sorted([0, own, bend])[1]
        return bend
