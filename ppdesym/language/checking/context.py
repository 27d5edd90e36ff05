"""What checking any expression needs: the names in scope, their shapes, and the rules that operations share."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence

from ppdesym.language import tree
from ppdesym.language.checking.calendar import Calendar
from ppdesym.language.checking.node_table import NodeTable, Place
from ppdesym.language.checking.scope import Scope
from ppdesym.language.mistakes import AlreadyReported
from ppdesym.language.parsing.syntax import Term
from ppdesym.language.source import Span
from ppdesym.language.vocabulary import Vocabulary
from ppdesym.language.wording import describe


class Context(ABC):
    def __init__(self, scope: Scope, nodes: NodeTable, vocabulary: Vocabulary, calendar: Calendar) -> None:
        self.scope = scope
        self.nodes = nodes
        self.vocabulary = vocabulary
        self.calendar = calendar
        #: The shape of each declared name that has been worked out.
        self.shapes: dict[str, tree.Shape] = {}
        #: Every path operator met. Their times are checked last, when the horizon is known.
        self.operators: list[tree.PathOperator] = []
        self.tables: dict[str, tree.Table] = {}
        #: Within a function's text, what its arguments stand for.
        self.arguments: Mapping[str, tree.Node] = {}
        #: How deep the term at hand lies, and how many terms of functions' texts have been checked.
        self.depth = self.expanded = 0

    @abstractmethod
    def check(self, term: Term) -> tree.Node: ...

    def check_in(self, term: Term, place: Place, subject: str) -> tree.Node:
        """Check the whole expression of a statement, which messages call `subject`."""
        node = self.check(term)
        self.nodes.require(node, place, subject)
        self.nodes.check_size(node)
        return node

    def require_fit(self, node: tree.Node, path: str, role: str, fix: str | None) -> None:
        """What is given for a path has its shape, or is a scalar for every entry."""
        shape = self.shape_of(path)
        if node.shape and node.shape != shape:
            message = f"the path `{path}` is {describe(shape)}, but its {role} {self.nodes.is_a(node)}"
            raise self.nodes.error(node, message, fix)

    def common_shape(self, operands: Sequence[tree.Node]) -> tree.Shape:
        """The shape of an elementwise operation."""
        first = None
        for operand in operands:
            if operand.shape and first is None:
                first = operand
            elif operand.shape and first is not None and operand.shape != first.shape:
                message = f"the sizes do not match: {self.nodes.is_a(first)}, and {self.nodes.is_a(operand)}"
                mixed = len(first.shape) != len(operand.shape)
                raise self.nodes.error(operand, message, "a matrix times a vector is `dot(A, x)`" if mixed else None)
        return first.shape if first else ()

    def indices(self, operand: tree.Node, indices: Sequence[tree.Node]) -> tuple[int, ...]:
        """Written indices into `operand`, counted from 0."""
        nodes = self.nodes
        if not operand.shape:
            fix = "use round brackets to group, and `*` to multiply"
            if isinstance(operand, tree.Name) and operand.kind == "path":
                fix = f"`{operand.name}` alone is its current value, and `at({operand.name}, s)` that at time s; {fix}"
            raise nodes.error(operand, f"{nodes.is_a(operand)}, so it has no entries to index", fix)
        if len(indices) > len(operand.shape):
            raise nodes.error(indices[len(operand.shape)], f"too many indices: {nodes.is_a(operand)}")
        found = []
        for index, length in zip(indices, operand.shape, strict=False):
            value = nodes.whole_number(index, "an index")
            if not 1 <= value <= length:
                message = f"index {value:.12g} is out of range: {nodes.is_a(operand)}, indexed from 1 to {length}"
                raise nodes.error(index, message, "the first entry has the index 1" if value == 0 else None)
            found.append(value - 1)
        return tuple(found)

    def shape_of(self, name: str) -> tree.Shape:
        if name not in self.shapes or name in self.scope.refused:
            raise AlreadyReported
        return self.shapes[name]

    def derivative(self, span: Span, variables: Sequence[tree.Variable], entrywise: bool) -> tree.Derivative:
        source = self.nodes.source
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
