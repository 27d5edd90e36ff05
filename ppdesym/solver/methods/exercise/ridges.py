"""Finds where an obstacle defeats smooth pasting: a jump, a concave kink of a lower one, a convex kink of an upper.

Stopping there acts as a barrier, so exercise on a grid of step h loses √h and not h.
"""

import numpy as np

from ppdesym.solver.methods.exercise.legs import FAR, Fresh
from ppdesym.solver.paths.walk import Walk

_LINES = 32  # paths that are probed at each step; more would find ridges that few paths reach
_SCALES = np.linspace(-3.0, 3.0, 128)  # of a path's noise over one step, which trace a line through its next states
_SHARP = 8.0  # times the bends beside it, beyond which a bend is a kink; less would take tight curves for kinks
_ROUNDING = 1e-9


def has_ridge(walk: Walk, key: tuple[int, ...]) -> bool:
    """Whether paths come near one, of an obstacle that holds at any time."""
    layout, state, source = walk.layout, walk.start(_LINES), Fresh(walk, key)
    sides = {(0, 1.0) if lower else (1, -1.0) for lower, dated in layout.obstacles if not dated}
    for step in range(walk.grid.steps):
        _, *noise = next(source.between(step, step + 1, np.arange(_LINES)))
        lines, normals, uniforms = (np.repeat(each, len(_SCALES), axis=-1) for each in (state, *noise))
        walk.advance(lines, step, normals * np.tile(_SCALES, _LINES), uniforms, layout.linear)
        bounds = walk.obstacles(step + 1, lines)
        if any(_bends_down(sign * bounds[side].reshape(_LINES, -1)) for side, sign in sides):
            return True
        walk.advance(state, step, noise[0], noise[1], layout.linear)
    return False


def _bends_down(heights: np.ndarray) -> bool:
    heights = np.where(np.abs(heights) < FAR, heights, np.nan)
    second = np.diff(heights, 2)
    bends = second[:, 1:] + second[:, :-1]  # a kink in a cell bends both of its ends
    beside = np.abs(bends[:, :-6]) + np.abs(bends[:, 6:])
    rounding = _ROUNDING * np.fmax.reduce(np.abs(heights), axis=1, keepdims=True)
    return bool((-bends[:, 3:-3] > _SHARP * beside + rounding).any())
