"""A spec as it is written, before names and shapes are known."""

from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Literal, NamedTuple

from ppdesym.errors import Diagnostic
from ppdesym.language.source import Source, Span

KEYWORDS = (
    *("param", "horizon", "start", "path", "let", "pde"),
    *("brownian", "correlation", "sde", "driver", "terminal", "exact"),
)
CONTROLS = ("maximize", "minimize")

Form = Literal[
    "number", "date", "text", "name", "call", "index", "array",
    "positive_part", "negate", "sum", "product", "power", "compare", "logic",
]  # fmt: skip


class Term(NamedTuple):
    """An expression. `word` is a name, date, file, function or connective; `signs` stand between a chain's `parts`."""

    form: Form
    span: Span
    parts: tuple["Term", ...] = ()
    word: str = ""
    signs: tuple[str, ...] = ()
    number: Fraction = Fraction(0)
    depth: int = 0

    def names(self, form: Form = "name") -> Iterator["Term"]:
        """Every name in it, or every call, from left to right."""
        pending = [self]
        while pending:
            term = pending.pop()
            if term.form == form:
                yield term
            pending.extend(reversed(term.parts))


@dataclass(frozen=True)
class Clause:
    """A statement, or one of the declarations that commas separate in it.

    `subjects` are the names before `=`, and `size` is in brackets after one. `sides` holds the expression after `=`;
    for `pde` it holds both sides, for `origin` the date, for `boundary` the value and the condition, for `obstacle`
    the inequality, for a control its bounds, and for `brownian` nothing. `dates` follows `on`, and `arguments` the name
    of a function or a table.
    """

    keyword: str
    span: Span
    subjects: tuple[Term, ...]
    size: Term | None
    sides: tuple[Term, ...]
    dates: Term | None = None
    arguments: tuple[Term, ...] = ()

    @property
    def name(self) -> str:
        return self.subjects[0].word

    @property
    def name_span(self) -> Span:
        return self.subjects[0].span

    @property
    def signature(self) -> str:
        return f"{self.name}({', '.join(argument.word for argument in self.arguments)})"

    @cached_property
    def mentions(self) -> dict[str, Term]:
        """Where its expressions first use each name, other than its own arguments."""
        own = {argument.word for argument in self.arguments}
        return {word: term for word, term in self._first("name").items() if word not in own}

    @cached_property
    def calls(self) -> dict[str, Term]:
        return self._first("call")

    def _first(self, form: Form) -> dict[str, Term]:
        first: dict[str, Term] = {}
        for term in filter(None, (self.size, *self.sides, self.dates)):
            for name in term.names(form):
                first.setdefault(name.word, name)
        return first


@dataclass(frozen=True)
class Syntax:
    """The statements that parse. `analyse` reports the `mistakes` of the others together with its own."""

    source: Source
    clauses: tuple[Clause, ...]
    mistakes: tuple[Diagnostic, ...]
    #: The words of the statements that do not parse. Any of them may have been meant as a declaration.
    unparsed_words: frozenset[str]
