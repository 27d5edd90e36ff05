"""The pseudo-random stream: known answers, the distribution, and independence."""

import math
import re
from fractions import Fraction

import mpmath
import numpy as np
import pytest
from scipy import stats

from ppdesym.solver.paths.noise import RandomStream
from ppdesym.solver.paths.noise.seeding import GOLDEN, splitmix64
from ppdesym.solver.paths.noise.stream import draw_words

# Published outputs of Vigna's reference programs.
XOSHIRO_FROM_1_2_3_4 = [
    41943041, 58720359, 3588806011781223, 3591011842654386, 9228616714210784205,
    9973669472204895162, 14011001112246962877, 12406186145184390807, 15849039046786891736, 10450023813501588000,
]  # fmt: skip
POINTS = [(word, word * int(GOLDEN) % 2**64) for word in XOSHIRO_FROM_1_2_3_4]
SPLITMIX_FROM_1234567 = [6457827717110365317, 3203168211198807973, 9817491932198370423, 4593380528125082431]


def draw(stream, kind, rows):
    out = np.empty((rows, stream.lanes))
    getattr(stream, kind)(out)
    return out


def stream_in_state(words, compiled, generators=40):
    """Enough generators, all alike, to reach both the vector loop and its scalar remainder."""
    stream = RandomStream((), 2 * generators + 1, compiled)
    stream.state[...] = np.array(words, np.uint64)[:, None]
    return stream


def test_splitmix_known_answers():
    assert splitmix64(np.uint64(1234567), np.arange(1, 5, dtype=np.uint64)).tolist() == SPLITMIX_FROM_1234567


def test_xoshiro_known_answers():
    assert draw_words(np.array([[1], [2], [3], [4]], np.uint64), 10).ravel().tolist() == XOSHIRO_FROM_1_2_3_4


def test_uniforms_are_the_known_words(compiled):
    uniforms = draw(stream_in_state([1, 2, 3, 4], compiled), "uniforms", 10)
    expected = np.array([[(word >> 11 | 1) / 2**53 for word in point] for point in POINTS])
    np.testing.assert_array_equal(uniforms, np.repeat(expected, [41, 40], axis=1))


def test_normals_are_box_muller_of_the_known_words(compiled):
    normals = draw(stream_in_state([1, 2, 3, 4], compiled), "normals", 10)
    for row, (first, second) in zip(normals, POINTS, strict=True):
        point = mpmath.sqrt(-2 * mpmath.log((first >> 1 | 1) / 2**63)) * mpmath.expjpi(second / 2**63)
        np.testing.assert_allclose(row, np.repeat([float(point.real), float(point.imag)], [41, 40]), rtol=0, atol=2e-14)


def test_the_points_of_all_words_leave_no_gap_in_the_square():
    """Lagrange's reduction finds the lattice's shortest basis. A square lattice of as many points has sides of 2^32."""
    short, long = np.array([1, int(GOLDEN)], object), np.array([0, 2**64], object)
    while long @ long > short @ short and (multiple := round(Fraction(short @ long, short @ short))):
        long, short = sorted([short, long - multiple * short], key=lambda side: -(side @ side))
    assert 2**30 < math.isqrt(short @ short) <= math.isqrt(long @ long) < 2**34


def test_the_extreme_words_give_finite_numbers(compiled):
    zeros_first, ones_first = [0, 1, 0, 0], [0, 1, 0, 2**64 - 1]
    assert (draw(stream_in_state(zeros_first, compiled), "uniforms", 1)[0, :41] == 2.0**-53).all()
    assert (draw(stream_in_state(ones_first, compiled), "uniforms", 1)[0, :41] == 1 - 2.0**-53).all()
    farthest = draw(stream_in_state(zeros_first, compiled), "normals", 1)[0, :41]
    np.testing.assert_allclose(farthest, np.sqrt(2 * 63 * np.log(2)))
    assert (draw(stream_in_state(ones_first, compiled), "normals", 1) == 0).all()


