"""Puts a function with kinks and jumps on a lattice, so that sums over the nodes stay as accurate as integrals.

Its values at the nodes would leave an error that wobbles with the place of each kink in its cell. So near a kink, what
interpolation misses is integrated, and shared among the nodes.
"""

import itertools
import math
from collections.abc import Callable
from functools import partial

import numpy as np

from ppdesym.solver.methods.lattice.axes import Nodes, Points
from ppdesym.solver.methods.lattice.interpolation import WIDTH, lagrange_weights

#: Gives (1 + channels, points): a label of the smooth piece that each point is on, then the values.
Piecewise = Callable[[Points], np.ndarray]

_AT_ONCE = 2**14  # points; it bounds the memory
_ENOUGH_FOR_A_KINK = 2**10  # points in a cell; on a line they leave a millionth of what the kink would cost
_EDGE_VOLUMES = np.array([459, 1982, 944, 1746, 1333, 1456]) / 1440  # from the first node inward
_GOLDEN = (math.sqrt(5) - 1) / 2
# Steps of a Kronecker sequence in 1, 2 and 3 dimensions, from the roots of x^(d+1) = x + 1.
_KRONECKER = [root ** -np.arange(1.0, d + 1) for d, root in enumerate((1.0, 1 + _GOLDEN, 1.324717957, 1.220744085))]


