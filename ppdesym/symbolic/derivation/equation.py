"""Brings a PDE in any arrangement to the form u_t + ½ Σ aᵢⱼ ∂ᵢⱼu + b·∇u + f = 0."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NoReturn

import sympy

from ppdesym.language import tree
from ppdesym.language.source import Span
from ppdesym.symbolic.calculus.derivatives import gradient
from ppdesym.symbolic.controls import Control
from ppdesym.symbolic.derivation.choices import (
    MOST_CHOICES,
    Choice,
    as_controls,
    at_corners,
    common_sign,
    in_pairs,
    linearised,
)
from ppdesym.symbolic.derivation.inequality import NoObstacle, without_constraints
from ppdesym.symbolic.derivation.translate import Translator
from ppdesym.symbolic.events import Obstacle
from ppdesym.symbolic.expressions.algebra import ZERO, divide, substitute, total
from ppdesym.symbolic.expressions.coefficients import Variables, holds, is_affine, linear_terms, split
from ppdesym.symbolic.expressions.identity import is_zero
from ppdesym.symbolic.expressions.names import Names
from ppdesym.symbolic.expressions.nodes import Expr, Variable, shape_of, variables_of
from ppdesym.symbolic.fbsde import Y
from ppdesym.symbolic.partials import SecondDerivative, slope_of, u_t
from ppdesym.symbolic.premises import Premises


@dataclass(frozen=True)
class SecondOrderTerm:
    derivative: SecondDerivative
    coefficient: Expr  # in the derivative's shape, or a scalar
    span: Span


class Equation:
    """`second_order`, `drifts` and `rest` are already divided by `time_coefficient`.

    They hold `controls` if the equation chooses among operators. A variational inequality has `obstacles`.
    """

    def __init__(self, pde: tree.Pde, translate: Translator, premises: Premises) -> None:
        self.pde, self.translate, self._premises = pde, translate, premises
        self.controls: list[Control] = []
        self.obstacles: list[Obstacle] = []
        whole = translate(pde.left) - translate(pde.right)
        self.slopes = frozenset(map(slope_of, translate.paths.values()))
        self._lower = self.slopes | {Y}
        self._highest = frozenset([u_t, *translate.second_derivatives])

        if not is_affine(whole, self._highest):
            whole = self._semilinear(whole)
        leading, lower = split(whole, self._highest)
        coefficients = _coefficients(leading, self._highest)
        self.time_coefficient = coefficients.get(u_t, ZERO)
        if is_zero(self.time_coefficient):
            raise translate.spec.error(
                pde.span, "the equation has no u_t", "add the time derivative, as in `u_t + u_xx/2 = 0`"
            )
        self.second_order = [
            SecondOrderTerm(derivative, self._normalised(coefficients[variable]), self.term_with(variable))
            for variable, derivative in translate.second_derivatives.items()
            if not is_zero(coefficients.get(variable, ZERO))
        ]
        if any(holds(term.coefficient, self._lower) for term in self.second_order):
            self._refuse_nonlinear(self._lower)

        transport, self.rest = split(self._normalised(lower), self.slopes, self._lower)
        by_slope = _coefficients(transport, self.slopes)
        self.drifts = {path: by_slope.get(slope_of(path), ZERO) for path in translate.paths.values()}

    def _semilinear(self, whole: Expr) -> Expr:
        """Without its obstacles, and with a control for each choice."""
        whole, constraints = without_constraints(in_pairs(whole, self._highest), self._highest, self._premises)
        whole, choices = linearised(whole, self._highest, self.translate.names)
        if not is_affine(whole, self._highest):
            if len(choices) == MOST_CHOICES:
                message = f"the equation makes too many choices among second derivatives: the limit is {MOST_CHOICES}"
                raise self.translate.spec.error(self.pde.span, message, "write them as one choice between vectors")
            self._refuse_nonlinear(frozenset())
        coefficients = _coefficients(split(whole, self._highest)[0], self._highest)
        in_time = coefficients.get(u_t, ZERO)
        if is_zero(in_time):
            return whole
        if any(map(is_zero, at_corners(in_time, choices))):
            self._refuse_inequality("has a part with a second derivative but no u_t")
        if constraints:
            time_sign = common_sign(in_time, choices, self._premises)
            try:
                self.obstacles = [each.obstacle(time_sign, self._premises) for each in constraints]
            except NoObstacle as fault:
                self._refuse_inequality(str(fault))
        if any(holds(in_time, frozenset([c.share])) for c in choices) and not common_sign(
            in_time, choices, self._premises
        ):
            self._refuse_inequality("has parts in which u_t may differ in sign")
        return self._controlled(whole, choices, coefficients)

    def _controlled(self, whole: Expr, choices: list[Choice], coefficients: dict[Variable, Expr]) -> Expr:
        even = {choice.share: sympy.S.Half for choice in choices}
        shares: dict[Variable, Expr] = {}
        for choice in choices:
            variances = [
                coefficients.get(variable, ZERO)
                for variable, (first, second, _) in self.translate.second_derivatives.items()
                if first == second and variable in variables_of(choice.gap) and variable.extent == choice.share.extent
            ]
            positive = [substitute(each, even) for each in (coefficients[u_t], *variances) if not is_zero(each)]
            controls, share = as_controls(choice, positive, choices, self._premises, self.translate.names)
            self.controls += controls
            shares[choice.share] = substitute(share, shares)
        return substitute(whole, shares)

    def _normalised(self, expr: Expr) -> Expr:
        if self.time_coefficient.is_Rational:
            return expr / self.time_coefficient
        whole = divide(expr, self.time_coefficient)
        if variables_of(self.time_coefficient).isdisjoint(variables_of(whole)):
            return whole
        return sympy.Add(*(divide(term, self.time_coefficient) for term in sympy.Add.make_args(expr)))

    def _find(self, test: Callable[[Expr], bool], *, terms: bool) -> Span:
        node = self.translate.locate([self.pde.left, self.pde.right], test, terms=terms)
        return node.span if node else self.pde.span

    def term_with(self, variable: Variable) -> Span:
        return self._find(lambda expr: variable in variables_of(expr), terms=True)

    def term_needing(self, slopes: Variables) -> Span:
        """The first term that puts one of these parts of the gradient into f."""
        return self._find(lambda expr: not is_affine(expr, slopes, self._lower), terms=False)

    def _refuse_nonlinear(self, barred: Variables) -> None:
        spec = self.translate.spec

        def is_at_fault(expr: Expr) -> bool:
            scalar = in_pairs(total(expr, shape_of(expr)), self._highest)
            return not is_affine(
                linearised(scalar, self._highest, Names(self.translate.names.taken))[0], self._highest, barred
            )

        span = self._find(is_at_fault, terms=False)
        if barred:
            fault = "has u or its gradient in the coefficient of u_t or of a second derivative"
        else:
            fault = "is not linear in u_t and the second derivatives, nor a choice among terms that are"
        raise spec.error(
            span,
            f"the equation is not semilinear: `{spec.quote(span)}` {fault}",
            "if that is the optimum over a control, declare the control, as in `maximize a in [0.1, 0.2]`, "
            "and write the equation for a given `a`",
        )

    def _refuse_inequality(self, fault: str) -> NoReturn:
        spec = self.translate.spec
        span = self._find(lambda expr: not is_affine(expr, self._highest) and u_t in variables_of(expr), terms=True)
        raise spec.error(
            span,
            f"`{spec.quote(span)}` {fault}",
            "for u >= H, write `max(u_t + ..., H - u) = 0` or `min(-u_t - ..., u - H) = 0`; or state `obstacle u >= H`",
        )


def _coefficients(expr: Expr, variables: Variables) -> dict[Variable, Expr]:
    """Of an expression that is linear in the variables. One pass serves all the scalar ones."""
    terms: dict[Variable, list[Expr]] = {}
    for source, coefficient in linear_terms(expr, variables).items():
        for variable in variables & variables_of(source):
            terms.setdefault(variable, []).append(gradient(coefficient * source, variable))
    return {variable: sympy.Add(*each) for variable, each in terms.items()}
