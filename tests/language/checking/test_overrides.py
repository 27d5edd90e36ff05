from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest
from spec_texts import check, heat, refusal

from ppdesym import Problem
from ppdesym.errors import InputError

SPEC = """
param sigma = 0.2, variance = sigma^2, n = 4, d = 2, lag = 0.1
param dates = linspace(T/n, T, n), fixed = [0.5, 1]
horizon T = 1
start t = T/2
path x[d] = 1
let spread = max(x) - min(x)
pde u_t + sum(variance*u_xx) = 0
terminal u = average(spread, dates) + running_sum(spread, fixed) + delay(spread, lag)
"""


@pytest.mark.parametrize(
    "value", [0.5, "0.5", "1/2", " sqrt(0.25) ", "2^−1", np.float32(0.5), np.array(0.5), Fraction(1, 2), Decimal("0.5")]
)
def test_dependents_follow(value):
    spec = check(SPEC, {"sigma": value})
    assert (spec.values["sigma"], spec.values["variance"]) == (0.5, 0.25)
    assert spec.parameters["sigma"].definition is None


@pytest.mark.parametrize("value", [[1, 2], (1.0, 2.0), range(1, 3), np.array([1, 2]), "[1, 2]", "linspace(1, 2, 2)"])
def test_a_scalar_may_become_a_vector(value):
    assert check(SPEC, {"sigma": value}).values["variance"].tolist() == [1, 4]


def test_the_callers_array_is_copied():
    mine = np.array([1.0, 2.0])
    spec = check(SPEC, {"sigma": mine})
    mine[0] = 5
    assert spec.values["sigma"].tolist() == [1, 2]


def test_sizes_are_only_the_parameters_that_fix_one():
    assert check(SPEC).sizes == check(SPEC, {"sigma": 1, "T": 2}).sizes == {"d": 2, "n": 4}
    assert check(SPEC, {"d": 5}).paths["x"].shape == (5,)
    assert check(heat("[1, 2][k]", "param a = 1, b = a let k = b + 1")).sizes == {"b": 1}


def test_the_start_follows_the_horizon_unless_given():
    assert check(SPEC, {"T": 3}).start_value == 1.5
    assert check(SPEC, start=0.25).start_value == 0.25
    assert check(SPEC, start=1 + 1e-12).start_value == 1
    assert check(heat(more="start t = 0.5"), {"T": 0.25}, start=0).start_value == 0


def test_rounding_does_not_push_a_date_past_the_horizon():
    assert check(heat("average(x, [a, 3*a])", "param a = 0.1"), {"T": 0.3}).values["a"] * 3 > 0.3


@pytest.mark.parametrize(
    ("overrides", "said"),
    [
        ({"sigam": 1}, "did you mean `sigma`"),
        ({"volatility": 1}, "the parameters are sigma, variance"),
        ({"x": [[1, 2], [3, 4]]}, "cannot be a 2×2 matrix"),
        ({"spread": 1}, "it is a `let`"),
        ({"t": 1}, "--at"),
        ({"sigma": float("nan")}, "finite"),
        ({"sigma": [1, float("inf")]}, "finite"),
        ({"sigma": 10**5000}, "too large"),
        ({"sigma": "nan"}, "not a number"),
        ({"sigma": "1/0"}, "division by zero"),
        ({"sigma": "9^9^9"}, "too large"),
        ({"sigma": "0,3"}, "decimal point"),
        ({"sigma": "30%"}, "write `0.30`"),
        ({"sigma": "1, 2"}, "[a, b]"),
        ({"sigma": ""}, "missing"),
        ({"sigma": "1 param a = 2"}, "reserved"),
        ({"sigma": "integral(1)"}, "cannot depend"),
        ({"sigma": None}, "real number"),
        ({"sigma": 1j}, "real number"),
        ({"sigma": ["1"]}, "real number"),
        ({"sigma": []}, "real number"),
        ({"sigma": [[1], [1, 2]]}, "rows of one length"),
        ({"sigma": [1, 2, 3]}, "length 2 (after setting `sigma`)"),
        ({"T": 0}, "positive"),
        ({"T": [1, 2]}, "positive number"),
        ({"T": 0.75}, "1 is after the horizon 0.75"),
        ({"n": 2.5}, "whole number"),
        ({"d": -1}, "at least 1"),
        ({"lag": -0.1}, "negative"),
        ({"fixed": [0.5, 0.5 + 1e-12]}, "increase strictly"),
        ({"fixed": [-0.5, 0.5]}, "before time 0"),
        ([("sigma", 1)], "dict"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_bad_override(overrides, said):
    with pytest.raises(InputError) as caught:
        check(SPEC, overrides)
    assert said in str(caught.value)


@pytest.mark.parametrize(
    ("start", "said"), [(2, "after the horizon"), (-1, "before"), (np.nan, "finite"), ([0], "one")]
)
def test_bad_start(start, said):
    with pytest.raises(InputError, match=said):
        check(SPEC, start=start)


def test_a_mistake_in_the_file_is_not_blamed_on_an_override():
    assert "after setting" not in refusal(heat("max(x)"), {"T": 2}).message


def test_a_constant_past_replaces_the_formula_and_compiles_nothing():
    problem = Problem.from_string(
        "horizon T = 1 start t = 0.5 path x[2] = t pde u_t + sum(u_xx) = 0 terminal u = dot([1, 10], at(x, 0.25))"
    )
    for params, value in [({"x": 2}, 22), ({"x": "[1, 3]"}, 31), ({}, 2.75)]:
        assert problem.solve(params=params, backend="numpy", threads=1).value == pytest.approx(value)
        assert problem._compiler.configure(params)[1] is problem._compiler.compilation
