from pathlib import Path

import numpy as np
import pytest

from ppdesym import Problem
from ppdesym.past.evaluation import Table
from ppdesym.solver.paths.binding import apply_parameters
from ppdesym.solver.paths.kernels import load_kernels
from ppdesym.surrogate.labels import label
from ppdesym.surrogate.starts import recall_starts

SPECS = Path(__file__).parents[2] / "specs"
LEVELS = np.array([-0.5, 0.2, 1.0])


def labels_on_flat_pasts(text, start, paths, guess=None):
    kernels = load_kernels(Problem.from_string(text).compile("numpy").source)
    pasts = [[Table(np.array([0, start]), np.array([level, level]))] for level in LEVELS]
    starts = recall_starts(kernels, apply_parameters(kernels, {}), np.full(3, start), pasts, grid=False)
    return label(kernels, starts, np.ones((1, 3)), paths, (0,), guess)


@pytest.mark.parametrize("nonlinear", [False, True])
def test_a_delay_is_labelled_with_little_step_bias(nonlinear):
    """By the method of steps from t = 1: x(3) has mean (1 + 2b + b²/2)·level, and a jump today grows by 1 + b."""
    b, sigma = -0.8, 0.5
    text = (SPECS / "delay.ppde").read_text() + "\ndriver f = min(Y + 1000, 0)" * nonlinear
    found = labels_on_flat_pasts(text, 1.0, 2048, (lambda s: (0 * s.times, 0 * s.values[:1])) if nonlinear else None)
    growth = 1 + 2 * b + b**2 / 2
    assert found.values == pytest.approx((growth * LEVELS) ** 2 + sigma**2 * (2 + b + b**2 / 3), rel=0.02)
    assert found.slopes == pytest.approx(2 * growth * LEVELS * (1 + b), abs=0.005)


def test_a_label_is_much_nearer_the_solution_than_its_guess():
    """u = exp(x + 1 − t), for a driver that is nonlinear in Y and in Z."""
    text = """horizon T = 1
    path x = 0
    pde u_t + u_xx/2 + (u^2 + u_x^2)/(4*exp(x + 1 - t)) = 0
    terminal u = exp(x)"""

    def miss(excess):
        def guess(starts):
            value = (1 + excess) * np.exp(starts.values[0] + 1 - starts.times)
            return value, value[None]

        found = labels_on_flat_pasts(text, 0.5, 2048, guess)
        return np.abs(np.array([found.values, found.slopes]) / np.exp(LEVELS + 0.5) - 1).max()

    assert miss(0.0) < 0.004
    assert miss(0.1) < 0.008
    assert 0.025 < miss(0.4) < 0.08
