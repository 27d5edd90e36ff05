"""Brings a PDE in any arrangement to the form u_t + ½ Σ aᵢⱼ ∂ᵢⱼu + b·∇u + f = 0."""

from collections.abc import Callable
from dataclasses import dataclass

import sympy

from ppdesym.language import tree
from ppdesym.language.source import Span
from ppdesym.symbolic.calculus.derivatives import gradient
from ppdesym.symbolic.derivation.translate import Translator
from ppdesym.symbolic.expressions.algebra import ZERO, divide
from ppdesym.symbolic.expressions.coefficients import Variables, holds, is_affine, linear_terms, split
from ppdesym.symbolic.expressions.identity import is_zero
from ppdesym.symbolic.expressions.nodes import Expr, Variable, variables_of
from ppdesym.symbolic.fbsde import Y
from ppdesym.symbolic.partials import SecondDerivative, slope_of, u_t


@dataclass(frozen=True)
class SecondOrderTerm:
    derivative: SecondDerivative
    coefficient: Expr  # in the derivative's shape, or a scalar
    span: Span


class Equation:
    """`second_order`, `drifts` and `rest` are already divided by `time_coefficient`."""

    def __init__(self, pde: tree.Pde, translate: Translator) -> None:
        self.pde, self.translate = pde, translate
        whole = translate(pde.left) - translate(pde.right)
        self.slopes = frozenset(map(slope_of, translate.paths.values()))
        self._lower = self.slopes | {Y}
        self._highest = frozenset([u_t, *translate.second_derivatives])

        leading, lower = split(whole, self._highest)
        if holds(lower, self._highest):
            self._refuse_nonlinear(frozenset())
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
        span = self._find(lambda expr: not is_affine(expr, self._highest, barred), terms=False)
        fault = (
            "has u or its gradient in the coefficient of u_t or of a second derivative"
            if barred
            else "is not linear in u_t and the second derivatives"
        )
        raise spec.error(
            span,
            f"the equation is not semilinear: `{spec.quote(span)}` {fault}",
            "only u and its first derivatives in the paths may enter nonlinearly",
        )


def _coefficients(expr: Expr, variables: Variables) -> dict[Variable, Expr]:
    """Of an expression that is linear in the variables. One pass serves all the scalar ones."""
    terms: dict[Variable, list[Expr]] = {}
    for source, coefficient in linear_terms(expr, variables).items():
        for variable in variables & variables_of(source):
            terms.setdefault(variable, []).append(gradient(coefficient * source, variable))
    return {variable: sympy.Add(*each) for variable, each in terms.items()}
