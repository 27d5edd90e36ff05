"""How the values of a sweep may be spelt."""

import datetime
import re
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ppdesym import InputError, Problem
from ppdesym.solver.job.options import Options
from ppdesym.sweep.values import read_sweep

PROBLEM = Problem.from_string("""
origin 2025-01-06
param K = 1, w = [1, 2]
let twice = 2*K
horizon T = 1
path S = 1
pde u_t + u_SS = 0
terminal u = S*K + sum(w)
""")


def read(sweep, **keywords):
    return read_sweep(sweep, Options.from_keywords(keywords), PROBLEM._compiler.value_reader(None))


def days(*numbers):
    return [datetime.date(2025, 1, number) for number in numbers]


@pytest.mark.parametrize(
    ("name", "values", "labels"),
    [
        ("t", "0:0.7:8", [0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7]),
        ("T", "1/12:1:12", [month / 12 for month in range(1, 13)]),
        ("K", "-1e-2 : -3e-2 : 3", [-0.01, -0.02, -0.03]),
        ("K", "7%:9%:3", [0.07, 0.08, 0.09]),
        ("K", "-1, 1/4, 1.1%, max(2, 3), 0", [-1, 0.25, 0.011, 3, 0]),
        ("K", "[90,100]", [90, 100]),
        ("K", "5", [5]),
        ("K", "linspace(1, 2, 3)", [1, 1.5, 2]),
        ("K", "5:5:1", [5]),
        ("S", "80:120:3", [80, 100, 120]),
        ("w", "[1,0],[0,1]", [[1, 0], [0, 1]]),
        ("w", "[[1,0]]", [[1, 0]]),
        ("w", "[1,0]:[0,1]:3", [[1, 0], [0.5, 0.5], [0, 1]]),
        ("t", "2025-01-06:2025-01-16:4", days(6, 9, 13, 16)),
        ("t", "0:2026-01-06:3", [0, 0.5, 1]),
        ("T", "2025-01-20,2025-01-30", days(20, 30)),
        ("K", range(2), [0, 1]),
        ("K", (number / 2 for number in (1, 3)), [0.5, 1.5]),
        ("K", pd.Series([3.0, 1.0], index=[7, 9]), [3, 1]),
        ("w", np.eye(2), [[1, 0], [0, 1]]),
        ("t", pd.date_range("2025-01-07", periods=2), days(7, 8)),
        ("t", np.array(["2025-01-07"], dtype="datetime64[ns]"), days(7)),
    ],
)
def test_spellings(name, values, labels):
    assert [swept.label for swept in read({name: values})[name]] == labels


def test_a_date_is_solved_as_its_time():
    assert [swept.value for swept in read({"t": "2025-01-06:2025-01-16:3"})["t"]] == [0, 5 / 365, 10 / 365]


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.integers(-(10**4), 10**4), st.integers(-999, 999), st.integers(2, 9), st.integers(0, 5))
def test_a_range_holds_the_floats_that_typing_each_value_would_give(first, step, count, places):
    typed = [f"{first + index * step}e-{places}" for index in range(count)]
    swept = read({"K": f"{typed[0]}:{typed[-1]}:{count}"})["K"]
    assert [each.value for each in swept] == [float(Fraction(text)) for text in typed]


@pytest.mark.parametrize(
    ("sweep", "cause"),
    [
        ({"k": "1,2"}, "did you mean `K`"),
        ({"twice": "1,2"}, "it is a `let`"),
        ({"at": "0,1"}, "under the name t"),
        ({"K": "1:2"}, "LOW:HIGH:COUNT"),
        ({"K": "90-110"}, "LOW:HIGH:COUNT"),
        ({"K": "1..5"}, "LOW:HIGH:COUNT"),
        ({"K": "1:2:3:4"}, "LOW:HIGH:COUNT"),
        ({"K": "0,5:1,5:3"}, "decimal mark"),
        ({"K": "0:0.7:0.1"}, "for steps of 0.1 write 8"),
        ({"K": "0:1:1"}, "from 2 up"),
        ({"K": "0:1:-3"}, "from 2 up"),
        ({"K": "0:1:nan"}, "from 2 up"),
        ({"K": "1,,2"}, "missing"),
        ({"K": "1,000,2,000"}, "write 1000"),
        ({"K": "1,abc"}, "`abc` is not a number"),
        ({"K": [1, float("nan")]}, "finite"),
        ({"K": "0:1:1e9"}, "100,000 rows"),
        ({"K": "0:1:400", "T": "1:2:400"}, "100,000 rows"),
        ({"t": "2025-01-06:2025-01-08:4"}, "at most 3"),
        ({"t": "[0,1],[1,2]"}, "one number"),
        ({"w": "[1,2]:[1,2,3]:2"}, "differ in size"),
        ({"K": []}, "no values"),
        ({"K": 3}, "a sequence"),
        ({"K": np.array(3.0)}, "a sequence"),
        ({"K": [1], "K ": [2]}, "twice"),
        ({}, "a dict"),
        ("K=1,2", "a dict"),
    ],
)
def test_refusals(sweep, cause):
    with pytest.raises(InputError, match=re.escape(cause)):
        read(sweep)


def test_a_name_is_either_swept_or_fixed():
    with pytest.raises(InputError, match="--set"):
        read({"K": [1]}, params={"K": 2})
    with pytest.raises(InputError, match="--at"):
        read({"t": [0]}, at=0)
