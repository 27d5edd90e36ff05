"""The array operations that generated NumPy code calls."""

import numpy as np
import pytest
from scipy import special

from ppdesym.runtime import arrays

EDGES = [0.0, -0.0, 1.0, np.nan, -0.1, 1.1, np.inf, -np.inf, 0.5, 5e-324, 1e-300, 1 - 2.0**-53]


@pytest.mark.filterwarnings("error")
def test_the_normal_quantile_agrees_with_scipy_for_any_number_and_shape():
    grid = np.concatenate([EDGES, np.random.default_rng(0).uniform(size=988)]).reshape(10, 100)
    kept = grid.copy()
    for p in (grid, grid.T, grid[1:, ::3], grid[:0], 0, 1, *EDGES):
        np.testing.assert_allclose(arrays.normcdf_inverse(p), special.ndtri(p), rtol=2e-15, strict=True)
    np.testing.assert_array_equal(grid, kept)
    assert isinstance(arrays.normcdf_inverse(0.3), float)


@pytest.mark.parametrize("condition", [[1, -2, 3], [1, 0, 1], [0, 0, 0], [1, np.nan, 1]])
@pytest.mark.parametrize("lanes", [1, 3])
@pytest.mark.parametrize("other", [0.0, np.full((2, 3), 7.0)])
def test_where_chooses_for_each_path_and_keeps_a_nan(condition, lanes, other):
    condition, vectors = np.array(condition, float), np.arange(2.0 * lanes).reshape(2, lanes)
    expected = np.where(condition != 0, vectors, other) + 0 * condition
    np.testing.assert_array_equal(arrays.where(condition, vectors, other), expected, strict=True)
