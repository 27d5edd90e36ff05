"""The value of going on from one date, as fitted: splines in the features."""

from dataclasses import dataclass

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
        (value,), slopes = self.basis.read(features, self.for_y[None], self.for_z, compiled)
        return np.clip(value, self.low, self.high, out=value), slopes
