"""Characters as people paste them. Each is replaced by one character, so that places in the text keep."""

import re
import unicodedata
from functools import lru_cache

from ppdesym.language.source import QUOTED, Span, without_comments

_SAME_AS = {
    **dict.fromkeys("−–‐‑‒﹣", "-"),
    **dict.fromkeys("×·⋅∙∗⨯", "*"),
    **dict.fromkeys("÷∕⁄", "/"),
    **dict.fromkeys("≤⩽≦", "≤"),
    **dict.fromkeys("≥⩾≧", "≥"),
    "ˆ": "^",
}
_ZERO_WIDTH = "\u200b\u200c\u200d\u200e\u200f\u2060\ufeff\u00ad"

_FIXES = {
    characters: fix
    for group, fix in {
        ";": "remove it: a statement ends where the next keyword begins",
        ":": "remove it: a statement is written like `param a = 1`, and a vector is indexed one entry at a time",
        "{}": "use round brackets, and write a derivative as `u_xx`",
        "%": "write a percentage as a fraction, 0.05 for 5%; a comment starts with `#`",
        "|": "write `abs(x)` for |x|, and `or` between conditions",
        "&∧": "write `and` between conditions, and `min(a, b)` for the smaller of two",
        "∨": "write `or` between conditions, and `max(a, b)` for the larger of two",
        "!≠~¬": "write `not`; the comparisons are <, <=, > and >=",
        "?": "write `where(condition, a, b)`",
        "@": "write `dot(a, b)`",
        "\\": "remove it: a statement may run over several lines, and names are plain, like `sigma`",
        "'′’∂∇": "write derivatives as `u_t`, `u_x` and `u_xx`",
        '"“”‘`': "remove the quotation marks",
        "$€£¥": "write the number alone",
        ".": "a number is written like 0.5, and `*` and `^` already work entry by entry",
        "—": "write `-` if it is a minus",
        "√": "write `sqrt(...)`",
        "∫": "write `integral(...)`",
        "∑": "write `sum(...)`",
        "∞": "use a large number",
        "\ufffd": "the file's encoding is damaged or unknown: save it as UTF-8",
    }.items()
    for characters in group
}

# A comment, quoted text, or else one character that needs a closer look. A full stop is at home only in a number.
_UNUSUAL = re.compile(rf"#[^\n]*|{QUOTED}|[^A-Za-z0-9_ \t\n()\[\],=<>+\-*/^.]|(?<![0-9])\.(?![0-9])")
_NAME_OR_NUMBER = re.compile(r"\w")


def normalise(text: str) -> tuple[str, list[Span]]:
    """`text` in the grammar's alphabet, and the places of characters that mean nothing there (now spaces)."""
    strays = []

    def replace(match: re.Match[str]) -> str:
        found, at = match.group(), match.start()
        if found[0] == "#" or len(found) > 1:
            return found
        before = text[at - 1 : at]
        if found in _ZERO_WIDTH:
            # Inside a word it could be a break or nothing at all.
            plain = None if _NAME_OR_NUMBER.match(before) and _NAME_OR_NUMBER.match(text, at + 1) else " "
        elif "\u0300" <= found <= "\u036f":
            plain = found if before.isalpha() else None
        else:
            plain = _plain(found)
        if plain is None:
            strays.append(Span(at, at + 1))
        return plain or " "

    return _UNUSUAL.sub(replace, text), strays


def for_advice(text: str) -> str:
    """`text` in the grammar's alphabet, but with its strays, and with spaces for its comments."""
    plain, strays = normalise(text)
    characters = list(without_comments(plain))
    for at, _ in strays:
        characters[at] = text[at]
    return "".join(characters)


@lru_cache(maxsize=1024)
def _plain(character: str) -> str | None:
    if character.isspace():
        return " "
    if character in _SAME_AS:
        return _SAME_AS[character]
    style = unicodedata.decomposition(character).partition(" ")[0]
    if style in ("<super>", "<sub>"):
        return None
    if style in ("<font>", "<wide>"):  # mathematical italics, full-width forms
        character = unicodedata.normalize("NFKC", character)
    is_letter = character.isalpha() and character.isidentifier()
    return character if len(character) == 1 and (is_letter or character in "0123456789_()[],=<>+-*/^") else None


def explain_stray(character: str) -> tuple[str, str | None]:
    """The message and the fix for a character that has no meaning in a spec."""
    if not character.isprintable():
        called = f"U+{ord(character):04X} {unicodedata.name(character, '').lower()}".strip()
        return f"there is an invisible character here ({called})", "delete it, or type the line again"
    style = unicodedata.decomposition(character).partition(" ")[0]
    plain = unicodedata.normalize("NFKC", character).replace("⁄", "/").replace("−", "-")
    by_style = {
        "<super>": "write a power with `^`, as in `x^2`",
        "<sub>": f"write a plain `{plain}` in a name, or `[{plain}]` for an entry of a vector",
        "<fraction>": f"write `({plain})`",
    }
    return f"`{character}` has no meaning in a spec", _FIXES.get(character) or by_style.get(style)
