"""The lower-triangular root of one block of a: in closed form where it is small, else left to the generated code."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import sympy

from ppdesym.language.source import Span
from ppdesym.symbolic.derivation.blocks import Coupled
from ppdesym.symbolic.expressions.algebra import ONE, ZERO, divide, outer, scalar_and_array, transpose
from ppdesym.symbolic.expressions.factors import (
    Factors,
    common_factors,
    factors_of,
    factors_of_sum,
    guarded_quotient,
    product,
    root_parts,
)
from ppdesym.symbolic.expressions.functions import Absolute, LessEqual, Where
from ppdesym.symbolic.expressions.nodes import Expr, Eye, Outer, Role, Stack, depends_on, is_constant, shape_of
from ppdesym.symbolic.expressions.reals import fault
from ppdesym.symbolic.partials import Coordinate

#: The formulas for a larger block would be too long to read.
_LARGEST_CLOSED_FORM = 4
_ROUNDING = sympy.Rational(1, 10**12)


class Indefinite(Exception):
    """No parameters make the block positive semidefinite, short of making it vanish."""

    def __init__(self, span: Span) -> None:
        self.span = span


@dataclass(frozen=True)
class Triangle:
    """`columns[k][i]` multiplies k's own Brownian motion in the noise of i, entry by entry. Zeros are left out."""

    columns: dict[Coordinate, dict[Coordinate, Expr]]
    #: columns[k][i]/columns[k][k] below the diagonal, with no root and no guard, so that identities show.
    ratios: dict[Coordinate, dict[Coordinate, Expr]]


@dataclass(frozen=True)
class Scaled:
    """a = outer(scales, scales)*matrix. The matrix None is all ones, which one Brownian motion drives."""

    scales: dict[Coordinate, Expr]
    matrix: Expr | None


def root_of(block: Coupled) -> Triangle | Scaled:
    every = block.coordinates
    is_small = not block.dense and (len(every) <= _LARGEST_CLOSED_FORM or every[0].shape)
    if is_small and (triangle := _closed_form(block)):
        return triangle
    scaled = None
    if not any(each.shape for each in every):
        scaled = _scaled_scalars(block)
    elif len(every) == 1:
        scaled = _scaled_vector(block)
    return scaled or Scaled(dict.fromkeys(every, ONE), block.matrix())


def _square_root(factors: Factors, span: Span) -> Expr:
    outside, inside = root_parts(factors)
    root = outside * sympy.sqrt(inside)
    if fault(root) or inside.is_negative:
        raise Indefinite(span)
    return root


def _closed_form(block: Coupled) -> Triangle | None:
    root = Triangle({}, {})
    variances: dict[Coordinate, Expr] = {}

    def remainder(p: Coordinate, q: Coordinate) -> Factors:
        explained = (-column.get(p, ZERO) * column.get(q, ZERO) for column in root.columns.values())
        return factors_of_sum([block.entrywise[p, q], *explained])

    def plain_remainder(p: Coordinate, q: Coordinate) -> Expr:
        explained = (-each.get(p, ZERO) * each.get(q, ZERO) * variances[k] for k, each in root.ratios.items())
        return product(factors_of_sum([block.entrywise[p, q], *explained]))

    for index, k in enumerate(block.coordinates):
        own = factors_of(block.entrywise[k, k])
        pivot = _square_root(own, block.span(k, k))
        variances[k] = plain_remainder(k, k)
        below = {p: value for p in block.coordinates[index + 1 :] if (value := plain_remainder(p, k)) != 0}
        if variances[k] == 0:
            if below and pivot == 0:
                raise Indefinite(block.span(k, next(iter(below))))
            if below:
                return None  # indefinite, or zero by an identity that only numbers show
            continue
        if any(k in column for column in root.columns.values()):
            pivot = _later_pivot(remainder(k, k), own, pivot, block.mixed_span)
        root.columns[k] = {k: pivot} | {p: guarded_quotient(product(remainder(p, k)), pivot) for p in below}
        root.ratios[k] = {p: divide(value, variances[k]) for p, value in below.items()}
    return root


def _later_pivot(square: Factors, own: Factors, own_root: Expr, span: Span) -> Expr:
    """Where it can be, the root of the coordinate's own variance times that of the share still unexplained."""
    outside = ONE
    if all(base == 1 or square.get(base) == power for base, power in own.items()):
        share = {base: power for base, power in square.items() if base not in own}
        square, outside = {ONE: square[ONE] / own[ONE], **share}, own_root
    safe = {_without_rounding(base) if power == 1 else base: power for base, power in square.items()}
    return outside * _square_root(safe, span)


