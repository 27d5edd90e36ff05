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
_FEW_ENTRIES = 3
_LONG_TAIL = 8  # times the median
_LEAST_WIDTH = 1e-4
_CHUNK = 2048  # starts; the layers then stay in cache


def presence(reading: Reading) -> np.ndarray:
    """ρ."""
    return np.sqrt(np.clip((1 - reading.time) / _BLEND, 0, 1))


@dataclass(frozen=True)
class Encoding:
    """Takes a reading to the first layer's input.

    Near a kink, u is a function of gap/√(time left). Each gap therefore enters twice more, as an absolute value and as
    a sign, both rounded over that width. A level that spans orders of magnitude enters again as a logarithm.
    """

    rows: np.ndarray  # the levels that the network sees
    centre: np.ndarray
    scale: np.ndarray
    gap_rows: np.ndarray
    gap_scale: np.ndarray
    long_rows: np.ndarray  # the levels with long tails
    long_scale: np.ndarray
    periods: np.ndarray  # those with an input of their own

    @staticmethod
    def fitted(reading: Reading, inputs: Inputs, grid: bool) -> "Encoding":
        rows, gap_rows = (inputs.grid_rows, np.arange(0)) if grid else (inputs.state_rows, inputs.gap_rows)
        spread = reading.levels.std(axis=1, keepdims=True)
        centre = reading.levels.mean(axis=1, keepdims=True)
        spread = np.where(spread > 1e-9 * np.abs(centre), spread, np.abs(centre) + (centre == 0))
        # One entry of a long vector matters little. At full size, a hundred of them would be fitted to noise.
        lengths = np.ones(len(rows)) if grid else inputs.lengths
        damping = np.maximum(lengths / _FEW_ENTRIES, 1)[:, None]
        last = reading.period.max()
        periods = np.arange(1, last + 1 if last < _MOST_NAMED_PERIODS else 1)
        small, middle, large = np.quantile(np.abs(reading.levels[rows]), [0.25, 0.5, 0.995], axis=1)
        long = (small > 1e-3 * middle) & (large > _LONG_TAIL * middle) & (lengths <= _FEW_ENTRIES)
        tails = rows[long], small[long, None] / 4
        return Encoding(rows, centre[rows], spread[rows] * damping, gap_rows, spread[gap_rows], *tails, periods)

    def __call__(self, reading: Reading) -> tuple[np.ndarray, np.ndarray]:
        """The input, (width, starts), and the slope of each of its first rows in the level behind it."""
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
        long = reading.levels[self.long_rows] / self.long_scale
        moving = [levels, size, sign, np.arcsinh(long) - 2]
        slopes = [
            np.broadcast_to(1 / self.scale, levels.shape),
            sign / self.gap_scale,
            width / size**3 / self.gap_scale,
        ]
        slopes.append(1 / np.sqrt(1 + long**2) / self.long_scale)
        encoded = np.vstack([*moving, 3 * np.array(clock) - 1.5, reading.period == self.periods[:, None]])
        return encoded, np.vstack(slopes)

    @property
    def _sources(self) -> np.ndarray:
        """The level behind each input that has one."""
        return np.concatenate([self.rows, self.gap_rows, self.gap_rows, self.long_rows])

    def push(self, encoded: np.ndarray, slopes: np.ndarray, level_rates: np.ndarray) -> np.ndarray:
        """The input's rate of change, from that of the levels."""
        rates = np.zeros_like(encoded)
        rates[: len(slopes)] = slopes * level_rates[self._sources]
        return rates

    def pull(self, reading: Reading, slopes: np.ndarray, by_input: np.ndarray) -> np.ndarray:
        """A function's derivatives in the levels, from those in the input."""
        by_level = np.zeros_like(reading.levels)
        for row, share in zip(self._sources, slopes * by_input[: len(slopes)], strict=True):
            by_level[row] += share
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
