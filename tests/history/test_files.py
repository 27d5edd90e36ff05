"""Files as people save them give the clean file's table, or a message with the row and the way out."""

import json
import subprocess
import sys

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from past_tables import DAYS, LONE, PRICES, SAMPLES, TIMES, assert_clean, table

from ppdesym.errors import InputError
from ppdesym.history import load_history

CLEAN = table()


@pytest.mark.parametrize("name", ["dates", "download", "excel_de", "newest_first", "times"])
def test_samples(name):
    assert_clean(load_history(str(SAMPLES / f"{name}.csv"), LONE, 1.0))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32", "cp1252"])
def test_encodings(load, encoding):
    assert_clean(load(table("Date;Ouverture;Clôture", "{d:%d/%m/%Y};1;{p} €").encode(encoding)))


@pytest.mark.parametrize(
    ("header", "encoding"),
    [("Дата,Открытие,Закрытие", "cp1251"), ("日付,始値,終値", "cp932"), ("日期,开盘价,收盘价", "gb18030")],
)
def test_code_pages_of_other_scripts(load, header, encoding):
    assert_clean(load(table(header, "{d:%Y-%m-%d},1,{p}").encode(encoding)))


@pytest.mark.parametrize(
    "text",
    [
        *(CLEAN.replace(",", separator) for separator in ["\t", ";", "|", "   ", ", "]),
        *(CLEAN.replace("\n", end) for end in ["\r", "\r\n", "\n\n", ",\n", "\n,\n", "\n# a remark, 1\n"]),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.removeprefix("date,S\n"),
        "sep=:\n" + CLEAN.replace(",", ":"),
        "# " + CLEAN.replace(",", " "),
        f"```csv\n{CLEAN}```\n",
        "Prices; daily, 2025\nDate,2025-06-02\nRows,5\n\n" + CLEAN,
        "Exported,2025-06-02\n" + CLEAN,
        "2025\n" + CLEAN,
        "Ticker,S,\n" + table("Date,Open,Close", "{d:%Y-%m-%d},1,{p}"),
        CLEAN + "Total,511.75\n\nSource: the exchange\n",
        CLEAN + "2025-02-05,104.50\n",
        table("date,S\n(day),(USD)"),
        table("Open,s (USD),DATE", "1,{p},{d:%Y-%m-%d}"),
        table(",date,level", "7,{d:%Y-%m-%d},{p}"),
        table(",0"),
        table("Symbol,Datum,Level", "ABC,{d:%d.%m.%y},{p}"),
        table("date,S,remark", '{d:%Y-%m-%d},{p},"two\nlines"'),
        table("Price,Close,High\nTicker,7203,7203\nDate,,", "{d:%Y-%m-%d},{p},1"),
        table("Date,Time,Open,Close", "{d:%Y.%m.%d},16:00,1,{p}"),
        table("<TICKER>,<DATE>,<TIME>,<OPEN>,<CLOSE>", "A,{d:%Y%m%d},000000,1,{p}"),
    ],
)
def test_layouts(load, text):
    assert_clean(load(text))


@pytest.mark.parametrize(
    "spelling",
    [
        *["%d/%m/%Y", "%m/%d/%y", "%Y/%m/%d", "%Y%m%d", "%d-%b-%y", "%d %B %Y", "%A, %B %dth, %Y", "%d%b%Y"],
        *["%Y年%m月%d日", "%Y-%m-%dT16:00:00.000Z", "%m/%d/%Y 4:00 PM", "%a %b %d 16:00:00 EST %Y", "%Y%m%dT160000"],
        *["%Y-%m-%d 16:00+%m:00", "%a, %d %b %Y 16:00:00 +0100", "%Y-%m-%d 16:00:00 America/New_York"],
    ],
)
def test_date_spellings(load, spelling):
    assert_clean(load(table(row=f'"{{d:{spelling}}}",{{p}}')))


@pytest.mark.parametrize(("first", "per_day"), [(45663, 1), (1736121600, 86400), (1736121600000, 86400000)])
def test_spreadsheet_and_unix_dates(load, first, per_day):
    history = load(
        "date,S\n" + "".join(f"{first + round(t * 365) * per_day},{p}\n" for t, p in zip(TIMES, PRICES, strict=True))
    )
    assert_clean(history)
    assert history.summary()["first_date"] == "2025-01-06"


def test_months_in_other_languages(load):
    days = ["6 janv. 2025", "5 de febrero de 2025", "20. März 2025", "16 aprile 2025", "1 juin 2025"]
    assert_clean(load("".join(f"{day};{price}\n" for day, price in zip(days, PRICES, strict=True))))


