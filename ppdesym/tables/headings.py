"""The headings by which a header row, and its code page, are recognised."""

import re

from ppdesym.tables.sheet import without_unit, words

TIME_NAMES = ("t", "time", "date")
TIME_ALIASES = frozenset(
    "dates datetime timestamp tradedate datum zeit uhrzeit fecha data дата 日期 日付".split()  # noqa: SIM905
)
#: How vendors head a closing price, best first. Each is matched against the words of a heading.
CLOSING = tuple(
    re.compile(rf"\b({pattern})\b")
    for pattern in (
        r"clos(e|ing)|schluss(kurs)?|cloture|cierre|chiusura|fechamento|slot(koers)?|zamkniecie|закрытие|收盘价?|終値|종가"
        r"|^cls pric$",
        r"settle(ment)?",
        r"last|zuletzt|letzter|dernier|ultimo",
        r"adjclose",
        r"price|kurs|preis|prix|cours|precio|prezzo|preco|цена|^prc$|^prccd$|^obs value$",
    )
)


def heading_key(label: str) -> str:
    """`tradedate` for `Trade_Date (UTC)`."""
    return "".join(words(without_unit(label) or label))


def names_time(label: str) -> bool:
    key = heading_key(label)
    return key in TIME_NAMES or key in TIME_ALIASES


def is_known_heading(label: str) -> bool:
    return names_time(label) or any(pattern.search(" ".join(words(label))) for pattern in CLOSING)
