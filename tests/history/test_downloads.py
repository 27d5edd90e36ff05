"""Tables as vendors lay them out give the right series, or a refusal whose flag then gives it."""

import re
import shlex

import pandas as pd
import pytest
from past_tables import DAYS, LONE, PRICES, SAMPLES, TIMES, assert_clean, table, workbook

from ppdesym.errors import InputError
from ppdesym.history import load_history

D, E = "{d:%Y-%m-%d}", "{e:%Y-%m-%d}"
HESTON = {"paths": {"S": (), "v": ()}, "positive": ["S"], "factors": ["v"]}
ONE_SERIES = {
    "Yahoo": table("Date,Open,High,Low,Close,Adj Close,Volume", D + ",1,2,1,{p},{q},500") + "2025-01-20" + ",null" * 6,
    "Yahoo's page": table(
        "Date\tOpen\tHigh\tLow\tClose \tAdj Close \tVolume", "{d:%b %d, %Y}\t1\t2\t1\t{p}\t{q}\t1,234,500", -1
    ).replace("Feb 05", "Feb 10, 2025\t0.25 Dividend\nFeb 05"),
    "yfinance": table("Price,Close,High,Low,Volume\nTicker,LOW,LOW,LOW,LOW\nDate,,,,", D + ",{p},{q},1,500"),
    "yfinance's history": table(
        "Date,Open,Close,Volume,Dividends,Stock Splits", D + " 00:00:00-05:00,1,{p},500,0.0,0.0"
    ),
    "FRED": table("observation_date,SP500").replace("2025-01-06", "2025-01-01,\n2025-01-06") + "2025-06-02,.\n",
    "FRED's API": table("realtime_start,realtime_end,date,value", "2025-07-01,2025-07-01," + D + ",{p}"),
    "Bloomberg": "Security,ABC US Equity\nStart Date,1/6/2025\nEnd Date,6/1/2025\nPeriod,D\nCurrency,USD\n\n"
    + table("Date,PX_LAST,PX_VOLUME", "{d:%m/%d/%Y},{p},500", -1)
    + "01/20/2025,#N/A N/A,#N/A N/A\n",
    "Stooq": table("Data,Otwarcie,Najwyzszy,Najnizszy,Zamkniecie,Wolumen", D + ",1,2,1,{p},500"),
    "Stooq's archive": table(
        "<TICKER>,<PER>,<DATE>,<TIME>,<OPEN>,<CLOSE>,<VOL>,<OPENINT>", "A.US,D,{d:%Y%m%d},000000,1,{p},500,0"
    ),
    "Nasdaq": table("Date,Close/Last,Volume,Open,High,Low", "{d:%m/%d/%Y},${p},500,$1,$2,$1", -1),
    "Investing.com": table(
        '"Date","Price","Open","High","Low","Vol.","Change %"',
        '"{d:%m/%d/%Y}","{p}","1","2","1","5.{n}M","-0.{n}%"',
        -1,
    ),
    "ECB's portal": table('"DATE","TIME PERIOD","US dollar/Euro (EXR.D.USD)"', '"' + D + '","{d:%d %b %Y}","{p}"'),
    "Federal Reserve": table(
        '"Series Description","Yen per dollar"\n"Unit:","Currency"\n"Multiplier:","1"\n"Currency:","JPY"\n'
        '"Unique Identifier: ","H10/RXI_N.B.JA"\n"Time Period","RXI_N.B.JA"'
    )
    + "2025-06-02,ND\n",
    "NSE": table(
        "Symbol,Date,Expiry,Open,Close,Settle Price,No. of contracts",
        "ABC,{d:%d-%b-%Y},26-Jun-2025,1,{p},{q},500",
    ),
    "Binance": table("open_time,open,close,volume,close_time,count", "{ms},1,{p},500,{ms},7"),
    "Polygon": table("v,vw,o,c,h,l,t,n", "5000,1,1,{p},2,1,{ms},7"),
    "Bundesbank": table('"";BBEX3.D;BBEX3.D_FLAGS\nEinheit;USD;\nDimension;Eins;\nStand vom;02.06.2025;', D + ";{p};")
    + "2025-06-02;.;Kein Wert vorhanden\n",
    "Tushare": table("ts_code,trade_date,close,pre_close,vol", "000001.SZ,{d:%Y%m%d},{p},{q},500", -1),
    "a future's settlement": table("Date,Last,Settle", D + ",{q},{p}"),
    "a date in three columns": table("Year,Month,Day,Level", "{d.year},{d.month},{d.day},{p}"),
    "holidays in words": table() + "2025-01-20,Holiday\n2025-02-17,Closed\n",
    "a level and a volume": table("Date,Volume,Level", D + ",500,{p}"),
    "a total return": table("Date,Total Return Index", D + ",{p}"),
    "a counter from 0": table(",Day,Level", "{n}," + D + ",{p}"),
    "a named counter": table("No,When,Level", "{n}," + D + ",{p}"),
    "a counter named t": table("t,Date,Close", "{n}," + D + ",{p}"),
    "a counter and coded dates": table("Obs,caldt,Close", "{n},{d:%Y%m%d},{p}"),
    "a counter without a header": table("", "{n}," + D + ",{p}"),
    "a filtered frame's index": table("Unnamed: 0,When,Level", "{n}{n}," + D + ",{p}"),
    "a price before its date": table("Level,When", "{p}," + D),
    "a later date that is no clock": table("Date,Open,Settlement Date,Close", D + ",1," + E + ",{p}"),
    "a time of download": table("Date,Close,Timestamp", D + ",{p},2025-07-01 12:00"),
    "a ticker that was renamed": table("PERMNO,date,TICKER,PRC,VOL", "13407,{d:%Y%m%d},FB{n},{p},5"),
    "both sides of each trade": table("time,side,price", D + ",BUY,{p}\n" + D + ",SELL,{p}"),
    "weekdays": table("Date,Wd,Close", D + ",{d:%a},{p}").upper(),
    "a continuous future": table("Date,Contract,Close", D + ",ES{d:%m},{p}").replace("ES02", "ES01"),
    "venues": table("Date,Symbol,Exchange,Price", D + ",ABC,X{n},{p}").replace("X2", "X0").replace("X3", "X1"),
}
MANY_SERIES = {
    "long": table("date,ticker,open,close", D + ",ABC,1,{p}\n" + D + ",XYZ,1,{q}"),
    "long, typed by hand": table("date,ticker,close", D + ",ABC,{p}\n" + D + ",XYZ,{q}")
    .replace("05,ABC", "05,abc")
    .replace("20,ABC", "20,ＡＢＣ. "),
    "long, on other days": table("date,symbol,price", E + ",XYZ,{q}\n" + D + ",ABC,{p}"),
    "long, one after the other": table("Stock,Date,Close", "ABC," + D + ",{p}") + "XYZ,2025-07-01,7\n",
    "long, under any heading": table("when,what,level", D + " 10:00,ABC,{p}\n" + D + " 10:01,XYZ,{q}"),
    "long, without a header": table("", "ABC," + D + ",{p}\nXYZ," + E + ",{q}"),
    "long, with names": table("Date,Name,Ticker,Close", D + ",Open Text,ABC,{p}\n" + D + ",Time Inc,XYZ,{q}"),
    "long, with fields": table(
        "date,ticker,field,value", D + ",ABC,volume,5\n" + D + ",ABC,close,{p}\n" + D + ",XYZ,close,{q}"
    ),
    "long, named once": table("Ticker,Date,Close", "," + D + ",{p}").replace("\n,", "\nABC,", 1) + "XYZ,2025-01-06,7\n",
    "long, in Chinese": table("日期,股票代码,收盘价", D + ",'ABC,{p}") + "2025-07-01,'XYZ,7\n2025-07-02,'XYZ,7\n",
    "long, with a fault elsewhere": table("date,ticker,close", D + ",ABC,{p}\n" + D + ",XYZ,suspended"),
    "an exchange's": table(
        "TradDt,ISIN,TckrSymb,SctySrs,OpnPric,ClsPric,LastPric,PrvsClsgPric",
        D + ",IN01,ABC,EQ,1,{p},2,3\n" + D + ",IN02,XYZ,EQ,1,{q},2,3",
    ),
    "ECB's API": table(
        "KEY,FREQ,CURRENCY,TIME_PERIOD,OBS_VALUE,OBS_STATUS,DECIMALS",
        "EXR.D.XYZ.EUR,D,XYZ," + D + ",{q},A,4\nEXR.D.ABC.EUR,D,ABC," + D + ",{p},A,4",
    ),
    "ECB": table("Date,XYZ,CYP,ABC,", D + ",{q},N/A,{p},", -1),
    "wide, with the tickers T and C": table("Date,T,C,ABC", D + ",{q},{q},{p}"),
    "yfinance": table("Price,Close,Close,Open,Open\nTicker,XYZ,ABC,XYZ,ABC\nDate,,,,", D + ",{q},{p},1,1")
    + "2025-01-20,7,,7,\n",
    "yfinance by ticker": table("Ticker,XYZ,XYZ,ABC,ABC\nPrice,Open,Close,Open,Close\nDate,,,,", D + ",1,{q},1,{p}"),
    "quantmod": table("Index,XYZ.Close,ABC.Open,ABC.Close,ABC.Adjusted", D + ",{q},1,{p},2"),
    "Bloomberg": table(
        ",XYZ US Equity,ABC US Equity\n,Last Price,Last Price\nDates,PX_LAST,PX_LAST", "{d:%m/%d/%Y},{q},{p}"
    ),
    "Bloomberg, side by side": table(
        "XYZ US Equity,,,ABC US Equity,\nDate,PX_LAST,,Date,PX_LAST", E + ",{q},," + D + ",{p}"
    ),
    "side by side": table("Date,XYZ,Date.1,ABC", E + ",{q}," + D + ",{p}") + "2025-07-01,7,,\n",
    "side by side, the first shorter": re.sub(
        r"2025-0[46]-\d\d,[\d.]+,(?=2025)", ",,", table("Date,XYZ,Date,ABC", E + ",{q}," + D + ",{p}")
    ),
    "side by side, headed unalike": table("Date,XYZ,Trading day,ABC", E + ",{q}," + D + ",{p}"),
    "side by side, named": table("XYZ Date,XYZ Last,ABC Date,ABC Close", E + ",{q}," + D + ",{p}"),
    "side by side, under two rows": table("XYZ,XYZ,ABC,ABC\nDate,Close,Date,Close", E + ",{q}," + D + ",{p}"),
    "side by side, dates last": table("XYZ,Date,ABC,Date", "{q}," + E + ",{p}," + D),
    "side by side, day counts": table("Date,XYZ,Date,ABC", "4500{n},{q}," + D + ",{p}"),
}


