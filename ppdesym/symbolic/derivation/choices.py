"""A choice among operators, written with `max`, `min`, `abs` or `where`, becomes a control.

Each such choice is a kink where some gap G changes its sign, and adds w·max(G, 0) to an equation that is otherwise
linear there. That is w·θ·G for the θ in [0, 1] that makes it largest if w > 0, and smallest if w < 0.
"""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from functools import reduce
from typing import NamedTuple

import sympy

from ppdesym.symbolic.calculus.derivatives import directional, gradient
from ppdesym.symbolic.controls import Control
from ppdesym.symbolic.expressions.algebra import ONE, ZERO, entry, replaced, subexpressions, substitute, total
from ppdesym.symbolic.expressions.coefficients import Variables, holds, is_affine
from ppdesym.symbolic.expressions.factors import factors_of, product
from ppdesym.symbolic.expressions.functions import Absolute, Less, LessEqual, Maximum, Minimum, Sign, Where
from ppdesym.symbolic.expressions.identity import is_free_of, is_zero
from ppdesym.symbolic.expressions.names import Names
from ppdesym.symbolic.expressions.nodes import (
    ArrayNode,
    Expr,
    Largest,
    Role,
    Smallest,
    Sum,
    Variable,
    shape_of,
    shaped,
    variables_of,
)
from ppdesym.symbolic.premises import Premises, plain_and_doubtful

#: Each choice doubles the work of solving, and that of finding the signs here.
MOST_CHOICES = 8
_KINKS = Maximum | Minimum | Absolute | sympy.Abs
_JUMPS = Less | LessEqual | Sign | sympy.sign


class Choice(NamedTuple):
    """The equation holds weight·share·gap, and the share is to be 1 where the gap is positive, else 0."""

    share: Variable
    weight: Expr
    gap: Expr


def cancelled(expr: Expr, variables: Variables) -> Expr:
    """Without those of the variables that only seem to be in it."""
    return substitute(expr, {each: ZERO for each in variables & variables_of(expr) if is_free_of(expr, each)})


def in_pairs(expr: Expr, highest: Variables) -> Expr:
    """With the extreme entry of a short vector of operators written as `max(a, b)` is."""
    for node in subexpressions(expr):
        shape = shape_of(node.args[0]) if isinstance(node, Largest | Smallest) and holds(node, highest) else ()
        if len(shape) == 1 and shape[0] <= MOST_CHOICES:
            entries = (entry(node.args[0], index) for index in range(shape[0]))
            paired = reduce(Maximum if isinstance(node, Largest) else Minimum, entries)
            return in_pairs(replaced(expr, {node: paired}), highest)
    return expr


def linearised(expr: Expr, highest: Variables, names: Names) -> tuple[Expr, list[Choice]]:
    """The scalar with a share in place of each choice, and those choices, outermost first.

    Whatever else is not linear in the highest derivatives stays so.
    """
    choices: list[Choice] = []
    while len(choices) < MOST_CHOICES and not is_affine(expr, highest):
        if (found := next(_without_a_kink(expr, highest, names), None)) is not None:
            expr = found[0]
            choices += found[1]
        elif (kinked := next(_without_a_jump(expr, highest), None)) is not None:
            expr = kinked
        else:
            break
    return expr, choices


def _gap(node: Expr) -> Expr:
    """Where it is positive a comparison holds, and `max` takes its first operand."""
    if len(node.args) == 1:
        return node.args[0]
    return node.args[0] - node.args[1] if isinstance(node, Maximum) else node.args[1] - node.args[0]


def _by_gap(nodes: Iterable[Expr], highest: Variables) -> dict[Expr, dict[Expr, Expr]]:
    """The nodes that turn together. For each, the factor by which its own gap differs, whose sign is plain."""
    groups: dict[Expr, dict[Expr, Expr]] = {}
    for node in nodes:
        gap = cancelled(_gap(node), highest)
        scale, core = plain_and_doubtful(gap)
        if holds(scale, highest):
            scale, core = ONE, gap
        alike = ((other, sign) for other in groups for sign in (1, -1) if is_zero(other - sign * core))
        core, sign = next(alike, (core, 1))
        groups.setdefault(core, {})[node] = sign * scale
    return groups


def _sides(node: Expr, scale: Expr) -> tuple[Expr, Expr]:
    """Its values where the common gap is negative, and where it is positive."""
    if isinstance(node, Maximum | Minimum):
        sides = node.args[1], node.args[0]
    elif isinstance(node, Less | LessEqual):
        sides = ZERO, ONE
    else:
        sides = (-ONE, ONE) if isinstance(node, _JUMPS) else (-node.args[0], node.args[0])
    return (sides[1], sides[0]) if scale.could_extract_minus_sign() else sides


def _outermost(expr: Expr, highest: Variables) -> list[Expr]:
    """The kinks that lie in no other."""
    found, inside = [], set()
    for node in reversed(subexpressions(expr)):
        if isinstance(node, _KINKS) and holds(node, highest) and node not in inside:
            found.append(node)
            inside.update(subexpressions(node))
    return found[::-1]


