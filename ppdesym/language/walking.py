"""Going through a checked expression."""

from collections.abc import Iterator, Mapping

from ppdesym.language import tree


def children(node: tree.Node) -> tuple[tree.Node, ...]:
    """The nodes directly inside `node`. A name has none, even that of a let."""
    match node:
        case tree.Name() | tree.Number() | tree.Derivative() | tree.Eye():
            return ()
        case tree.Product():
            return node.factors + node.divisors
        case tree.Sum():
            return node.terms
        case tree.Power():
            return node.base, node.exponent
        case tree.Negate() | tree.Reduce() | tree.Index() | tree.Sort():
            return (node.operand,)
        case tree.Function():
            return (node.argument,)
        case tree.Compare() | tree.Logic() | tree.Extreme():
            return node.operands
        case tree.Where():
            return node.condition, node.if_true, node.if_false
        case tree.Dot() | tree.Outer():
            return node.left, node.right
        case tree.Linspace():
            return node.first, node.last
        case tree.Array():
            return node.entries
        case tree.Lookup():
            return *node.coordinates, *node.knots, node.values
        case tree.Slope():
            return node.operand, node.variable, node.at
        case tree.PathOperator():
            return node.operand, *node.settings
    raise TypeError(type(node).__name__)


def walk(node: tree.Node, lets: Mapping[str, tree.Node], seen: set[tree.Node] | None = None) -> Iterator[tree.Node]:
    """`node` and everything inside it, going into each let once. What is in `seen` is skipped, and the rest added."""
    pending, seen = [node], set() if seen is None else seen
    while pending:
        node = pending.pop()
        if node not in seen:
            seen.add(node)
            yield node
            if isinstance(node, tree.Name) and node.kind == "let":
                pending.append(lets[node.name])
            pending.extend(reversed(children(node)))
