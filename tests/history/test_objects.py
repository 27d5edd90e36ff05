"""Frames, pairs and functions as histories."""

import datetime
import math

import numpy as np
import pandas as pd
import polars as pl
import pytest

from ppdesym.errors import InputError
from ppdesym.history import load_history

DAYS = [datetime.date(2025, 1, 6), datetime.date(2025, 3, 20), datetime.date(2025, 6, 1)]
INDEX = pd.DatetimeIndex(DAYS)
TIMES = [0, 0.2, 0.4]
PRICES = [100.0, 110.0, 97.125]
LONE = {"S": ()}
MIXED = {"S": (), "x": (2,)}
DOWNLOAD = pd.DataFrame(
    {("Close", "A"): PRICES, ("Open", "A"): 1.0, ("Close", "B"): 2.0, ("Open", "B"): 3.0}, INDEX.rename("Date")
)


@pytest.mark.parametrize(
    "history",
    [
        (TIMES, PRICES),
        (DAYS, {"s": PRICES, "other": [1, 2, 3]}),
        (np.array(DAYS, dtype="datetime64[D]"), np.array([PRICES])),
        ([str(day) for day in DAYS], pd.Series(PRICES)),
        (INDEX - INDEX[0], pl.Series(PRICES)),
        {"t": TIMES, "S": PRICES},
        pd.Series(PRICES, INDEX.tz_localize("America/New_York"))[::-1],
        pd.Series(PRICES, INDEX.to_period("D"), dtype="Float64"),
        pd.Series(PRICES, TIMES, name="level"),
        pd.DataFrame({"S": [*PRICES, None], "date": [*DAYS, None]}),
        pd.DataFrame({"when": INDEX.tz_localize("Europe/Berlin"), "S": ["100", "110", "97,1250"]}, [5, 7, 9]),
        DOWNLOAD.iloc[:, :2],
        DOWNLOAD.iloc[:, :2].reset_index(),
        pl.DataFrame({"Date": DAYS, "Open": [1, 2, 3], "Close": PRICES}),
        pl.LazyFrame({"t": DAYS, "S": PRICES}).with_columns(
            pl.col("t").cast(pl.Datetime).dt.replace_time_zone("America/New_York"), pl.col("S").cast(pl.Decimal(9, 3))
        ),
    ],
)
def test_tables_in_memory(history):
    loaded = load_history(history, LONE, 1.0)
    assert loaded.sources["S"].times == pytest.approx(TIMES)
    assert loaded.sources["S"].values.tolist() == PRICES
    assert loaded.start == pytest.approx(0.4)


def test_tickers_take_their_closing_prices():
    sources = load_history(DOWNLOAD, {"B": (), "S": ()}, 1.0, columns={"S": "Open A"}).sources
    assert (sources["B"].values[0], sources["S"].values[0]) == (2, 1)
    assert load_history(DOWNLOAD, {"x": (2,)}, 1.0).sources["x"].values[:, 0].tolist() == [100, 2]


@pytest.mark.parametrize(
    "values", [[[1, 2, 3], [4, 5, 6]], [[1, 4], [2, 5], [3, 6]], {"x": [[2, 3], [5, 6]], "S": [1, 4]}]
)
def test_a_pair_for_several_paths(values):
    sources = load_history(([0, 1], values), MIXED, 1.0).sources
    assert sources["S"].values.tolist() == [1, 4]
    assert sources["x"].values.tolist() == [[2, 5], [3, 6]]


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda t: 3, lambda t: 3 + 0 * t),
        (math.exp, np.exp),
        (np.sin, np.sin),
        (lambda t: 1 if t < 0.5 else t, lambda t: np.where(t < 0.5, 1, t)),
        (lambda t: np.mean([t, t]), lambda t: t),
        (lambda t: {"s": t, "other": 0}, lambda t: t),
    ],
)
def test_functions_of_one_time_or_many(function, expected):
    history, times = load_history(function, LONE, 1.0), np.linspace(0, 1, 9)
    assert history.start is None
    assert history.sources["S"](times) == pytest.approx(expected(times))


@pytest.mark.parametrize(
    "function",
    [lambda t: (t, 1, 2 * t), lambda t: [t, np.array([1, 2 * t])], lambda t: {"x": [1, 2 * t], "S": t}],
)
def test_functions_for_several_paths(function):
    history, times = load_history(function, MIXED, 1.0, at=0.5), np.linspace(0, 0.5, 9)
    assert history.start == 0.5
    assert history.sources["S"](times) == pytest.approx(times)
    assert history.sources["x"](times) == pytest.approx(np.array([np.ones(9), 2 * times]))


def test_a_function_that_fails_later_names_the_time():
    source = load_history(lambda t: math.sqrt(0.5 - t), LONE, 1.0).sources["S"]
    with pytest.raises(InputError, match=r"t = 0\.625.*ValueError"):
        source(np.linspace(0, 1, 9))


@pytest.mark.parametrize(
    ("history", "options", "message"),
    [
        ((TIMES, [1, 2]), {}, "3 entries and another 2"),
        ((TIMES, np.eye(3)), {}, "rows or columns"),
        ((0.1, 100), {}, "lists of one length"),
        (([], []), {}, "no rows"),
        (pd.Series(PRICES), {}, "no times"),
        (pd.Series([1, np.inf, 2], INDEX), {}, "row 2.*finite"),
        ((TIMES, PRICES), {"sheet": "a"}, "not a file"),
        (lambda t: 1, {"columns": {"t": "a"}}, "is a function"),
        (pl.Series(PRICES), {}, "no times"),
        (DOWNLOAD, {}, "Close A.*--column"),
        (lambda t: [1, 2], {}, r"returned '\[1, 2\]'"),
        (lambda t: None, {}, "finite numbers for S"),
        (lambda t: {"y": 1}, {}, "a value for S"),
        (42, {}, "not this int"),
        ((TIMES, PRICES), {"at": -1}, "--at"),
        ((TIMES, PRICES), {"decimal": ";"}, "--decimal"),
        ((TIMES, PRICES), {"date_order": "ymd"}, "--date-order"),
        ((TIMES, PRICES), {"columns": {"y": "a"}}, "the paths are S"),
    ],
)
def test_refusals(history, options, message):
    with pytest.raises(InputError, match=f"(?s){message}"):
        load_history(history, LONE, 1.0, **options)
