"""The noise of a coarse grid from that of a fine one, such that both see the same extremes between their points."""

from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from ppdesym.solver.paths.draws import Stored
from ppdesym.solver.paths.walk import Walk

_MOST_LOADINGS = 256  # uniforms × factors; beyond it, coupling them would cost more than a step
# Two uniforms so small that they beat any extreme so far, and two so near 1 that a bridge's extreme is at an end.
_PROBES = (1e-300, 1e-200, 1 - 1e-6, 1 - 1e-12)

_found: WeakKeyDictionary[Walk, dict[bool, dict[int, np.ndarray]]] = WeakKeyDictionary()


def coarsened(draw: Stored, fine: Walk, linear: bool) -> Stored:
    """The coarse uniform is the one that gives the whole bridge the larger of its two halves' maxima.

    That is again uniform, and independent of the coarse normals, along any direction of the noise. So a poor
    direction costs variance, but brings no bias.
    """
    known = _found.setdefault(fine, {})
    if linear not in known:
        known[linear] = _directions(fine, linear)
    coarse = draw.coarsened()
    if not known[linear] and f"{fine.model.step_kernel(linear)}_paired" in fine.layout.uniforms:
        # A weighted boundary is given the middle of each step, as further channels.
        middles = (draw.normals[::2] - draw.normals[1::2]) * np.sqrt(0.5)
        return replace(coarse, uniforms=np.concatenate([coarse.uniforms, middles], axis=1))
    if not known[linear]:
        return coarse
    uniforms = coarse.uniforms.copy()
    for channel, direction in known[linear].items():
        rises = np.einsum("f,sfl->sl", direction, draw.normals)
        peaks = (rises + np.sqrt(rises**2 - 2 * np.log(draw.uniforms[:, channel]))) / 2
        peak = np.maximum(peaks[::2], rises[::2] + peaks[1::2])
        uniforms[:, channel] = np.exp(peak * (rises[::2] + rises[1::2] - peak))
    return replace(coarse, uniforms=np.clip(uniforms, 1e-300, 1 - 2**-53, out=uniforms))


def _directions(walk: Walk, linear: bool) -> dict[int, np.ndarray]:
    """For each uniform that draws an extreme, the unit direction of the noise that pushes that extreme outward.

    The directions are orthogonal, since the coarse uniforms must stay independent of each other.
    """
    extras, found = walk.layout.uniforms[walk.model.step_kernel(linear)], dict[int, np.ndarray]()
    for channel in range(extras if extras * walk.layout.factors <= _MOST_LOADINGS else 0):
        direction = _direction(walk, linear, channel, extras)
        if direction is not None and all(abs(direction @ other) < 1e-12 for other in found.values()):
            found[channel] = direction
    return found


def _direction(walk: Walk, linear: bool, channel: int, extras: int) -> np.ndarray | None:
    """By a trial step from the start state, taken at the last time, by when any window has opened."""
    factors, probes = walk.layout.factors, len(_PROBES)
    normals, uniforms = np.zeros((1, factors, probes + factors)), np.full((1, extras, probes + factors), 0.5)
    normals[0, :, probes:] = 1e-3 * np.eye(factors)
    uniforms[0, channel] = [*_PROBES, *_PROBES[:1] * factors]
    state = walk.start(probes + factors)
    walk.advance(state, walk.grid.steps - 1, normals, uniforms, linear)
    for row in state[walk.layout.dimension : len(walk.model.values)]:
        outward, slopes = row[0] - row[1], row[probes:] - row[0]
        if abs(row[2] - row[3]) < 1e-2 * abs(outward) and 0 < np.abs(slopes).max(initial=0.0) < np.inf:
            # Rounded, since backends differ in the last bits and must still get one direction.
            direction = np.round(np.sign(outward) * slopes / np.abs(slopes).max(), 3)
            return direction / np.linalg.norm(direction)
    return None
