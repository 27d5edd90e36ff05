"""Polynomials on one panel of the past, scaled to [0, 1] and held by their values at Chebyshev–Lobatto nodes.

Arrays are (..., nodes, panels): with the long axis last, NumPy reduces over a panel's few nodes at full speed.
"""

from functools import cache

import numpy as np
from numpy.polynomial import chebyshev, legendre

# Past this rate per panel the closed form for a polynomial is stable; below it, quadrature is cheap.
_STIFF_RATE = 40.0
# From a bracketed start a simple root needs three or four. More would only refine multiple roots, slowly.
_NEWTON_STEPS = 6


class Basis:
    """The matrices that act on a polynomial's values at `size` nodes."""

    def __init__(self, size: int) -> None:
        points = chebyshev.chebpts2(size)
        identity = np.eye(size)
        self.size = size
        self.nodes = (points + 1) / 2
        self._transform = np.linalg.inv(chebyshev.chebvander(points, size - 1))
        self._derivative = np.vstack([chebyshev.chebder(identity, scl=2), np.zeros(size)])
        self._integral = chebyshev.chebvander(points, size) @ chebyshev.chebint(self._transform, lbnd=-1, scl=0.5)
        self._integral[0] = 0
        # Roots are bracketed between probes. More of them separate closer roots, and cost more on every search.
        self._probes = (chebyshev.chebpts2(3 * size) + 1) / 2
        self._at_probes = self._sampler(self._probes)
        self._at_nodes = self._sampler(self.nodes)

    def coefficients(self, values: np.ndarray) -> np.ndarray:
        """The Chebyshev series through the values. That of a constant is exact."""
        series = self._transform @ (values - values[..., :1, :])
        series[..., 0, :] += values[..., 0, :]
        return series

    def integral(self, values: np.ndarray) -> np.ndarray:
        """The integral from 0 to each node."""
        return self._integral @ values

    def may_turn(self, series: np.ndarray) -> np.ndarray:
        """False where the linear term outweighs any slope of the others (Markov: |T'ₖ| ≤ k²)."""
        return np.arange(2.0, self.size) ** 2 @ np.abs(series[..., 2:, :]) > np.abs(series[..., 1, :])

    def roots(self, series: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where the columns of `series` change sign: the column and the position of each root."""
        probed = self._at_probes @ series
        probe, column = np.nonzero((probed[:-1] > 0) != (probed[1:] > 0))
        low, high = self._probes[probe], self._probes[probe + 1]
        position = low + (high - low) * probed[probe, column] / (probed[probe, column] - probed[probe + 1, column])
        series = series[:, column]
        both = np.stack([series, self._derivative @ series], axis=1)
        for _ in range(_NEWTON_STEPS if column.size else 0):
            value, slope = chebyshev.chebval(2 * position - 1, both, tensor=False)
            step = np.where(slope != 0, value / slope, 0.0)
            position = np.clip(position - step, low, high)
            if not np.abs(step).max() > 1e-9:  # The next step would be its square.
                break
        return column, position

    def turning_points(self, series: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The column, position and value of each interior extreme."""
        column, position = self.roots(self._derivative @ series)
        return column, position, chebyshev.chebval(2 * position - 1, series[:, column], tensor=False)

    def relaxation(self, series: np.ndarray, rates: np.ndarray) -> np.ndarray:
        """At the nodes, the solution of y' = rate·(polynomial − y) from y(0) = 0, with one rate for each panel."""
        stiff = np.abs(rates) > _STIFF_RATE
        result = self._relax_by_quadrature(series, np.where(stiff, 0.0, rates))
        if stiff.any():
            result[..., stiff] = self._relax_in_closed_form(series[..., stiff], rates[stiff])
        return result

    def _relax_by_quadrature(self, series: np.ndarray, rates: np.ndarray) -> np.ndarray:
        exponents = self.nodes[:, None] * rates
        total = np.zeros(series.shape)
        # Enough points for the polynomial, and about 4√rate more for the exponential. Each costs a matrix product.
        for point, weight in _gauss_rule(self.size // 2 + 2 + int(4 * np.sqrt(np.abs(rates).max()) + 0.9)):
            term = weight * self._sampler(self.nodes * point) @ series
            term *= np.exp(exponents * (point - 1))
            total += term
        return total * exponents

    def _relax_in_closed_form(self, series: np.ndarray, rates: np.ndarray) -> np.ndarray:
        steady = series
        for _ in range(self.size - 1):
            steady = series - self._derivative @ steady / rates
        values = self._at_nodes @ steady
        return values - damp(values[..., :1, :], np.exp(-self.nodes[:, None] * rates))

    def _sampler(self, positions: np.ndarray) -> np.ndarray:
        return np.cos(np.arccos(2 * positions - 1)[:, None] * np.arange(self.size))


def damp(values: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """The product, in which zero stays zero even if its factor has overflowed."""
    return np.where(values == 0, 0.0, values * factors)


@cache
def basis_of(size: int) -> Basis:
    return Basis(size)


@cache
def _gauss_rule(size: int) -> list[tuple[float, float]]:
    points, weights = legendre.leggauss(size)
    return list(zip((points + 1) / 2, weights / 2, strict=True))
