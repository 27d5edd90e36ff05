"""Covariances of expressions that are linear in the Brownian differentials."""

from collections.abc import Mapping
from itertools import product

import sympy

from ppdesym.symbolic.calculus.derivatives import gradient
from ppdesym.symbolic.expressions import nodes
from ppdesym.symbolic.expressions.algebra import ONE, ZERO, beside, diagonal, dot, outer, part, total, transpose
from ppdesym.symbolic.expressions.coefficients import linear_terms
from ppdesym.symbolic.expressions.nodes import Entry, Expr, Eye, Shape, Stack, Variable, shape_of, shaped, variables_of
from ppdesym.symbolic.fbsde import FBSDE


def size_of(expr: Expr) -> int:
    """How many entries a scalar or a vector has."""
    return (*shape_of(expr), 1)[0]


def jacobian(expr: Expr, rows: int, variable: Variable) -> Expr:
    """The matrix that takes the variable to a vector that is linear in it. A scalar variable gives one column."""
    columns, terms = size_of(variable), []
    for source, coefficient in linear_terms(expr, frozenset([variable])).items():
        if shape_of(source):
            terms.append(outer(coefficient, rows, ONE, columns) * _source_jacobian(source, variable))
        else:
            terms.append(outer(coefficient, rows, gradient(source, variable), columns))
    return sympy.Add(*terms)


def _source_jacobian(source: Expr, variable: Variable) -> Expr:
    rows, columns = size_of(source), size_of(variable)
    if source == variable:
        return Eye(rows)
    if isinstance(source, nodes.Dot):
        matrix, vector = source.args
        if len(shape_of(matrix)) == 1:
            matrix, vector = transpose(vector), matrix
        if variable not in variables_of(matrix):
            inner = size_of(vector)
            return dot(matrix, (rows, inner), jacobian(vector, inner, variable), (inner, columns))
    if isinstance(source, nodes.Part):
        whole, first, _ = source.args
        return part(jacobian(whole, size_of(whole), variable), int(first), rows)
    if isinstance(source, nodes.Join):
        sizes = [(arg, size_of(arg)) for arg in source.args]
        return nodes.Join(*(shaped(jacobian(arg, size, variable), (size, columns)) for arg, size in sizes))
    return Stack(*(shaped(gradient(Entry(source, row), variable), (columns,)) for row in range(rows)))


class _Correlations:
    """The blocks of the correlation matrix, each named by two differentials."""

    def __init__(self, fbsde: FBSDE) -> None:
        self.differentials = [brownian.differential for brownian in fbsde.brownians]
        self.values: dict[tuple[Variable, Variable], Expr] = {}
        for correlation in fbsde.correlations:
            first, second = correlation.first.differential, correlation.second.differential
            self.values[second, first] = transpose(correlation.value)
            self.values[first, second] = correlation.value

    def block(self, a: Variable, b: Variable) -> Expr:
        """As a matrix, which a scalar may stand for."""
        rho, rows, columns = self.values.get((a, b), ZERO), size_of(a), size_of(b)
        if len(shape_of(rho)) == 2:
            return rho
        if a == b:
            return rho + (1 - rho) * Eye(rows) if a.extent else ONE
        if a.extent and b.extent:
            return outer(rho, rows, ONE, columns) * Eye(rows)
        return outer(rho, rows, ONE, 1) if a.extent else outer(ONE, 1, rho, columns)

    def times(self, a: Variable, b: Variable, vector: Expr) -> Expr:
        """The block times a vector in b's shape."""
        rho = self.values.get((a, b), ZERO)
        if len(shape_of(rho)) == 2:
            return dot(rho, shape_of(rho), vector, b.extent)
        if a == b:
            return (1 - rho) * vector + rho * total(vector, b.extent)
        return rho * vector if a.extent else total(rho * vector, b.extent)

    def entrywise(self, a: Variable, b: Variable) -> Expr:
        """The diagonal of the block between two vectors of one length."""
        rho = self.values.get((a, b), ZERO)
        return ONE if a == b else diagonal(rho, size_of(a)) if len(shape_of(rho)) == 2 else rho

    def is_diagonal(self, p: Expr, q: Expr) -> bool:
        """Whether two vector sources are differentials whose entries pair by index alone."""
        if not (isinstance(p, Variable) and isinstance(q, Variable) and p.extent == q.extent):
            return False
        return (p, q) not in self.values or (p != q and len(shape_of(self.values[p, q])) < 2)

    def _pairs(self, p: Expr, q: Expr) -> list[tuple[Variable, Variable]]:
        """A differential from each source, where the two are not independent."""
        left, right = ([each for each in self.differentials if each in variables_of(source)] for source in (p, q))
        return [(a, b) for a in left for b in right if a == b or (a, b) in self.values]

    def between(self, p: Expr, q: Expr) -> Expr:
        """The entrywise covariance of two sources."""
        if len(shape_of(p)) < len(shape_of(q)):
            p, q = q, p
        return sympy.Add(*(self._through(p, a, q, b) for a, b in self._pairs(p, q)))

    def _through(self, p: Expr, a: Variable, q: Expr, b: Variable) -> Expr:
        """The share of that covariance which comes from a in p and b in q."""
        rows, inner, columns = size_of(p), size_of(a), size_of(b)
        if isinstance(p, Entry) and isinstance(q, Entry) and p.args[0] == q.args[0] == a:
            rho = self.values.get((a, a), ZERO)
            return ONE if p == q else Entry(Entry(rho, p.args[1]), q.args[1]) if shape_of(rho) else rho
        if not shape_of(q):
            mixed = self.times(a, b, gradient(q, b))
            if not shape_of(p):
                return total(gradient(p, a) * mixed, a.extent)
            return mixed if p == a else dot(jacobian(p, rows, a), (rows, inner), mixed, (inner,))
        if (p, q) == (a, b):
            return self.entrywise(a, b)
        mixed = dot(jacobian(p, rows, a), (rows, inner), self.block(a, b), (inner, columns))
        return dot(mixed * jacobian(q, rows, b), (rows, columns), ONE, (columns,))

    def all_pairs(self, p: Expr, q: Expr) -> Expr:
        """The covariance matrix of two vector sources."""
        rows, columns, terms = size_of(p), size_of(q), []
        for a, b in self._pairs(p, q):
            inner = size_of(a), size_of(b)
            mixed = dot(jacobian(p, rows, a), (rows, inner[0]), self.block(a, b), inner)
            terms.append(dot(mixed, (rows, inner[1]), transpose(jacobian(q, columns, b)), (inner[1], columns)))
        return sympy.Add(*terms)


