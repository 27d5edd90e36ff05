"""The inlined functions against mpmath and the C library, and the machine code of loops that use them."""

import re
from functools import cache

import mpmath
import numpy as np
import pytest
from scipy import special

numba = pytest.importorskip("numba")

from ppdesym.runtime import vecmath  # noqa: E402

LARGEST = np.finfo(float).max
EDGES = np.array(
    [0.0, 5e-324, 1e-310, 2.0**-1022, 1e-200, 0.5, 1, 2, 3, 2.5, 2.0**53 - 1, 2.0**53, LARGEST, np.inf, np.nan]
)
EDGES = np.concatenate([EDGES, -EDGES])
SAMPLES = 200
FEATURES = numba.core.registry.cpu_target.target_context.codegen().magic_tuple()[2].split(",")
needs_avx2 = pytest.mark.skipif("+avx2" not in FEATURES, reason="looks for AVX2 or AVX-512 instructions")


@cache
def loop(name):
    """The function compiled as a loop over arrays. A function of one argument ignores y."""
    function = getattr(vecmath, name)
    binary = name in ("power", "maximum", "minimum")

    @numba.njit(nogil=True, error_model="numpy")
    def apply(x, y, out):
        vecmath.prefer_wide_vectors()
        for i in range(len(x)):
            out[i] = function(x[i], y[i]) if binary else function(x[i])

    return apply


def evaluate(name, x, y=None):
    out = np.empty_like(x)
    loop(name)(x, x if y is None else y, out)
    return out


def arguments(*intervals):
    """Points in each interval, and of every size and sign."""
    rng = np.random.default_rng(0)
    any_size = np.exp(rng.uniform(-744, 709, SAMPLES)) * rng.choice([-1, 1], SAMPLES)
    return np.concatenate([any_size, *(rng.uniform(low, high, SAMPLES) for low, high in intervals)])


def worst_ulp(computed, truth, *points):
    worst = 0.0
    with mpmath.workprec(120):
        for value, *point in zip(computed, *points, strict=True):
            exact = truth(*map(mpmath.mpf, point))
            if np.isinf(float(exact)):
                assert value == float(exact), point
            else:
                assert np.isfinite(value), point
                worst = max(worst, float(abs(mpmath.mpf(value) - exact) / np.spacing(abs(float(exact)))))
    return worst


def normal_quantile(p):
    x = mpmath.mpf(special.ndtri(float(p)))
    return x - (mpmath.ncdf(x) - p) / mpmath.npdf(x)  # One Newton step doubles the digits.


def clipped(function):
    """mpmath is slow on huge arguments, where these functions have long since reached their limits."""
    return lambda x: function(max(-2000, min(2000, x)))


# The floats nearest to multiples of π/2, with the nearest of all (Muller, "Elementary Functions").
NEAR_QUARTER_TURNS = np.append(np.arange(1, 200) * (np.pi / 2), 6381956970095103 * 2.0**797)
ANGLES = np.concatenate([arguments((-1, 1), (-10, 10), (-1e9, 1e9)), NEAR_QUARTER_TURNS])
PROBABILITIES = np.abs(arguments((0, 1), (0, 1e-3), (0.999, 1), (1 - 1e-13, 1 - 1e-15), (0.4999, 0.5001)))

ACCURACY = {
    "exp": (clipped(mpmath.exp), arguments((-1, 1), (-746, -700), (700, 710), (-700, 700)), 1.5),
    "log": (mpmath.log, np.abs(arguments((0.5, 2), (0.999, 1.001), (0, 1e-308))), 1.5),
    "sin": (mpmath.sin, ANGLES, 3),
    "cos": (mpmath.cos, ANGLES, 3),
    "tan": (mpmath.tan, ANGLES, 5),
    "atan": (mpmath.atan, arguments((-1, 1), (-5, 5)), 2.5),
    "sinh": (clipped(mpmath.sinh), arguments((-2, 2), (-40, 40), (705, 711)), 2.5),
    "cosh": (clipped(mpmath.cosh), arguments((-2, 2), (-40, 40), (705, 711)), 2),
    "tanh": (clipped(mpmath.tanh), arguments((-1, 1), (-25, 25)), 3),
    "erf": (clipped(mpmath.erf), arguments((-1.5, 1.5), (-7, 7)), 2),
    "normcdf": (clipped(mpmath.ncdf), arguments((-2, 2), (-10, 10), (-39, -10)), 7),
    "normcdf_inverse": (normal_quantile, PROBABILITIES[PROBABILITIES < 1], 7),
}
LIBRARY = {"atan": np.arctan, "erf": special.erf, "normcdf": special.ndtr, "normcdf_inverse": special.ndtri}


