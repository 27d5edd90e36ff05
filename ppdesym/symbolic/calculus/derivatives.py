"""Forward and reverse differentiation. Jumps count as flat, and the arm that a choice leaves out never reaches
the result, so a guarded `log(x)` stays guarded."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from functools import reduce

import sympy

from ppdesym.symbolic.expressions import nodes
from ppdesym.symbolic.expressions.algebra import (
    ONE,
    ZERO,
    choose,
    dot,
    entry,
    outer,
    padded,
    part,
    total,
    transpose,
    unit,
)
from ppdesym.symbolic.expressions.functions import (
    Floor,
    Less,
    LessEqual,
    Maximum,
    MeanGrowth,
    Minimum,
    NormalPdf,
    NormalQuantile,
    Sign,
    Where,
    both,
    either,
    negation,
)
from ppdesym.symbolic.expressions.lookups import Lookup, differences
from ppdesym.symbolic.expressions.nodes import Expr, Variable, shape_of, shaped, variables_of
from ppdesym.symbolic.expressions.operators import DatesUpTo

_FLAT = (Less, LessEqual, Sign, sympy.sign, Floor, DatesUpTo)


class NotDifferentiable(Exception):
    """The derivative of a matrix's root or inverse was needed, or one in a table's knots."""


def _choice(expr: Expr) -> tuple[Expr, Expr, Expr] | None:
    """The condition and the two arms, if it chooses between two values."""
    if isinstance(expr, Where):
        return expr.args
    if isinstance(expr, Maximum | Minimum):
        return (expr.fdiff(1), *expr.args)
    return None


def _partial(expr: Expr, index: int) -> Expr:
    """The derivative of an elementwise node or a reduction in each entry of one argument."""
    arg = expr.args[index]
    if expr.is_Add or isinstance(expr, nodes.Sum):
        return ONE
    if expr.is_Mul:
        return sympy.Mul(*expr.args[:index], *expr.args[index + 1 :])
    if expr.is_Pow:
        return expr * sympy.log(expr.base) if index else expr.exp * expr.base ** (expr.exp - 1)
    if isinstance(expr, nodes.Product):
        # The product of the other entries, also where some are zero.
        is_zero, safe = negation(arg), Where(arg, arg, 1)
        return Where(nodes.Sum(is_zero) - is_zero, 0, nodes.Product(safe) / safe)
    if isinstance(expr, nodes.Largest | nodes.Smallest):
        return _winners(expr) / nodes.Sum(_winners(expr))
    if isinstance(expr, NormalQuantile):
        return 1 / NormalPdf(expr)
    if isinstance(expr, MeanGrowth):
        return Where(arg, (sympy.exp(arg) - expr) / arg, sympy.S.Half)
    if isinstance(expr, sympy.Abs):
        return Sign(arg)
    if isinstance(expr, nodes.ArrayNode) or isinstance(arg, nodes.Whole):
        raise NotDifferentiable(type(expr).__name__)
    return expr.fdiff(index + 1)


def _winners(extreme: Expr) -> Expr:
    array = extreme.args[0]
    return LessEqual(extreme, array) if isinstance(extreme, nodes.Largest) else LessEqual(array, extreme)


def _ranks(ranked: Expr) -> tuple[Expr, Expr]:
    """The matrix that has a 1 where a rank is held by an entry, and how many entries tie for each rank."""
    holders, shape = negation(differences(ranked, ranked.args[0])), shape_of(ranked)
    return holders, dot(holders, shape * 2, ONE, shape)


def directional(expr: Expr, tangents: Mapping[Variable, Expr]) -> Expr:
    """The rate of change when each variable moves at its tangent. It may be a scalar that broadcasts."""
    expr = sympy.S(expr)
    done: dict[Expr, Expr] = {v: sympy.S(tangents[v]) for v in variables_of(expr) if v in tangents}
    moving = frozenset(variable for variable, tangent in done.items() if tangent != 0)

    def visit(node: Expr) -> Expr:
        if isinstance(node, _FLAT) or moving.isdisjoint(variables_of(node)):
            return ZERO
        if node not in done:
            if choice := _choice(node):
                done[node] = choose(choice[0], visit(choice[1]), visit(choice[2]))
            elif isinstance(node, Lookup) and (shift := visit(values := node.args[-1].args[0])) != 0:
                # It is linear in its values.
                by_values = node.func(*node.args[:-1], nodes.Whole(shaped(shift, shape_of(values))))
                done[node] = by_values + _forward(node, [*map(visit, node.args[:-1])])
            else:
                rates = [visit(arg) for arg in node.args]
                done[node] = _forward(node, rates) if any(rate != 0 for rate in rates) else ZERO
        return done[node]

    return visit(expr)


def _forward(node: Expr, rates: list[Expr]) -> Expr:
    if not isinstance(node, nodes.ArrayNode):
        return sympy.Add(*(_partial(node, index) * rate for index, rate in enumerate(rates) if rate != 0))
    args, shapes = node.args, [shape_of(arg) for arg in node.args]
    if isinstance(node, nodes.Reduction):
        return total(_partial(node, 0) * rates[0], shapes[0])
    if isinstance(node, nodes.Fill):
        return rates[0]
    if isinstance(node, nodes.Entry):
        return entry(rates[0], int(args[1]))
    if isinstance(node, nodes.Part | nodes.Transpose):
        return node.func(shaped(rates[0], shapes[0]), *args[1:]) if shape_of(rates[0]) else rates[0]
    if isinstance(node, nodes.Stack | nodes.Join):
        return node.func(*map(shaped, rates, shapes))
    if isinstance(node, nodes.Linspace):
        return node.func(*rates[:2], args[2])
    if isinstance(node, nodes.Sort):
        holders, ties = _ranks(node)
        return dot(holders, shapes[0] * 2, rates[0], shapes[0]) / ties if shape_of(rates[0]) else rates[0]
    if isinstance(node, nodes.Dot):
        return dot(rates[0], shapes[0], args[1], shapes[1]) + dot(args[0], shapes[0], rates[1], shapes[1])
    if isinstance(node, nodes.Outer):
        rows, columns = shape_of(node)
        return outer(rates[0], rows, args[1], columns) + outer(args[0], rows, rates[1], columns)
    raise NotDifferentiable(type(node).__name__)


def gradient(expr: Expr, variable: Variable) -> Expr:
    """The derivative of a scalar in each entry of the variable. It may be a scalar that broadcasts."""
    expr = sympy.S(expr)
    # For each node: the weights that reach it, keyed by the condition under which they count.
    reaching: dict[Expr, dict[Expr, list[Expr]]] = defaultdict(lambda: defaultdict(list))
    reaching[expr][ONE].append(ONE)
    for node in _outermost_first(expr, variable):
        if node not in reaching:
            continue
        live, weight = _merge(reaching.pop(node))
        if node == variable:
            return choose(live, weight, ZERO)
        for arg, arg_live, arg_weight in _backward(node, live, weight, variable):
            if not shape_of(arg) and not isinstance(node, nodes.ArrayNode) and shape_of(node):
                if shape_of(arg_live):
                    arg_live, arg_weight = nodes.Largest(arg_live), choose(arg_live, arg_weight, ZERO)
                arg_weight = total(arg_weight, shape_of(node))
            if arg_weight != 0:
                reaching[arg][arg_live].append(arg_weight)
    return ZERO


def _outermost_first(expr: Expr, variable: Variable) -> list[Expr]:
    order: dict[Expr, None] = {}

    def visit(node: Expr) -> None:
        if node not in order and not isinstance(node, _FLAT) and variable in variables_of(node):
            for arg in node.args:
                visit(arg)
            order[node] = None

    visit(expr)
    return list(reversed(order))


def _merge(weights: Mapping[Expr, list[Expr]]) -> tuple[Expr, Expr]:
    sums = {live: sympy.Add(*terms) for live, terms in weights.items()}
    if len(sums) == 1:
        return sums.popitem()
    lives = list(sums)
    while len(lives) > 1:  # in pairs, so that the depth is logarithmic
        lives = [reduce(either, lives[index : index + 2]) for index in range(0, len(lives), 2)]
    return ONE if ONE in sums else lives[0], sympy.Add(*(choose(live, weight, ZERO) for live, weight in sums.items()))


def _backward(node: Expr, live: Expr, weight: Expr, variable: Variable) -> Iterator[tuple[Expr, Expr, Expr]]:
    """For each argument that holds the variable: itself, where its weight counts, and that weight."""
    if choice := _choice(node):
        condition, *arms = choice
        for arm, taken in zip(arms, (both(ONE, condition), negation(condition)), strict=True):
            if variable in variables_of(arm):
                yield arm, both(live, taken), weight
        return
    is_array = isinstance(node, nodes.ArrayNode)
    if is_array and shape_of(live):
        live, weight = ONE, choose(live, weight, ZERO)
    for index, arg in enumerate(node.args):
        if variable in variables_of(arg) and not isinstance(arg, _FLAT):
            if is_array and not isinstance(node, nodes.Reduction):
                yield arg, live, _pull_back(node, index, weight)
            else:
                yield arg, live, weight * _partial(node, index)


def _pull_back(node: Expr, index: int, weight: Expr) -> Expr:
    """The weight of one argument of an array node, given the node's own."""
    shape, inner = shape_of(node), shape_of(node.args[index])
    if isinstance(node, nodes.Fill):
        return total(weight, shape)
    if isinstance(node, nodes.Entry):
        at = unit(int(node.args[1]), inner[0])
        return outer(at, inner[0], weight, inner[1]) if shape else weight * at
    if isinstance(node, nodes.Part):
        return padded(shaped(weight, shape), int(node.args[1]), inner)
    if isinstance(node, nodes.Transpose):
        return transpose(weight)
    if isinstance(node, nodes.Stack):
        return entry(weight, index)
    if isinstance(node, nodes.Join):
        return part(weight, sum(shape_of(arg)[0] for arg in node.args[:index]), inner[0])
    if isinstance(node, nodes.Linspace):
        return total(weight * nodes.Linspace(1 - index, index, shape[0]), shape)
    if isinstance(node, nodes.Sort):
        holders, ties = _ranks(node)
        return dot(weight / ties, shape, holders, shape * 2)
    if not isinstance(node, nodes.Dot | nodes.Outer):
        raise NotDifferentiable(type(node).__name__)
    other = node.args[1 - index]
    other_shape = shape_of(other)
    if isinstance(node, nodes.Outer):
        return dot(other, other_shape, weight, shape) if index else dot(weight, shape, other, other_shape)
    if len(other_shape) == 1:
        return outer(other, inner[0], weight, inner[1]) if index else outer(weight, inner[0], other, inner[1])
    if len(inner) == 1:
        return dot(weight, shape, other, other_shape) if index else dot(other, other_shape, weight, shape)
    other, other_shape = transpose(other), other_shape[::-1]
    return dot(other, other_shape, weight, shape) if index else dot(weight, shape, other, other_shape)
