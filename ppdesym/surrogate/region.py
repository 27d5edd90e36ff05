"""The trained range: where the training starts lay, for each stretch of time."""

from dataclasses import dataclass

import numpy as np

from ppdesym.surrogate.inputs import Inputs, Reading

_STRETCHES = 12
_FEWEST_IN_A_STRETCH = 300
_TAIL = 0.008  # the share of the starts left outside, by all the bounds on one side and again by the radius
_MARGIN = 0.04
_MOST_JOINT_LEVELS = 64
_LEAST_VARIANCE = 1e-4


def _joint(reading: Reading, levels: int) -> np.ndarray:
    """Of a long state only the last levels, where the reductions are, are judged together."""
    return np.vstack([reading.levels[:levels][-_MOST_JOINT_LEVELS:], reading.time])


@dataclass(frozen=True)
class Region:
    """A start is inside if each level is within bounds, and their combination is within an ellipsoid.

    The first axis of each array counts equal stretches of time.
    """

    low: np.ndarray
    high: np.ndarray
    centre: np.ndarray
    whitening: np.ndarray  # scaled so that the training starts have a mean squared radius of 1
    reach: np.ndarray  # the largest squared radius

    @staticmethod
    def around(reading: Reading, inputs: Inputs, essential: np.ndarray) -> "Region":
        """Where the starts are dense enough to learn from, stretched to hold the `essential` ones."""
        levels = len(inputs.names)
        count = int(np.clip(len(reading.time) // _FEWEST_IN_A_STRETCH, 1, _STRETCHES))
        values, joint, stretches = reading.levels[:levels], _joint(reading, levels), []
        least_spread = 1e-4 * joint.std(axis=1) + 1e-9 * np.abs(joint).max(axis=1) + 1e-100
        for index in range(count):
            distance = np.abs(reading.time * count - index - 0.5)
            near = distance <= max(0.6, np.quantile(distance, 0.5 / count))
            own, sure = values[:, near], essential[near]
            low, high = np.quantile(own, [_TAIL / levels, 1 - _TAIL / levels], axis=1)
            low = np.minimum(low, own[:, sure].min(axis=1, initial=np.inf))
            high = np.maximum(high, own[:, sure].max(axis=1, initial=-np.inf))
            # The request bounds the parameters, at all times alike.
            low[inputs.varied_rows], high[inputs.varied_rows] = -np.inf, np.inf
            margin, rounding = _MARGIN * (high - low), 1e-6 * (np.abs(high) + np.abs(low))
            # A level that was never negative may mean nothing below zero.
            low = np.where(low >= 0, np.maximum(low - margin, low / 2), low - margin)

            centre, spread = joint[:, near].mean(axis=1), np.maximum(joint[:, near].std(axis=1), least_spread)
            standard = (joint[:, near].T - centre) / spread
            variances, axes = np.linalg.eigh(standard.T @ standard / len(standard))
            whitening = axes / np.sqrt(np.maximum(variances, _LEAST_VARIANCE))
            radii = ((standard @ whitening) ** 2).sum(axis=1)
            typical = max(radii.mean(), 1.0)
            reach = max(np.quantile(radii, 1 - _TAIL), 1.3 * radii[sure].max(initial=0.0)) / typical
            whitening /= spread[:, None] * np.sqrt(typical)
            stretches.append((low - rounding, high + margin + rounding, centre, whitening, reach))
        return Region(*map(np.array, zip(*stretches, strict=True)))

    def stretch(self, time: np.ndarray) -> np.ndarray:
        return np.minimum((time * len(self.reach)).astype(int), len(self.reach) - 1)

    def strays(self, reading: Reading) -> np.ndarray:
        """Which levels are out of bounds: (starts, levels)."""
        values, stretch = reading.levels[: self.low.shape[1]].T, self.stretch(reading.time)
        return ~((self.low[stretch] <= values) & (values <= self.high[stretch]))

    def remoteness(self, reading: Reading) -> np.ndarray:
        """The squared distance from the training starts' centre, where a typical one has 1."""
        joint, stretch = _joint(reading, self.low.shape[1]).T, self.stretch(reading.time)
        radii = np.empty(len(joint))
        for index in np.unique(stretch):
            here = stretch == index
            radii[here] = (((joint[here] - self.centre[index]) @ self.whitening[index]) ** 2).sum(axis=1)
        return radii

    def holds(self, reading: Reading) -> np.ndarray:
        near = self.remoteness(reading) <= self.reach[self.stretch(reading.time)]
        return near & ~self.strays(reading).any(axis=1)
