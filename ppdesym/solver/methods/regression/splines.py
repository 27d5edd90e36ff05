"""Quadratic splines in single features and in pairs of them, linear beyond the last knots."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

_LANES = 2**12  # that NumPy reads at a time, so that the splines' rows stay in cache
_LINEAR_PENALTY = 1e-3  # a straight line has no curvature, so it gets only enough penalty to keep the system regular


@dataclass(frozen=True, eq=False)
class Axis:
    """Functions of one standardised feature: itself, and for each cell between knots one that bends there alone.

    A cell's coefficient is thus the second derivative in it, and a ridge on the coefficients smooths the fit.
    """

    feature: int
    centre: float
    scale: float
    knots: np.ndarray  # standardised; fewer than two for a straight line

    @property
    def size(self) -> int:
        return max(len(self.knots), 1)

    @cached_property
    def cells(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each cell's point nearest the centre, where its function is flat, and its two ends from there."""
        low, high = np.append(-np.inf, self.knots[:-1])[:, None], np.append(np.inf, self.knots[1:])[:, None]
        anchor = np.clip(0.0, low, high)
        return anchor, low - anchor, high - anchor

    def rows(self, features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The functions, and their slopes in the standardised feature."""
        anchor, low, high = self.cells
        x = (features[self.feature] - self.centre) / self.scale
        if self.size == 1:
            return x[None], np.ones((1, len(x)))
        values = x - anchor
        slopes = np.minimum(values, high)
        np.maximum(slopes, low, out=slopes)
        values -= 0.5 * slopes
        values *= slopes
        values[0], slopes[0] = x, 1.0
        return values, slopes


Term = tuple[Axis, ...]  # one axis, or the products of two
Rows = dict[Axis, tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True, eq=False)
class Basis:
    """A constant, then the functions of each term."""

    terms: tuple[Term, ...]

    @cached_property
    def spans(self) -> list[slice]:
        edges = itertools.accumulate((int(np.prod([axis.size for axis in term])) for term in self.terms), initial=1)
        return [slice(*pair) for pair in itertools.pairwise(edges)]

    @property
    def size(self) -> int:
        return self.spans[-1].stop if self.terms else 1

    @cached_property
    def roughness(self) -> np.ndarray:
        """Each coefficient's weight in the penalty: about its share of the integrated squared curvature."""
        parts = [np.zeros(1)]
        for term in self.terms:
            widths = [np.append(1.0 if len(term) > 1 else _LINEAR_PENALTY, np.diff(axis.knots)) for axis in term]
            parts.append(np.outer(*widths).ravel() if len(term) > 1 else widths[0])
        return np.concatenate(parts)

    def rows(self, features: np.ndarray) -> Rows:
        return {axis: axis.rows(features) for axis in dict.fromkeys(itertools.chain(*self.terms))}

    def design(self, rows: Rows, moves: np.ndarray | None, lanes: int, level: float = 1.0) -> np.ndarray:
        """(functions, lanes): `level` times each function, plus its first-order change when the features move."""
        design = np.empty((self.size, lanes))
        design[0] = level
        changes = {
            axis: slopes * (0.0 if moves is None else moves[axis.feature] / axis.scale)
            for axis, (_, slopes) in rows.items()
        }
        for (first, *rest), span in zip(self.terms, self.spans, strict=True):
            moved = level * rows[first][0] + changes[first]
            if not rest:
                design[span] = moved
                continue
            for row, block in enumerate(design[span].reshape(first.size, -1, lanes)):
                np.multiply(moved[row], rows[rest[0]][0], out=block)
                block += rows[first][0][row] * changes[rest[0]]
        return design

    def value(self, rows: Rows, coefficients: np.ndarray, lanes: int) -> np.ndarray:
        value = np.full(lanes, coefficients[0])
        for (first, *rest), span in zip(self.terms, self.spans, strict=True):
            if rest:
                across = coefficients[span].reshape(first.size, -1) @ rows[rest[0]][0]
                value += np.einsum("ij,ij->j", across, rows[first][0])
            else:
                value += coefficients[span] @ rows[first][0]
        return value

    def gradient(self, rows: Rows, coefficients: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """The derivative in each feature; `shape` is that of the features."""
        gradient = np.zeros(shape)
        for (first, *rest), span in zip(self.terms, self.spans, strict=True):
            if not rest:
                gradient[first.feature] += (coefficients[span] / first.scale) @ rows[first][1]
                continue
            matrix = coefficients[span].reshape(first.size, -1)
            for axis, other, weights in ((first, rest[0], matrix), (rest[0], first, matrix.T)):
                gradient[axis.feature] += np.einsum("ij,ij->j", weights / axis.scale @ rows[other][0], rows[axis][1])
        return gradient

    def read(
        self, features: np.ndarray, for_values: np.ndarray, for_slopes: np.ndarray | None, compiled: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """A function's values for each row of `for_values`; and the `gradient` of one more, or else no rows."""
        count, lanes = len(for_values), features.shape[1]
        out = np.empty((count + len(features) * (for_slopes is not None), lanes))
        if compiled:
            from ppdesym.solver.methods.regression.compiled import evaluate

            arrays = for_values, np.empty(0) if for_slopes is None else for_slopes, features
            evaluate(*self._packed, *map(np.ascontiguousarray, arrays), out)
            return out[:count], out[count:]
        for first in range(0, lanes, _LANES):
            part, into = features[:, first : first + _LANES], out[:, first : first + _LANES]
            rows = self.rows(part)
            for number, coefficients in enumerate(for_values):
                into[number] = self.value(rows, coefficients, part.shape[1])
            if for_slopes is not None:
                into[count:] = self.gradient(rows, for_slopes, part.shape)
        return out[:count], out[count:]

    @cached_property
    def _packed(self) -> tuple[np.ndarray, ...]:
        """Each axis's functions are rows: their features, their shapes, the terms, and the coefficients' order.

        A term is one row times a run of others: that row, the run's first and length, and its first coefficient.
        The row after the last is the constant 1.
        """
        axes = list(dict.fromkeys(itertools.chain(*self.terms)))
        edges = list(itertools.accumulate((axis.size for axis in axes), initial=0))
        first, shapes, terms = dict(zip(axes, edges, strict=False)), [], []
        for axis in axes:
            # A bend that is held at 1, with this anchor, is the straight line.
            cells = [(-0.5, 1.0, 1.0), *np.hstack(axis.cells)[1:]]
            shapes += [(axis.centre, 1 / axis.scale, *cell) for cell in cells]
        order = np.arange(self.size)
        for term, span in zip(self.terms, self.spans, strict=True):
            *outer, inner = sorted(term, key=lambda axis: axis.size)  # few long runs are faster than many short ones
            if inner is not term[-1]:
                order[span] = order[span].reshape(inner.size, -1).T.ravel()
            rows = range(first[outer[0]], first[outer[0]] + outer[0].size) if outer else [edges[-1]]
            terms += [(row, first[inner], inner.size, span.start + n * inner.size) for n, row in enumerate(rows)]
        return (
            np.array([axis.feature for axis in axes for _ in range(axis.size)] + [0]),
            np.array(shapes, dtype=float).reshape(-1, 5),
            np.array(terms, dtype=np.int64).reshape(-1, 4),
            order,
        )

    def columns(self, terms: Iterable[int]) -> np.ndarray:
        """Those of the constant and of the terms with these numbers."""
        return np.concatenate([[0], *(np.arange(self.spans[k].start, self.spans[k].stop) for k in terms)]).astype(int)
