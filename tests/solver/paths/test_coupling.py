"""A coarse grid's uniforms keep their law, and draw the fine grid's extremes."""

import numpy as np
import pytest
from known import sde
from scipy.stats import kstest

from ppdesym import Problem
from ppdesym.solver.paths.coupling import coarsened
from ppdesym.solver.paths.draws import REPLICATES, Noise


@pytest.mark.parametrize("terminal", ["running_max(x)", "running_min(x - 2*y)", "running_max(x) + running_min(y)"])
def test_both_grids_see_one_extreme(terminal):
    problem = Problem.from_string(sde("x = 0, y = 0", "sde dx = dW\nsde dy = dB", terminal, "brownian W, B"))
    model = problem.solve(paths=16, method="linear", backend="numpy")._record.model
    fine, coarse = (model.walk(model.grid(2).refined(halvings)) for halvings in (1, 0))
    draw = Noise("random", (0,)).stored(fine, 0, 512)
    merged, values = coarsened(draw, fine, linear=False), []
    for walk, noise in ((fine, draw), (coarse, merged)):
        walk.run(state := walk.start(REPLICATES * 512), noise)
        values.append(walk.terminal(state))
    assert values[0] == pytest.approx(values[1], abs=1e-6)
    assert kstest(merged.uniforms.ravel(), "uniform").pvalue > 0.01
    channels = np.vstack([merged.uniforms[0], merged.normals[0], merged.normals[0] ** 2])
    assert np.abs(np.corrcoef(channels) - np.eye(len(channels))).max() < 0.06
