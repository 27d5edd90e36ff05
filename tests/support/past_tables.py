"""One short history, and ways to write it down."""

import calendar
import datetime
from pathlib import Path

import numpy as np
import openpyxl
import pytest

SAMPLES = Path(__file__).parents[1] / "data" / "histories"
DAYS = [datetime.datetime(2025, 1, 6) + datetime.timedelta(days) for days in (0, 30, 73, 100, 146)]
TIMES = np.array([0, 30, 73, 100, 146]) / 365
PRICES = [100.0, 104.5, 110.0, 97.25, 100.0]
LONE = {"S": ()}


def table(header="date,S", row="{d:%Y-%m-%d},{p}", order=1):
    """In `row`, d is the date and ms its Unix time, e the next day, p the price, q another, and n the row's number."""
    rows = [
        row.format(d=d, p=p, n=n, e=d + datetime.timedelta(1), q=4 * p, ms=calendar.timegm(d.timetuple()) * 1000)
        for n, (d, p) in enumerate(zip(DAYS, PRICES, strict=True))
    ]
    return "".join(f"{line}\n" for line in [header, *rows[::order]])


def assert_clean(history):
    assert history.sources["S"].times == pytest.approx(TIMES, abs=1e-10)
    assert history.sources["S"].values.tolist() == PRICES
    assert history.start == pytest.approx(0.4, abs=1e-15)


def workbook(file, hidden=(), **sheets):
    """Each sheet is a list of rows, and of functions that change it."""
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        sheet.sheet_state = "hidden" if name in hidden else "visible"
        for row in rows:
            row(sheet) if callable(row) else sheet.append(row)
    book.active = next(index for index, name in enumerate(sheets) if name not in hidden)
    book.save(file)
    return file
