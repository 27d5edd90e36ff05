"""The best choice of the controls at the start."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ppdesym.runtime.layout import Layout
from ppdesym.solver.paths.model import Model


def by_name(layout: Layout, rows: np.ndarray) -> dict[str, Any] | None:
    """Each declared control in its shape, from the entries of all controls; None if none is declared."""
    return {block.name: rows[block.rows].reshape(block.shape).tolist() for block in layout.declared_controls} or None


def from_formula(model: Model, y: float, z: Sequence[float]) -> dict[str, Any] | None:
    """Where the compiler took the optimum. `z` is the declared Z."""
    if "policy" not in model.kernels:
        return None
    with np.errstate(all="ignore"):
        return by_name(model.layout, model.at_start.policy(np.array([y, *z])[:, None])[:, 0])
