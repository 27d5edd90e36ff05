"""The bridge is a linear map, so its law is checked exactly, by applying it to the identity."""

import numpy as np
import pytest

from ppdesym.solver.paths.noise import Bridge


def uneven(steps):
    return 0.3 + np.cumsum(np.random.default_rng(steps).exponential(size=steps + 1))


def increments(times, refinements, normals, compiled):
    out = np.full(normals.shape, np.nan)
    Bridge(times, refinements).increments(normals, out, compiled)
    return out


def matrix(times, refinements, compiled):
    return increments(times, refinements, np.eye(len(times) - 1)[:, None, :], compiled)[:, 0]


@pytest.mark.parametrize(("steps", "refinements"), [(1, 0), (2, 1), (7, 0), (16, 0), (16, 4), (60, 0), (60, 2)])
def test_increments_are_independent_with_the_variance_of_their_steps(compiled, steps, refinements):
    times = uneven(steps)
    weights = matrix(times, refinements, compiled)
    np.testing.assert_allclose(weights @ weights.T, np.diag(np.diff(times)), atol=1e-13)


def test_normals_act_from_coarse_to_fine(compiled):
    paths = np.cumsum(matrix(np.arange(9.0), 0, compiled), axis=0)
    assert (paths.argmax(axis=0) + 1).tolist() == [8, 4, 2, 6, 1, 3, 5, 7]
    np.testing.assert_allclose(paths[-1], np.sqrt(8) * np.eye(8)[0], atol=1e-15)


def test_refined_paths_pass_through_the_coarse_ones(compiled):
    times, normals = uneven(40), np.random.default_rng(0).standard_normal((40, 2, 9))
    fine = increments(times, 3, normals, compiled)
    for halvings in range(3):
        stride = 2 ** (3 - halvings)
        coarse = increments(times[::stride], halvings, normals[: 40 // stride], compiled)
        np.testing.assert_allclose(fine.reshape(-1, stride, 2, 9).sum(axis=1), coarse, atol=1e-13)


@pytest.mark.parametrize("lanes", [1, 37, 1500])
def test_every_form_gives_the_same_numbers_on_views(compiled, lanes):
    times, normals = uneven(12), np.random.default_rng(0).standard_normal((12, 3, lanes + 1))[:, :2, :lanes]
    out = np.empty((12, 2, lanes + 2))[..., :lanes]
    Bridge(times).increments(normals, out, compiled)
    np.testing.assert_allclose(out, np.tensordot(matrix(times, 0, False), normals, 1), atol=1e-13)


def test_steps_of_no_length_have_no_increment(compiled):
    times = np.array([0.0, 0.0, 0.0, 1.0, 1.0, 3.0])
    weights = matrix(times, 0, compiled)
    np.testing.assert_allclose(weights @ weights.T, np.diag(np.diff(times)), atol=1e-15)


def test_ten_thousand_steps_keep_their_quadratic_variation(compiled):
    normals = np.random.default_rng(0).standard_normal((10000, 1, 3))
    out = increments(np.linspace(0, 1, 10001), 0, normals, compiled)
    np.testing.assert_allclose((out**2).sum(axis=0), (normals**2).mean(axis=0), rtol=1e-10)


def test_misuse_is_refused(compiled):
    normals = np.zeros((2, 1, 4))
    with pytest.raises(ValueError, match="increasing"):
        Bridge(np.array([0.0, 2.0, 1.0]))
    with pytest.raises(ValueError, match="halvings"):
        Bridge(np.arange(7.0), 2)
    with pytest.raises(ValueError, match="shape"):
        Bridge(np.arange(4.0)).increments(normals, normals.copy(), compiled)
    with pytest.raises(ValueError, match="over its normals"):
        Bridge(np.arange(3.0)).increments(normals, normals, compiled)
