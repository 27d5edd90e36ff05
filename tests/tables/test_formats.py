"""Workbooks, archives, Parquet and Arrow, and the limits on a table's size."""

import datetime
import gzip
import importlib.util
import zipfile

import numpy as np
import pandas as pd
import polars as pl
import pytest
from past_tables import DAYS, LONE, PRICES, assert_clean, table, workbook

from ppdesym.errors import InputError
from ppdesym.history import load_history
from ppdesym.tables import limits
from ppdesym.tables.files import read_file
from ppdesym.tables.frames import read_frame, read_pair
from ppdesym.tables.numerals import NumberReader

ROWS = [["Date", "Close"], *map(list, zip(DAYS, PRICES, strict=True))]
OTHER = [["Date", "Close"], *([day, 1] for day in DAYS)]


def put(place, value, form="General"):
    def change(sheet):
        sheet[place], sheet[place].number_format = value, form

    return change


@pytest.fixture
def only(monkeypatch):
    """Hides the libraries that read Parquet, but for those named."""

    def only(*libraries):
        for library in libraries:
            pytest.importorskip(library)
        monkeypatch.setattr(importlib.util, "find_spec", lambda name: name in libraries or None)

    return only


def test_a_table_of_anything_is_read_without_a_path(tmp_path):
    (tmp_path / "a.csv").write_text("Zinskurve\n\nJahre;Zins\n0,5;0,031\n2;0,04\n", encoding="utf-16")
    sheet = read_file(tmp_path / "a.csv")
    numbers = {column.name: NumberReader(sheet, None).read(column).tolist() for column in sheet.columns}
    assert numbers == {"Jahre": [0.5, 2], "Zins": [0.031, 0.04]}


def test_the_first_visible_table_is_read_unless_a_sheet_is_named(tmp_path):
    file = workbook(tmp_path / "a.xlsx", ["old"], old=OTHER, cover=[[DAYS[0], 5]], prices=ROWS, more=OTHER)
    history = load_history(file, LONE, 1.0)
    assert_clean(history)
    assert "read the sheet 'prices'; --sheet chooses another: 'cover', 'more'" in history.describe()
    for name in ("old", "More"):
        assert load_history(file, LONE, 1.0, sheet=name).sources["S"].values[0] == 1
    with pytest.raises(InputError, match="did you mean 'prices'"):
        read_file(file, "price")


def test_a_table_that_is_only_hidden_must_be_named(tmp_path):
    with pytest.raises(InputError, match=r"(?s)no visible sheet.*--sheet: 'old'"):
        read_file(workbook(tmp_path / "a.xlsx", ["old"], old=ROWS, notes=[["Read me"]]))


def test_text_has_no_sheets(tmp_path):
    (tmp_path / "a.csv").write_text(table())
    with pytest.raises(InputError, match="drop --sheet"):
        read_file(tmp_path / "a.csv", "prices")


def test_rows_are_numbered_as_the_spreadsheet_shows_them(tmp_path):
    file = workbook(tmp_path / "a.xlsx", prices=[[], [], *([None, *row] for row in ROWS), put("C6", "x")])
    with pytest.raises(InputError, match="row 6"):
        load_history(file, LONE, 1.0)


def test_numbers_too_large_for_their_formats(tmp_path):
    large_date = workbook(tmp_path / "a.xlsx", prices=[*ROWS, put("C1", "Volume"), put("C3", 1e10, "yyyy-mm-dd")])
    assert_clean(load_history(large_date, LONE, 1.0))
    with pytest.raises(InputError, match=r"row 3.*formatted as a time"):
        read_file(workbook(tmp_path / "b.xlsx", prices=[*ROWS, put("C3", 1e10, "[h]:mm:ss")]))


@pytest.mark.parametrize("place", ["Z1048576", "XFD1048576"])
def test_a_far_stray_cell_is_refused_before_the_sheet_is_laid_out(tmp_path, place):
    with pytest.raises(InputError, match=f"(?s)reaches {place}.*limit is 20,000,000.*stray"):
        read_file(workbook(tmp_path / "a.xlsx", prices=[*ROWS, put(place, "x")]))


def test_a_far_cell_with_only_a_format_does_no_harm(tmp_path):
    file = workbook(tmp_path / "a.xlsx", prices=[*ROWS, put("Z1048576", None, "0.0")])
    assert_clean(load_history(file, LONE, 1.0))


