"""The text of a spec, and places in it."""

import re
from dataclasses import dataclass, field
from typing import NamedTuple

from ppdesym.errors import Diagnostic, SpecError
from ppdesym.language.table_files import TableFiles

#: Quoted text, as the grammar has it. A `#` in it starts no comment.
QUOTED = '["“][^"“”\\n]*["”]'
_QUOTED_OR_COMMENT = re.compile(f"({QUOTED})|#.*")
_LINE_BREAK = re.compile("\r\n?")


def without_comments(text: str) -> str:
    """With spaces in their place."""
    return _QUOTED_OR_COMMENT.sub(lambda found: found[1] or " " * len(found[0]), text)


class Span(NamedTuple):
    """The characters `Source.text[start:end]`."""

    start: int
    end: int


@dataclass(frozen=True)
class Source:
    """A spec's text, with CRLF and CR turned into newlines, and the name that messages call it."""

    text: str
    name: str = "<string>"
    tables: TableFiles = field(default_factory=TableFiles, compare=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "text", _LINE_BREAK.sub("\n", self.text.removeprefix("\ufeff")))

    def line_of(self, span: Span) -> int:
        return self.text.count("\n", 0, span.start) + 1

    def quote(self, span: Span, longest: int = 60) -> str:
        """The text at `span` as a message quotes it: on one line, without comments, shortened if long."""
        text = " ".join(without_comments(self.text[span.start : span.end]).split())
        return text if len(text) <= longest else text[: longest - 3] + "..."

    def diagnostic(self, span: Span, message: str, fix: str | None = None) -> Diagnostic:
        begin = self.text.rfind("\n", 0, span.start) + 1
        line = self.text[begin:].partition("\n")[0]
        column = span.start - begin + 1
        return Diagnostic(self.name, self.line_of(span), column, message, fix, line, span.end - span.start)

    def error(self, span: Span, message: str, fix: str | None = None) -> SpecError:
        return SpecError(self.diagnostic(span, message, fix))