def assert_same_values(computed, expected):
    np.testing.assert_allclose(computed, expected, rtol=2e-15, atol=0)
    zero = expected == 0
    assert (np.signbit(computed[zero]) == np.signbit(expected[zero])).all()


@pytest.mark.parametrize("name", ACCURACY)
def test_accuracy_over_the_whole_range(name):
    truth, x, ulp = ACCURACY[name]
    assert worst_ulp(evaluate(name, x), truth, x) <= ulp


@pytest.mark.parametrize("name", ACCURACY)
def test_special_values(name):
    with np.errstate(all="ignore"):
        expected = (LIBRARY.get(name) or getattr(np, name))(EDGES)
    assert_same_values(evaluate(name, EDGES), expected)


def test_exp_overflows_and_underflows_where_it_should():
    x = np.array([709.782712893384, 709.7827128933841, -745.1332191019411, -745.1332191019412])
    assert_same_values(evaluate("exp", x), np.array([1.7976931348622732e308, np.inf, 5e-324, 0.0]))


def test_power_is_accurate_up_to_overflow():
    x = np.abs(arguments((0.7, 0.72), (1.39, 1.42), (0, 10), (1 - 1e-9, 1 + 1e-9)))
    y = np.random.default_rng(1).uniform(-750, 715, len(x)) / np.log(x)
    assert worst_ulp(evaluate("power", x, y), mpmath.power, x, y) <= 2


def test_power_has_the_special_cases_of_c():
    x, y = (grid.ravel() for grid in np.meshgrid(EDGES, EDGES))
    with np.errstate(all="ignore"):
        assert_same_values(evaluate("power", x, y), np.power(x, y))


@pytest.mark.parametrize("name", ["maximum", "minimum"])
def test_extremes_propagate_nan(name):
    x, y = (grid.ravel() for grid in np.meshgrid(EDGES, EDGES))
    np.testing.assert_array_equal(evaluate(name, x, y), getattr(np, name)(x, y))


def test_integers_and_booleans_are_taken_as_floats():
    compiled = numba.njit(lambda n: (vecmath.maximum(n, 0), vecmath.power(n, -2), vecmath.exp(n > 0)))
    assert compiled(-2) == (0.0, 0.25, 1.0)


@needs_avx2
@pytest.mark.parametrize("name", [*ACCURACY, "power", "maximum", "minimum"])
def test_loops_use_the_widest_vectors(name):
    evaluate(name, EDGES)
    compiled = loop(name)
    register = "zmm" if "+avx512f" in FEATURES else "ymm"
    assert re.search(rf"v(fmadd\d+|max|min)pd\s.*%{register}", compiled.inspect_asm(compiled.signatures[0]))


@needs_avx2
def test_independent_lanes_vectorises_many_rows_of_one_array():
    @numba.njit(nogil=True, error_model="numpy")
    def step(state, steps):
        for _ in range(steps):
            for lane in range(state.shape[1]):
                state[0, lane] = vecmath.exp(-state[1, lane])
                state[1, lane] += state[2, lane] if state[0, lane] > 0.5 else state[3, lane]
                state[4, lane] = vecmath.maximum(state[4, lane], state[1, lane])
        vecmath.independent_lanes(2)

    state = np.random.default_rng(0).random((5, 101))
    expected = state.copy()
    for _ in range(3):
        expected[0] = np.exp(-expected[1])
        expected[1] += np.where(expected[0] > 0.5, expected[2], expected[3])
        expected[4] = np.maximum(expected[4], expected[1])
    step(state, 3)
    np.testing.assert_allclose(state, expected, rtol=1e-15)
    assert re.search(r"maxpd\s", step.inspect_asm(step.signatures[0]))
    assert "vector.memcheck" not in step.inspect_llvm(step.signatures[0])