def test_archives_of_one_file(tmp_path):
    (tmp_path / "a.gz").write_bytes(gzip.compress(table().encode()))
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("prices.csv", table())
    for name in ("a.gz", "a.zip"):
        assert_clean(load_history(tmp_path / name, LONE, 1.0))


@pytest.mark.parametrize(("limit", "most"), [("MOST_ROWS", 4), ("MOST_CELLS", 9)])
def test_every_kind_of_table_has_the_limits(tmp_path, monkeypatch, limit, most):
    frame = pl.DataFrame({"Date": DAYS, "Close": PRICES})
    frame.write_csv(tmp_path / "a.csv")
    frame.write_parquet(tmp_path / "a.parquet")
    workbook(tmp_path / "a.xlsx", prices=ROWS)
    monkeypatch.setattr(limits, limit, most)
    readings = [(read_file, file) for file in tmp_path.iterdir()]
    readings += [(read_frame, frame), (read_frame, pd.DataFrame(frame.to_dict())), (read_pair, DAYS, PRICES)]
    for read, *arguments in readings:
        with pytest.raises(InputError, match=f"the limit is {most}"):
            read(*arguments)


def test_too_many_lines_are_refused_before_they_are_parsed(tmp_path):
    (tmp_path / "a.csv").write_bytes(b'"\n' * 5_000_000)
    with pytest.raises(InputError, match="5,000,000 rows, and the limit is 2,000,000"):
        read_file(tmp_path / "a.csv")


def test_an_archive_counts_as_unpacked(tmp_path, monkeypatch):
    (tmp_path / "a.gz").write_bytes(gzip.compress(b" " * 2_000_000))
    monkeypatch.setattr(limits, "MOST_BYTES", 10**6)
    with pytest.raises(InputError, match="limit of 1 MB"):
        read_file(tmp_path / "a.gz")


@pytest.mark.parametrize("library", ["pyarrow", "polars"])
def test_parquet(tmp_path, only, library):
    file = tmp_path / "a.parquet"
    columns = {"__index_level_0__": [*DAYS, datetime.datetime(2025, 1, 20)], "('Close', 'ABC')": [*PRICES, None]}
    zoned = pl.col("__index_level_0__").dt.replace_time_zone("America/New_York")
    pl.DataFrame(columns).with_columns(zoned, note=pl.lit("a")).write_parquet(file)
    only(library)
    assert_clean(load_history(file, LONE, 1.0, {"S": "ABC"}))
    file.write_bytes(file.read_bytes()[:-20])
    with pytest.raises(InputError, match="cannot read this as Parquet"):
        read_file(file)


def test_parquet_names_the_library_that_it_lacks(tmp_path, only):
    pl.DataFrame({"t": [0]}).write_parquet(tmp_path / "a.parquet")
    only()
    with pytest.raises(InputError, match="pip install pyarrow"):
        read_file(tmp_path / "a.parquet")


@pytest.mark.parametrize("time", ["date32", "timestamp[ns]", "timestamp[s, tz=America/New_York]", "string"])
@pytest.mark.parametrize("price", ["double", "decimal", "string"])
def test_frames_backed_by_arrow(time, price):
    pa = pytest.importorskip("pyarrow")
    days = pd.DatetimeIndex([*DAYS, datetime.datetime(2025, 1, 20)])
    times = pa.array(days.tz_localize("America/New_York")) if "tz" in time else pa.array(days).cast(time)
    prices = pa.array([*PRICES, None]).cast(pa.decimal128(9, 3) if price == "decimal" else price)
    columns = {"Date": times, "Ticker": pa.array(["ABC"] * 6).dictionary_encode(), "Close": prices}
    arrow = pa.table(columns | {"Volume": pa.array([1, None, 3, 4, 5, 6])})
    frame = arrow.to_pandas(types_mapper=pd.ArrowDtype)
    pair = frame["Date"], frame["Close"]
    for history in (arrow, frame, frame.set_index("Date"), frame.set_index("Date")["Close"], pair):
        assert_clean(load_history(history, LONE, 1.0))


def test_arrow_durations_are_times():
    pa = pytest.importorskip("pyarrow")
    frame = pa.table({"t": np.array(DAYS, "datetime64[s]") - np.datetime64(DAYS[0], "s"), "S": PRICES})
    assert_clean(load_history(frame.to_pandas(types_mapper=pd.ArrowDtype), LONE, 1.0))
