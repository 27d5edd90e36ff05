"""From an expression as written to a checked one: names resolved and shapes worked out."""

from fractions import Fraction
from typing import Any, cast

from ppdesym.language import tree
from ppdesym.language.checking import calls, functions
from ppdesym.language.checking.context import Context
from ppdesym.language.mistakes import AlreadyReported
from ppdesym.language.parsing.syntax import Term
from ppdesym.language.source import Span

_KINDS: dict[str, tree.Kind] = {
    "param": "parameter",
    "horizon": "parameter",
    "table": "parameter",
    "let": "let",
    "path": "path",
    "state": "state",
    "maximize": "control",
    "minimize": "control",
}


class Expressions(Context):
    def check(self, term: Term) -> tree.Node:
        with functions.within_limits(self, term):
            return self._check(term)

    def _check(self, term: Term) -> tree.Node:
        if term.form == "name" and term.word in self.arguments:
            return self.arguments[term.word]
        if term.form == "name":
            return self.nodes.add(self._name(term))
        if term.form == "call":
            return self.nodes.add(calls.check(self, term))
        return self.nodes.add(self._operation(term, tuple(map(self.check, term.parts))))

    def _operation(self, term: Term, parts: tuple[tree.Node, ...]) -> tree.Node:
        span = term.span
        if term.form == "number":
            return tree.Number(span, (), term.number)
        if term.form == "date":
            return tree.Number(span, (), self.calendar.time_of(term))
        if term.form == "array":
            return self._array(span, parts)
        if term.form == "index":
            return tree.Index(span, parts[0].shape[len(parts) - 1 :], parts[0], self.indices(parts[0], parts[1:]))
        shape = self.common_shape(parts)
        signed = list(zip(("", *term.signs), parts, strict=False))
        match term.form:
            case "positive_part":
                return tree.Extreme(span, shape, "max", (parts[0], self.nodes.add(tree.Number(span, (), Fraction(0)))))
            case "negate":
                return tree.Negate(span, shape, parts[0])
            case "sum":
                return tree.Sum(
                    span, shape, tuple(self._negate(part) if sign == "-" else part for sign, part in signed)
                )
            case "product":
                factors = tuple(part for sign, part in signed if sign != "/")
                return tree.Product(span, shape, factors, tuple(part for sign, part in signed if sign == "/"))
            case "power":
                return self._power(tree.Power(span, shape, *parts))
            case "compare":
                return tree.Compare(span, shape, parts, term.signs)
            case _:
                return tree.Logic(span, shape, cast(Any, term.word), parts)

    def _negate(self, node: tree.Node) -> tree.Node:
        return self.nodes.add(tree.Negate(node.span, node.shape, node))

    def _power(self, node: tree.Power) -> tree.Node:
        """`node`, unless a number in it is too long to hold exactly: then (c*x)^e is (c^e rounded) * x^e."""
        rounded = self.nodes.constants.rounded_power(node)
        if rounded is None:
            return node
        add, span = self.nodes.add, node.span
        factor, power = (tree.Number(span, (), number) for number in rounded)
        if node.base in self.nodes.constants.literal and not node.shape:
            return power
        rest = add(tree.Product(node.base.span, node.shape, (node.base,), (add(factor),)))
        return tree.Product(span, node.shape, (add(power), add(tree.Power(span, node.shape, rest, node.exponent))), ())

    def _array(self, span: Span, entries: tuple[tree.Node, ...]) -> tree.Node:
        first = entries[0]
        for entry in entries:
            if len(entry.shape) == 2:
                raise self.nodes.error(entry, f"an entry must be a scalar or a row, but {self.nodes.is_a(entry)}")
            if entry.shape != first.shape:
                message = f"the entries must have one size: {self.nodes.is_a(first)}, and {self.nodes.is_a(entry)}"
                raise self.nodes.error(entry, message)
        return tree.Array(span, (len(entries), *first.shape), entries)

    def _name(self, term: Term) -> tree.Node:
        word, span, scope = term.word, term.span, self.scope
        error = self.nodes.source.error
        if clause := scope.declarations.get(word):
            shape = self.shape_of(word)
            if clause.keyword == "let" and clause.arguments:
                raise error(span, f"the function `{word}` needs its arguments", f"write `{clause.signature}`")
            if clause.keyword == "brownian":
                fix = f"write `d{word}` in an sde; for its value, add a path with `sde dx = d{word}`"
                raise error(span, f"the Brownian motion `{word}` can be used only through its differential", fix)
            return tree.Name(span, shape, _KINDS[clause.keyword], word)
        if word in scope.reserved:
            return tree.Name(span, self._shape_of_z(span) if word == "Z" else (), cast(tree.Kind, word), word)
        if clause := scope.differential_of(word):
            if clause.keyword == "path":
                message = f"`{word}` may stand only on the left of its own sde"
                raise error(span, message, "write it out in `dt` and the Brownian differentials")
            return tree.Name(span, self.shape_of(clause.name), "differential", clause.name)
        ways = scope.spellings(word)
        if len(ways) > 1:
            long_forms = " or ".join(f"`D(u, {', '.join(way)})`" for way in ways)
            raise error(span, f"`{word}` is ambiguous: its subscript splits in two ways", f"write {long_forms}")
        if ways:
            return self.derivative(span, [tree.Variable(name) for name in ways[0]], entrywise=True)
        raise AlreadyReported  # unknown names are reported first, each once

    def _shape_of_z(self, span: Span) -> tree.Shape:
        if "Z" in self.shapes:
            return self.shapes["Z"]
        shapes = [self.shape_of(name) for name in self.scope.brownians]
        if self.scope.may_be_lost("brownian"):
            raise AlreadyReported
        if not shapes:
            raise self.nodes.source.error(span, "there is no `Z` without a Brownian motion", "declare `brownian W`")
        self.shapes["Z"] = () if shapes == [()] else (sum(shape[0] if shape else 1 for shape in shapes),)
        return self.shapes["Z"]
