"""The numeric value of an expression in parameters."""

import math
from collections.abc import Callable
from functools import reduce
from itertools import product
from typing import Any

import numpy as np

from ppdesym.language import limits, tree
from ppdesym.language.mistakes import AlreadyReported
from ppdesym.language.source import Source
from ppdesym.language.vocabulary import Vocabulary
from ppdesym.language.walking import children
from ppdesym.runtime import arrays

_RELATIONS = {"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal}
_REDUCTIONS: dict[str, Callable[[Any], Any]] = {
    "sum": np.sum,
    "mean": np.mean,
    "prod": np.prod,
    "min": np.min,
    "max": np.max,
    "norm": np.linalg.norm,
}


class Evaluator:
    """Values may be infinite or NaN: an arm of `where` that is not taken does no harm."""

    def __init__(self, source: Source, vocabulary: Vocabulary, lets: dict[str, tree.Node]) -> None:
        self._source = source
        self._functions = vocabulary.functions
        self._lets = lets
        self._entries_computed = 0
        self.parameters: dict[str, tree.Value] = {}
        self.known: dict[tree.Node, Any] = {}

    def value(self, node: tree.Node) -> tree.Value:
        self._count_work(node, math.prod(node.shape))
        with np.errstate(all="ignore"):
            return np.asarray(self._value(node))

    def _value(self, node: tree.Node) -> Any:
        if node in self.known:
            return self.known[node]
        if isinstance(node, tree.Name):
            if node.kind == "let":
                return self._value(self._lets[node.name])
            return np.float64(math.pi) if node.kind == "pi" else self.parameters[node.name]
        operands = list(map(self._value, children(node)))
        self._count_work(node, max(math.prod(node.shape), sum(operand.size for operand in operands)))
        self.known[node] = value = np.asarray(self._apply(node, operands), dtype=np.float64)
        return value

    def _count_work(self, node: tree.Node, entries: int) -> None:
        if self._entries_computed > limits.COMPUTED_ENTRIES:
            raise AlreadyReported
        self._entries_computed += entries
        if self._entries_computed > limits.COMPUTED_ENTRIES:
            most = f"{limits.COMPUTED_ENTRIES:,} entries in all"
            raise self._source.error(node.span, f"the parameters are too large to work out: the limit is {most}")

    def _apply(self, node: tree.Node, operands: list[Any]) -> Any:
        match node:
            case tree.Number():
                return float(node.value)
            case tree.Negate():
                return 0.0 - operands[0]  # never -0, which an exact number cannot be
            case tree.Sum():
                return reduce(np.add, operands)
            case tree.Product():
                count = len(node.factors)
                return reduce(np.divide, operands[count:], reduce(np.multiply, operands[:count]))
            case tree.Power():
                return np.power(*operands)
            case tree.Compare():
                pairs = zip(node.relations, operands, operands[1:], strict=False)
                holds = reduce(np.logical_and, (_RELATIONS[relation](a, b) for relation, a, b in pairs))
                return _undefined_with(operands, holds)
            case tree.Logic(connective="not"):
                return _undefined_with(operands, operands[0] == 0)
            case tree.Logic():
                # A false operand settles `and`, and a true one `or`, even if another is undefined.
                truths = [_undefined_with([operand], operand != 0) for operand in operands]
                settling = float(node.connective == "or")
                settled = reduce(np.logical_or, (truth == settling for truth in truths))
                return np.where(settled, settling, _undefined_with(truths, 1 - settling))
            case tree.Where():
                return _undefined_with(operands[:1], np.where(operands[0] != 0, operands[1], operands[2]))
            case tree.Function():
                return self._functions[node.name](operands[0])
            case tree.Extreme():
                return reduce(np.minimum if node.name == "min" else np.maximum, operands)
            case tree.Reduce():
                return _REDUCTIONS[node.name](operands[0])
            case tree.Dot():
                return operands[0] @ operands[1]
            case tree.Outer():
                return np.outer(*operands)
            case tree.Eye():
                return np.eye(node.shape[0])
            case tree.Linspace():
                return np.linspace(operands[0], operands[1], node.shape[0])
            case tree.Array():
                return np.array(operands)
            case tree.Sort():
                return arrays.sort(operands[0])
            case tree.Lookup():
                return _look_up(
                    operands[: len(node.knots)], operands[len(node.knots) : -1], operands[-1], node.is_stepped
                )
            case tree.Index():
                return operands[0][node.indices]
        raise TypeError(type(node).__name__)

    def finite(self, node: tree.Node, subject: str | None = None) -> tree.Value:
        """The value of `node`; or a SpecError at the operation where it stopped being a finite number."""
        value = self.value(node)
        if np.isfinite(value).all():
            return value
        while inner := next((c for c in self._sources(node) if not np.isfinite(self.value(c)).all()), None):
            node = inner
        message = f"`{self._source.quote(node.span)}` {self._fault(node)}"
        raise self._source.error(node.span, f"{subject} has no finite value: {message}" if subject else message)

    def _sources(self, node: tree.Node) -> tuple[tree.Node, ...]:
        if isinstance(node, tree.Name) and node.kind == "let":
            return (self._lets[node.name],)
        if isinstance(node, tree.Where) and not node.condition.shape:
            return node.condition, node.if_true if self.value(node.condition) else node.if_false
        return children(node)

    def _fault(self, node: tree.Node) -> str:
        has_zero = [not self.value(child).all() for child in children(node)]
        if isinstance(node, tree.Product) and any(has_zero[len(node.factors) :]):
            return "is a division by zero"
        if np.isnan(self.value(node)).any() and isinstance(node, tree.Power | tree.Function):
            return "is not a real number"
        if isinstance(node, tree.Power | tree.Function) and has_zero[0]:
            return "is a division by zero" if isinstance(node, tree.Power) else "is infinite"
        return "is too large: the limit is about 1.8e308"


def _look_up(coordinates: list[Any], knots: list[Any], values: Any, is_stepped: bool) -> Any:
    """Each coordinate becomes a fractional index, and the values at the corners around it are weighted."""
    places = [np.nan_to_num(np.interp(x, xs, np.arange(len(xs)))) for x, xs in zip(coordinates, knots, strict=True)]
    if is_stepped:
        return _undefined_with(coordinates, values[np.maximum(knots[0].searchsorted(coordinates[0], "right") - 1, 0)])
    sides = [
        ((np.floor(place).astype(int), 1 - place % 1), (np.ceil(place).astype(int), place % 1)) for place in places
    ]
    corners = (tuple(zip(*corner, strict=True)) for corner in product(*sides))
    return _undefined_with(coordinates, sum(values[indices] * math.prod(weights) for indices, weights in corners))


def _undefined_with(operands: list[Any], value: Any) -> Any:
    """`value`, but NaN wherever an operand is: a comparison must not turn an undefined number into a plain 0."""
    return np.where(reduce(np.logical_or, map(np.isnan, operands)), np.nan, value)
