"""The `sde` and `correlation` statements of a problem in FBSDE form."""

import re

from ppdesym.language import tree
from ppdesym.language.checking.correlations import check_one, check_together
from ppdesym.language.checking.expressions import Expressions
from ppdesym.language.checking.node_table import FIXED, SDE
from ppdesym.language.mistakes import AlreadyReported, Mistakes
from ppdesym.language.parsing.syntax import Clause
from ppdesym.language.wording import listing, nearest


class Dynamics:
    def __init__(self, expressions: Expressions, mistakes: Mistakes) -> None:
        self.expressions = expressions
        self.mistakes = mistakes
        self.scope = expressions.scope
        self.nodes = expressions.nodes
        self.source = expressions.nodes.source

    def sdes(self, clauses: list[Clause], all_parsed: bool) -> tuple[tree.Sde, ...]:
        written: dict[str, Clause] = {}
        sdes = {}
        for clause in clauses:
            with self.mistakes:
                path = self._path_of_sde(clause, written)
                increment = self.expressions.check_in(clause.sides[0], SDE, f"the sde of `{path}`")
                self.expressions.require_fit(increment, path, "increment", "`dot(a, dW)` adds up several noises")
                sdes[path] = tree.Sde(path, clause.span, increment)
        # An sde that is refused or does not parse may be the one that a path lacks.
        if len(written) == len(clauses) > 0 and all_parsed:
            for name, clause in self.scope.paths.items():
                with self.mistakes:
                    if name not in written and name not in self.scope.refused:
                        fix = f"add `sde d{name} = ...`; `sde d{name} = 0` keeps it constant"
                        raise self.source.error(clause.name_span, f"the path `{name}` has no sde", fix)
        return tuple(sdes[name] for name in self.scope.paths if name in sdes)

    def _path_of_sde(self, clause: Clause, written: dict[str, Clause]) -> str:
        word, paths = clause.name, self.scope.paths
        path = word[1:]
        if not word.startswith("d") or path not in paths:
            if not paths or self.scope.may_be_lost(path) or path in self.scope.refused:
                raise AlreadyReported
            if word.partition("_")[0] in ("dY", "du"):
                raise self.source.error(clause.span, "the unknown has no sde, but a driver", self._as_driver(clause))
            if path in self.scope.states:
                fix = f"declare `{path}` with `path`, or change it with `update`"
                raise self.source.error(clause.name_span, f"the state `{path}` cannot have an sde", fix)
            stem = path.rpartition("_")[0]  # of dS_t
            similar = word if word in paths else stem if stem in paths else nearest(path, paths)
            fix = (
                f"did you mean `d{similar}`?"
                if similar
                else f"write {listing((f'`d{p}`' for p in paths), 'or')}, or declare the path"
            )
            raise self.source.error(clause.name_span, f"`{word}` is not the differential of a path", fix)
        earlier = written.setdefault(path, clause)
        if earlier is not clause:
            message = f"the path `{path}` already has an sde, on line {self.source.line_of(earlier.span)}"
            raise self.source.error(clause.name_span, message)
        return path

    def _as_driver(self, clause: Clause) -> str:
        rule, increment = "dY = -f*dt + Z*dW", clause.sides[0]
        match = re.fullmatch(
            r"(.+?) ?\* ?dt ?\+ ?(Z ?\* ?d\w+|dot\(Z, ?d\w+\))", self.source.quote(increment.span, 200)
        )
        if not match or increment.signs != ("+",) or re.search(r"\bdt\b", match[1]):
            return f"give the f of {rule} instead, as in `driver f = -r*Y`"
        # Two terms, so the first is a product and one sign negates it.
        driver = match[1][1:].strip() if match[1][0] == "-" else f"-{match[1]}"
        return f"write `driver f = {driver}`, since {rule}"

    def correlations(self, clauses: list[Clause]) -> tuple[tree.Correlation, ...]:
        found: dict[frozenset[str], tree.Correlation] = {}
        for clause in clauses:
            with self.mistakes:
                first, second = self._correlated(clause)
                if earlier := found.get(frozenset((first, second))):
                    message = f"this correlation is already given, on line {self.source.line_of(earlier.span)}"
                    raise self.source.error(clause.span, message)
                rho = self.expressions.check_in(clause.sides[0], FIXED, "a correlation")
                value = self.nodes.evaluator.finite(rho, "the correlation")
                correlation = tree.Correlation(first, second, clause.span, rho, value)
                check_one(self.nodes, correlation, self.expressions.shapes)
                found[frozenset((first, second))] = correlation
        if len(found) == len(clauses):
            with self.mistakes:
                check_together(self.nodes, list(found.values()), self.expressions.shapes)
        return tuple(found.values())

    def _correlated(self, clause: Clause) -> tuple[str, str]:
        for subject in clause.subjects:
            word = subject.word
            if word not in self.scope.brownians:
                if self.scope.may_be_lost(word) or word in self.scope.refused:
                    raise AlreadyReported
                similar = nearest(word, self.scope.brownians)
                fix = (
                    f"did you mean `{similar}`?"
                    if similar
                    else "a correlation is between names that `brownian` declares"
                )
                raise self.source.error(subject.span, f"`{word}` is not a Brownian motion", fix)
            self.expressions.shape_of(word)
        first, second = clause.name, clause.subjects[-1].word
        if first == second and not self.expressions.shape_of(first):
            message = f"`{first}` is a single Brownian motion, and a correlation needs two"
            raise self.source.error(clause.name_span, message, f"name the other, as in `correlation {first}, B = 0.5`")
        return first, second