def suggested(error):
    """The choices in the flag that a refusal offers."""
    return dict([shlex.split(re.search(r'--column ("[^"]*"|\S*[^\s,])', str(error.value))[1])[0].split("=")])


@pytest.mark.parametrize("name", ONE_SERIES)
def test_one_series_needs_no_flag(load, name):
    assert_clean(load(ONE_SERIES[name]))


@pytest.mark.parametrize("name", MANY_SERIES)
def test_one_of_many_series_is_chosen_by_its_ticker(load, name):
    assert_clean(load(MANY_SERIES[name], columns={"S": "ABC"}))
    assert load(MANY_SERIES[name], {"ABC": ()}).sources["ABC"].values.tolist() == PRICES


@pytest.mark.parametrize("name", [name for name in MANY_SERIES if "fault" not in name])
def test_many_series_are_refused_with_a_flag_that_works(load, name):
    with pytest.raises(InputError, match=r"XYZ|'T'") as error:
        load(MANY_SERIES[name])
    values = load(MANY_SERIES[name], columns=suggested(error)).sources["S"].values
    assert values[0] in (100, 400)


@pytest.mark.parametrize(
    ("name", "column"),
    [("holidays.csv", None), ("row_counter.csv", None), ("hidden_sheet.xlsx", None)]
    + [(name, {"S": "ABC"}) for name in ("tickers.csv", "side_by_side.csv")],
)
def test_samples(name, column):
    source = load_history(SAMPLES / name, LONE, 1.0, column).sources["S"]
    assert (source.times.tolist(), source.values.tolist()) == ([0, 0.2, 0.4], [100, 110, 100])


