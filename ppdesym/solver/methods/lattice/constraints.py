"""What holds at all times, imposed after each step: obstacles, then barriers, boundaries and running extremes."""

import numpy as np

from ppdesym.solver.methods.lattice.images import Images, images_of
from ppdesym.solver.methods.lattice.interpolation import Reading
from ppdesym.solver.methods.lattice.plan import Level


class Constraints:
    """For one period's steps, from the last to the first. What does not change with time is worked out once."""

    def __init__(self, level: Level, number: int) -> None:
        self._level, self._number, self._nodes = level, number, level.nodes[number]
        self._period = level.periods[number]
        self._bounds: np.ndarray | None = None
        self._images: Images | None = None
        self._readings: list[Reading] = []

    def bounds(self, step: int) -> np.ndarray:
        """The obstacles at each node."""
        level, nodes = self._level, self._nodes
        if not level.dynamics.has_obstacle:
            return np.repeat([[-np.inf], [np.inf]], nodes.size, axis=1)
        if self._bounds is None or self._period.drifts or level.obstacle_changes[step]:
            state = level.dynamics.touch(2 * step, nodes.states(nodes.points(), level.rest(self._number, step)))
            self._bounds = level.dynamics.obstacles(step, state)[:2]
        return self._bounds

    def apply(self, step: int, values: np.ndarray) -> None:
        level, dynamics, nodes, period = self._level, self._level.dynamics, self._nodes, self._period
        # At the period's start the obstacles wait until u is read, so that nothing interpolates across their kink.
        if dynamics.has_obstacle and step != level.steps(self._number).start:
            low, high = self.bounds(step)
            np.fmin(np.fmax(values, low, out=values), high, out=values)
        if level.has_images:
            if self._images is None or period.drifts or level.image_changes[step]:
                rest = level.rest(self._number, step)
                self._images = images_of(dynamics, 2 * step, nodes, period.covariance, nodes.points(), rest)
                self._readings = [nodes.reading(image.points, dynamics.model.compiled) for image in self._images.terms]
            self._images.apply(values, [reading(values) for reading in self._readings])
