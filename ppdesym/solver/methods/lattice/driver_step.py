"""What the driver adds over one step, at each node."""

import math

import numpy as np

from ppdesym.solver.methods.lattice.dynamics import Dynamics

_BISECTIONS = 10  # the overshoot is of the order of one step, so a thousandth of it is close enough
# Growth is exponential up to this many e-folds in a step. More would blow up on nodes where f merely has a cusp.
_MOST_GROWTH = 1.0


class DriverStep:
    """Takes dY = f(Y, Z) dt over the step by the exponential Euler rule: exact if f is affine, stable if it is stiff.

    The comparison principle supplies two limits, which a fine enough step never meets where u and f are smooth.
    Z's part of f moves Y no further than the values that the step can reach, and Y stops where f changes sign.
    """

    def __init__(self, dynamics: Dynamics, step: int, state: np.ndarray, controls: np.ndarray) -> None:
        self._dynamics, self._step, self._state, self._controls = dynamics, step, state, controls
        self._h = float(dynamics.grid.lengths[step])
        self.undefined: np.ndarray | None = None  # the nodes at which f is not a number, and was taken as 0
        self.explosive = False  # whether Y grows faster somewhere than the step can follow

    def __call__(self, given: np.ndarray, reached: np.ndarray) -> np.ndarray:
        """`given` holds the mean of the later values, then Z. `reached` holds those values, for each point."""
        layout, h, mean = self._dynamics.layout, self._h, given[0]
        f, rate = self._slopes(given, reached)
        change = h * f
        if layout.uses_z:
            still = np.zeros(given.shape)
            still[0] = mean
            shift = h * self._f(still) - mean
            shift += 0 * shift  # Where f has no finite value without Z, NaN lifts the limit.
            np.fmax(change, shift + np.minimum.reduce(reached), out=change)
            np.fmin(change, shift + np.maximum.reduce(reached), out=change)
        if layout.uses_y:
            exponent = h * rate + 1e-300
            if not layout.linear and np.maximum.reduce(exponent) > _MOST_GROWTH:
                self.explosive, exponent = True, np.minimum(exponent, _MOST_GROWTH)
            change *= np.expm1(exponent) / exponent
            if not layout.linear:
                self._stop_at_roots(given, f, change)
        return mean + change

    def affine(self) -> tuple[np.ndarray, np.ndarray]:
        """For an affine f with no Z: the factor on the mean, and what is added."""
        zeros = np.zeros((1 + self._dynamics.layout.factors, self._state.shape[1]))
        f, rate = self._slopes(zeros, zeros)
        exponent = self._h * rate + 1e-300
        return np.exp(exponent), self._h * f * np.expm1(exponent) / exponent

    def explicit(self, given: np.ndarray, reached: np.ndarray) -> np.ndarray:
        """h·f, for a Picard iterate."""
        return self._h * self._slopes(given, reached)[0]

    def _f(self, given: np.ndarray) -> np.ndarray:
        return self._dynamics.driver(self._step, self._state, given, self._controls)

    def _slopes(self, given: np.ndarray, reached: np.ndarray) -> np.ndarray:
        found = self._dynamics.slopes(self._step, self._state, given, self._controls)
        if math.isfinite(found[0] @ found[1]):
            return found
        faulty = np.isnan(found[0])
        # Interpolation can carry Y a little below 0, where √Y or Y·log(Y) ends, or Y can start there.
        again = given.copy()
        again[0] = np.where(given[0] >= -np.ptp(reached, axis=0), np.maximum(given[0], 1e-300), given[0])
        found[:, faulty] = self._dynamics.slopes(self._step, self._state, again, self._controls)[:, faulty]
        if (faulty := np.isnan(found[0])).any():
            self.undefined, found[:, faulty] = faulty, 0.0
        found[1, ~np.isfinite(found[1])] = 0.0
        return found

    def _stop_at_roots(self, given: np.ndarray, f: np.ndarray, change: np.ndarray) -> None:
        later = given.copy()
        later[0] += change
        # Newton's step also passes the root of a smooth f, but by too little to matter.
        (passed,) = ((self._f(later) + 0.1 * f) * f < 0).nonzero()
        if len(passed) and len(passed := passed[np.abs(change[passed]) > 1e-12 * np.abs(given[0, passed])]):
            later = np.ascontiguousarray(given[:, passed])
            part = DriverStep(self._dynamics, self._step, self._state[:, passed], self._controls[:, passed])
            share, start, whole, f = np.full(len(passed), 0.5), later[0].copy(), change[passed], f[passed]
            for halving in range(2, _BISECTIONS + 2):
                later[0] = start + share * whole
                share += np.where(part._f(later) * f > 0, 1.0, -1.0) / 2**halving
            change[passed] = share * whole