@pytest.mark.parametrize(("name", "message"), [("ticks", "XYZ.*--column S=ABC"), ("volume_only", "no price.*--column")])
def test_samples_in_doubt(name, message):
    with pytest.raises(InputError, match=f"(?s){message}"):
        load_history(SAMPLES / f"{name}.csv", LONE, 1.0)


def test_another_field_of_a_ticker_and_a_column_by_its_place(load):
    text = table("date,code,open,close", D + ",7203,{p},1\n" + D + ",6758,{q},1")
    assert_clean(load(text, columns={"S": "7203 open"}))
    with pytest.raises(InputError, match=r"(?s)no column or ticker '7230'.*7203"):
        load(text, columns={"S": "7230"})
    twins = table("Date,Close,Date,Close", D + ",{p}," + E + ",{q}")
    with pytest.raises(InputError, match='--column "S=column 2"') as error:
        load(twins)
    assert_clean(load(twins, columns=suggested(error)))


def test_a_vector_takes_each_ticker_on_its_own_days():
    source = load_history(SAMPLES / "tickers.csv", {"x": (2,)}, 1.0, {"x": "XYZ,ABC"}).sources["x"]
    assert source.times * 365 == pytest.approx([0, 73, 74, 146])
    assert source.values[0] == pytest.approx([400, 400 + 20 * 73 / 74, 420, 410])
    assert source.values[1] == pytest.approx([100, 110, 110 - 10 / 73, 100])


