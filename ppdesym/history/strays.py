"""Finds the rows that a long table's series has lost, because their ticker is missing or misspelt."""

import difflib
import re
from collections.abc import Iterator

import numpy as np

from ppdesym.history.clocks import Times, instants
from ppdesym.history.series import Series
from ppdesym.tables.numerals import missing
from ppdesym.tables.sheet import Sheet, quoted

# A name with at most this share of a ticker's rows may be a slip. More would catch thinly traded relatives, as ABC+.
_RARE = 1 / 4
# The least difflib ratio of a misspelling. One wrong letter in three gives 2/3; less would name unrelated tickers.
_ALIKE = 0.65


def check_strays(sheet: Sheet, chosen: Series, series: list[Series], times: Times) -> list[str]:
    """Refuses a row whose ticker is blank or differs in marks alone. Returns a note on each that differs in letters."""
    own, notes = chosen.ticker.name, []
    for name, row in _fillers(chosen, series, times):
        if _letters(name) in ("", _letters(own)):
            found = f"is {quoted(name)}" if name else "is missing"
            message = f"the ticker {found}, at a time for which {quoted(own)} has no row"
            raise sheet.error(message, "correct the ticker, or delete the row", row)
        notes.append(f"row {sheet.rows[row]} is not used: its ticker is {quoted(name)}, not {quoted(own)}")
    return notes


def _fillers(chosen: Series, series: list[Series], times: Times) -> Iterator[tuple[str, int]]:
    """Each rare name like the chosen one whose values all fall where that has no row, with the first of its rows."""
    ticker, moments = chosen.ticker, instants(times)
    for other in series:
        if other is chosen or other.column is not chosen.column or other.ticker.fields != ticker.fields:
            continue
        name, rows = other.ticker.name, other.ticker.rows
        if len(rows) > max(1, _RARE * len(ticker.rows)) or not _resembles(_letters(name), _letters(ticker.name)):
            continue
        rows = rows[~missing(other.column.take(rows))]
        if rows.size and not np.isin(moments[rows], moments[ticker.rows]).any():
            yield name, int(rows[0])


def _resembles(name: str, ticker: str) -> bool:
    return not name or ticker in name or difflib.SequenceMatcher(None, name, ticker).ratio() >= _ALIKE


def _letters(name: str) -> str:
    return re.sub(r"\[\w*\]|[\W_]", "", name)  # [1] marks a footnote.
