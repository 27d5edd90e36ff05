"""From an FBSDE back to its PDE."""

from collections.abc import Iterator
from itertools import combinations_with_replacement

import sympy

from ppdesym.symbolic.calculus.noise import covariance, covariance_matrix, exposure
from ppdesym.symbolic.expressions.algebra import ONE, substitute, total
from ppdesym.symbolic.expressions.nodes import Expr
from ppdesym.symbolic.fbsde import FBSDE
from ppdesym.symbolic.partials import Coordinate, NormalForm, SecondDerivative, slope_of


def normal_form(fbsde: FBSDE) -> NormalForm:
    """The PDE that the FBSDE solves: a = σCσᵀ, and Z = σᵀ∇u."""
    if fbsde.pde:
        return fbsde.pde
    z = exposure(fbsde, {path.variable: slope_of(path.variable) for path in fbsde.paths})
    rest = substitute(fbsde.driver, {each.z: value for each, value in zip(fbsde.brownians, z, strict=True)})
    return NormalForm(tuple(term for term in _second_order(fbsde) if term[1] != 0), rest)


def _second_order(fbsde: FBSDE) -> Iterator[tuple[SecondDerivative, Expr]]:
    for first, second in combinations_with_replacement(fbsde.paths, 2):
        p, q = Coordinate(first.variable), Coordinate(second.variable)
        share = sympy.S.Half if p == q else ONE
        if p.shape and q.shape:
            on_diagonal, dense = covariance_matrix(fbsde, first.noise, p.size, second.noise, q.size)
            yield SecondDerivative(p, q, diagonal=True), share * on_diagonal
            yield SecondDerivative(p, q), share * dense
        else:
            yield SecondDerivative(p, q), share * covariance(fbsde, first.noise, second.noise, p.shape or q.shape)


def hamiltonian_of(fbsde: FBSDE) -> Expr:
    """The F of u_t + F = 0, for a given choice of the controls."""
    form = normal_form(fbsde)
    terms = [(derivative.variable, coefficient) for derivative, coefficient in form.second_order]
    terms += [(slope_of(path.variable), path.drift) for path in fbsde.paths]
    return sympy.Add(form.rest, *(total(coefficient * variable, variable.extent) for variable, coefficient in terms))
