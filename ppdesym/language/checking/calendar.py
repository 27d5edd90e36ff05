"""Calendar dates as times: ACT/365 from the origin."""

import datetime
from fractions import Fraction

from ppdesym.errors import InputError
from ppdesym.language.mistakes import AlreadyReported
from ppdesym.language.parsing.syntax import Syntax, Term
from ppdesym.language.parsing.tokens import is_date
from ppdesym.language.source import Source

_YEAR = datetime.timedelta(days=365)


def years_between(origin: datetime.date, moment: datetime.date) -> Fraction:
    """A `datetime` counts with its time of day, on its own clock."""
    elapsed = moment.toordinal() - origin.toordinal()
    clock = moment.hour * 3600 + moment.minute * 60 + moment.second if isinstance(moment, datetime.datetime) else 0
    return Fraction(elapsed * 86_400 + clock, int(_YEAR.total_seconds()))


class Calendar:
    def __init__(self, source: Source, origin: datetime.date | None, origin_is_lost: bool = False) -> None:
        self._source = source
        self._lack_is_reported = origin_is_lost
        self.origin = origin
        self.is_used = False

    @property
    def remark(self) -> str:
        """What ends a message that shows a time."""
        return f", in years counted from {self.origin}" if self.origin else ""

    def time_of(self, date: Term) -> Fraction:
        self.is_used = True
        if self.origin:
            return years_between(self.origin, datetime.date.fromisoformat(date.word))
        if self._lack_is_reported:
            raise AlreadyReported
        self._lack_is_reported = True
        fix = "add `origin YYYY-MM-DD` to the spec, or give `--origin` (in Python, `origin=` when making the Problem)"
        raise self._source.error(date.span, f"the date {date.word} needs an origin, the date of t = 0", fix)


def read_origin(origin: object) -> datetime.date:
    """From a date, a `datetime` or YYYY-MM-DD."""
    text = origin.isoformat()[:10] if isinstance(origin, datetime.date) else str(origin).strip()
    if not is_date(text):
        raise InputError(f"origin must be a date from 1900 to 2199, such as 2025-01-06, not {text[:40]!r}")
    return datetime.date.fromisoformat(text)


def with_origin(syntax: Syntax, origin: datetime.date) -> Source:
    """A valid spec's text, changed to state `origin`."""
    text = syntax.source.text
    for clause in syntax.clauses:
        if clause.keyword == "origin":
            start, end = clause.sides[0].span
            return Source(f"{text[:start]}{origin}{text[end:]}", syntax.source.name)
    return Source(f"{text}\norigin {origin}\n", syntax.source.name)