def test_different_clock_times_are_instants(load):
    text = "time,S\n2025-03-09 01:00-05:00,1\n2025-03-09 03:00:00.5-04:00,2\n2025-03-09 12:30 PM UTC,3\n"
    assert load(text).sources["S"].times * 365 * 86400 == pytest.approx([0, 3600.5, 6.5 * 3600])


@pytest.mark.parametrize(
    "heads",
    [
        *["Adj Close,Close", "Open,Close/Last", "1. open,4. close", "Open,Price", "PX_OPEN,PX_LAST", "o,c"],
        *[
            "Prev Close,Close Price",
            "Last,Close",
            "Erster,Schlusskurs",
            "AAPL.Adjusted,AAPL.Close",
            "Open,Adj. Close**",
        ],
        *["adjClose,close", "adjclose,close", "close_time,close", "Open Price,Last Price"],
    ],
)
def test_closing_prices(load, heads):
    assert_clean(load(table(f"Date,{heads},Volume", "{d:%Y-%m-%d},1,{p},5")))


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        *[
            (cell, 1234.5)
            for cell in ["$1,234.50", "1.234,5 €", "1\u202f234,5", "CHF 1'234.5", "1.2345E+3", "１２３４．５"]
        ],
        *[(cell, -1234.5) for cell in ["−1234,5", "($1,234.50)", "-$1234.5", "R$ -1.234,50"]],
        ("1,23,456.5", 123456.5),
        ("1.234.567", 1234567),
        ("0,125", 0.125),
    ],
)
def test_number_spellings(load, cell, value):
    assert load(f"t;S\n0;7\n1;{cell}\n").sources["S"].values.tolist() == [7, value]


@pytest.mark.parametrize(
    ("text", "options", "value"),
    [
        ("t;S\n0;1.234\n1;2", {"decimal": ","}, 1234),
        ("t;S\n0;1.234\n1;2", {"decimal": "."}, 1.234),
        ("t;S\n0;1.234\n0,5;2", {}, 1234),
        ("t;S\n0;1,234\n1;2,5", {}, 1.234),
        ('t,S\n0,"1,234"\n0.5,2', {}, 1234),
        ("t,S\n0,1.234\n1,2", {}, 1.234),
    ],
)
def test_three_digits_after_a_mark_need_proof(load, text, options, value):
    assert load(text, **options).sources["S"].values[0] == value


@pytest.mark.parametrize(("order", "days"), [("dmy", 28), ("mdy", 1)])
def test_date_order(load, order, days):
    assert load("date,S\n01/02/2025,1\n01/03/2025,2\n", date_order=order).start == days / 365


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("date,S\n01/01/2025,1\n01/03/2025,2", "row 3.* 1 March 2025 or 3 January 2025.*--date-order dmy"),
        ("date,S\n13/01/2025,1\n01/14/2025,2", "row 3.*other way round.*row 2"),
        ("date,S\n2025-01-02,1\n2025-03-02,2\n13/02/2025,3", "row 4.*spelt"),
        ("t;S\n0;998\n1;1,234", "row 3.*1.234 or 1234.*--decimal"),
        ("t\tS\n0\t998\n1\t1.234", "row 3.*--decimal"),
        ("t;S\n0;1.5\n1;2,5", "row 3.*decimal point"),
        ("t;S\n0;$1\n1;€2", "row 3.*currency"),
        ("t;S\n0;1\n1;12€50", "row 3.*not a finite number"),
        ("t,S\n0,1\n1,100,5", "row 3.*3 cells"),
        ("t,S,\n0,1,5\n1,100,5", "row 2.*3 cells"),
        ('t,S,note\n0,1,a\n0.5,2,"b\n0.7,3,c\n1,3,d\n', "row 3.*quote"),
        (CLEAN + "2025-02-05,3\n", "row 7.*duplicate.*row 3"),
        ("t,S\n0,\n0.1,2\n", "row 3.*begins at 0"),
        ("t,S\n0,.\n0.1,\n", "missing|no column"),
        *[(CLEAN.replace("100.0", cell, 1), "row 2.*finite") for cell in ["inf", "1e999", "ca 100", "1 2", "10²"]],
        *[(CLEAN.replace("2025-01-06", cell), "row 2.*(missing|not a date)") for cell in ["", "#REF!", "2025-02-30"]],
        (CLEAN + ",5\n", "row 7.*time is missing"),
        (CLEAN + "2026-06-01,1\n", "row 7.*horizon.*--at"),
        ("t,S\n0.1,1\n0.2,2", "row 2.*begins at 0"),
        ("time,S\n2025-01-06 10:00,1\n2025-01-06 11:00+01:00,2", "row 3.*zones"),
        ("date,time,S\n2025-01-06,10:00,1\n2025-01-07,,2", "row 3"),
        ("t,Open,High\n0,1,2", "'Open', 'High'.*--column S="),
        ("t,S,S\n0,1,2", "could take any"),
        ("t,A.Close,B.Close\n0,1,2", "--column"),
        ("t\n0\n1", "no column"),
        ("S,v\n0,1\n1,2", "no time column"),
        ("t,S\n", "no row"),
        ("", "empty"),
        (b"\x89PNG\x00\x01\x02", "neither"),
        (b"PK\x03\x04 cut short", "workbook"),
    ],
)
def test_refusals(load, text, message):
    with pytest.raises(InputError, match=f"(?s)past.dat.*{message}"):
        load(text)


