"""The best choice of the controls at the start."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ppdesym.runtime.layout import Layout
from ppdesym.solver.job.control import Estimate
from ppdesym.solver.paths.model import Model


def _by_name(layout: Layout, rows: np.ndarray) -> dict[str, Any] | None:
    """Each declared control in its shape, from the entries of all controls; None if none is declared."""
    return {block.name: rows[block.rows].reshape(block.shape).tolist() for block in layout.declared_controls} or None


def best_controls(model: Model, estimate: Estimate, z: Sequence[float]) -> dict[str, Any] | None:
    """As the method chose them, or by the formula where the compiler took the optimum. `z` is the declared Z."""
    if estimate.controls is not None:
        return _by_name(model.layout, estimate.controls)
    if "policy" not in model.kernels:
        return None
    with np.errstate(all="ignore"):
        return _by_name(model.layout, model.at_start.policy(np.array([estimate.value, *z])[:, None])[:, 0])
