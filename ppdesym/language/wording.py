"""Phrases that messages share."""

import difflib
import re
from collections.abc import Iterable

from ppdesym.language.tree import Shape


def nearest(word: str, candidates: Iterable[str]) -> str | None:
    """The candidate that `word` is most likely a misspelling of, if any is close."""
    by_folded = {candidate.casefold(): candidate for candidate in candidates}
    folded = word.casefold()
    close = difflib.get_close_matches(folded, by_folded, n=1, cutoff=0.65)
    # Two swapped letters ruin the similarity of a short word.
    close = close or [other for other in by_folded if sorted(other) == sorted(folded)]
    return by_folded[close[0]] if close else None


def listing(words: Iterable[str], conjunction: str = "and", most: int = 12) -> str:
    """`a, b and c`, cut short after `most` words."""
    items = list(words)
    if len(items) > most:
        items[most:] = [f"{len(items) - most} more"]
    return f"{', '.join(items[:-1])} {conjunction} {items[-1]}" if len(items) > 1 else "".join(items)


def describe(shape: Shape) -> str:
    if not shape:
        return "a scalar"
    return f"a vector of length {shape[0]}" if len(shape) == 1 else f"a {shape[0]}×{shape[1]} matrix"


def one_line(text: str) -> str:
    return " ".join(text.split())


def bracketed(text: str) -> str:
    """An expression, in brackets unless it is one name or number."""
    return text if re.fullmatch(r"[\w.]+", text) else f"({text})"
