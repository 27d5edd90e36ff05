"""Holidays, zeros, and the origin."""

import datetime

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from past_tables import DAYS, LONE, PRICES, SAMPLES, assert_clean, table

from ppdesym.errors import InputError
from ppdesym.history import load_history

CLEAN = table()
ORIGIN = datetime.date(2025, 1, 6)
PAIR = {"A": (), "B": ()}


@pytest.mark.parametrize("cell", [".", "", "null", "#N/A", "NaN", "ND", "#N/A N/A", " - "])
@pytest.mark.parametrize("day", ["2025-01-01", "2025-01-20", "2025-06-02"])
def test_a_holiday_is_skipped_and_counted(load, cell, day):
    history = load(CLEAN.replace("date,S\n", f"date,S\n{day},{cell}\n"))
    assert_clean(history)
    assert "skipped 1 row without a value for S" in history.describe()
    assert history.summary()["skipped"] == {"S": 1}


@pytest.mark.parametrize("gap", [None, np.nan, pd.NA])
def test_a_gap_in_a_frame(gap):
    assert_clean(load_history(pd.Series([*PRICES, gap], [*DAYS, datetime.datetime(2025, 1, 20)]), LONE, 1.0))


def test_a_holiday_is_one_path_s_alone(load):
    history = load("t,A,B\n0,1,10\n0.1,.,50\n0.2,3,\n0.3,,20\n0.4,5,10\n0.5,,30\n", PAIR)
    assert history.sources["A"]([0.1, 0.2, 0.3]) == pytest.approx([2, 3, 4])
    assert history.sources["B"]([0.1, 0.2, 0.3]) == pytest.approx([50, 35, 20])
    assert (history.start, history.summary()["skipped"]) == (0.4, {"A": 3, "B": 1})
    assert "the start is the last row of 'A'" in history.describe()


def test_series_that_begin_on_different_days_need_an_origin(load):
    text = "date,A,B\n2025-01-02,1,\n2025-01-06,2,5\n2025-01-07,3,6\n"
    with pytest.raises(InputError, match=r"(?s)row 3.*'B' begins.*--origin 2025-01-06"):
        load(text, PAIR)
    assert load(text, PAIR, origin=ORIGIN).sources["A"].values.tolist() == [2, 3]


@pytest.mark.parametrize("cell", ["0", "0.00", "-1"])
def test_a_positive_path_refuses_a_zero_by_its_row(load, cell):
    text = table(order=-1).replace("97.25", cell)
    with pytest.raises(InputError, match=r"row 3.*2025-04-16.*S must stay positive"):
        load(text, positive=["S"])
    assert load(text).sources["S"].values[3] == float(cell)
    assert load(text, positive=["S"], at=0.2).start == 0.2
    assert load(text, positive=["S"], origin=datetime.date(2025, 6, 1)).start == 0


def test_rows_before_the_origin_are_dropped():
    history = load_history(SAMPLES / "two_years.csv", LONE, 1.0, origin=ORIGIN)
    assert history.sources["S"].values.tolist() == [100, 110, 100, 170]
    assert "4 rows, 2025-01-06 to 2025-08-01" in history.describe()
    assert "dropped 2 rows before the origin" in history.describe()


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.integers(0, 146))
def test_an_origin_shifts_the_path_and_changes_nothing_else(load, days):
    whole, cut = load(CLEAN), load(CLEAN, origin=ORIGIN + datetime.timedelta(days))
    times = np.linspace(0, cut.start, 50)
    assert (cut.start, cut.sources["S"].times[0]) == pytest.approx((0.4 - days / 365, 0))
    assert cut.sources["S"](times) == pytest.approx(whole.sources["S"](times + days / 365))


@pytest.mark.parametrize(
    ("days", "message"), [(-1, "row 2.*begins on 2025-01-06, after the origin"), (147, "row 6.*before the origin")]
)
def test_a_history_must_cover_the_origin(load, days, message):
    with pytest.raises(InputError, match=message):
        load(CLEAN, origin=ORIGIN + datetime.timedelta(days))


def test_ticks_count_from_the_origin_s_midnight_and_closes_by_the_day(load):
    ticks = load("time,S\n2025-01-06 06:00-05:00,1\n2025-01-06 18:00-05:00,3\n", origin=ORIGIN).sources["S"]
    assert (ticks.times * 365, ticks.values) == (pytest.approx([0, 0.25, 0.75]), pytest.approx([1, 1, 3]))
    assert_clean(load(table(row="{d:%Y-%m-%d} 16:0{n},{p}"), origin=ORIGIN))


def test_numbers_are_times_from_the_origin(load):
    assert load("t,S\n-0.1,1\n0.1,3\n", origin=ORIGIN).sources["S"].values.tolist() == [2, 3]
