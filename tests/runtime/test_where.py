"""`ops.where` with one condition for each path, on vectors."""

import numpy as np
import pytest

from ppdesym.runtime.arrays import where


@pytest.mark.parametrize("condition", [[1, -2, 3], [1, 0, 1], [0, 0, 0], [1, np.nan, 1]])
@pytest.mark.parametrize("lanes", [1, 3])
@pytest.mark.parametrize("other", [0.0, np.full((2, 3), 7.0)])
def test_it_chooses_for_each_path_and_keeps_a_nan(condition, lanes, other):
    condition, vectors = np.array(condition, float), np.arange(2.0 * lanes).reshape(2, lanes)
    expected = np.where(condition != 0, vectors, other) + 0 * condition
    np.testing.assert_array_equal(where(condition, vectors, other), expected, strict=True)