@pytest.mark.parametrize("lanes", [1, 2, 7, 64, 1001, 40000])
def test_numpy_and_numba_agree(lanes):
    pytest.importorskip("numba")
    plain, fast = (RandomStream((3, -1, 2**70), lanes, compiled) for compiled in (False, True))
    np.testing.assert_allclose(draw(plain, "normals", 20), draw(fast, "normals", 20), rtol=0, atol=1e-13)
    np.testing.assert_array_equal(draw(plain, "uniforms", 3), draw(fast, "uniforms", 3))
    np.testing.assert_array_equal(plain.state, fast.state)


def test_calls_continue_the_stream_and_accept_views(compiled):
    whole = draw(RandomStream((1,), 33, compiled), "normals", 7)
    stream, wider = RandomStream((np.int64(1),), 33, compiled), np.zeros((7, 40))
    for rows in (slice(0, 1), slice(1, 1), slice(1, 7)):
        stream.normals(wider[rows, :33])
    np.testing.assert_array_equal(wider[:, :33], whole)
    assert not wider[:, 33:].any()


def test_normals_fill_the_centre_and_the_tails(compiled):
    normals = draw(RandomStream((5,), 4096, compiled), "normals", 1024).ravel()
    inner = np.arange(-4.5, 4.6, 0.25)
    counts = np.bincount(np.clip((normals + 4.75) * 4, 0, len(inner)).astype(int))
    expected = np.diff(stats.norm.cdf([-np.inf, *inner, np.inf])) * normals.size
    assert stats.chisquare(counts, expected).pvalue > 1e-3
    assert stats.binomtest(int((abs(normals) > 4).sum()), normals.size, 2 * stats.norm.sf(4)).pvalue > 1e-3
    assert abs(normals.mean()) < 4 / np.sqrt(normals.size)
    assert abs(normals.var() - 1) < 4 * np.sqrt(2 / normals.size)


def test_uniforms_are_uniform(compiled):
    assert stats.kstest(draw(RandomStream((6,), 501, compiled), "uniforms", 200).ravel(), "uniform").pvalue > 1e-3


def assert_independent(columns):
    """Correlations of the numbers, and of their squares, are those of independent samples."""
    for values in (columns, columns**2):
        scores = np.corrcoef(values.T)[np.triu_indices(values.shape[1], 1)] * np.sqrt(len(values))
        assert abs(scores).max() < 5
        assert abs(scores.std() - 1) < 0.15


def test_lanes_and_keys_are_independent(compiled):
    keys = [(), (0,), (1,), (0, 0), (0, 1), (1, 0), (2**64,)]
    assert_independent(np.hstack([draw(RandomStream(key, 5, compiled), "normals", 4000) for key in keys]))


def test_rows_are_independent_from_the_first(compiled):
    assert_independent(draw(RandomStream((7,), 20000, compiled), "normals", 30).T)


def test_wrong_arrays_are_refused(compiled):
    for out in (np.empty((2, 9)), np.empty(8), np.empty((2, 8), np.float32)):
        with pytest.raises(ValueError, match="float64 of shape"):
            RandomStream((), 8, compiled).normals(out)
    with pytest.raises(ValueError, match="at least one lane"):
        RandomStream((), 0, compiled)


def test_the_generator_and_the_transform_are_vectorised():
    pytest.importorskip("numba")
    from ppdesym.solver.paths.noise.kernels import fill_normals

    kernel = fill_normals.dispatcher
    if "+avx2" not in kernel.targetctx.codegen().magic_tuple()[2].split(","):
        pytest.skip("needs AVX2")
    kernel(RandomStream((), 8, False).state, np.empty((1, 8)))
    assembly = kernel.inspect_asm(kernel.signatures[0])
    for instruction in ("vpsllq", "vsqrtpd", r"vfmadd\d+pd"):
        assert re.search(rf"{instruction}\s.*%[yz]mm", assembly)
