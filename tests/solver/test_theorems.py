"""Jang and Park's Theorems 3.6 and 5.4, measured on the paper's own scheme."""

import math
from itertools import pairwise

import numpy as np
import pytest
from known import brownian
from models import gallery, model_of

from ppdesym.solver.means.samplers import ValueSampler
from ppdesym.solver.methods.linear import Limit
from ppdesym.solver.paths.draws import Noise


def order(steps, errors):
    return -np.polyfit(np.log(steps), np.log(np.abs(errors)), 1)[0]


def euler(name, paths=2**15, **options):
    return gallery(name).solve(scheme="euler", paths=paths, backend="numpy", **options)


def test_the_error_of_a_running_minimum_has_order_one_half():
    """The theorem bounds the squared error by the mesh, and the lookback attains that."""
    steps = [64, 128, 256]
    errors = [euler("lookback", paths=2**17, steps=n).value - 0.587006687 for n in steps]
    assert order(steps, errors) == pytest.approx(0.5, abs=0.07)


def test_the_error_of_a_smooth_problem_has_order_one():
    steps = [4, 8, 16, 32]
    assert order(steps, [euler("memory", steps=n).value - 1.55132723 for n in steps]) == pytest.approx(1, abs=0.1)


def test_the_iterates_converge_at_least_geometrically():
    iterates = np.array(euler("paper_linear", at=0.1, steps=40, picard=12).iterates)
    distances = np.abs(iterates - euler("paper_linear", at=0.1, steps=40, picard=30).value)
    assert all(later <= earlier / 2 for earlier, later in pairwise(distances))
    assert distances[-1] < 1e-6


def test_the_estimators_tails_fall_exponentially_in_the_number_of_paths():
    """g is 1-Lipschitz in the path and σ = 1, so Y's tail is at most 2·exp(−Lε²/2), and Z's has the same form."""
    model = model_of(brownian("running_max(x)"), scheme="euler", backend="numpy")
    sampler = ValueSampler(Limit(), model.grid(4, equal=True), Noise("random", (7,)), centre=0.0)
    samples = sampler.sample(model, 0, 0, 2**17)
    counts = np.array([16, 32, 64, 128])
    for row, epsilon in ((samples[0], 0.15), (samples[1], 0.5)):
        tails = np.array([np.mean(np.abs(row.reshape(-1, n).mean(axis=1) - row.mean()) > epsilon) for n in counts])
        assert (tails > 0).all()
        rates = -np.diff(np.log(tails)) / np.diff(counts)
        # A power law would halve the rate with each doubling. This one settles on the Gaussian rate.
        gaussian = epsilon**2 / (2 * row.var())
        assert (rates > 0.8 * gaussian).all()
        assert rates[-1] == pytest.approx(gaussian, rel=0.4)
        assert (tails <= 2 * np.exp(-counts * gaussian * 0.8)).all()
    assert math.sqrt(samples[0].var()) <= 1
