"""Jang and Park's Assumptions 1 and 2, and the bounded σ of their Theorem 5.4."""

from collections.abc import Callable, Sequence

from ppdesym.check.bounds import Bounder
from ppdesym.check.report import Finding
from ppdesym.check.subject import Subject
from ppdesym.check.witnesses import Search, Witness
from ppdesym.symbolic.expressions.nodes import Expr

_FORWARD_ADVICE = (
    "The paths may then blow up or not be unique, and the step bias may fall more slowly than the paper proves. "
    "`solve` measures that bias, and reports a path that overflows."
)
_ADVICE = {
    "drift": _FORWARD_ADVICE,
    "diffusion": _FORWARD_ADVICE,
    "driver": "The paper then promises neither a unique solution nor that the Picard iteration converges. "
    "`solve` reports an iteration that diverges.",
    "terminal": "The paper's rate of convergence is then not promised, above all under --scheme euler, and Z may be "
    "noisy. `solve` measures the step bias.",
    "bounded_diffusion": "The sampling error may then lack Gaussian tails, so trust the error bar less with very few "
    "paths. Convergence itself does not need this bound.",
}


def assumptions(subject: Subject) -> tuple[Finding, ...]:
    fbsde, judge = subject.fbsde, _Judge(subject)
    noises = [path.noise for path in fbsde.paths]
    return (
        judge.lipschitz("drift", "the drift b is Lipschitz (Assumption 1)", [path.drift for path in fbsde.paths]),
        judge.lipschitz("diffusion", "the diffusion σ is Lipschitz (Assumption 1)", noises),
        judge.lipschitz("driver", "the driver f is Lipschitz (Assumption 2)", [fbsde.driver]),
        judge.lipschitz("terminal", "the terminal value g is Lipschitz (Assumption 2)", [fbsde.terminal], True),
        judge.bounded("bounded_diffusion", "the diffusion σ is bounded (Theorem 5.4)", noises),
        *_events(subject),
    )


def _events(subject: Subject) -> list[Finding]:
    if not (statements := dict.fromkeys(f"`{event.statement}`" for event in subject.fbsde.events)):
        return []
    detail = f"The paper's theorems do not cover {' or '.join(statements)}."
    advice = "`solve` applies each event within its steps, and measures the step bias."
    return [Finding("events", "the problem has no events", "fails", detail, advice=advice)]


class _Judge:
    """`holds` needs a proof from the bounds, and `fails` a witness."""

    def __init__(self, subject: Subject) -> None:
        self._subject, self._bounds = subject, Bounder(subject)
        self._arguments = {state.variable: state.argument for state in subject.fbsde.states}

    def lipschitz(self, name: str, claim: str, exprs: Sequence[Expr], at_horizon: bool = False) -> Finding:
        def unproved(expr: Expr) -> bool:
            return not self._bounds.proves_lipschitz(expr, holder=0 if at_horizon else 0.5)

        return self._find(name, claim, exprs, unproved, lambda e: Search(self._subject, e, at_horizon).not_lipschitz())

    def bounded(self, name: str, claim: str, exprs: Sequence[Expr]) -> Finding:
        def witness(expr: Expr) -> Witness | None:
            return Search(self._subject, expr, at_horizon=False).not_bounded()

        return self._find(name, claim, exprs, lambda expr: not self._bounds(expr).bounded, witness, innermost=False)

    def _find(
        self,
        name: str,
        claim: str,
        exprs: Sequence[Expr],
        unproved: Callable[[Expr], bool],
        witness: Callable[[Expr], Witness | None],
        innermost: bool = True,
    ) -> Finding:
        doubtful = list(filter(unproved, exprs))
        if not doubtful:
            return Finding(name, claim, "holds")
        for expr in doubtful:
            if found := witness(expr):
                term = self._subject.quote(self._culprit(expr, found.shows, innermost))
                return Finding(name, claim, "fails", f"{term} {found.text}.", advice=_ADVICE[name])
        term = self._subject.quote(self._culprit(doubtful[0], unproved, innermost))
        detail = f"No rule covers {term}, and no counterexample was found, so it may fail."
        return Finding(name, claim, "undecided", detail, advice=_ADVICE[name])

    def _culprit(self, expr: Expr, is_faulty: Callable[[Expr], bool], innermost: bool) -> Expr:
        """The innermost part that has the fault, or else the term of a sum that has it."""
        while innermost or expr.is_Add:
            inner = next(filter(is_faulty, [self._arguments[expr]] if expr in self._arguments else expr.args), None)
            if inner is None:
                break
            expr = inner
        return expr