def _without_rounding(factor: Expr) -> Expr:
    """A difference under a root, made zero where it is within rounding of zero."""
    gains = [term for term in factor.args if not term.could_extract_minus_sign()]
    if not factor.is_Add or len(gains) == len(factor.args):
        return factor
    if gains in ([1], [4]) and (gains[0] - factor).is_Pow:
        return factor  # 1 - rho^2 is exactly zero where it should be
    # Only the start state is tested, so one that turns truly negative later must show.
    size = factor if is_constant(factor) else Absolute(factor)
    return Where(LessEqual(size, _ROUNDING * Absolute(sympy.Add(*gains))), 0, factor)


def _moves(expr: Expr) -> bool:
    return depends_on(expr, Role.PATH, Role.STATE)


def _scale(squares: list[Expr], span: Span) -> Expr:
    """The root of the common factors that move with the paths or are plainly squares."""
    common = common_factors([factors_of(square) for square in squares])
    kept = {base: power for base, power in common.items() if base != 1 and (_moves(base**power) or power.is_even)}
    # A factor that moves may be negative, with a negative constant to make up for it.
    _, unsigned = root_parts({**kept, ONE: ONE})
    signs = [base for base, power in common.items() if base != 1 and base not in kept and power.is_odd]
    if unsigned != 1:
        kept |= dict.fromkeys(signs, ONE)
        kept[ONE] = sympy.sign(factors_of(squares[0])[ONE])
    return _square_root({ONE: ONE, **kept}, span)


def _scaled_scalars(block: Coupled) -> Scaled | None:
    every = block.coordinates
    if any(block.entrywise[p, p] == 0 for p in every):
        raise Indefinite(block.mixed_span)
    scales = {p: _scale([block.entrywise[p, p]], block.span(p, p)) for p in every}
    rows = [[_over(block.entrywise[p, q], scales[p] * scales[q]) for q in every] for p in every]
    if any(value is None for row in rows for value in row):
        return None
    return Scaled(scales, Stack(*(Stack(*row) for row in rows)))


def _over(expr: Expr, divisor: Expr) -> Expr | None:
    """The quotient, if the divisor cancels and what is left does not move with the paths."""
    quotient = divide(product(factors_of(expr)), divisor)
    return None if _moves(quotient) or guarded_quotient(quotient * divisor, divisor) != quotient else quotient


class _Term(NamedTuple):
    """weight*outer(vector, vector)*matrix."""

    weight: Expr
    vector: Expr
    matrix: Expr


def _expanded(matrix: Expr) -> Iterator[Expr]:
    """Its terms, with products multiplied out over sums of matrices that move."""
    for term in sympy.Add.make_args(matrix):
        sums = [factor for factor in sympy.Mul.make_args(term) if factor.is_Add and shape_of(factor) and _moves(factor)]
        if len(sums) == 1:
            yield from (term / sums[0] * inner for inner in _expanded(sums[0]))
        elif term != 0:
            yield term


def _as_term(expr: Expr) -> _Term:
    weight, array = scalar_and_array(expr)
    squares = [each for each in sympy.Mul.make_args(array) if isinstance(each, Outer) and len(set(each.args)) == 1]
    return _Term(weight, sympy.Mul(*(each.args[0] for each in squares)), array / sympy.Mul(*squares))


def _scaled_vector(block: Coupled) -> Scaled | None:
    (p,) = block.coordinates
    n, entrywise = p.size, block.entrywise[p, p]
    terms = [_as_term(term) for term in _expanded(block.dense[p, p])]
    if not terms or any(_moves(term.matrix) for term in terms):
        return None
    squares = [term.weight * term.vector**2 for term in terms]
    if entrywise == 0 and all(term.matrix == 1 and term.vector == terms[0].vector for term in terms):
        variance = factors_of_sum([2 * term.weight for term in terms])
        return Scaled({p: _square_root(variance, block.span(p, p)) * terms[0].vector}, None)
    scale = _scale([entrywise] * (entrywise != 0) + squares, block.span(p, p))
    scalar, vector = scalar_and_array(scale)
    on_diagonal = _over(entrywise, scale**2)
    if on_diagonal is None:
        return None
    parts = [outer(on_diagonal, n, ONE, n) * Eye(n)]
    for term in terms:
        weight, ratio = _over(term.weight, scalar**2), _over(term.vector, vector)
        if weight is None or ratio is None:
            return None
        parts.append(weight * outer(ratio, n, ratio, n) * (term.matrix + transpose(term.matrix)))
    return Scaled({p: scale}, sympy.Add(*parts))
