"""Tokens that the lexer alone cannot tell: dates, and words that are keywords only where a name cannot stand."""

from collections.abc import Iterator

from lark import Token

from ppdesym.dates import is_date

#: Each word, with the terminal that the grammar declares for it. Two spellings may share one.
#: No valid text has a name at its start or straight after an operand, so a word added here breaks no spec.
OPENING_WORDS = {word: word.upper() for word in ("origin", "table", "state", "update", "pay", "boundary", "obstacle")}
OPENING_WORDS |= {"maximize": "MAXIMIZE", "minimize": "MINIMIZE", "maximise": "MAXIMIZE", "minimise": "MINIMIZE"}
CONTINUING_WORDS = {"on": "ON", "when": "WHEN", "in": "IN"}

_OPERAND_ENDS = ("NAME", "NUMBER", "DATE", "RPAR", "RSQB", "POSITIVE_PART", "TEXT")


def ends_operand(token: Token) -> bool:
    return token.type in _OPERAND_ENDS


def touch(left: Token, right: Token) -> bool:
    return left.end_pos == right.start_pos


def three_numbers(tokens: list[Token], at: int) -> str:
    """The text of number, sign, number, sign, number from `at` on, if it is there and has no spaces."""
    if at + 5 > len(tokens) or any(tokens[at + step].type != "NUMBER" for step in (0, 2, 4)):
        return ""
    run = tokens[at : at + 5]
    return "".join(run) if all(map(touch, run, run[1:])) else ""


def with_dates(tokens: list[Token]) -> Iterator[Token]:
    at = 0
    while at < len(tokens):
        first = tokens[at]
        if is_date(text := three_numbers(tokens, at)):
            yield Token("DATE", text, first.start_pos, first.line, end_pos=tokens[at + 4].end_pos)
            at += 5
        else:
            yield first
            at += 1


def with_soft_keywords(tokens: list[Token]) -> Iterator[Token]:
    words, name_can_stand = OPENING_WORDS | CONTINUING_WORDS, False
    for token in tokens:
        read = token.update(type=words[token]) if token in words and not name_can_stand else token
        name_can_stand = not ends_operand(read)
        yield read
