"""What a name that stands for nothing was meant to be.

Declaring it is the last advice: a parameter in place of `S_T` or `σ` gives a problem that solves, and is another one.
"""

import re
import unicodedata

from ppdesym.errors import SpecError
from ppdesym.language.checking.scope import Scope
from ppdesym.language.parsing.syntax import Clause, Term
from ppdesym.language.source import Source
from ppdesym.language.vocabulary import Vocabulary
from ppdesym.language.wording import listing, nearest

_DERIVATIVES = "write derivatives as `u_t`, `u_x` and `u_xx`; differentials belong in an `sde` statement"
_MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
_FOREIGN = {
    "e": "write `exp(x)` for a power of e",
    "π": "write `pi`",
    "Y": "in a file with `pde` the unknown is `u`",
    "Z": "in a file with `pde` use the derivatives of `u`, such as `u_x`",
    **dict.fromkeys(("dt", "du"), _DERIVATIVES),
    **dict.fromkeys(("inf", "Inf", "infinity", "nan", "NaN"), "only finite numbers can be used"),
    **dict.fromkeys(("true", "True", "TRUE"), "write `1`"),
    **dict.fromkeys(("false", "False", "FALSE"), "write `0`"),
    **dict.fromkeys((*_MONTHS, *map(str.upper, _MONTHS)), "a date is written YYYY-MM-DD, and counts from `origin`"),
}
_OVER_TIME = {"max": "running_max", "min": "running_min", **dict.fromkeys(("avg", "mean", "bar", "\u0304"), "average")}
# More factors than this, and nearly any word splits into one-letter names.
_MOST_FACTORS = 3


def _spelt_out(word: str) -> str:
    """The same for `σ_1` and `sigma1`."""

    def letter(character: str) -> str:
        greek = re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(character, ""))
        name = greek[2].replace("LAMDA", "LAMBDA") if greek else character
        return name if not greek else name.lower() if greek[1] == "SMALL" else name.title()

    return "".join(map(letter, word)).replace("_", "")