def _without_a_kink(expr: Expr, highest: Variables, names: Names) -> Iterator[tuple[Expr, list[Choice]]]:
    for gap, scales in _by_gap(_outermost(expr, highest), highest).items():
        if not holds(gap, highest):  # the operators differ in their lower terms only, so the kink belongs to f
            yield replaced(expr, {node: _lower_kink(node, highest) for node in scales}), []
            continue
        marks = {node: Variable(f"kink {i}", Role.LOCAL, shape_of(node)) for i, node in enumerate(scales)}
        marked = replaced(expr, dict(marks))
        if {mark.extent for mark in marks.values()} != {shape_of(gap)}:
            continue
        if not is_affine(marked, frozenset(marks.values()), highest):
            continue
        share = Variable(names.fresh("theta"), Role.CONTROL, shape_of(gap))
        blends, weight = {}, ZERO
        for node, scale in scales.items():
            below, above = _sides(node, scale)
            blends[marks[node]] = below + share * (above - below)
            rise = -1 if isinstance(node, Minimum) else 1 if isinstance(node, Maximum) else 2
            weight += rise * (-scale if scale.could_extract_minus_sign() else scale) * gradient(marked, marks[node])
        yield substitute(marked, blends), [Choice(share, weight, gap)]


def _lower_kink(node: Expr, highest: Variables) -> Expr:
    common = node.args[-1] if len(node.args) == 2 else ZERO
    return common + node.func(*(cancelled(arg - common, highest) for arg in node.args))


def _without_a_jump(expr: Expr, highest: Variables) -> Iterator[Expr]:
    """With one test of a sign written as a kink, which it is if the two sides agree where the gap is 0."""
    tests = (node for node in subexpressions(expr) if isinstance(node, _JUMPS) and holds(node, highest))
    for gap, scales in _by_gap(tests, highest).items():
        if holds(gap, highest) and is_affine(gap, highest):
            sides = {node: _sides(node, scale) for node, scale in scales.items()}
            if (kinked := _as_kink(expr, gap, sides, highest)) is not None:
                yield kinked


def _as_kink(expr: Expr, gap: Expr, sides: dict[Expr, tuple[Expr, Expr]], highest: Variables) -> Expr | None:
    def tests(node: Expr) -> bool:
        return not sides.keys().isdisjoint(subexpressions(node))

    # The tests of a vector's entries are resolved inside the sum over them.
    sums = [node for node in subexpressions(expr) if isinstance(node, ArrayNode) and tests(node)]
    if shape_of(gap) and sums:
        if not all(isinstance(node, Sum) and shape_of(node.args[0]) == shape_of(gap) for node in sums):
            return None
        inner = {node: _as_kink(node.args[0], gap, sides, highest) for node in sums}
        if None in inner.values():
            return None
        return replaced(expr, {node: total(each, shape_of(gap)) for node, each in inner.items()})
    terms = sympy.Add.make_args(expr)
    tested = sympy.Add(*filter(tests, terms))
    below, above = (replaced(tested, {node: each[side] for node, each in sides.items()}) for side in (0, 1))
    along = {min(highest & variables_of(gap), key=str): ONE}
    weight = product(factors_of(directional(above - below, along))) / product(factors_of(directional(gap, along)))
    if holds(weight, highest) or not is_zero(above - below - weight * gap):
        return None
    return expr - tested + below + weight * Maximum(gap, 0)


def at_corners(expr: Expr, choices: Sequence[Choice]) -> list[Expr]:
    """With each share in it at 0 and at 1. It is linear in each, so these bound it."""
    shares = [choice.share for choice in choices if choice.share in variables_of(expr)]
    corners = itertools.product((ZERO, ONE), repeat=len(shares))
    return [substitute(expr, dict(zip(shares, corner, strict=True))) for corner in corners]


def common_sign(expr: Expr, choices: Sequence[Choice], premises: Premises) -> int | None:
    signs = {premises.sign(each) for each in at_corners(expr, choices) if not is_zero(each)} or {1}
    return signs.pop() if len(signs) == 1 else None


def as_controls(
    choice: Choice, positive: Sequence[Expr], choices: Sequence[Choice], premises: Premises, names: Names
) -> tuple[list[Control], Expr]:
    """The controls that make a choice, and its share in terms of them.

    Each of `positive` has the sign of u_t's coefficient, and the first is that coefficient. The others may cancel a
    factor of the weight whose sign nothing else shows, such as a variance.
    """
    for factor in positive:
        if sign := common_sign(choice.weight * factor, choices, premises):
            return [Control(choice.share, ZERO, ONE, maximise=sign > 0, declared=False)], choice.share
    # The sign changes with the state, so each side gets a control that acts where the sign is its own.
    other = Variable(names.fresh("theta"), Role.CONTROL, choice.share.extent)
    pair = [Control(each, ZERO, ONE, maximise=each is other, declared=False) for each in (choice.share, other)]
    return pair, shaped(Where(Less(0, choice.weight * positive[0]), other, choice.share), other.extent)
