"""From text to syntax. Each statement is parsed alone, so that one mistake does not hide the next."""

import functools
import hashlib
import io
import re
import sys
import unicodedata
from collections.abc import Iterator
from itertools import islice
from typing import Any

import lark
from lark import Lark, Token, UnexpectedCharacters, UnexpectedToken

from ppdesym.errors import SpecError
from ppdesym.language import limits
from ppdesym.language.mistakes import Mistakes
from ppdesym.language.parsing.building import Builder, PastLimit, span_of
from ppdesym.language.parsing.characters import explain_stray, for_advice, normalise
from ppdesym.language.parsing.lookalikes import refuse_lookalikes
from ppdesym.language.parsing.notations import explain_notation
from ppdesym.language.parsing.syntax import KEYWORDS, Clause, Syntax, Term
from ppdesym.language.parsing.syntax_errors import Statement, intended_keyword
from ppdesym.language.parsing.tokens import OPENING_WORDS, ends_operand, with_dates, with_soft_keywords
from ppdesym.language.source import Source, Span, without_comments
from ppdesym.resources import data_folder
from ppdesym.runtime import cache

# The contextual lexer would read `paramx` as `param x`.
OPTIONS: dict[str, Any] = {"parser": "lalr", "lexer": "basic", "keep_all_tokens": True}
_TIMES = ("origin", "horizon", "start")


def grammar() -> str:
    return (data_folder("grammar") / "ppde.lark").read_text(encoding="utf-8")


@functools.cache
def _parser() -> Lark:
    """Building the tables takes several times as long as loading them, so they are kept in the user's cache."""
    text = grammar()
    key = hashlib.sha256(repr((text, OPTIONS, lark.__version__, sys.version, Builder)).encode()).hexdigest()
    if saved := cache.read(key):
        return Lark.load(io.BytesIO(saved))
    parser = Lark(text, transformer=Builder(), **OPTIONS)
    tables = io.BytesIO()
    parser.save(tables)
    cache.write(key, tables.getvalue())
    return parser


def parse(source: Source) -> Syntax:
    """Parse a spec. Mistakes travel in the result, and `analyse` raises them together with those it finds."""
    tokens, strays = _tokens(source)
    reader, mistakes = _Reader(source, tokens), Mistakes()
    clauses: list[Clause] = []
    unparsed: set[str] = set()
    strays.reverse()
    for statement in _statements(source, list(with_soft_keywords(tokens))):
        own_strays = []
        while strays and strays[-1].start < statement.end:
            own_strays.append(strays.pop())
        with mistakes:
            clauses += reader.read(statement, own_strays, any(word in _TIMES for word in statement.tokens[:1]))
            continue
        unparsed.update(map(str, statement.tokens))
        if own_strays and statement.tokens:  # `S₀` may be meant to declare `S0`
            written = source.text[span_of(statement.tokens[0]).start : statement.end]
            unparsed.update(re.findall(r"\w+", unicodedata.normalize("NFKC", without_comments(written))))
    return Syntax(source, tuple(clauses), tuple(mistakes.found), frozenset(unparsed))


def parse_expression(source: Source, among_dates: bool = False) -> Term:
    """Parse a lone expression, such as the value after `--set NAME=`."""
    tokens, strays = _tokens(source)
    # As the right side of a statement it needs no parsing table of its own.
    opening = [
        Token(kind, text, 0, 0, 0, 0, 0, 0) for kind, text in (("EXACT", "exact"), ("NAME", "u"), ("EQUAL", "="))
    ]
    keyword = next((token for token in tokens if token in KEYWORDS), None)
    if keyword:
        raise source.error(span_of(keyword), f"`{keyword}` is a reserved word")
    reader = _Reader(source, tokens, among_dates)
    return reader.read(Statement(source, opening + tokens, None), strays, True)[0].sides[0]


class _Reader:
    """Reads the statements of one text."""

    def __init__(self, source: Source, tokens: list[Token], among_dates: bool = False) -> None:
        self._source = source
        self._has_dates = among_dates or any(token.type == "DATE" for token in tokens)

    @functools.cached_property
    def _advice_text(self) -> str:
        return for_advice(self._source.text)

    def read(self, statement: Statement, strays: list[Span], may_be_time: bool) -> list[Clause]:
        source = self._source
        statement.check_quotes(has_strays=bool(strays))
        try:
            if strays:
                raise source.error(strays[0], *explain_stray(source.text[strays[0].start]))
            statement.check_brackets()
        except SpecError as error:
            raise self._notation(statement, strays) or error from None
        refuse_lookalikes(source, statement.tokens, self._has_dates, may_be_time)
        parser = _parser().parse_interactive()
        accepted = 0
        try:
            for token in statement.tokens:
                parser.feed_token(token)
                accepted += 1
            return parser.feed_eof()
        except UnexpectedToken as error:
            raise self._notation(statement, []) or statement.explain(accepted, set(error.expected)) from None
        except PastLimit as error:
            raise source.error(*error.args) from None

    def _notation(self, statement: Statement, strays: list[Span]) -> SpecError | None:
        start = min(span.start for span in (*strays[:1], *map(span_of, statement.tokens[:1])))
        if statement.tokens[:1] == ["table"]:  # a file's name is no formula
            return None
        return explain_notation(self._source, self._advice_text, Span(start, statement.end))


def _tokens(source: Source) -> tuple[list[Token], list[Span]]:
    if len(source.text) > limits.FILE_CHARACTERS:
        raise source.error(Span(0, 1), f"the spec is too large: the limit is {limits.FILE_CHARACTERS:,} characters")
    text, strays = normalise(source.text)
    try:
        tokens = list(islice(_parser().parse_interactive(text).lexer_thread.lex(None), limits.FILE_TOKENS + 1))
    except UnexpectedCharacters as error:
        at = error.pos_in_stream or 0
        raise source.error(Span(at, at + 1), *explain_stray(source.text[at])) from None
    if len(tokens) > limits.FILE_TOKENS:
        message = f"the spec is too large: the limit is {limits.FILE_TOKENS:,} numbers, names and signs"
        raise source.error(span_of(tokens[-1]), message, "pass a large table from Python, with `params=`")
    return list(with_dates(tokens)), strays


def _statements(source: Source, tokens: list[Token]) -> Iterator[Statement]:
    start = 0
    for at in range(1, len(tokens)):
        if _opens_statement(tokens, at):
            yield Statement(source, tokens[start:at], tokens[at])
            start = at
    yield Statement(source, tokens[start:], None)


def _opens_statement(tokens: list[Token], at: int) -> bool:
    previous, token = tokens[at - 1], tokens[at]
    following = tokens[at + 1] if at + 1 < len(tokens) else None
    before_name = following is not None and following.type == "NAME"
    if token.type in OPENING_WORDS.values():
        return True
    if token in KEYWORDS:
        # In `param start = 1` or `2*path` it was meant as a name: keeping it in the statement gives one message.
        return previous.line != token.line or ends_operand(previous) or before_name
    starts_line = token.type == "NAME" and previous.line != token.line
    before_date = following is not None and following.type == "DATE"
    return (
        starts_line and (before_name or before_date) and ends_operand(previous) and intended_keyword(token) is not None
    )
