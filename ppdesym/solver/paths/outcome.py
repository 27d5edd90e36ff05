"""What the events made of a step. Every method takes them in through this rule, and knows no statement."""

from typing import NamedTuple

import numpy as np


class Outcome(NamedTuple):
    """Given a step's two ends: u before it = rebate + paid + kept × u after it, apart from the driver."""

    kept: np.ndarray  # the chance of going on
    paid: np.ndarray  # the mean of what is paid at the step's end
    touched: np.ndarray | float = 0.0  # the chance of ending within the step
    rebate: np.ndarray | float = 0.0  # the mean of what that pays
    share: np.ndarray | float = 0.0  # of the step, before that end

    def cash(self, log_growth: np.ndarray | float = 0.0) -> np.ndarray:
        """All that is paid, at the step's beginning. A discount takes a factor exp(`log_growth`) over the step."""
        return self.rebate * np.exp(log_growth * self.share) + self.paid * np.exp(log_growth)

    def before(self, after: np.ndarray) -> np.ndarray:
        return self.cash() + self.kept * after

    @property
    def trapezoid(self) -> tuple[np.ndarray | float, np.ndarray | float]:
        """The weights of the step's two ends in an integral that stops with the problem, as shares of the step."""
        whole = (1 - self.touched) / 2
        return whole + self.touched * self.share, whole