def test_a_missing_file(tmp_path):
    with pytest.raises(InputError, match="cannot read"):
        load_history(tmp_path / "none.csv", LONE, 1.0)


def test_at_picks_an_earlier_start_even_in_a_table_that_overruns(load):
    assert load(CLEAN, horizon=0.3, at=0.25).start == 0.25
    with pytest.raises(InputError, match="after the last row"):
        load(CLEAN, at=0.5)


def test_several_paths_and_the_account_of_them(load):
    history = load("t,s,V,other\n0,1,2,3\n1,4,5,6\n", {"S": (), "v": (), "w": (), "y": ()}, columns={"y": "OTHER"})
    assert {name: source.values[1] for name, source in history.sources.items()} == {"S": 4, "v": 5, "y": 6}
    for part in ["2 rows", "t = 0 to 1", "t, s, V, other", "S takes 's'", "w keeps its formula"]:
        assert part in history.describe()
    assert json.loads(json.dumps(history.summary()))["paths"] == {"S": ["s"], "v": ["V"], "w": None, "y": ["other"]}
    with pytest.raises(InputError, match="did you mean 'other'"):
        load("t,other\n0,1\n", columns={"S": "othr"})


@pytest.mark.parametrize(
    ("heads", "columns"),
    [("x[2],x[1]", None), ("X_2,X_1", None), ("x1,x0", None), ("b,a", {"x": "a,b"})],
)
def test_vector_columns(load, heads, columns):
    history = load(f"t,{heads},z\n0,2,1,0\n1,4,3,0\n", {"x": (2,)}, columns=columns)
    assert history.sources["x"].values.tolist() == [[1, 3], [2, 4]]


def test_a_vector_takes_all_numbers_only_if_they_fit(load):
    assert load("t,a,b\n0,1,2\n", {"x": (2,)}).sources["x"].values.tolist() == [[1], [2]]
    for text in ["t,a,b\n0,1,2\n", "t,x1,x2,z\n0,1,2,3\n"]:
        with pytest.raises(InputError, match="--column"):
            load(text, {"x": (3,)})


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me"])
    sheet = book.create_sheet("Prices")
    for row in [["Title"], [], [None, "Date", "Close"], *([None, *pair] for pair in zip(DAYS, PRICES, strict=True))]:
        sheet.append(row)
    sheet["C5"] = "104,5"
    book.save(tmp_path / "past.xlsx")
    history = load_history(tmp_path / "past.xlsx", LONE, 1.0)
    assert_clean(history)
    assert "'Prices'" in history.describe()


@settings(derandomize=True, deadline=None, max_examples=300)
@given(st.lists(st.tuples(st.integers(0, len(CLEAN)), st.text('0159,;.-/:"\n\t #TZé(', max_size=3)), max_size=4))
def test_a_damaged_file_gives_a_table_or_a_message(load, edits):
    text = CLEAN
    for place, insert in edits:
        text = text[:place] + insert + text[place + 1 :]
    try:
        source = load(text, horizon=1e4).sources["S"]
    except InputError as error:
        assert "fix:" in str(error)
    else:
        assert (np.diff(source.times) > 0).all()
        assert np.isfinite(source.values).all()


def test_text_is_read_without_the_optional_libraries():
    script = (
        "import sys; from ppdesym.history import load_history; load_history(sys.argv[1], {'S': ()}, 1.0);"
        "assert not {'pandas', 'polars', 'python_calamine'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script, SAMPLES / "excel_de.csv"], check=True)
