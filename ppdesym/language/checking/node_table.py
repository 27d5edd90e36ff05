"""What is known of each node once it is built: what it depends on, how deep and large it is, and its value."""

import math
from typing import NamedTuple, TypeVar

from ppdesym.errors import SpecError
from ppdesym.language import limits, tree
from ppdesym.language.checking.constants import Constants
from ppdesym.language.checking.evaluation import Evaluator
from ppdesym.language.source import Source
from ppdesym.language.vocabulary import Vocabulary
from ppdesym.language.walking import children, walk
from ppdesym.language.wording import describe

AnyNode = TypeVar("AnyNode", bound=tree.Node)


class Place(NamedTuple):
    """What may stand somewhere: the kinds of name, "derivative" and "operator"; and the same in words."""

    allows: frozenset[str]
    in_words: str


FIXED = Place(frozenset({"parameter"}), "parameters")
PAST = Place(FIXED.allows | {"t"}, "`t` and parameters")
STATE = Place(PAST.allows | {"path", "state", "operator"}, "`t`, paths and parameters")
PDE = Place(STATE.allows | {"control", "u", "derivative"}, "`t`, paths, parameters, `u` and its derivatives")
SDE = Place(STATE.allows | {"control", "dt", "differential"}, "`t`, paths, parameters, `dt` and Brownian differentials")
DRIVER = Place(STATE.allows | {"control", "Y", "Z"}, "`t`, paths, parameters, `Y` and `Z`")


class _Facts(NamedTuple):
    uses: frozenset[str]
    depth: int
    size: int


def _own_use(node: tree.Node) -> frozenset[str]:
    if isinstance(node, tree.Name):
        return frozenset() if node.kind in ("pi", "let") else frozenset({node.kind})
    if isinstance(node, tree.Derivative):
        return frozenset({"derivative"})
    return frozenset({"operator"}) if isinstance(node, tree.PathOperator) else frozenset()


