"""Tells apart the series that a long table stacks, by the column that names them."""

import html
import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ppdesym.history.clocks import Times, instants, spells_dates
from ppdesym.tables.numerals import first_cells, is_missing, is_number
from ppdesym.tables.sheet import Column, Stamps, as_text, words

# Under these headings two names are two series, wherever their rows lie. The best kind of name comes first: a
# permanent number outlasts a change of ticker, and a ticker is what a user types.
_IDENTIFIERS = [
    re.compile(rf"\b({pattern})\b")
    for pattern in ("permno|gvkey|secid", "tickers?|symbols?|sym|symb|tic|ric", "isin|cusip|sedol|figi|wkn")
]
_TICKER = re.compile("|".join(pattern.pattern for pattern in _IDENTIFIERS))
_CODE = r"\w*(代码|コード)"
_NAMES = "name|security|instrument|asset|stock|share|company|fund|underlying|product|pair|coin|" + _CODE
_CERTAIN = re.compile(rf"{_TICKER.pattern}|\b({_NAMES})\b")
# Under the rest they are if their rows overlap in time. A continuous future changes its contract, and is one series.
_NAME = re.compile(rf"{_CERTAIN.pattern}|\b(contract|currency|series|index|code|id|key)\b")
_FIELD = re.compile(r"field|variable|attribute|measure|price")
_REMARK = re.compile(
    r"\b(side|type|action|direction|exchange|venue|cond\w*|flags?|status|source|notes?|remarks?|comments?|session"
    r"|(week)?day|dow|month|quarter|zone|signal)\b"
)
# What a web page, Markdown or a spreadsheet leaves around a name: tags, invisible characters, emphasis and quotes.
_MARKUP = re.compile(r"</?[a-z][^<>]*>|[\u200b-\u200f\u2060\ufeff\xad]|^[*`'\"]+|[`'\"]+$|\*\*$")
_SYMBOL = re.compile(r"(?!(BUY|SELL|BID|ASK|TRUE|FALSE|YES|NO|MON|TUE|WED|THU|FRI)$)\^?[A-Z][A-Z\d.=/:_-]{1,15}")


@dataclass(frozen=True, eq=False)
class Ticker:
    """The rows of one series. `fields` says what it measures, where a column does: close, volume."""

    name: str
    aliases: tuple[str, ...]
    fields: tuple[str, ...]
    rows: np.ndarray


@dataclass(frozen=True, eq=False)
class _Key:
    column: Column
    heading: str
    names: list[str]
    codes: np.ndarray


def find_tickers(columns: list[Column], read_times: Callable[[], Times]) -> tuple[list[Ticker], list[Column]]:
    """The series in the order in which they appear, and the columns that name them. A wide table has one."""
    keys = [key for column in columns if (key := _key(column))]
    if not keys:
        return [Ticker("", (), (), np.arange(len(columns[0].cells)))], []
    times = instants(read_times())
    timed = ~np.isnan(times)
    keys.sort(key=lambda key: [not pattern.search(key.heading) for pattern in (*_IDENTIFIERS, _CERTAIN, _NAME)])
    moments, groups = _ranks(times[timed]), np.zeros(len(timed), dtype=np.int64)
    splitting: list[_Key] = []
    for key in keys:
        finer = _ranks(groups * len(key.names) + key.codes)
        certain = key is keys[0] and _CERTAIN.search(key.heading) and len(key.names) > 1 and not _is_remark(key)
        if certain or _overlap(key, groups[timed], finer[timed], moments, first=not splitting):
            groups = finer
            splitting.append(key)
    # An ISIN or a company's name beside the ticker serves to choose it too.
    count = len(np.unique(groups))
    naming = [key for key in keys if len(np.unique(groups * len(key.names) + key.codes)) == count]
    order = np.argsort(groups, kind="stable")
    tickers = []
    for rows in sorted(np.split(order, np.flatnonzero(np.diff(groups[order])) + 1), key=lambda rows: rows[0]):
        said = {key: key.names[key.codes[rows[0]]] for key in naming}
        fields = [key for key in splitting if _FIELD.fullmatch(key.heading)]
        name = " ".join(said[key] for key in splitting if key not in fields)
        if timed[rows].any():
            tickers.append(Ticker(name, tuple(said.values()), tuple(said[key] for key in fields), rows))
    return tickers, [key.column for key in keys if key in splitting or _TICKER.search(key.heading)]


def _key(column: Column) -> _Key | None:
    """A column of text, or of numbers under a heading that makes them names."""
    heading, sample = " ".join(words(" ".join(column.labels))), first_cells(column)
    if not sample or spells_dates(column) or isinstance(column.cells, Stamps):
        return None
    if any(map(is_number, sample)):
        named = re.fullmatch(rf"(\w+ )?({_TICKER.pattern}|code|id|{_CODE})", heading)
        if not named or not all(cell.strip().isalnum() for cell in sample if is_number(cell)):
            return None
    cells = column.cells if isinstance(column.cells, Sequence) else map(as_text, column.cells.tolist())
    spelt: dict[str, int] = {}
    codes = np.array([spelt.setdefault(cell, len(spelt)) for cell in cells])
    # abc is ABC, but BCpC is a preferred share and not BCPC.
    alike: dict[str, int] = {}
    tidy = list(map(_tidy, spelt))
    merged = np.array([alike.setdefault(n.upper() if n.islower() or n.istitle() else n, len(alike)) for n in tidy])
    names, codes = [tidy[first] for first in np.unique(merged, return_index=True)[1]], merged[codes]
    if "" in alike and _TICKER.search(heading) and _names_hold(codes, alike[""]):
        codes = codes[np.maximum.accumulate(np.where(codes == alike[""], 0, np.arange(len(codes))))]
    return _Key(column, heading, names, codes)


def _names_hold(codes: np.ndarray, blank: int) -> bool:
    """Whether a name holds until the next: it is written once for several rows, or each name's rows stand together."""
    written = codes[codes != blank]
    return 3 * len(written) <= 2 * len(codes) or int(np.count_nonzero(np.diff(written))) < len(np.unique(written))


def _tidy(name: str) -> str:
    if is_missing(name) and not (name.isalpha() and name.isupper()):  # NA is a ticker, but NaN is none.
        return ""
    name = _MARKUP.sub("", html.unescape(name.strip()) if ";" in name else name.strip())
    return " ".join(unicodedata.normalize("NFKC", name).split()).rstrip(".")


def _overlap(key: _Key, groups: np.ndarray, finer: np.ndarray, moments: np.ndarray, first: bool) -> bool:
    """Whether a column shows series that run at once within the groups so far. `moments` ranks the rows' times."""
    count, named = len(np.unique(finer)), _NAME.search(key.heading)
    if count == len(np.unique(groups)) or _is_remark(key):
        return False
    if count == len(moments):  # Every row has its own, as trades have. Or the table is of one moment.
        return not moments.any()
    before, after = (len(np.unique(codes * len(moments) + moments)) for codes in (groups, finer))
    # Under an unknown heading, a few rows that share a time may be one row with two remarks.
    if after > before and (named or 2 * after >= 3 * before):
        return True
    # Taken in order of time, series that do not overlap change once each.
    changes = np.count_nonzero(np.diff(finer[np.argsort(moments, kind="stable")]))
    return bool(first and changes >= count and (named or all(map(_SYMBOL.fullmatch, key.names))))


def _is_remark(key: _Key) -> bool:
    return bool(_REMARK.search(key.heading) and not _TICKER.search(key.heading))


def _ranks(values: np.ndarray) -> np.ndarray:
    return np.unique(values, return_inverse=True)[1]
