"""From text to syntax. Each statement is parsed alone, so that one mistake does not hide the next."""

import functools
import hashlib
import io
import sys
from collections.abc import Iterator
from itertools import islice
from typing import Any

import lark
from lark import Lark, Token, UnexpectedCharacters, UnexpectedToken

from ppdesym.language import limits
from ppdesym.language.mistakes import Mistakes
from ppdesym.language.parsing.building import Builder, PastLimit, span_of
from ppdesym.language.parsing.characters import explain_stray, normalise
from ppdesym.language.parsing.syntax import KEYWORDS, Clause, Syntax, Term
from ppdesym.language.parsing.syntax_errors import Statement, intended_keyword
from ppdesym.language.parsing.tokens import OPENING_WORDS, ends_operand, with_dates, with_soft_keywords
from ppdesym.language.source import Source, Span
from ppdesym.resources import data_folder
from ppdesym.runtime import cache

# The contextual lexer would read `paramx` as `param x`.
OPTIONS: dict[str, Any] = {"parser": "lalr", "lexer": "basic", "keep_all_tokens": True}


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
    mistakes = Mistakes()
    clauses: list[Clause] = []
    unparsed: set[str] = set()
    strays.reverse()
    for statement in _statements(source, list(with_soft_keywords(tokens))):
        own_strays = []
        while strays and (statement.following is None or strays[-1].start < span_of(statement.following).start):
            own_strays.append(strays.pop())
        with mistakes:
            if own_strays:
                raise source.error(own_strays[0], *explain_stray(source.text[own_strays[0].start]))
            clauses += _parse_statement(statement)
            continue
        unparsed.update(map(str, statement.tokens))
    return Syntax(source, tuple(clauses), tuple(mistakes.found), frozenset(unparsed))


def parse_expression(source: Source) -> Term:
    """Parse a lone expression, such as the value after `--set NAME=`."""
    tokens, strays = _tokens(source)
    if strays:
        raise source.error(strays[0], *explain_stray(source.text[strays[0].start]))
    # As the right side of a statement it needs no parsing table of its own.
    opening = [
        Token(kind, text, 0, 0, 0, 0, 0, 0) for kind, text in (("EXACT", "exact"), ("NAME", "u"), ("EQUAL", "="))
    ]
    keyword = next((token for token in tokens if token in KEYWORDS), None)
    if keyword:
        raise source.error(span_of(keyword), f"`{keyword}` is a reserved word")
    return _parse_statement(Statement(source, opening + tokens, None))[0].sides[0]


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
    return starts_line and before_name and ends_operand(previous) and intended_keyword(token) is not None


def _parse_statement(statement: Statement) -> list[Clause]:
    statement.check_brackets()
    statement.check_commas_in_numbers()
    parser = _parser().parse_interactive()
    accepted = 0
    try:
        for token in statement.tokens:
            parser.feed_token(token)
            accepted += 1
        return parser.feed_eof()
    except UnexpectedToken as error:
        raise statement.explain(accepted, set(error.expected)) from None
    except PastLimit as error:
        raise statement.source.error(*error.args) from None
