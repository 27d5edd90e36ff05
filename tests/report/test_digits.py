import math
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ppdesym.report.digits import abridged, bound, with_error


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.587012, 0.00041, "0.5870 ± 0.0005"),
        (0.587012, 0.00012, "0.58701 ± 0.00012"),
        (0.587012, 0.000299, "0.5870 ± 0.0003"),
        (0.587012, 0.0096, "0.587 ± 0.010"),
        (123456.7, 420.0, "123500 ± 500"),
        (-1e-6, 0.03, "0.00 ± 0.03"),
        (3.1e-7, 1.2e-8, "(3.10 ± 0.12)e-7"),
        (-2.5e20, 4e17, "(-2.500 ± 0.004)e20"),
        (1 / 3, 1e-30, "0.3333333333333 ± 0.0000000000004"),
        (0.1 + 0.2, 0.0, "0.3 ± 0"),
        (-0.0, 0.0, "0 ± 0"),
        (1 / 3, math.inf, "0.333333 ± unknown"),
        (math.nan, math.nan, "unknown"),
    ],
)
def test_a_value_has_the_digits_that_its_error_supports(value, error, text):
    assert with_error(value, error) == text


@given(st.floats(-1e300, 1e300), st.floats(1e-300, 1e300))
def test_the_printed_interval_is_never_narrower_and_hardly_moved(value, error):
    centre, margin, power = re.fullmatch(r"\(?(\S+) ± ([\d.]+)\)?(e-?\d+)?", with_error(value, error)).groups("")
    centre, margin = float(centre + power), float(margin + power)
    assert error * (1 - 1e-11) <= margin <= 1.34 * max(error, 1e-12 * abs(value))
    assert abs(centre - value) <= 0.51 * margin


def test_bounds_are_rounded_up():
    assert [bound(each) for each in (0.0, 0.0301, 1.01e-7, math.nan)] == ["0", "0.04", "1.1e-7", "unknown"]


def test_only_a_list_that_gets_shorter_is_abridged():
    assert (abridged(list("abcd"), 2, 1), abridged(list("abcde"), 2, 1)) == ("a, b, c, d", "a, b, …, e")
