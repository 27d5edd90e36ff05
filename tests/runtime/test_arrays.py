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
