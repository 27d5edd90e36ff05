"""Text that would parse, as something else than its writer nearly always means."""

import re
from itertools import pairwise

from lark import Token

from ppdesym.dates import YEAR_PATTERN, is_date
from ppdesym.errors import SpecError
from ppdesym.language.parsing.building import span_of
from ppdesym.language.parsing.tokens import three_numbers, touch
from ppdesym.language.source import Source, Span

_DAYS_A_YEAR = re.compile(r"(252|360|365|366)(\.[0-9]*)?")
_GROUPED = r"[1-9][0-9]{{0,2}}({0}[0-9]{{3}})+({1}[0-9]+)?"
# A comma too many gives these another valid call: `average(S, 0,5)` would be over the window [0, 5].
_ANY_COUNT = ("min", "max", "running_min", "running_max", "average", "integral")


def refuse_lookalikes(source: Source, tokens: list[Token], has_dates: bool, may_be_time: bool) -> None:
    """`tokens` are one statement, with balanced brackets. `has_dates` is true of the whole text."""
    has_positive_part = any(token.type == "POSITIVE_PART" for token in tokens)
    for at in range(len(tokens)):
        if text := three_numbers(tokens, at):
            _refuse_near_date(source, span_of(tokens[at], tokens[at + 4]), text, has_dates, may_be_time)
        _refuse_lost_exponent(source, tokens[at : at + 3], has_positive_part)
        if has_dates:
            _refuse_day_count(source, tokens, at)
    for at in _doubtful_commas(tokens):
        raise comma_in_number(source, span_of(tokens[at]).start)


def _refuse_near_date(source: Source, span: Span, text: str, has_dates: bool, may_be_time: bool) -> None:
    """Arithmetic such as `2000-50-25` stays, unless it looks like a date or stands among dates."""
    found = re.fullmatch(r"([0-9]{1,4})([-/])([0-9]{1,2})\2([0-9]{1,4})", text)
    if not found:
        return
    first, sign, middle, last = found.groups()
    year, *others = (first, middle, last) if len(first) > 2 else (last, first, middle)
    if max(map(len, others)) > 2:
        return
    is_day = 1 <= min(map(int, others)) <= 12 and max(map(int, others)) <= 31
    is_padded = any(re.fullmatch("0[0-9]", part) for part in others)
    if re.fullmatch(YEAR_PATTERN, year):
        is_full = len(text) == len("YYYY-MM-DD")
        is_meant = is_padded or has_dates or may_be_time or (is_day and (sign == "/" or is_full))
    else:
        is_meant = len(year) > 1 and is_day and (has_dates or (is_padded and may_be_time))
    if not is_meant:
        return
    orders = [others] if year == first and len(year) > 2 else [others, others[::-1]]
    dates = sorted(filter(is_date, {f"{year}-{month:0>2}-{day:0>2}" for month, day in orders}))
    wanted = " or ".join(f"`{date}`" for date in dates) or "a real YYYY-MM-DD from 1900 to 2199"
    fix = f"write {wanted}, which counts from `origin`; for arithmetic, put spaces around `{sign}`"
    raise source.error(span, f"`{text}` is not a date as a spec writes one", fix)


def _refuse_day_count(source: Source, tokens: list[Token], at: int) -> None:
    """A spreadsheet's `(end - start)/365`. Here dates are in years already, unless `365*` has made them days."""
    match tokens[at : at + 8]:
        case [before, "(", end, "-", start, ")", "/", days] if "DATE" in (end.type, start.type):
            in_days = any({left, right} == {"365", "*"} for left, right in pairwise(tokens))
            if before.type != "NAME" and _DAYS_A_YEAR.fullmatch(days) and not in_days:
                fix = f"remove it for ACT/365; to divide the days, write `*365/{days}`"
                message = "dates count in years, not in days, so this divides twice"
                raise source.error(span_of(tokens[at + 6], days), message, fix)


def _refuse_lost_exponent(source: Source, tokens: list[Token], has_positive_part: bool) -> None:
    """`(S - K)+ - 5` is a PDF's positive part, and `(S - K)^- + 5` a negative part.

    Beside a `^+`, so is `(S-K)+-5`: its writer has mended only the `+` that would not parse.
    """
    if len(tokens) < 3:
        return
    before, sign, after = tokens
    if after not in ("+", "-") or not touch(before, sign):
        return
    if touch(sign, after) and not (has_positive_part and before == ")"):
        return
    if before == ")" and sign == "+":
        fix = "write `^+` for the positive part: `(x)^+` is `max(x, 0)`; for a plain sum, remove this `+`"
        raise source.error(span_of(sign), "this `+` looks like a positive part that has lost its `^`", fix)
    if before == "^" and sign == "-":
        fix = "for the negative part of x, write `(-x)^+`; for a power, put the exponent in brackets"
        raise source.error(span_of(before, sign), "`^-` is not an operator", fix)


def splits_number(tokens: list[Token], comma: int) -> bool:
    if not 0 < comma < len(tokens) - 1 or tokens[comma] != ",":
        return False
    whole, mark, rest = tokens[comma - 1 : comma + 2]
    return whole.type == rest.type == "NUMBER" and touch(whole, mark) and touch(mark, rest) and rest[0] != "."


def _doubtful_commas(tokens: list[Token]) -> list[int]:
    """Those before a leading zero, and those that split a number in one of `_ANY_COUNT` with other commas spaced."""
    doubtful: list[int] = []
    open_commas: list[tuple[bool, list[int]]] = [(False, [])]
    for at, token in enumerate(tokens):
        if token in ("(", "["):
            open_commas.append((token == "(" and tokens[at - 1] in _ANY_COUNT, []))
        elif token == ",":
            open_commas[-1][1].append(at)
            if splits_number(tokens, at) and re.match("0[0-9]", tokens[at + 1]):
                doubtful.append(at)
        elif token in (")", "]"):
            is_extreme, commas = open_commas.pop()
            if is_extreme and not all(touch(tokens[comma], tokens[comma + 1]) for comma in commas):
                doubtful += (comma for comma in commas if splits_number(tokens, comma))
    return sorted(doubtful)


def comma_in_number(source: Source, comma: int) -> SpecError:
    """The mistake for the comma at this place in the text, which has digits on both sides."""
    text, start = source.text, comma
    while start and text[start - 1] in "0123456789.":
        start -= 1
    after = re.compile(r"(,[0-9]{3}(?![0-9])){2,}(\.[0-9]+)?|.[0-9.]*").match(text, comma)
    assert after
    number = text[start : after.end()]
    ways = []
    if re.fullmatch(_GROUPED.format(",", r"\."), number):
        ways.append(f"`{number.replace(',', '')}` with no thousands mark")
    if re.fullmatch("[0-9]+,[0-9]+", number) or re.fullmatch(_GROUPED.format(r"\.", ","), number):
        ways.append(f"`{number.replace('.', '').replace(',', '.')}` with a decimal point")
    fix = f"write {', or '.join(ways)}; " if ways else ""
    message = f"`{number[:60]}` has a comma inside a number"
    return source.error(Span(start, after.end()), message, f"{fix}between two values, put a space after the comma")
