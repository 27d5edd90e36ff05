"""Scrambled Sobol points against SciPy's points, the theory of nets and the variance of Owen's scramble."""

import subprocess
import sys

import numpy as np
import pytest
from scipy import special, stats
from scipy.stats import qmc

from ppdesym.runtime.quantile import invert_normcdf
from ppdesym.solver.paths.noise import SOBOL_DIMENSIONS, directions, sobol
from ppdesym.solver.paths.noise.quasi import reversed_points


def points(compiled, rows, replicates, count, first=0, dimension=0, normal=False, key=(1,)):
    out = np.empty((rows, replicates * count))
    sobol(key, replicates, first, count, dimension, out, normal, compiled)
    return out.reshape(rows, replicates, count)


@pytest.mark.parametrize(("first", "count"), [(0, 64), (37, 100), (1023, 1)])
def test_unscrambled_points_are_scipys(first, count):
    ours = directions.reverse_bits(reversed_points(directions.reversed_directions(0, 300), first, count))
    np.testing.assert_array_equal(ours.T / 2**32, qmc.Sobol(300, scramble=False).random(2048)[first : first + count])


def test_every_direction_number_is_scipys():
    assert qmc.Sobol.MAXDIM == SOBOL_DIMENSIONS
    np.testing.assert_array_equal(
        directions.directions_from_file(SOBOL_DIMENSIONS), directions.directions_from_engine(SOBOL_DIMENSIONS)
    )


def test_the_table_survives_a_move_of_scipys_file(monkeypatch):
    expected = directions.reversed_directions(0, 256)
    monkeypatch.setattr(directions, "_TABLE_FILE", "moved.npz")
    directions._joe_kuo_table.cache_clear()
    directions._reversed_table.cache_clear()
    np.testing.assert_array_equal(directions.reversed_directions(0, 256), expected)


@pytest.mark.parametrize("first", [0, 768, 2**32 - 256])
def test_scrambled_blocks_are_nets(compiled, first):
    u = points(compiled, 40, 3, 256, first)
    assert (np.sort((u * 256).astype(int)) == np.arange(256)).all()
    for bits in range(9):  # The first two coordinates have one point in every box of area 1/256.
        boxes = ((u[0] * 2**bits).astype(int) << 8 - bits) + (u[1] * 2 ** (8 - bits)).astype(int)
        assert (np.sort(boxes) == np.arange(256)).all()


@pytest.mark.parametrize("count", [16, 128, 1024])
def test_variance_is_that_of_owens_scramble(compiled, count):
    # In one dimension Owen's scramble is stratified sampling: the mean has variance 1/(12 n³) and is near normal.
    # A linear scramble has that variance too, but owes it to rare large errors, which ruins an error bar.
    errors = (points(compiled, 4, 500, count).mean(axis=2) - 0.5).ravel() * np.sqrt(12 * count**3)
    assert abs(errors.mean()) < 0.1
    assert 0.8 < errors.var() < 1.2
    assert abs(stats.kurtosis(errors)) < 0.6


def test_a_smooth_integral_converges_at_nearly_three_halves(compiled):
    errors = [np.exp(points(compiled, 3, 100, n).sum(axis=0)).mean(axis=1) - (np.e - 1) ** 3 for n in (64, 4096)]
    assert np.log(np.mean(errors[0] ** 2) / np.mean(errors[1] ** 2)) / np.log(64) / 2 > 1.25


def test_one_point_is_uniform_and_independent_across_replicates_coordinates_and_keys(compiled):
    u = np.vstack([points(compiled, 8, 5000, 1, first=5, key=key)[..., 0] for key in [(0,), (1,)]])
    assert stats.kstest(u.ravel(), "uniform").pvalue > 1e-3
    assert stats.kstest(u.ravel() * 2**32 % 1, "uniform").pvalue > 1e-3
    correlations = np.corrcoef(np.vstack([u, np.roll(u, 1, axis=1)])) - np.eye(32)
    assert abs(correlations).max() < 4.5 / np.sqrt(5000)


@pytest.mark.parametrize("normal", [False, True])
def test_numbers_do_not_depend_on_how_the_work_is_divided(compiled, normal):
    part = points(compiled, 3, 2, 45, first=19, dimension=254, normal=normal)
    np.testing.assert_array_equal(part, points(compiled, 260, 3, 64, normal=normal)[254:257, :2, 19:])


def test_normals_are_the_quantiles_of_the_uniforms(compiled):
    expected = special.ndtri(points(compiled, 20, 5, 2001))
    np.testing.assert_allclose(points(compiled, 20, 5, 2001, normal=True), expected, rtol=4e-15)


def test_numpy_quantiles_hold_in_the_far_tails():
    p = np.concatenate([np.geomspace(1e-300, 0.5, 3000), 1 - np.geomspace(2.0**-53, 0.5, 3000)])
    expected = special.ndtri(p)
    invert_normcdf(p)
    np.testing.assert_allclose(p, expected, rtol=4e-15)


@pytest.mark.parametrize(
    ("first", "count", "dimension"), [(0, 16, 0), (5, 1, 3), (2**32 - 77, 77, SOBOL_DIMENSIONS - 6)]
)
def test_numpy_and_numba_agree(first, count, dimension):
    pytest.importorskip("numba")
    np.testing.assert_array_equal(*(points(compiled, 6, 16, count, first, dimension) for compiled in (False, True)))


def test_requests_beyond_the_sequence_are_refused(compiled):
    with pytest.raises(ValueError, match="coordinates"):
        points(compiled, 2, 1, 4, dimension=SOBOL_DIMENSIONS - 1)
    with pytest.raises(ValueError, match="points"):
        points(compiled, 2, 1, 4, first=2**32 - 3)


def test_the_numpy_forms_import_neither_scipy_nor_numba():
    script = (
        "import sys, numpy; from ppdesym.solver.paths.noise import sobol;"
        "sobol((), 1, 0, 4, 0, numpy.empty((2, 4)), True, False);"
        "print([name for name in ('scipy.stats', 'scipy.special', 'numba') if name in sys.modules])"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout == "[]\n"
