"""From an expression as written to a checked one: names resolved and shapes worked out."""

from collections.abc import Sequence
from typing import Any, cast

from ppdesym.language import calls, tree
from ppdesym.language.ledger import Ledger, Place
from ppdesym.language.mistakes import AlreadyReported
from ppdesym.language.scope import Scope
from ppdesym.language.source import Span
from ppdesym.language.syntax import Term
from ppdesym.language.vocabulary import Vocabulary
from ppdesym.language.wording import describe

_KINDS: dict[str, tree.Kind] = {"param": "parameter", "horizon": "parameter", "let": "let", "path": "path"}


class Expressions:
    def __init__(self, scope: Scope, ledger: Ledger, vocabulary: Vocabulary) -> None:
        self.scope = scope
        self.ledger = ledger
        self.vocabulary = vocabulary
        #: The shape of each declared name that has been worked out.
        self.shapes: dict[str, tree.Shape] = {}
        #: Every path operator met. Their times are checked last, when the horizon is known.
        self.operators: list[tree.PathOperator] = []

    def check(self, term: Term) -> tree.Node:
        if term.form == "name":
            return self.ledger.add(self._name(term))
        if term.form == "call":
            return self.ledger.add(calls.check(self, term))
        return self.ledger.add(self._operation(term, tuple(map(self.check, term.parts))))

    def check_in(self, term: Term, place: Place, subject: str) -> tree.Node:
        """Check the whole expression of a statement, which messages call `subject`."""
        node = self.check(term)
        self.ledger.require(node, place, subject)
        self.ledger.check_size(node)
        return node

    def require_fit(self, node: tree.Node, path: str, role: str, fix: str | None) -> None:
        """What is given for a path has its shape, or is a scalar for every entry."""
        shape = self.shape_of(path)
        if node.shape and node.shape != shape:
            message = f"the path `{path}` is {describe(shape)}, but its {role} {self.ledger.is_a(node)}"
            raise self.ledger.error(node, message, fix)

    def _operation(self, term: Term, parts: tuple[tree.Node, ...]) -> tree.Node:
        span = term.span
        if term.form == "number":
            return tree.Number(span, (), term.number)
        if term.form == "array":
            return self._array(span, parts)
        if term.form == "index":
            return tree.Index(span, parts[0].shape[len(parts) - 1 :], parts[0], self.indices(parts[0], parts[1:]))
        shape = self.common_shape(parts)
        signed = list(zip(("", *term.signs), parts, strict=False))
        match term.form:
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
        return self.ledger.add(tree.Negate(node.span, node.shape, node))

    def _power(self, node: tree.Power) -> tree.Node:
        """`node`, unless a number in it is too long to hold exactly: then (c*x)^e is (c^e rounded) * x^e."""
        rounded = self.ledger.constants.rounded_power(node)
        if rounded is None:
            return node
        add, span = self.ledger.add, node.span
        factor, power = (tree.Number(span, (), number) for number in rounded)
        if node.base in self.ledger.constants.literal and not node.shape:
            return power
        rest = add(tree.Product(node.base.span, node.shape, (node.base,), (add(factor),)))
        return tree.Product(span, node.shape, (add(power), add(tree.Power(span, node.shape, rest, node.exponent))), ())

    def common_shape(self, operands: Sequence[tree.Node]) -> tree.Shape:
        """The shape of an elementwise operation."""
        first = None
        for operand in operands:
            if operand.shape and first is None:
                first = operand
            elif operand.shape and first is not None and operand.shape != first.shape:
                message = f"the sizes do not match: {self.ledger.is_a(first)}, and {self.ledger.is_a(operand)}"
                mixed = len(first.shape) != len(operand.shape)
                raise self.ledger.error(operand, message, "a matrix times a vector is `dot(A, x)`" if mixed else None)
        return first.shape if first else ()

    def _array(self, span: Span, entries: tuple[tree.Node, ...]) -> tree.Node:
        first = entries[0]
        for entry in entries:
            if len(entry.shape) == 2:
                raise self.ledger.error(entry, f"an entry must be a scalar or a row, but {self.ledger.is_a(entry)}")
            if entry.shape != first.shape:
                message = f"the entries must have one size: {self.ledger.is_a(first)}, and {self.ledger.is_a(entry)}"
                raise self.ledger.error(entry, message)
        return tree.Array(span, (len(entries), *first.shape), entries)

    def indices(self, operand: tree.Node, indices: Sequence[tree.Node]) -> tuple[int, ...]:
        """Written indices into `operand`, counted from 0."""
        ledger = self.ledger
        if not operand.shape:
            fix = "use round brackets to group, and `*` to multiply"
            raise ledger.error(operand, f"{ledger.is_a(operand)}, so it has no entries to index", fix)
        if len(indices) > len(operand.shape):
            raise ledger.error(indices[len(operand.shape)], f"too many indices: {ledger.is_a(operand)}")
        found = []
        for index, length in zip(indices, operand.shape, strict=False):
            value = ledger.whole_number(index, "an index")
            if not 1 <= value <= length:
                message = f"index {value:.12g} is out of range: {ledger.is_a(operand)}, indexed from 1 to {length}"
                raise ledger.error(index, message, "the first entry has the index 1" if value == 0 else None)
            found.append(value - 1)
        return tuple(found)

    def shape_of(self, name: str) -> tree.Shape:
        if name not in self.shapes or name in self.scope.refused:
            raise AlreadyReported
        return self.shapes[name]

    def _name(self, term: Term) -> tree.Node:
        word, span, scope = term.word, term.span, self.scope
        error = self.ledger.source.error
        if clause := scope.declarations.get(word):
            shape = self.shape_of(word)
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
            raise self.ledger.source.error(span, "there is no `Z` without a Brownian motion", "declare `brownian W`")
        self.shapes["Z"] = () if shapes == [()] else (sum(shape[0] if shape else 1 for shape in shapes),)
        return self.shapes["Z"]

    def derivative(self, span: Span, variables: Sequence[tree.Variable], entrywise: bool) -> tree.Derivative:
        source = self.ledger.source
        names = [variable.name for variable in variables]
        if len(names) > 2 or (len(names) == 2 and "t" in names):
            message = f"`{source.quote(span)}` has no place in a semilinear parabolic equation"
            raise source.error(span, message, "use only `u_t`, and first and second derivatives in the paths")
        whole = [name for name, index in variables if name != "t" and index is None]
        shape = tuple(length for name in whole for length in self.shape_of(name))
        if not entrywise or len(shape) < 2:
            return tree.Derivative(span, shape, tuple(variables))
        if shape[0] != shape[1]:
            message = f"`{source.quote(span)}` pairs {describe(shape[:1])} with {describe(shape[1:])}"
            raise source.error(span, message, f"write `D(u, {names[0]}, {names[1]})` for the matrix of all pairs")
        return tree.Derivative(span, shape[:1], tuple(variables), diagonal=True)
