"""The network, in NumPy: u = ρ·N(t, levels) + (1 − ρ)·g, where ρ falls from 1 to 0 in the horizon's last moments.

g is blended in, not carried throughout, because u is smooth where g has a kink or a jump. The constants here are part
of the model format.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ppdesym.surrogate.inputs import Inputs, Reading
from ppdesym.surrogate.starts import Starts

_BLEND = 0.002  # as a share of the horizon
_MOST_NAMED_PERIODS = 16
_LEAST_WIDTH = 1e-4
_CHUNK = 2048  # starts; the layers then stay in cache


def presence(reading: Reading) -> np.ndarray:
    """ρ."""
    return np.sqrt(np.clip((1 - reading.time) / _BLEND, 0, 1))


@dataclass(frozen=True)
class Encoding:
    """Takes a reading to the first layer's input.

    Near a kink, u is a function of gap/√(time left). Each gap therefore enters twice more, as an absolute value and as
    a sign, both rounded over that width.
    """

    rows: np.ndarray  # the levels that the network sees
    centre: np.ndarray
    scale: np.ndarray
    gap_rows: np.ndarray
    gap_scale: np.ndarray
    periods: np.ndarray  # those with an input of their own

    @staticmethod
    def fitted(reading: Reading, rows: np.ndarray, gap_rows: np.ndarray) -> "Encoding":
        spread = reading.levels.std(axis=1, keepdims=True)
        centre = reading.levels.mean(axis=1, keepdims=True)
        spread = np.where(spread > 1e-9 * np.abs(centre), spread, np.abs(centre) + (centre == 0))
        last = reading.period.max()
        periods = np.arange(1, last + 1 if last < _MOST_NAMED_PERIODS else 1)
        return Encoding(rows, centre[rows], spread[rows], gap_rows, spread[gap_rows], periods)

    def __call__(self, reading: Reading) -> tuple[np.ndarray, np.ndarray]:
        """The input, (width, starts), and the slopes of its rounded absolute values and signs in their gaps."""
        left = np.maximum(reading.closes - reading.time, 0)
        gap, width = reading.levels[self.gap_rows] / self.gap_scale, left / 4 + _LEAST_WIDTH**2
        size = np.sqrt(gap**2 + width)
        sign = gap / size
        clock = [
            reading.time,
            np.sqrt(1 - reading.time),
            reading.opened,
            np.sqrt(left / (reading.closes - reading.opened)),
        ]
        levels = (reading.levels[self.rows] - self.centre) / self.scale
        encoded = np.vstack([levels, size, sign, 3 * np.array(clock) - 1.5, reading.period == self.periods[:, None]])
        return encoded, np.array([sign, width / size**3]) / self.gap_scale

    def push(self, encoded: np.ndarray, slopes: np.ndarray, level_rates: np.ndarray) -> np.ndarray:
        """The input's rate of change, from that of the levels."""
        moving = np.vstack([level_rates[self.rows] / self.scale, *(slopes * level_rates[self.gap_rows])])
        return np.vstack([moving, np.zeros((len(encoded) - len(moving), moving.shape[1]))])

    def pull(self, reading: Reading, slopes: np.ndarray, by_input: np.ndarray) -> np.ndarray:
        """A function's derivatives in the levels, from those in the input."""
        by_level, count = np.zeros_like(reading.levels), len(self.rows)
        by_level[self.rows] = by_input[:count] / self.scale
        rounded = by_input[count : count + 2 * len(self.gap_rows)].reshape(slopes.shape)
        by_level[self.gap_rows] += (slopes * rounded).sum(axis=0)
        return by_level


def forward(weights: Sequence[Any], x: Any, activate: Callable[[Any], Any]) -> Any:
    """N for each row of x. `weights` is a linear shortcut, then a matrix and a bias for each layer."""
    hidden = x
    for matrix, bias in zip(weights[1:-2:2], weights[2:-2:2], strict=True):
        hidden = activate(hidden @ matrix + bias)
    return x @ weights[0] + hidden @ weights[-2] + weights[-1]


def _with_slopes(weights: Sequence[np.ndarray], x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    slopes = []

    def silu(a: np.ndarray) -> np.ndarray:
        gate = np.tanh(0.5 * a)
        gate *= 0.5
        gate += 0.5
        a *= gate
        slopes.append(gate + a * (1 - gate))
        return a

    value, back = forward(weights, x, silu), weights[-2]
    for matrix in weights[-4:0:-2]:
        back = (back * slopes.pop()) @ matrix.T
    return value, back + weights[0]


@dataclass(frozen=True)
class Network:
    encoding: Encoding
    weights: tuple[np.ndarray, ...]
    output: np.ndarray  # the centre and the scale of u

    @cached_property
    def _doubles(self) -> list[np.ndarray]:
        return [weight.astype(float) for weight in self.weights]

    def evaluate(
        self, inputs: Inputs, starts: Starts, reading: Reading, single: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """u and ∇u. Single precision is twice as fast, but its last digits depend on the batch."""
        encoded, slopes = self.encoding(reading)
        weights = self.weights if single else self._doubles
        x = encoded.T.astype(weights[0].dtype)
        parts = [_with_slopes(weights, x[first : first + _CHUNK]) for first in range(0, len(x), _CHUNK)]
        fitted, by_input = (np.concatenate(column).astype(float) for column in zip(*parts, strict=True))
        (centre, scale), share = self.output, presence(reading)
        value = share * (centre + scale * fitted) + (1 - share) * np.where(share < 1, reading.terminal, 0.0)
        by_level = self.encoding.pull(reading, slopes, by_input.T * (share * scale))
        return value, inputs.pull(starts, by_level, 1 - share)
