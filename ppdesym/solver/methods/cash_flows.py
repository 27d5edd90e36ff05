"""What each date is expected to pay, and its chance of ending the problem. The value does not rest on these paths."""

from dataclasses import replace

import numpy as np

from ppdesym.results import CashFlow
from ppdesym.solver.means.tally import student
from ppdesym.solver.paths.coupling import coarsened
from ppdesym.solver.paths.draws import REPLICATES, Noise, Stored
from ppdesym.solver.paths.model import Model
from ppdesym.solver.paths.replay import Dates
from ppdesym.solver.paths.resolution import base_grid
from ppdesym.solver.paths.walk import Walk

_MOST_POINTS = 1024  # for each replicate: about three digits, for a few hundredths of a second
_MOST_NUMBERS = 2**21  # of noise; long grids and many assets get fewer paths, so that this stays beside the solve
_STEPS = 16  # where steps have a bias; these and twice as many measure it
_NOISE_LABEL = 2**16 + 1  # apart from those of the solver


def cash_flows(model: Model, seed: int) -> list[CashFlow] | None:
    """None unless the driver is affine and nobody has a choice, for only then is u the sum of such means."""
    layout = model.layout
    if not layout.linear or "obstacle" in layout.statements or {"pay", "boundary"}.isdisjoint(layout.statements):
        return None
    if model.ending or model.start == model.horizon:
        return []
    model = replace(model, paper=False)
    breakpoints = model.grid(1).times[1:]
    dates, start = Dates(model.kernels, model.setting, breakpoints), model.at_start.start(1)
    times = breakpoints[[*(dates.cross(number, start)[2, 0] == 1 for number in range(len(breakpoints) - 1)), True]]
    grid = base_grid(model, None, 1) if layout.exact_mean else base_grid(model, None, _STEPS).refined()
    walk = model.walk(grid)
    points = min(2 ** (_MOST_NUMBERS // (REPLICATES * grid.steps * (layout.factors + 1))).bit_length(), _MOST_POINTS)
    draw = Noise("sobol", (seed, _NOISE_LABEL)).stored(walk, 0, points, linear=True)
    means = _replicates(walk, draw, times)
    errors = student(REPLICATES) * means.std(axis=-1, ddof=1) / np.sqrt(REPLICATES)
    if not layout.exact_mean:
        change = means - _replicates(model.walk(grid.coarsened()), coarsened(draw, walk, linear=True), times)
        errors += np.abs(change.mean(axis=-1)) * (1 / (2**0.5 - 1) if layout.rough else 1.0)
    columns = times, means[0].mean(axis=-1), errors[0], means[1].mean(axis=-1), errors[1]
    return [CashFlow(*map(float, row)) for row in zip(*columns, strict=True)]


def _replicates(walk: Walk, draw: Stored, times: np.ndarray) -> np.ndarray:
    """(payment or ending, date, replicate), each since the date before."""
    layout, state, totals, first = walk.layout, walk.start(draw.normals.shape[-1]), [], 0
    for last in np.abs(walk.grid.times - times[:, None]).argmin(axis=1):
        walk.advance(state, first, draw.normals[first:last], draw.uniforms[first:last], linear=True)
        paid = walk.payoff(state) if last == walk.grid.steps else state[layout.collected_row]
        totals.append(np.reshape([paid, 1 - state[layout.outcome_row]], (2, REPLICATES, -1)).mean(axis=-1))
        first = last
    return np.diff(np.stack(totals, axis=1), axis=1, prepend=0.0)