@pytest.mark.parametrize("heads", ["Open,Close,Volume", "High,Low,Close", "Close,Adj Close,Volume", "A,B,Volume"])
def test_the_fields_of_one_asset_are_not_three_assets(load, heads):
    with pytest.raises(InputError, match=r"(?s)x\[3\].*--column x="):
        load(table(f"Date,{heads}", D + ",1,2,3"), {"x": (3,)})


def test_bid_and_ask_are_not_two_assets_but_two_opens_are(load):
    with pytest.raises(InputError, match="--column x="):
        load(table("Date,Bid,Ask", D + ",1,2"), {"x": (2,)})
    assert load(table("Date,A.Open,B.Open", D + ",1,2"), {"x": (2,)}).sources["x"].values[:, 0].tolist() == [1, 2]


@pytest.mark.parametrize(
    ("heads", "cells", "columns", "variance"),
    [
        ("Open,Close,v", "1,{p},0.04", None, ["v"]),
        ("Open,Close,Volume", "1,{p},500", None, None),
        ("Close,v", "{p},50000", None, None),
        ("o,h,l,c,v", "1,1,1,{p},0.5", None, None),
        ("S,Close", "{p},1", None, None),
        ("Open,Close", "{p},1", {"S": "Open"}, None),
        ("Close,var", "{p},0.04", {"v": "var"}, ["var"]),
    ],
)
def test_under_heston_the_price_takes_the_close(load, heads, cells, columns, variance):
    history = load(table(f"Date,{heads}", f"{D},{cells}"), columns=columns, **HESTON)
    assert_clean(history)
    assert history.taken["v"] == variance


def test_a_variance_alone_leaves_the_price_its_formula(load):
    assert load(table("Date,v"), **HESTON).taken == {"S": None, "v": ["v"]}
    assert "not used: 'Level'; for S, choose as in --column S=Level" in load("t,Level,v\n0,1,2", **HESTON).describe()
    assert "unless --column v=v" in load("t,Close,v\n0,1,2000", **HESTON).describe()


@pytest.mark.parametrize("heads", ["Open,Close,Volume", "Open,Close,v"])
def test_between_two_assets_the_suggested_column_is_the_close(load, heads):
    with pytest.raises(InputError, match="--column A=Close"):
        load(table(f"Date,{heads}", D + ",1,2,0.5"), {"A": (), "B": (), "v": ()}, factors=["v"])


def test_without_a_header_the_suggested_column_closes_the_bar(load):
    text = table("", D + ",1,2,1,{p},500")
    with pytest.raises(InputError) as error:
        load(text)
    assert_clean(load(text, columns=suggested(error)))


@pytest.mark.parametrize("heads", ["t,Expiry,S", "year,Start,S"])
def test_whole_years_beat_one_date_throughout(load, heads):
    assert load(f"{heads}\n0,2030-01-01,1\n1,2030-01-01,2\n", horizon=5).start == 1


def test_the_time_column_can_be_named(load):
    text = table("Date,Value Date,Close", "{e:%d.%m.%Y}," + D + ",{p}").replace("07.01.", "01.01.")
    assert_clean(load(text, columns={"t": "value date"}))
    with pytest.raises(InputError, match="did you mean 'Value Date'"):
        load(text, columns={"t": "Valu Date"})


def test_merged_headings_in_a_workbook(tmp_path):
    columns = {("Close", "XYZ"): 1.0, ("Close", "ABC"): PRICES, ("Open", "XYZ"): 2.0, ("Open", "ABC"): 3.0}
    frame = pd.DataFrame(columns, pd.DatetimeIndex(DAYS, name="Date")).rename_axis(columns=["Price", "Ticker"])
    frame.to_excel(tmp_path / "a.xlsx")
    assert_clean(load_history(tmp_path / "a.xlsx", LONE, 1.0, {"S": "ABC"}))
    rows = [[None, "XYZ", None, "ABC"], ["Date", *["Open", "Close"] * 2]]
    rows += [[day, 1, 2, 3, price] for day, price in zip(DAYS, PRICES, strict=True)]
    assert_clean(load_history(workbook(tmp_path / "b.xlsx", prices=rows), LONE, 1.0, {"S": "ABC"}))


