"""One step's conditional expectations, for a block of nodes or for points between them."""

import math
from functools import partial
from typing import Any

import numpy as np

from ppdesym.solver.methods.lattice.axes import Nodes, Points
from ppdesym.solver.methods.lattice.dynamics import Dynamics
from ppdesym.solver.methods.lattice.interpolation import Reading
from ppdesym.solver.methods.lattice.survey import Period


class Transition:
    """Where each quadrature point takes each node, under each trial choice of the controls.

    `controls` is (controls, trials, nodes or 1), and the lanes run through the nodes for each trial in turn.
    It serves every step on which the kernels act alike.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        step: int,
        period: Period,
        nodes: Nodes,
        block: np.ndarray | Points,
        rest: np.ndarray,
        controls: np.ndarray,
    ) -> None:
        if isinstance(block, Points):
            points, frozen, outer = block, 0, block.sheet
        else:  # Nodes stay on the nodes of an axis that does not flow, which so needs no interpolation.
            points, frozen = nodes.points(block), len(nodes.axes) - period.flowing
            outer = block // math.prod(nodes.shape[1 + frozen :])
        rule, (rows, trials, _) = period.rule, controls.shape
        #: The lanes as states, for the driver.
        self.state = np.tile(dynamics.touch(2 * step, nodes.states(points, rest)), trials)
        count, lanes = rule.points.shape[1], trials * len(outer)
        self.controls = np.broadcast_to(controls, (rows, trials, len(outer))).reshape(rows, lanes)
        state, chosen = np.tile(self.state, count), np.tile(self.controls, count)
        moved = dynamics.flow(step, state, np.repeat(rule.points, lanes, axis=1), chosen)
        state[dynamics.flowing] = moved[1:]
        positions = np.empty((len(nodes.axes) - frozen, count * lanes))
        for position, axis, own in zip(
            positions, nodes.axes[frozen:], np.tile(points.even[frozen:], trials), strict=True
        ):
            chart = axis.domain.chart
            even = chart.even(state[chart.row]).reshape(count, lanes) if chart.row in dynamics.flowing else own
            # A node from which no step is defined is one that the trial paths did not reach; it stays where it is.
            position.reshape(count, lanes)[:] = axis.position(np.where(np.isnan(even), own, even))
        self._reading = Reading(nodes.shape, np.tile(outer, count * trials), positions, dynamics.model.compiled)
        self._read = partial(dynamics.read, self._reading)
        self._shape, self._factors = (count, lanes), len(rule.points)
        weights = [rule.weights]
        if dynamics.layout.uses_z:
            weights += [*(rule.points[:, 1:] * rule.weights / math.sqrt(dynamics.grid.lengths[step]))]
        self._weights = np.array(weights)
        share = np.nan_to_num(moved[0, :lanes], nan=1.0)
        self._shares = None if (share == 1).all() else np.array([share] + [np.sqrt(share)] * (len(weights) - 1))

    def __call__(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each channel: the mean and then Z, by the weight ΔW/h; and the values at the quadrature's points."""
        reached = self._read(values).reshape(len(values), *self._shape)
        given = np.zeros((len(values), 1 + self._factors, self._shape[1]))
        moments = np.matmul(self._weights, reached[:, 1:] - reached[:, :1], out=given[:, : len(self._weights)])
        if self._shares is not None:
            moments *= self._shares
        given[:, 0] += reached[:, 0]
        return given, reached

    def matrix(self) -> Any:
        """The mean, as a sparse matrix."""
        from scipy.sparse import csr_array

        (count, lanes), reading = self._shape, self._reading.matrix
        outer = self._weights[0, :, None] * (np.ones(lanes) if self._shares is None else self._shares[0])
        weights = np.vstack([1 - outer.sum(axis=0), outer])
        points = np.arange(count * lanes).reshape(count, lanes)
        return csr_array((weights.T.ravel(), points.T.ravel(), np.arange(lanes + 1) * count)) @ reading
