"""Correlated Brownian increments from independent normals: dW = L dξ, with L Lᵀ = C.

The solver works with dξ throughout, and so with Lᵀ Z in place of Z.
"""

import sympy

from ppdesym.scheme.program import size_of, stack_rows
from ppdesym.symbolic.calculus import correlation_matrix
from ppdesym.symbolic.expressions.functions import Less, Maximum, Where
from ppdesym.symbolic.expressions.nodes import (
    Cholesky,
    Dot,
    Entry,
    Expr,
    Inverse,
    Part,
    Sum,
    Transpose,
    flatten,
    shape_of,
    shaped,
)
from ppdesym.symbolic.fbsde import FBSDE


def correlate(fbsde: FBSDE, items: list[Expr], inverse: bool = False, transpose: bool = False) -> list[Expr]:
    """L, its (pseudo-)inverse or a transpose of either, times a vector given as one item for each Brownian motion."""

    def root_of(matrix: Expr) -> Expr:
        root = Inverse(Cholesky(matrix)) if inverse else Cholesky(matrix)
        return Transpose(root) if transpose else root

    shapes = [brownian.differential.extent for brownian in fbsde.brownians]
    items = [shaped(item, shape) for item, shape in zip(items, shapes, strict=True)]
    if all(correlation.first == correlation.second for correlation in fbsde.correlations):
        for correlation in fbsde.correlations:
            index = fbsde.brownians.index(correlation.first)
            if shape_of(correlation.value):
                items[index] = Dot(root_of(correlation.value), items[index])
            else:
                items[index] = _equicorrelate(items[index], correlation.value, inverse)
        return items
    root = root_of(correlation_matrix(fbsde))
    if not any(shapes):
        return [sympy.Add(*(Entry(Entry(root, i), j) * z for j, z in enumerate(items))) for i in range(len(items))]
    mixed = Dot(root, flatten(list(zip(items, shapes, strict=True))))
    rows = stack_rows([brownian.differential for brownian in fbsde.brownians])
    return [Part(mixed, row, size_of(dw)) if dw.extent else Entry(mixed, row) for dw, row in rows.items()]


def _equicorrelate(vector: Expr, rho: Expr, inverse: bool) -> Expr:
    """The symmetric root costs O(d): it scales the vector's mean and its deviations from the mean."""
    size = shape_of(vector)[0]
    scales = [sympy.sqrt(Maximum(eigenvalue, 0)) for eigenvalue in (1 - rho, 1 + (size - 1) * rho)]
    apart, together = [Where(Less(0, scale), 1 / scale, 0) for scale in scales] if inverse else scales
    return apart * vector + (together - apart) / size * Sum(vector)
