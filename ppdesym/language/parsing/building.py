"""One method for each rule of the grammar. The parser calls them as it reduces, so nothing recurses."""

import math
import unicodedata
from dataclasses import replace
from decimal import Decimal
from fractions import Fraction
from typing import Any

from lark import Token, Transformer

from ppdesym.language import limits
from ppdesym.language.parsing.syntax import Clause, Form, Term
from ppdesym.language.source import Span

_RELATIONS = {"≤": "<=", "≥": ">="}

# What a rule matched: its tokens, and what the methods for its inner rules returned.
Items = list[Any]


class PastLimit(Exception):
    """Its arguments are a span, a message and a fix."""


def span_of(first: Token | Term | Clause, last: Token | Term | Clause | None = None) -> Span:
    last = first if last is None else last
    start = first.start_pos if isinstance(first, Token) else first.span.start
    end = last.end_pos if isinstance(last, Token) else last.span.end
    return Span(start or 0, end or 0)


def _terms(items: Items) -> tuple[Term, ...]:
    return tuple(item for item in items if isinstance(item, Term))


def _compound(form: Form, span: Span, parts: tuple[Term, ...], word: str = "", signs: tuple[str, ...] = ()) -> Term:
    depth = 1 + max((part.depth for part in parts), default=0)
    if depth > limits.DEPTH:
        raise PastLimit(span, f"this is nested too deeply: the limit is {limits.DEPTH} levels", None)
    return Term(form, span, parts, word, signs, depth=depth)


def _whole(form: Form, items: Items, word: str = "", signs: tuple[str, ...] = ()) -> Term:
    return _compound(form, span_of(items[0], items[-1]), _terms(items), word, signs)


def _chain(form: Form, items: Items) -> Term:
    return _whole(form, items, signs=tuple(_RELATIONS.get(sign, str(sign)) for sign in items[1::2]))


def _clause(items: Items, subjects: tuple[Term, ...], sides: tuple[Term, ...], size: Term | None = None) -> Clause:
    return Clause("", span_of(items[0], items[-1]), subjects, size, sides)


def _event(items: Items, named: bool) -> Clause:
    is_dated = len(items) > 1 and items[-2].type == "ON"
    terms = _terms(items[:-1] if is_dated else items)
    return replace(_clause(items, terms[:named], terms[named:]), dates=items[-1] if is_dated else None)


class Builder(Transformer[Token, Any]):
    def start(self, items: Items) -> list[Clause]:
        return [clause for statement in items for clause in statement]

    def statement(self, items: Items) -> list[Clause]:
        keyword, first, *others = items
        clauses = [replace(first, span=span_of(keyword, first)), *others[1::2]]
        return [replace(clause, keyword=keyword.type.lower()) for clause in clauses]

    def origin(self, items: Items) -> Clause:
        return _clause(items, (), _terms(items))

    def binding(self, items: Items) -> Clause:
        return _clause(items, (items[0],), (items[-1],))

    def definition(self, items: Items) -> Clause:
        return replace(self.binding(items), arguments=items[1] if len(items) == 4 else ())

    def table(self, items: Items) -> Clause:
        *opening, file = items
        return self.definition([*opening, Term("text", span_of(file), word=file[1:-1])])

    def arguments(self, items: Items) -> tuple[Term, ...]:
        return _terms(items)

    def path(self, items: Items) -> Clause:
        name, *size, past = _terms(items)
        return _clause(items, (name,), (past,), *size)

    def motion(self, items: Items) -> Clause:
        return _clause(items, (items[0],), (), *items[1:])

    def size(self, items: Items) -> Term:
        return items[1]

    def equation(self, items: Items) -> Clause:
        return _clause(items, (), _terms(items))

    def correlation(self, items: Items) -> Clause:
        return _clause(items, _terms(items[:-1]), (items[-1],))

    def dynamics(self, items: Items) -> Clause:
        differential, *divisor, increment = _terms(items)
        if divisor:  # dS/S = ...
            increment = _compound("product", increment.span, (*divisor, increment), signs=("*",))
        return _clause(items, (differential,), (increment,))

    def update(self, items: Items) -> Clause:
        return _event(items, named=True)

    def payment(self, items: Items) -> Clause:
        return _event(items, named=False)

    boundary, obstacle = update, payment

    def control(self, items: Items) -> Clause:
        name, *size, low, high = _terms(items)
        return _clause(items, (name,), (low, high), *size)

    def expression(self, items: Items) -> Term:
        return _whole("logic", items, "or")

    def conjunction(self, items: Items) -> Term:
        return _whole("logic", items, "and")

    def negation(self, items: Items) -> Term:
        return _whole("logic", items, "not")

    def comparison(self, items: Items) -> Term:
        return _chain("compare", items)

    def sum(self, items: Items) -> Term:
        return _chain("sum", items)

    def product(self, items: Items) -> Term:
        return _chain("product", items)

    def unary(self, items: Items) -> Term:
        return _whole("negate", items) if items[0] == "-" else self.group(items)

    def power(self, items: Items) -> Term:
        return _whole("power", items)

    def call(self, items: Items) -> Term:
        return _compound("call", span_of(items[0], items[-1]), _terms(items[1:]), items[0].word)

    def index(self, items: Items) -> Term:
        return _whole("index", items)

    def positive_part(self, items: Items) -> Term:
        return _whole("positive_part", items)

    def array(self, items: Items) -> Term:
        return _whole("array", items)

    def group(self, items: Items) -> Term:
        return items[1]._replace(span=span_of(items[0], items[-1]))

    def name(self, items: Items) -> Term:
        (token,) = items
        if len(token) > limits.NAME_CHARACTERS:
            message = f"this name is too long: the limit is {limits.NAME_CHARACTERS} characters"
            raise PastLimit(span_of(token), message, None)
        # As in Python, the ligature of "fi" is "fi" and the micro sign is mu.
        return Term("name", span_of(token), word=unicodedata.normalize("NFKC", str(token)))

    def date(self, items: Items) -> Term:
        return Term("date", span_of(items[0]), word=str(items[0]))

    def number(self, items: Items) -> Term:
        (token,) = items
        span, rounded = span_of(token), float(token)
        is_zero = not token.lower().partition("e")[0].strip("0.")
        if math.isinf(rounded):
            raise PastLimit(span, "this number is too large: the limit is about 1.8e308", None)
        if len(token) > limits.EXACT_DIGITS:
            raise PastLimit(span, f"this number is too long: the limit is {limits.EXACT_DIGITS:,} digits", None)
        if rounded == 0 and not is_zero:
            raise PastLimit(span, "this number is too small: the limit is about 5e-324", "write 0")
        return Term("number", span, number=Fraction(0 if is_zero else Decimal(str(token))))
