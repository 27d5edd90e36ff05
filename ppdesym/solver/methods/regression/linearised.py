"""The equation that a derivative of u solves: linear, with the driver's slopes at the fit as a discount and a drift."""

import math
from dataclasses import replace

import numpy as np

from ppdesym.solver.methods.regression.fit import Fit, bounded, is_breakpoint
from ppdesym.solver.paths.draws import Stored
from ppdesym.solver.paths.reverse import Linearised, Weights
from ppdesym.solver.paths.walk import Walk


def linearised_at(fit: Fit, walk: Walk, draw: Stored) -> Linearised:
    """By trapezoids, but for the step up to a breakpoint, whose later end belongs to the next stretch."""
    state, normals = walk.start(draw.normals.shape[-1]), draw.normals.copy() if walk.layout.uses_z else draw.normals
    drivers, paid = dict[int, tuple[Weights, np.ndarray]](), dict[int, Weights]()
    weight, owed = np.ones(state.shape[1]), np.zeros(state.shape[1])
    held = fit.read(walk, 0, walk.start(1))[0]  # all lanes start alike
    for index, h in enumerate(walk.grid.lengths):
        if walk.layout.uses_z:
            normals[index] += math.sqrt(h) * bounded(held.tilt, h)
        later = held
        if index + 1 < walk.grid.steps:
            walk.advance(state, index, normals[index : index + 1], draw.uniforms[index : index + 1])
            later = fit.read(walk, index + 1, state)[0]
        given = np.vstack([held.y, held.z]) if walk.layout.uses_z else held.y[None]
        share = 0.0 if is_breakpoint(walk, walk.grid.times[index + 1]) else 0.5
        drivers[index] = owed + (1 - share) * h * weight, np.broadcast_to(given, (len(given), len(weight))).copy()
        paid[index + 1] = weight = weight * np.exp(h * ((1 - share) * held.rate + share * later.rate))
        owed, held = share * h * weight, later
    return Linearised(replace(draw, normals=normals), False, weight, drivers, paid)
