"""A spec's origin, and the dates that count from it."""

import datetime
from dataclasses import replace
from fractions import Fraction

from ppdesym.dates import years_between
from ppdesym.language.mistakes import AlreadyReported
from ppdesym.language.parsing.syntax import Syntax, Term
from ppdesym.language.source import Source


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


def with_origin(syntax: Syntax, origin: datetime.date) -> Source:
    """A valid spec's text, changed to state `origin`."""
    text = syntax.source.text
    for clause in syntax.clauses:
        if clause.keyword == "origin":
            start, end = clause.sides[0].span
            return replace(syntax.source, text=f"{text[:start]}{origin}{text[end:]}")
    return replace(syntax.source, text=f"{text}\norigin {origin}\n")