def project(function: Piecewise, nodes: Nodes, budget: int, salt: int, monotone: bool, continuous: bool) -> np.ndarray:
    """About `budget` points go to the cells with a kink. Another `salt` puts them elsewhere in their cells.

    `monotone` keeps each result within the values that the function takes next to its node.
    """
    blocks = range(0, nodes.size, _AT_ONCE)
    found = np.hstack([function(nodes.points(np.arange(first, min(first + _AT_ONCE, nodes.size)))) for first in blocks])
    labels, values = found[0].reshape(nodes.shape), found[1:]
    sound = np.isfinite(values).all(axis=0)
    if not sound.all():
        values = values[:, _nearest(sound.reshape(nodes.shape))]
    kinked = _kinked_cells(labels)
    if not kinked.any():
        return values
    dimension, cells = len(nodes.axes), np.argwhere(kinked).T
    count = max(min(budget // cells.shape[1], _ENOUGH_FOR_A_KINK if continuous else budget), 4**dimension)
    abscissas, weights = np.polynomial.legendre.leggauss(3 if dimension == 1 else 2)
    gauss = np.array(list(itertools.product((abscissas + 1) / 2, repeat=dimension))).T
    gauss_weights = np.prod(list(itertools.product(weights / 2, repeat=dimension)), axis=1)

    extremes = np.array([values, values])
    missed, total = partial(_missed, function, nodes, values, extremes), np.zeros_like(values)
    for block in _blocks(cells.shape[1], count):
        offsets = _scattered(dimension, np.arange(block.start, block.stop) + salt, count)
        total += missed(cells[:, block], offsets, np.full(count, 1 / count))
    beside = np.argwhere(_widened(kinked) & ~kinked).T
    for block in _blocks(beside.shape[1], len(gauss_weights)):
        total += missed(beside[:, block], gauss[:, None], gauss_weights)
    total = values + total / _volumes(nodes.shape)
    if monotone:
        from scipy.ndimage import maximum_filter, minimum_filter

        low, high = extremes.reshape(2, len(values), *nodes.shape)
        size = (1, 1, *[3] * dimension)
        total = np.clip(
            total, *(each.reshape(values.shape) for each in (minimum_filter(low, size), maximum_filter(high, size)))
        )
    return total


def _volumes(shape: tuple[int, ...]) -> np.ndarray:
    """The integral of each node's Lagrange polynomial: 1, except near an end."""
    volumes = np.ones(shape[0])
    for count in shape[1:]:
        own, edge = np.ones(count), _EDGE_VOLUMES - 1
        own[:WIDTH] += edge
        own[-WIDTH:] += edge[::-1]
        volumes = np.multiply.outer(volumes, own)
    return volumes.ravel()


def _missed(
    function: Piecewise,
    nodes: Nodes,
    values: np.ndarray,
    extremes: np.ndarray,
    cells: np.ndarray,
    offsets: np.ndarray,
    weights: np.ndarray,
) -> np.ndarray:
    """The integral over these cells of the function less its interpolant, times each node's Lagrange polynomial.

    The function's lowest and highest values in each cell are noted in `extremes`, at its first corner.
    """
    positions, count = cells[1:, :, None] + offsets, cells.shape[1]
    corners = np.clip(cells[1:] - (WIDTH // 2 - 1), 0, np.array(nodes.shape[1:])[:, None] - WIDTH)
    within = np.ravel_multi_index(np.indices((1, *[WIDTH] * len(corners))), nodes.shape).reshape(-1, WIDTH)
    stencils = np.ravel_multi_index((cells[0], *corners), nodes.shape)[:, None, None] + within
    # The points of a cell share a stencil, so sums along the last axis are products of small matrices.
    *others, last = lagrange_weights(positions - corners[..., None]).swapaxes(2, 3)
    leading = np.ones((count, 1, len(weights)))
    for factor in others:
        leading = (leading[:, :, None] * factor[:, None]).reshape(count, -1, len(weights))
    true = function(nodes.at(np.repeat(cells[0], len(weights)), positions.reshape(len(corners), -1)))[1:]
    total = np.empty_like(values)
    for channel, exact in enumerate(true.reshape(len(values), count, -1)):
        first = np.ravel_multi_index(tuple(cells), nodes.shape)
        for bound, extreme in zip(extremes[:, channel], (np.fmin, np.fmax), strict=True):
            bound[first] = extreme(bound[first], extreme.reduce(exact, axis=1))
        misses = exact - np.einsum("cwp,cwp->cp", values[channel, stencils] @ last, leading)
        shares = leading @ (last * (np.where(np.isfinite(misses), misses, 0.0) * weights)[:, None]).swapaxes(1, 2)
        total[channel] = np.bincount(stencils.ravel(), shares.ravel(), nodes.size)
    return total


def _blocks(cells: int, points: int) -> list[slice]:
    size = max(_AT_ONCE // points, 1)
    return [slice(first, min(first + size, cells)) for first in range(0, cells, size)]


def _nearest(sound: np.ndarray) -> np.ndarray:
    """For each node, the nearest at which the function is a number. The trial paths showed that none gets there."""
    from scipy.ndimage import distance_transform_edt

    indices = distance_transform_edt(~sound, return_distances=False, return_indices=True)
    return np.ravel_multi_index(indices, sound.shape).ravel()


def _kinked_cells(labels: np.ndarray) -> np.ndarray:
    """Those whose corners are not all on one piece."""
    low = high = labels
    for axis in range(1, labels.ndim):
        left, right = ((slice(None),) * axis + (side,) for side in (slice(-1), slice(1, None)))
        low, high = np.fmin(low[left], low[right]), np.fmax(high[left], high[right])
    return high - low > 1e-9 * np.abs(high)


def _widened(cells: np.ndarray) -> np.ndarray:
    """With every cell whose stencil reaches across one of these."""
    for axis in range(1, cells.ndim):
        wider = np.moveaxis(cells := cells.copy(), axis, 0)
        for _ in range(WIDTH // 2 - 1):
            wider[1:] |= wider[:-1].copy()
            wider[:-1] |= wider[1:].copy()
    return cells


def _scattered(dimension: int, cells: np.ndarray, count: int) -> np.ndarray:
    """(dimension, cells, count) points in a unit cell: a Latin hypercube, so that a jump along any axis is found well.

    Each cell has its own shift, so that the errors of the cells along a kink cancel.
    """
    ranks = np.argsort(np.argsort(np.arange(count) * _KRONECKER[dimension - 1][:, None] % 1, axis=1), axis=1)
    strata = np.vstack([np.arange(count), ranks])[:, None]
    shifts = (0.5 + cells * _KRONECKER[dimension][:, None]) % 1
    return (strata + shifts[..., None]) / count
