"""The value of going on from one date, as fitted: splines in the features."""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ppdesym.solver.methods.regression.splines import Basis

_LANES = 2**12  # that NumPy takes at a time, so that the splines' rows stay in cache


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
        out = np.empty((len(features) + 1, features.shape[1]))
        if compiled:
            from ppdesym.solver.methods.exercise.compiled import evaluate

            evaluate(*self._packed, np.ascontiguousarray(features), out)
        else:
            for first in range(0, features.shape[1], _LANES):
                part, into = features[:, first : first + _LANES], out[:, first : first + _LANES]
                rows = self.basis.rows(part)
                into[:-1] = self.basis.gradient(rows, self.for_z, part.shape)
                into[-1] = self.basis.value(rows, self.for_y, part.shape[1])
        return np.clip(out[-1], self.low, self.high), out[:-1]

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
