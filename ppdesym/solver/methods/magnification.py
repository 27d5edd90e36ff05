"""Rare events under a driver that bends in Z. A linearisation weighs one by its chance, the equation by far more."""

import math
from collections.abc import Sequence

import numpy as np

from ppdesym.solver.means.rare_events import RareEvent
from ppdesym.solver.means.tails import Unsampled, fading
from ppdesym.solver.paths.walk import Walk

_LARGEST_EXPONENT = 600.0


def magnified(walk: Walk, events: Sequence[RareEvent], value: float, paths: int) -> Unsampled | None:
    """The most that one of the events adds beyond the linearisation, if so many `paths` had to show the driver its Z.

    Under f = c|Z|²/2, a gain J of chance p adds log(1 + p(exp(cJ) − 1))/c to u, of which a mean along paths holds pJ.
    """
    if walk.layout.linear or not walk.layout.uses_z:
        return None
    found = []
    for event in events:
        size = float(np.abs(event.effects).mean()) / math.sqrt(walk.model.horizon - walk.model.start)
        for c in _curvatures(walk, value, size):
            exponents = np.minimum(c * event.effects, _LARGEST_EXPONENT)
            excess = math.log1p(event.most_chance * float((np.expm1(exponents) - exponents).mean())) / abs(c)
            found.append(fading(event, excess, event.chance, paths, "may be magnified by the driver"))
    return max(found, key=lambda each: each.size, default=None)


def _curvatures(walk: Walk, y: float, size: float) -> set[float]:
    """The least and the largest of the driver's second differences over that size of Z, early, midway and late."""
    factors = walk.layout.factors
    z = size * np.hstack([np.zeros((factors, 1)), np.eye(factors), -np.eye(factors)])
    state, last = walk.start(z.shape[1]), walk.grid.steps - 1
    values = np.array([walk.driver(index, state, np.full(z.shape[1], y), z) for index in (0, last // 2, last)])
    bends = (values[:, 1 : 1 + factors] + values[:, 1 + factors :] - 2 * values[:, :1]) / size**2
    bends = bends[np.isfinite(bends)]
    return {float(bends.min(initial=0.0)), float(bends.max(initial=0.0))} - {0.0}
