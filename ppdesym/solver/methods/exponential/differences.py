"""A stencil's quantities in u, from the models' means of the exponential on common noise."""

from typing import Any

import numpy as np

from ppdesym.solver.job.control import Differentiator
from ppdesym.solver.paths.stencil import Stencil


class _WithMeans(Stencil):
    """Its last rows give the first model's own mean, and each other model's gap from it."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _WithMeans, (self.models, self.weights)

    def combine(self, values: np.ndarray) -> np.ndarray:
        quantities = super().combine(values)
        quantities[-len(self.models)] = values[0]
        return quantities


class Logarithms:
    """The stencil's own sums of the means give the first order, with all that cancels in them. The gaps between the
    means give what the logarithm adds, as to a second derivative."""

    def __init__(self, way: Differentiator, stencil: Stencil, curvatures: np.ndarray) -> None:
        from scipy.sparse import csr_array, identity, vstack

        count = len(stencil.models)
        firsts = csr_array((np.ones(count), (np.arange(count), np.zeros(count, int))), shape=(count, count))
        weights = csr_array(vstack([stencil.weights, identity(count) - firsts]))
        self._sampled = way.differences(_WithMeans(stencil.models, weights))
        self._weights, self._c = stencil.weights, curvatures

    @property
    def work(self) -> float:
        return self._sampled.work

    def _read(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The quantities; their errors from the sums, the first mean and the gaps; and the sampled errors."""
        (values, errors), weights, count = self._sampled.read(), self._weights, len(self._c)
        gaps, gap_errors = (np.append(0.0, each[1 - count :]) for each in (values, errors))
        scaled = self._c * (values[-count] + gaps)
        u, slopes = np.log1p(scaled) / self._c, 1 / (1 + scaled)
        quantities = slopes[0] * values[:-count] + weights @ (u - u[0] - slopes[0] * gaps)
        parts = [
            slopes[0] * errors[:-count],
            np.abs(weights @ (slopes - slopes[0])) * errors[-count],
            abs(weights) @ (np.abs(slopes - slopes[0]) * gap_errors),
        ]
        return quantities, np.array(parts), errors

    def read(self) -> tuple[np.ndarray, np.ndarray]:
        quantities, parts, _ = self._read()
        return quantities, parts.sum(axis=0)

    def refine(self, quantity: int, aim: float) -> bool:
        quantities, parts, errors = self._read()
        own, first = parts[:, quantity], len(quantities)
        widest_gap = (
            first + 1 + int((errors[first:] * self._weights[[quantity]].toarray()[0].astype(bool))[1:].argmax())
        )
        row = (quantity, first, widest_gap)[int(own.argmax())]
        return self._sampled.refine(row, errors[row] * aim / own.sum())
