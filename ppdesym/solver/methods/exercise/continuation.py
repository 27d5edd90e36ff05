"""The value of going on from one date, as fitted: splines in the features."""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ppdesym.solver.methods.regression.splines import Basis


@dataclass(frozen=True)
class Continuation:
    basis: Basis
    for_y: np.ndarray  # fitted most closely where the decision is close
    for_z: np.ndarray  # fitted everywhere; its slopes give the control variate
    #: No path got less, or more. So an obstacle beyond these, as a put's is out of the money, is never taken.
    low: float
    high: float
    scatter: float  # of one path's hedged value, where the decision is close

    def __call__(self, features: np.ndarray, compiled: bool) -> tuple[np.ndarray, np.ndarray]:
        """The value, and the slope in each feature."""
        if compiled:
            from ppdesym.solver.methods.exercise.compiled import evaluate

            out = np.empty((len(features) + 1, features.shape[1]))
            evaluate(*self._packed, np.ascontiguousarray(features), out)
            value, slopes = out[-1], out[:-1]
        else:
            rows = self.basis.rows(features)
            value = self.basis.value(rows, self.for_y, features.shape[1])
            slopes = self.basis.gradient(rows, self.for_z, features.shape)
        return np.clip(value, self.low, self.high, out=value), slopes

    @cached_property
    def _packed(self) -> tuple[np.ndarray, ...]:
        """Each axis's functions are rows: their features, their shapes, the terms, and the coefficients.

        A term is one row times a run of others: that row, the run's first and length, and its first coefficient.
        The row after the last is the constant 1.
        """
        axes = list(dict.fromkeys(itertools.chain(*self.basis.terms)))
        edges = list(itertools.accumulate((axis.size for axis in axes), initial=0))
        first, shapes, terms = dict(zip(axes, edges, strict=False)), [], []
        for axis in axes:
            # A bend that is held at 1, with this anchor, is the straight line.
            cells = [(-0.5, 1.0, 1.0), *np.hstack(axis.cells)[1:]]
            shapes += [(axis.centre, 1 / axis.scale, *cell) for cell in cells]
        order = np.arange(self.basis.size)
        for term, span in zip(self.basis.terms, self.basis.spans, strict=True):
            *outer, inner = sorted(term, key=lambda axis: axis.size)  # few long runs are faster than many short ones
            if inner is not term[-1]:
                order[span] = order[span].reshape(inner.size, -1).T.ravel()
            rows = range(first[outer[0]], first[outer[0]] + outer[0].size) if outer else [edges[-1]]
            terms += [(row, first[inner], inner.size, span.start + n * inner.size) for n, row in enumerate(rows)]
        return (
            np.array([axis.feature for axis in axes for _ in range(axis.size)] + [0]),
            np.array(shapes, dtype=float).reshape(-1, 5),
            np.array(terms, dtype=np.int64).reshape(-1, 4),
            np.array([self.for_y[order], self.for_z[order]]),
        )
