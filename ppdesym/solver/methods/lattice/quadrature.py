"""Points and weights for one step's standard normals."""

import itertools
import math
from typing import NamedTuple

import numpy as np


class Rule(NamedTuple):
    """The first point is the origin, and takes whatever weight the others leave."""

    points: np.ndarray  # (factors, points)
    weights: np.ndarray  # of the others


def rule_for(directions: np.ndarray) -> Rule:
    """In the span of these orthonormal columns: exact to degree 5 for up to three of them, and to degree 3 beyond."""
    count = directions.shape[1]
    if count == 2:
        angles = np.pi / 3 * np.arange(6)
        outer = np.array([np.cos(angles), np.sin(angles)])
    elif count == 3:
        corners = np.array([(0, a, b * (1 + math.sqrt(5)) / 2) for a, b in itertools.product((1, -1), repeat=2)]).T
        outer = np.hstack([np.roll(corners, shift, axis=0) for shift in range(3)]) / np.linalg.norm(corners[:, 0])
    else:
        outer = np.hstack([np.eye(count), -np.eye(count)])
    squared_radius = count + 2 if count <= 3 else count
    points = np.hstack([np.zeros((count, 1)), math.sqrt(squared_radius) * outer])
    return Rule(directions @ points, np.full(outer.shape[1], count / max(outer.shape[1], 1) / squared_radius))
