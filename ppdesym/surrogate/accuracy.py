"""A network's error, as measured against solves at starts that it never saw."""

import math
from dataclasses import dataclass

import numpy as np

from ppdesym.surrogate.inputs import Reading
from ppdesym.surrogate.network import presence
from ppdesym.surrogate.region import Region

_COVERAGE = 0.95


def difficulty(reading: Reading, region: Region) -> np.ndarray:
    """How the error is taken to vary: it grows towards the range's edge, and ends at the horizon."""
    return np.sqrt(presence(reading)) * (1 + region.remoteness(reading)) / 2


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2))) if values.size else math.nan


def _share(part: float, whole: float) -> float:
    return part / whole if whole else math.nan


@dataclass(frozen=True)
class Accuracy:
    """The first axis counts the starts."""

    solved: np.ndarray
    solver_errors: np.ndarray
    predicted: np.ndarray
    difficulties: np.ndarray
    solved_gradients: np.ndarray
    predicted_gradients: np.ndarray

    @property
    def unit_error(self) -> float:
        """Times a start's difficulty, a 95% bound on its miss: the split conformal quantile, which assumes no law."""
        # A solve cannot vouch for less than its own error.
        scores = np.sort(np.maximum(np.abs(self.predicted - self.solved), self.solver_errors) / self.difficulties)
        return float(scores[min(math.ceil(_COVERAGE * (len(scores) + 1)), len(scores)) - 1])

    def summary(self) -> dict[str, float]:
        misses, known = self.predicted - self.solved, np.isfinite(self.solved_gradients)
        gradient_misses = (self.predicted_gradients - self.solved_gradients)[known]
        return {
            "starts": len(misses),
            "relative_l2": _share(_rms(misses), _rms(self.solved)),
            "rms": _rms(misses),
            "largest": float(np.abs(misses).max()),
            "gradient_relative_l2": _share(_rms(gradient_misses), _rms(self.solved_gradients[known])),
            "solver_error": _rms(self.solver_errors),
        }
