"""What each name in a spec stands for, and the order in which the declarations can be worked out."""

from collections.abc import Iterator
from functools import cached_property
from itertools import islice

from ppdesym.language.mistakes import Mistakes
from ppdesym.language.parsing.syntax import CONTROLS, Clause, Syntax

_DECLARING = ("param", "horizon", "let", "path", "brownian", "state", "table", *CONTROLS)
_RESERVED = {"t": "the time", "u": "the unknown", "pi": "the number π"}
_RESERVED_WITH_SDE = {"Y": "the unknown", "Z": "the unknown's sensitivity to the noise", "dt": "the time step"}


class Scope:
    def __init__(self, syntax: Syntax, mistakes: Mistakes) -> None:
        self._syntax = syntax
        self._source = syntax.source
        self._mistakes = mistakes
        self.has_sde = "sde" in syntax.unparsed_words or any(clause.keyword == "sde" for clause in syntax.clauses)
        self.reserved = _RESERVED | _RESERVED_WITH_SDE if self.has_sde else _RESERVED
        self.declarations: dict[str, Clause] = {}
        #: Names whose declaration is refused. Their uses get no message of their own.
        self.refused: set[str] = set()

        for clause in syntax.clauses:
            if clause.keyword in _DECLARING:
                with mistakes:
                    self._declare(clause)
        self.paths = self._declared_by("path")
        self.states = self._declared_by("state")
        #: The lets with arguments, and the tables.
        self.functions = {name: clause for name, clause in self.declarations.items() if clause.arguments}
        self.brownians = self._declared_by("brownian")
        self._subscripts = {"t", *self.paths}
        self._subscript_lengths = sorted({len(name) for name in self._subscripts})
        for clause in self.declarations.values():
            with mistakes:
                self._refuse_reserved(clause)

    def _declared_by(self, keyword: str) -> dict[str, Clause]:
        return {name: clause for name, clause in self.declarations.items() if clause.keyword == keyword}

    def _declare(self, clause: Clause) -> None:
        earlier = self.declarations.setdefault(clause.name, clause)
        if earlier is not clause:
            if earlier.keyword != clause.keyword:
                self.refused.add(clause.name)
            message = f"`{clause.name}` is already declared, on line {self._source.line_of(earlier.name_span)}"
            raise self._source.error(clause.name_span, message, "remove or rename one of the two")
        words = [argument.word for argument in clause.arguments]
        for at, argument in enumerate(clause.arguments if clause.keyword == "let" else ()):
            if words.index(argument.word) < at:
                self.refused.add(clause.name)
                message = f"`{clause.name}` has two arguments called `{argument.word}`"
                raise self._source.error(argument.span, message, "rename one of the two")

    def _refuse_reserved(self, clause: Clause) -> None:
        name = clause.name
        if name in self.reserved:
            meaning = self.reserved[name]
        elif self.spellings(name):
            meaning = "a derivative of `u`"
        elif self.differential_of(name):
            meaning = f"the differential of `{name[1:]}`"
        else:
            return
        self.refused.add(name)
        fix = "choose another name"
        if clause.keyword == "path" and name in ("u", "Y", "Z"):
            fix = "the unknown needs no declaration; if this is a path of its own, choose another name"
        raise self._source.error(clause.name_span, f"`{name}` is reserved: it is {meaning}", fix)

    def differential_of(self, word: str) -> Clause | None:
        """The declaration of the path or Brownian motion X, if `word` is dX."""
        if not (self.has_sde and word.startswith("d")):
            return None
        return self.paths.get(word[1:]) or self.brownians.get(word[1:])

    def spellings(self, word: str) -> list[tuple[str, ...]]:
        """Up to two ways to read `word` as `u_` and a row of paths and `t`."""
        if not word.startswith("u_") or word == "u_":
            return []
        # Each way to read the subscript up to a place extends a way to read it up to an earlier one.
        subscript = word[2:]
        ways: list[list[tuple[str, ...]]] = [[()]]
        for end in range(1, len(subscript) + 1):
            pieces = (subscript[end - length : end] for length in self._subscript_lengths if length <= end)
            known = (piece for piece in pieces if piece in self._subscripts)
            ways.append(list(islice(((*way, piece) for piece in known for way in ways[end - len(piece)]), 2)))
        return ways[-1]

    def is_known(self, word: str) -> bool:
        return (
            word in self.declarations
            or word in self.reserved
            or bool(self.differential_of(word) or self.spellings(word))
        )

    @cached_property
    def other_unknown(self) -> str | None:
        """The V of an equation that is written with `V_t` or `V_SS`, or with the V of `terminal V = ...`."""
        clauses = self._syntax.clauses
        valued = {clause.name for clause in clauses if clause.keyword == "terminal"}
        words = [word for clause in clauses if clause.keyword in ("pde", "driver") for word in clause.mentions]
        for word in words:
            stem, _, subscript = word.partition("_")
            # Beside `u_t`, `r_t` is a coefficient.
            is_derivative = not self.has_sde and self.spellings(f"u_{subscript}") and f"u_{subscript}" not in words
            if (is_derivative or stem in valued) and stem and not (self.is_known(word) or self.is_known(stem)):
                return stem
        return None

    def is_other_unknown(self, word: str) -> bool:
        stem, _, subscript = word.partition("_")
        return stem == self.other_unknown and (stem == word or bool(self.spellings(f"u_{subscript}")))

    def may_be_lost(self, word: str) -> bool:
        """Whether a statement that does not parse, or is missing, may be the one to give `word` its meaning."""
        unparsed = self._syntax.unparsed_words
        if word.startswith("u_"):
            return not self.paths or bool(unparsed)
        if word in _RESERVED_WITH_SDE or word.startswith("d"):
            no_equation = not self.has_sde and not any(clause.keyword == "pde" for clause in self._syntax.clauses)
            if no_equation or word[1:] in unparsed:
                return True
        return word in unparsed

    def in_dependency_order(self) -> list[Clause]:
        """The declarations, each after those it needs. A cycle is reported, and its names are refused."""
        done: dict[str, Clause] = {}
        for root in self.declarations:
            buffer = {} if root in done else {root: self._needs(root)}
            while buffer:
                name = next(reversed(buffer))
                needed = next(buffer[name], None)
                if needed is None:
                    del buffer[name]
                    done[name] = self.declarations[name]
                elif needed in buffer:
                    if needed not in self.refused:
                        with self._mistakes:
                            self._refuse_cycle(list(buffer)[list(buffer).index(needed) :])
                elif needed not in done:
                    buffer[needed] = self._needs(needed)
        return list(done.values())

    def _needs(self, name: str) -> Iterator[str]:
        clause = self.declarations[name]
        if name in self.refused:
            return
        if clause.keyword == "path":  # its past is checked later; only its size is needed to use it
            words = [term.word for term in clause.size.names()] if clause.size else []
        else:
            words = [*clause.mentions, *(word for word in clause.calls if word in self.functions)]
        for word in words:
            if word in self.declarations:
                yield word
            elif word == "Z" and self.has_sde:
                yield from self.brownians
            elif self.differential_of(word):
                yield word[1:]
            else:
                yield from (part for way in self.spellings(word) for part in way if part != "t")

    def _refuse_cycle(self, cycle: list[str]) -> None:
        self.refused.update(cycle)
        fix = "a state is declared with its first value; `update` changes it" if self.states.keys() & cycle else None
        if self.functions.keys() & cycle:
            fix = "a function cannot call itself, and hides any built-in of its name"
        shown = cycle if len(cycle) <= 12 else [*cycle[:6], "...", *cycle[-5:]]
        message = f"`{cycle[0]}` is defined in terms of itself, by the cycle {' -> '.join([*shown, cycle[0]])}"
        raise self._source.error(self.declarations[cycle[0]].name_span, message, fix)
