"""The series in a sheet, whatever its layout, and what their headings say that they measure."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import lru_cache, partial

from ppdesym.history.clocks import Clock, Times, counts_rows
from ppdesym.history.tickers import Ticker, find_tickers
from ppdesym.tables.headings import CLOSING
from ppdesym.tables.numerals import first_cells, has_numbers
from ppdesym.tables.sheet import Column, words

NO_PRICE = "no price"
_FIELDS = {
    NO_PRICE: r"vol(ume[ns]?|umen)|^vol$|wolumen|umsatz|turnover|объем|成交量|成交额|出来高|size|qty|quantity|trades"
    r"|transactions|open ?int(erest)?|oi|dividends?|splits?|capital gains|market ?cap|change|chg|pct|returns?|ret",
    "previous": r"pre|prev(ious)?|prvs|prior|vortag",
    "open": r"open(ing)?|eroffnung|erster|ouverture|apertura|otwarcie|открытие|开盘价?|始値",
    "high": r"high(est)?|hoch",
    "low": r"low(est)?|tief",
    "bid": r"bid",
    "ask": r"ask|offer",
    "average": r"avg|average|vwap",
    "other": r"time|date|strike",
}
_TOTAL_RETURN = re.compile(r"\b(total|tot|net|gross|price|excess) return\b")  # The level of an index.
_ADJUSTED = re.compile(r"\b(adj|adjusted|adjclose)\b")
_LETTERS = {"o": "open", "h": "high", "l": "low", "c": "close", "v": "volume", "vw": "vwap", "n": "trades"}


@dataclass(frozen=True)
class Field:
    """What a heading measures: "close", with a `rank` among the ways to say so; a key of `_FIELDS`; or None."""

    kind: str | None
    rank: tuple[int, bool] = (0, False)


@dataclass(frozen=True, eq=False)
class Series:
    """A column, or one ticker's rows of it."""

    column: Column
    clock: Clock
    ticker: Ticker
    field: Field
    numeric: bool
    #: A letter that stands for a field, as v does for volume, is not a path's name.
    abbreviated: bool

    @property
    def name(self) -> str:
        return " ".join(filter(None, (self.column.name, *self.ticker.fields, self.ticker.name)))


def find_series(clocks: dict[Column, Clock], times: Callable[[Clock], Times]) -> list[Series]:
    found = []
    for clock in dict.fromkeys(clocks.values()):
        columns = [column for column in clocks if clocks[column] == clock]
        # Side by side, a series that is not wanted may have unreadable dates and do no harm.
        tickers, keys = find_tickers(columns, partial(times, clock))
        columns = [column for column in columns if column not in keys]
        spelt = _abbreviations(columns)
        numeric = {column: has_numbers(column) and not _is_counter(column, clock) for column in columns}
        for ticker in tickers:
            for column in columns:
                field = _field((spelt[column],) if column in spelt else (*column.labels, *ticker.fields))
                found.append(Series(column, clock, ticker, field, numeric[column], column in spelt))
    return found


def closing(series: Iterable[Series]) -> list[Series]:
    """Those that best answer to a closing price. An adjusted one serves only if there is no other."""
    closes = [each for each in series if each.field.kind == "close"]
    closes = [each for each in closes if each.numeric] or closes
    best = min((each.field.rank for each in closes), default=None)
    return [each for each in closes if each.field.rank == best]


@lru_cache(maxsize=4096)
def _field(labels: tuple[str, ...]) -> Field:
    if len(labels) > 1 and any(not label.isupper() and _field((label,)).kind for label in labels):
        labels = tuple(label for label in labels if not (label.isupper() and label.isalpha()))  # LOW is a ticker.
    heading = _TOTAL_RETURN.sub("", " ".join(words(" ".join(labels))))
    kind = next((kind for kind, pattern in _FIELDS.items() if re.search(rf"\b({pattern})\b", heading)), None)
    rank = next((rank for rank, pattern in enumerate(CLOSING) if pattern.search(heading)), None)
    if kind or rank is None:
        return Field(kind)
    return Field("close", (rank, bool(_ADJUSTED.search(heading))))


def _abbreviations(columns: list[Column]) -> dict[Column, str]:
    """The letters of o, h, l, c, v in a table of bars; and a v of large whole numbers beside a closing price."""
    letters = {column: column.name.casefold() for column in columns if column.name.casefold() in _LETTERS}
    if "c" in letters.values() and {"o", "h", "l"} & set(letters.values()):
        bars = len({"o", "h", "l"} & set(letters.values())) == 3
        return {c: _LETTERS[letter] for c, letter in letters.items() if letter != "v" or bars or _is_count(c)}
    if any(_field(column.labels).kind == "close" for column in columns):
        return {column: "volume" for column, letter in letters.items() if letter == "v" and _is_count(column)}
    return {}


def _is_count(column: Column) -> bool:
    cells = [cell.strip() for cell in first_cells(column)]
    return all(map(str.isdecimal, cells)) and any(len(cell) > 2 for cell in cells)


def _is_counter(column: Column, clock: Clock) -> bool:
    """A column that only numbers the rows. Among named columns, so does one without a name before the times."""
    if column.position > clock[0].position:
        return False
    unnamed = bool(clock[0].labels) and (not column.labels or column.name.startswith("Unnamed: "))
    return unnamed or (counts_rows(column) and _field(column.labels).kind is None)
