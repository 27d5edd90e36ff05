"""The memory of a `delay`: a ring of extra state rows, so that copying a state copies its memory too."""

import numpy as np

from ppdesym.runtime.arrays import SAME_TIME
from ppdesym.runtime.layout import Delayed


class DelayBuffer:
    """The ring holds first what the early steps read from the past, then the argument at each grid point."""

    def __init__(self, delay: Delayed, lag: float, times: np.ndarray, first_row: int) -> None:
        self._delay, self._first_row = delay, first_row
        wanted, tolerance = times[1:] - lag, SAME_TIME * times[-1]
        #: The times at which the early steps read the past.
        self.past_times = np.clip(wanted[wanted <= times[0] + tolerance], 0.0, times[0])
        self._early, steps = len(self.past_times), np.arange(len(wanted))
        point = np.clip(np.searchsorted(times, wanted + tolerance, side="right") - 1, 0, steps)
        share = (wanted - times[point]) / (times[point + 1] - times[point])
        self._entry = np.where(steps < self._early, steps, self._early + point)
        self._share = np.where((steps < self._early) | (share < 1e-7), 0.0, share)
        self._depth = int((self._early + steps - self._entry).max(initial=0)) + 1
        self.rows = self._depth * delay.size

    def _rows(self, entry: int) -> slice:
        first = self._first_row + entry % self._depth * self._delay.size
        return slice(first, first + self._delay.size)

    def fill(self, state: np.ndarray, past: np.ndarray) -> None:
        """`past` is the argument at `past_times`: (size, times, lanes or 1)."""
        block = state[self._first_row : self._first_row + self.rows]
        block[: self._early * self._delay.size] = past.swapaxes(0, 1).reshape(-1, past.shape[-1])

    def prepare(self, state: np.ndarray, step: int) -> None:
        """Remember the argument at the step's beginning, and hand the kernel its value one lag before the end."""
        delay, entry, share, newest = self._delay, self._entry[step], self._share[step], self._early + step
        state[self._rows(newest)] = state[delay.argument_row : delay.argument_row + delay.size]
        lagged = state[delay.lagged_row : delay.lagged_row + delay.size]
        np.multiply(state[self._rows(entry)], 1 - share, out=lagged)
        if share and entry < newest:  # else the later point is the step's own end, which the kernel adds
            lagged += share * state[self._rows(entry + 1)]

    def reverse(self, bar: np.ndarray, step: int) -> None:
        """The adjoint of `prepare`, in place."""
        delay, entry, share, newest = self._delay, self._entry[step], self._share[step], self._early + step
        lagged = bar[delay.lagged_row : delay.lagged_row + delay.size]
        bar[self._rows(entry)] += (1 - share) * lagged
        if share and entry < newest:
            bar[self._rows(entry + 1)] += share * lagged
        bar[delay.argument_row : delay.argument_row + delay.size] += bar[self._rows(newest)]
        lagged[:] = bar[self._rows(newest)] = 0.0
