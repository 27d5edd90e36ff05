"""The front end: text to a checked `Spec`. It knows names, shapes and places, and no sympy."""

from ppdesym.language.checking.analysis import analyse, value_reader
from ppdesym.language.checking.calendar import with_origin
from ppdesym.language.checking.tables import TableUnavailable, holding_tables
from ppdesym.language.parsing.parser import parse
from ppdesym.language.parsing.reading import read_source
from ppdesym.language.parsing.syntax import Syntax
from ppdesym.language.source import Source, Span
from ppdesym.language.tree import Spec
from ppdesym.language.vocabulary import Vocabulary

__all__ = [
    "Source",
    "Span",
    "Spec",
    "Syntax",
    "TableUnavailable",
    "Vocabulary",
    "analyse",
    "holding_tables",
    "parse",
    "read_source",
    "value_reader",
    "with_origin",
]