class NodeTable:
    def __init__(self, source: Source, vocabulary: Vocabulary) -> None:
        self.source = source
        self.lets: dict[str, tree.Node] = {}
        self.evaluator = Evaluator(source, vocabulary, self.lets)
        self.constants = Constants(source, self.evaluator)
        #: The parameters that a size, an index or a count mentions.
        self.sizing: set[str] = set()
        #: For each table, how it is called, such as `vol(t, S)`.
        self.table_calls: dict[str, str] = {}
        self._in_sizes: set[tree.Node] = set()
        self._facts: dict[tree.Node, _Facts] = {}

    def error(self, node: tree.Node, message: str, fix: str | None = None) -> SpecError:
        return self.source.error(node.span, message, fix)

    def quote(self, node: tree.Node) -> str:
        return self.source.quote(node.span)

    def is_a(self, node: tree.Node) -> str:
        """As in "`x` is a vector of length 3"."""
        return f"`{self.quote(node)}` is {describe(node.shape)}"

    def add(self, node: AnyNode) -> AnyNode:
        """Enter a new node, whose operands are entered, and hold it to the limits."""
        if isinstance(node, tree.Name) and node.kind == "let":
            self._facts[node] = self._facts[self.lets[node.name]]
            self.constants.alias(node, self.lets[node.name])
            return node
        operands = children(node)
        uses, depth, size = _own_use(node), 0, 1
        for operand in operands:
            facts = self._facts[operand]
            uses, depth, size = uses | facts.uses, max(depth, facts.depth + 1), size + facts.size
        self._record(node, _Facts(uses, depth, size))
        if node.shape and (max(node.shape) > limits.VECTOR_LENGTH or math.prod(node.shape) > limits.MATRIX_ENTRIES):
            most = f"{limits.VECTOR_LENGTH:,} entries in a vector and {limits.MATRIX_ENTRIES:,} in a matrix"
            raise self.error(node, f"{self.is_a(node)}, which is too large: the limit is {most}")
        if operands or not uses:
            self.constants.check(node, operands, is_literal=not uses)
        return node

    def _record(self, node: tree.Node, facts: _Facts) -> None:
        if facts.depth > limits.DEPTH:
            message = f"this is nested too deeply: the limit is {limits.DEPTH} levels, counting those of its lets"
            raise self.error(node, message)
        self._facts[node] = facts

    def define_let(self, name: str, node: tree.Node) -> None:
        self.check_size(node)
        if isinstance(node, tree.Name) and node.kind == "let":  # or a chain of mere renamings could be endless
            self._record(node, self._facts[node]._replace(depth=self._facts[node].depth + 1))
        self.lets[name] = node

    def check_size(self, node: tree.Node, allowance: int = 0) -> None:
        if self._facts[node].size > limits.EXPANDED_SIZE + allowance:
            most = f"{limits.EXPANDED_SIZE:,} numbers, names and operations"
            raise self.error(node, f"this expression is too large: the limit is {most}, with its lets written out")

    def fits(self, node: tree.Node, place: Place) -> bool:
        return self._facts[node].uses <= place.allows

    def require(self, node: tree.Node, place: Place, subject: str, fix: str | None = None) -> None:
        """Refuse what may not stand in `place`, pointing at it. `subject` is what messages call the place."""
        barred = self._facts[node].uses - place.allows
        if not barred:
            return
        culprit, through = node, None
        while not _own_use(culprit) & barred:
            if isinstance(culprit, tree.Name):
                through, culprit = through or culprit, self.lets[culprit.name]
            else:
                culprit = next(child for child in children(culprit) if self._facts[child].uses & barred)
        if "Y" in place.allows and barred & _own_use(culprit) & {"u", "derivative"}:
            fix = "in a file with `sde`, write `Y` for `u`, and `Z` for its gradient times the volatility"
        if "control" in _own_use(culprit):
            fix = "a control may stand only in `pde`, `sde` and `driver`; to add up its past, give a path an sde in it"
        message = f"{subject} cannot depend on `{self.quote(culprit)}`"
        if through:
            message += f", which `{through.name}` holds"
        raise self.error(through or culprit, f"{message}: it may use only {place.in_words}", fix)

    def require_scalar(self, node: tree.Node, subject: str, fix: str | None = None) -> None:
        if node.shape:
            fix = self._table_advice(node) or fix
            raise self.error(node, f"{subject} must be a scalar, but {self.is_a(node)}", fix)

    def _table_advice(self, node: tree.Node) -> str | None:
        """For an array that comes from a table's name, written without its variables."""
        inner = list(walk(node, self.lets))
        looked_up = {each.values for each in inner if isinstance(each, tree.Lookup)}
        names = (each.name for each in inner if isinstance(each, tree.Name) and each not in looked_up)
        name = next((name for name in names if name in self.table_calls), None)
        return name and f"write `{self.table_calls[name]}`: `{name}` alone is all the table's values"

    def whole_number(self, node: tree.Node, subject: str) -> int:
        """The value of a size, an index or a count."""
        self.require(node, FIXED, subject)
        self.require_scalar(node, subject)
        value = float(self.evaluator.finite(node, subject))
        if abs(value - round(value)) > 1e-9:  # T/0.1 is meant to be whole
            raise self.error(node, f"{subject} must be a whole number, but {self.has_value(node)}")
        names = (inner for inner in walk(node, self.lets, self._in_sizes) if isinstance(inner, tree.Name))
        self.sizing.update(name.name for name in names if name.kind == "parameter")
        return round(value)

    def count(self, node: tree.Node, subject: str, most: int) -> int:
        value = self.whole_number(node, subject)
        if value < 1:
            raise self.error(node, f"{subject} must be at least 1, but {self.has_value(node)}")
        if value > most:
            raise self.error(node, f"{subject} is too large: the limit is {most:,}, and {self.has_value(node)}")
        return value

    def has_value(self, node: tree.Node) -> str:
        """As in "`n` is 2.5"."""
        value = f"{float(self.evaluator.value(node)):.12g}"
        return f"it is {value}" if self.quote(node) == value else f"`{self.quote(node)}` is {value}"
