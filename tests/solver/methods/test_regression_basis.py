"""The splines, and their choice from data."""

import numpy as np
import pytest

from ppdesym.solver.methods.regression.fit import squares
from ppdesym.solver.methods.regression.selection import Richness, Sample, propose_basis, regularised, validate

RICHNESS = Richness(cells=10, paired_cells=4, functions=80)


def fitted(features, target):
    sample = Sample(features, np.zeros_like(features), target)
    basis = propose_basis(sample, RICHNESS)
    design = sample.design(basis)
    basis, columns, gram, smoothing = validate(basis, design, target)
    return basis, np.linalg.solve(regularised(gram, basis, smoothing, len(target)), design[columns] @ target)


@pytest.fixture
def normals():
    return np.random.default_rng(0).standard_normal((4, 8192))


def test_a_product_is_recovered_with_its_gradient(normals):
    x, y = features = normals[:2]
    basis, coefficients = fitted(features, np.sin(x) * y + 0.05 * normals[2])
    gradient = basis.gradient(basis.rows(features), coefficients, features.shape)
    assert np.abs(gradient - [np.cos(x) * y, np.sin(x)]).mean() < 0.06


def test_design_value_and_gradient_agree(normals):
    features, moves = normals[:2], normals[2:]
    basis, coefficients = fitted(features, np.exp(features[0] / 2) * np.cos(features[1]))
    rows, lanes = basis.rows(features), features.shape[1]
    up, down = (basis.value(basis.rows(features + e * moves), coefficients, lanes) for e in (1e-7, -1e-7))
    change = (basis.gradient(rows, coefficients, features.shape) * moves).sum(axis=0)
    assert change == pytest.approx((up - down) / 2e-7, abs=1e-5)
    assert coefficients @ basis.design(rows, moves, lanes) == pytest.approx((up + down) / 2 + change, abs=1e-8)


def test_constant_collinear_and_useless_features_are_left_out(normals):
    x = normals[0]
    features = np.array([np.full_like(x, 3.0), x, 2 * x - 1, normals[1]])
    basis, _ = fitted(features, np.abs(x) + 0.1 * normals[2])
    assert {axis.feature for term in basis.terms for axis in term} == {1}


def test_the_squares_are_uncorrelated_with_mean_zero():
    normals = np.random.default_rng(1).standard_normal((5, 200_000))
    terms = squares(np.broadcast_to(np.arange(5.0)[:, None], normals.shape), normals)
    assert terms.mean(axis=1) == pytest.approx([0, 0], abs=0.01)
    assert np.cov(terms) == pytest.approx(np.eye(2), abs=0.03)