def test_a_long_frame():
    index = pd.MultiIndex.from_product([["XYZ", "ABC"], DAYS], names=["symbol", "timestamp"])
    frame = pd.DataFrame({"close": [1] * 5 + PRICES, "volume": 7}, index)
    assert_clean(load_history(frame, LONE, 1.0, {"S": "ABC"}))
    assert load_history(frame, {"x": (2,)}, 1.0).sources["x"](TIMES).tolist() == [[1] * 5, PRICES]


LONG = table("date,ticker,close", D + ",ABC,{p}\n" + D + ",XYZ,{q}")


@pytest.mark.parametrize(
    "cell", ["**ABC**", "`ABC`", "'ABC", '<a href="x">ABC</a>', "<b>ABC</b>", "ABC&nbsp;", "\ufeffABC", "AB\u200bC"]
)
def test_markup_is_no_part_of_a_ticker(load, cell):
    assert_clean(load(LONG.replace("05,ABC", f"05,{cell}"), columns={"S": "ABC"}))


@pytest.mark.parametrize("cell", ["ABC*", "ABC†", "A BC", "ABC[1]", "_ABC_", "$ABC", "ABC?", "", "#N/A"])
@pytest.mark.parametrize("day", ["05", "01"])
def test_a_stray_mark_or_a_blank_in_a_ticker_is_refused_by_its_row(load, cell, day):
    text = LONG.replace(f"{day},ABC", f"{day},{cell}")
    with pytest.raises(InputError, match=f"row {4 if day == '05' else 10}: the ticker is .*'ABC' has no row"):
        load(text, columns={"S": "ABC"})
    assert load(text, columns={"S": "XYZ"}).sources["S"].times.size == 5


@pytest.mark.parametrize("cell", ["ABD", "ABC (halted)"])
def test_a_ticker_that_may_be_misspelt_is_pointed_out(load, cell):
    history = load(LONG.replace("05,ABC", f"05,{cell}"), columns={"S": "ABC"})
    assert f"row 4 is not used: its ticker is '{cell}'" in history.describe()


def test_a_related_ticker_is_another_series(load):
    for text in (LONG + "2025-02-05,ABC+,3\n", table("date,ticker,close", D + ",ABC,{p}\n" + E + ",^ABC,{q}")):
        history = load(text, columns={"S": "ABC"})
        assert_clean(history)
        assert not history.notes


def test_a_field_goes_with_any_name_of_its_ticker(load):
    text = table("permno,date,ticker,open,prc", "1," + D + ",ABC,{p},1\n2," + D + ",XYZ,{q},1")
    assert_clean(load(text, columns={"S": "ABC open"}))


def test_a_column_of_a_frame_is_chosen_by_its_tuple():
    frame = pd.DataFrame({("Close", "ABC"): 1.0, ("Open", "ABC"): PRICES}, pd.DatetimeIndex(DAYS))
    assert_clean(load_history(frame, LONE, 1.0, {"S": ("Open", "ABC")}))
    both = load_history(frame, {"x": (2,)}, 1.0, {"x": tuple(frame.columns)})
    assert both.sources["x"](TIMES).tolist() == [[1] * 5, PRICES]


def test_a_series_on_another_sheet_is_pointed_to(tmp_path):
    rows = [["Date", "Close"], *zip(DAYS, PRICES, strict=True)]
    with pytest.raises(InputError, match="--sheet chooses another: 'ABC'"):
        load_history(workbook(tmp_path / "tabs.xlsx", XYZ=rows, ABC=rows), LONE, 1.0, {"S": "ABC"})


def test_dates_along_a_row_are_refused_as_such(load):
    with pytest.raises(InputError, match=r"(?s)row 1: the dates run along.*transpose"):
        load("Ticker,2025-01-06,2025-01-07,2025-01-08\nABC,1,2,3\n")


def test_numbered_days_are_said_not_to_be_days(load):
    assert "taken as t, in the horizon's unit, not as days" in load("Day,Price\n0,5\n1,6\n2,7\n", at=0.5).describe()
