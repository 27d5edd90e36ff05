"""The coarsest grid from which refining measures the step bias.

Coupled grids cannot reveal what all of them step over: a short season, a fast reversion, a short delay.
"""

import math

import numpy as np

from ppdesym.solver.paths.grid import Grid
from ppdesym.solver.paths.model import Model

BASE_STEPS = 8  # a coarser grid is cheaper, but too far from the limit for its changes to show an order
_MOST_BASE_STEPS = 2**14  # leaves three halvings below the longest grid allowed
_MOST_SEASON_STEPS = 2**11  # a quarter of the reference grid, which cannot judge a finer one
# An ewma starts in balance with its argument, so stepping over its memory costs a share 1/(kT) at most.
_MOST_MEMORY_STEPS = 2**10


def base_grid(model: Model, steps: int | None, least: int = BASE_STEPS) -> Grid:
    """The user's `steps`, or else a grid of at least `least` steps that sees the problem's own time scales."""
    if steps is not None:
        grid = model.grid(steps, equal=True)
    elif model.layout.exact_mean and not model.paper:
        grid = model.grid(least)
    else:
        grid = model.grid(_for_seasons(model, max(least, min(_for_rates(model), _MOST_BASE_STEPS))))
    # A smoothed date changes the normal before it, and the weight for Z needs the first one as it was drawn.
    if model.layout.smoothed and not model.paper and np.isclose(grid.lengths[0], model.grid(1).lengths[0]):
        return Grid(np.insert(grid.times, 1, grid.times[:2].mean()))
    return grid


def unresolved(model: Model, steps: int) -> str | None:
    """Why the bias measured on grids of up to so many steps says nothing, if that is so."""
    if (needed := _for_rates(model)) <= steps:
        return None
    return f"the fastest reversion or the shortest delay needs about {needed:,} steps, so the step bias is unknown"


def _for_rates(model: Model) -> int:
    span = model.horizon - model.start
    reversions, memories = (np.abs(rates[np.isfinite(rates)]) * span for rates in model.rates)
    needs = [*reversions, *memories[memories <= _MOST_MEMORY_STEPS], *(span / lag for lag in model.setting.lags if lag)]
    return math.ceil(min(max(needs, default=0), 1e18) - 1e-6)


def _for_seasons(model: Model, steps: int) -> int:
    forcings, setting = model.kernels["forcings"], model.setting
    if not forcings(setting.parameters, setting.clock(np.zeros(1))):
        return steps

    def moments(times: np.ndarray) -> np.ndarray:
        curves = np.vstack(forcings(setting.parameters, setting.clock((times[:-1] + times[1:]) / 2)))
        shares = np.diff(times) / (times[-1] - times[0])
        return np.nan_to_num([curves @ shares, np.sqrt(curves**2 @ shares)])

    # An irrational warp keeps the reference grid from sharing a period with anything.
    truth = moments(model.start + (model.horizon - model.start) * np.linspace(0, 1, 8192) ** 1.0471975)
    while steps < _MOST_SEASON_STEPS and (np.abs(moments(model.grid(steps).times) - truth) > 0.05 * truth[1]).any():
        steps *= 2
    return steps
