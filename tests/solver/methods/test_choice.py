"""`auto` chooses from the problem's structure, and the compiler proposes the features."""

import numpy as np
import pytest

from ppdesym import Problem
from ppdesym.errors import InputError
from ppdesym.solver.driver import prepare
from ppdesym.solver.job.job import Job
from ppdesym.solver.job.options import Options
from ppdesym.solver.job.workers import open_workers
from ppdesym.solver.methods.choice import choose_method
from ppdesym.solver.paths.kernels import load_kernels

SCALAR = "horizon T = 1\npath x = 1\nbrownian W\nsde dx = dW\n"
VECTOR = "horizon T = 1\npath x[50] = 1\nbrownian W[50]\n"


def model_of(text):
    return prepare(load_kernels(Problem.from_string(text).compile(backend="numpy").source), {}, Options(), None).model


def choose(text, method="auto"):
    with open_workers(threads=1) as workers:
        return choose_method(Job(model_of(text), Options(method=method, sampler="sobol"), workers)).explain()


@pytest.mark.parametrize(
    ("text", "name", "word"),
    [
        (SCALAR + "driver f = x*Y + Z\nterminal Y = delay(x, 0.5)", "linear", "affine"),
        (SCALAR + "driver f = abs(Z)\nterminal Y = running_max(x)", "regression", "features"),
        (VECTOR + "sde dx = -x*dt + dW\ndriver f = Y^2\nterminal Y = min(x)", "regression", "features"),
        (SCALAR + "driver f = Y^2\nterminal Y = delay(x, 0.5)", "multilevel", "delay"),
        (
            VECTOR + "param A = outer(linspace(0, 1, 50), linspace(1, 0, 50))\n"
            "sde dx = dot(A, x)*dt + dW\ndriver f = Y^2\nterminal Y = min(x)",
            "multilevel",
            "50 dimensions",
        ),
    ],
)
def test_auto_says_which_sampling_method_it_chose_and_why(text, name, word):
    chosen, reason = choose(text)
    assert chosen == name
    assert word in reason


def test_a_method_that_was_asked_for_is_used_if_it_can_be():
    assert choose(SCALAR + "terminal Y = x", "regression")[0] == "regression"
    with pytest.raises(InputError, match="affine"):
        choose(SCALAR + "driver f = Y^2\nterminal Y = x", "linear")


def test_an_average_is_projected_to_the_horizon():
    model = model_of(SCALAR.replace("x = 1", "x = 4*t") + "start t = 0.5\nterminal Y = max(average(x) - 1, 0)")
    walk = model.at_start
    # Held at 2, the path ends with an average of 1.5, which is 0.5 beyond the kink and moves half as fast as x.
    assert walk.features(0, walk.start(1))[0, 0] == pytest.approx(0.5)
    assert walk.feature_moves(0, walk.start(1), np.ones((1, 1)))[0, 0] == pytest.approx(0.5)


def test_the_two_derivatives_of_the_features_are_transposes():
    text = VECTOR + "correlation W = 0.3\nsde dx = x*dW\ndriver f = Y^2\nterminal Y = max(min(x) - average(mean(x)), 0)"
    model, random = model_of(text), np.random.default_rng(0)
    walk = model.walk(model.grid(2))
    state = walk.start(8)
    walk.advance(state, 0, random.standard_normal((1, 50, 8)), np.empty((1, 0, 8)))
    noise, slopes = random.standard_normal((50, 8)), random.standard_normal((len(model.layout.features), 8))
    forward = (slopes * walk.feature_moves(1, state, noise)).sum(axis=0)
    assert forward == pytest.approx((noise * walk.feature_z(1, state, slopes)).sum(axis=0))