def covariance(fbsde: FBSDE, a: Expr, b: Expr, shape: Shape) -> Expr:
    """The covariance per unit of time of each entry of `a` with the same entry of `b`.

    Both are linear in the Brownian differentials. Like them, the result has that shape or is a scalar that broadcasts.
    """
    if not {shape_of(a), shape_of(b)} <= {(), shape}:
        raise ValueError(f"the operands of a covariance must have the shape {shape}")
    correlations = _Correlations(fbsde)
    left, right = (linear_terms(side, frozenset(correlations.differentials)) for side in (a, b))
    return sympy.Add(*(left[p] * right[q] * correlations.between(p, q) for p in left for q in right))


def covariance_matrix(fbsde: FBSDE, a: Expr, rows: int, b: Expr, columns: int) -> tuple[Expr, Expr]:
    """Of every entry of one vector with every entry of another: a vector on the diagonal, plus a matrix."""
    correlations = _Correlations(fbsde)
    left, right = (linear_terms(side, frozenset(correlations.differentials)) for side in (a, b))
    on_diagonal, dense = [], []
    for p, q in product(left, right):
        if not shape_of(q):
            dense.append(outer(left[p] * correlations.between(p, q), rows, right[q], columns))
        elif not shape_of(p):
            dense.append(outer(left[p], rows, right[q] * correlations.between(p, q), columns))
        elif correlations.is_diagonal(p, q):
            on_diagonal.append(left[p] * right[q] * correlations.between(p, q))
        else:
            dense.append(outer(left[p], rows, right[q], columns) * correlations.all_pairs(p, q))
    return sympy.Add(*on_diagonal), sympy.Add(*dense)


def correlation_matrix(fbsde: FBSDE) -> Expr:
    """Over all entries of all Brownian motions, in order."""
    correlations = _Correlations(fbsde)
    every = correlations.differentials
    if not any(a.extent for a in every):
        return Stack(*(Stack(*(correlations.block(a, b) for b in every)) for a in every))
    rows = ([shaped(correlations.block(a, b), (size_of(a), size_of(b))) for b in every] for a in every)
    return nodes.Join(*map(beside, rows))


def exposure(fbsde: FBSDE, slopes: Mapping[Variable, Expr]) -> list[Expr]:
    """σᵀ·slopes: for each Brownian motion, an item in its shape. A path left out has the slope 0."""
    change = sympy.Add(
        *(total(slopes.get(path.variable, ZERO) * path.noise, path.variable.extent) for path in fbsde.paths)
    )
    return [shaped(gradient(change, each.differential), each.differential.extent) for each in fbsde.brownians]