class UnknownNames:
    def __init__(self, source: Source, scope: Scope, vocabulary: Vocabulary) -> None:
        self._source = source
        self._scope = scope
        self._operators = vocabulary.operators
        self._by_spelling = {_spelt_out(name): name for name in scope.declarations}

    def explain(self, name: Term, clause: Clause) -> SpecError:
        word, scope = name.word, self._scope
        if scope.is_other_unknown(word):
            stem, unknown = word.partition("_")[0], "Y" if scope.has_sde else "u"
            fix = f"write `{unknown}{word[len(stem) :]}`, and `{unknown}` for `{stem}` everywhere"
            return self._source.error(name.span, f"the unknown is called `{unknown}`, not `{stem}`", fix)
        if word.startswith("u_") and scope.paths:
            message = f"unknown name `{word}`: `{word[2:]}` does not spell `t` or paths"
            return self._source.error(name.span, message, self._subscript(word[2:]))
        if word == "E" and self._source.text.startswith("[", name.span.end):
            return self._source.error(name.span, "unknown name `E`", "leave out the expectation: solving takes it")
        fix = self._respelling(word) or self._at_a_time(word, clause) or _FOREIGN.get(word) or self._guess(word, clause)
        return self._source.error(name.span, f"unknown name `{word}`", fix)

    def _subscript(self, subscript: str) -> str:
        scope = self._scope
        for name, clause in scope.declarations.items():
            if clause.keyword == "let" and name in subscript:
                rest = subscript.replace(name, "")
                if (not rest or scope.spellings(f"u_{rest}")) and self._looks_back(clause):
                    return f"leave out this term: `u_t` already accounts for the change of `{name}` along the path"
            if clause.keyword == "state" and name in subscript and not subscript.replace(name, ""):
                return f"a state holds still between its updates; if `{name}` moves, declare it with `path`"
        for respelt in (subscript.lower(), subscript.upper()):
            if scope.spellings(f"u_{respelt}"):
                return f"write `u_{respelt}`"
        made_of = listing(["t", *scope.paths], "or")
        return f"a subscript is made of {made_of}; an integral, average or maximum of a path needs no term"

    def _looks_back(self, let: Clause) -> bool:
        """Whether a path operator stands in this let, or in one that it uses."""
        pending, seen = list(let.sides), set()
        while pending:
            term = pending.pop()
            if term.form == "call" and term.word in self._operators:
                return True
            inner = self._scope.declarations.get(term.word) if term.form == "name" else None
            if inner and inner.keyword == "let" and term.word not in seen:
                seen.add(term.word)
                pending += inner.sides
            pending += term.parts
        return False

    def _known_as(self, word: str) -> str | None:
        return word if self._scope.is_known(word) else self._by_spelling.get(_spelt_out(word))

    def _respelling(self, word: str) -> str | None:
        scope = self._scope
        if known := self._known_as(word):
            return f"write `{known}`, as it is declared"
        if word[0] == "u" and not scope.has_sde and scope.spellings(f"u_{word[1:]}"):
            return f"write `u_{word[1:]}`"
        if first := next((name for name in (f"{word}0", f"{word}_0") if name in scope.paths), None):
            return f"call the path `{word}`, not `{first}`: its `=` gives the first value"
        horizons = [name for name, clause in scope.declarations.items() if clause.keyword == "horizon"]
        return f"write `{horizons[0]}` for the horizon" if word == "T" and horizons else None

    def _at_a_time(self, word: str, clause: Clause) -> str | None:
        """For a known name with a time or an index after it, as in `S_T`, `dW_t`, `S0` and `x1`."""
        scope = self._scope
        for cut in range(len(word) - 1, 0, -1):
            stem, mark = self._known_as(word[:cut]) or "", word[cut:].removeprefix("_")
            declared = scope.declarations.get(stem)
            if not stem or word[cut - 1] == "_":
                continue
            varies = declared.keyword in ("path", "let", "state") if declared else stem not in ("t", "pi")
            if mark in ("t", "T", "s") and (varies or word[cut] == "_"):
                return (
                    f"write `{stem}`: a name alone is the value at the current time, which in `terminal` is the horizon"
                )
            if mark.isdecimal() and int(mark) and declared and _is_vector(declared):
                return f"write `{stem}[{mark}]`"
            if not (varies and declared) or clause.keyword in ("param", "horizon", "start", "path"):
                continue
            time = self._by_spelling.get(_spelt_out(mark), mark)
            if time == "0" or (word[cut] == "_" and time in scope.declarations and time not in scope.paths):
                return f"write `at({stem}, {time})` for the value of `{stem}` at time {time}"
            if mark in _OVER_TIME:
                return (
                    f"write `{_OVER_TIME[mark]}({stem})` to take it over time, or declare `{word}` if it is a constant"
                )
        return None

    def _guess(self, word: str, clause: Clause) -> str:
        scope = self._scope
        differentials = [f"d{motion}" for motion in scope.brownians]
        factors = self._factors(word, _MOST_FACTORS)
        if word[0] == "d" and not scope.has_sde and clause.keyword == "pde" and "dt" in clause.mentions:
            return _DERIVATIVES
        if scope.has_sde and word[0] == "d" and word[1:2].isupper() and not factors:
            others = f", or use {listing(differentials, 'or')}" if differentials else ""
            return f"declare `brownian {word[1:].removesuffix('_t')}`{others}"
        is_fixed = clause.keyword in ("param", "horizon", "start", "path")
        usable = [name for name in scope.declarations if not (is_fixed and name in (clause.name, *scope.paths))]
        similar = nearest(word, [*usable, *differentials, "pi"])
        declare = f"declare it, as in `param {word} = 1`"
        if guesses := [f"`{guess}`" for guess in ("*".join(factors), similar) if guess and guess not in factors]:
            is_variant = similar and re.fullmatch(rf"{re.escape(similar)}(_.+|[0-9]+)", word)  # K2 beside K
            square = f", or write `{similar}^2` for a square" if word == f"{similar}2" else ""
            return declare + square if is_variant else f"did you mean {listing(guesses, 'or')}?"
        if is_fixed or not scope.paths:
            return declare
        paths = listing((f"`{path}`" for path in scope.paths), "or", most=4)
        unknown = {"pde": "u", "driver": "Y"}.get(clause.keyword)
        missed = f"; the unknown is `{unknown}`" if unknown and unknown not in clause.mentions else ""
        return f"if it is a constant, {declare}; if it moves, write it in terms of {paths}{missed}"

    def _factors(self, word: str, most: int) -> list[str]:
        """`word` as known names with nothing between them."""
        if known := self._known_as(word):
            return [known]
        for cut in range(len(word) - 1, 0, -1) if most > 1 else ():
            first = None if "_" in word[cut - 1 : cut + 1] else self._known_as(word[:cut])
            if first and (rest := self._factors(word[cut:], most - 1)):
                return [first, *rest]
        return []


def _is_vector(declaration: Clause) -> bool:
    return bool(declaration.size) or any(side.form == "array" for side in declaration.sides)
