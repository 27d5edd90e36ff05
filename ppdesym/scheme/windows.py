"""Cuts time into the windows on which an expression's comparisons in t, such as `t >= a`, do not turn."""

from dataclasses import dataclass
from functools import reduce
from itertools import product

import sympy

from ppdesym.scheme.flags import AND, Comparisons, joined
from ppdesym.scheme.patterns import rewrite
from ppdesym.scheme.switches import is_switch
from ppdesym.symbolic.expressions.algebra import ONE, ZERO, subexpressions
from ppdesym.symbolic.expressions.functions import Less, LessEqual, Maximum, Minimum
from ppdesym.symbolic.expressions.nodes import Expr, Stack, shape_of, t, variables_of
from ppdesym.symbolic.fbsde import FBSDE

_MOST_SWITCHES = 3  # their order is not known when compiling, so n of them make up to 2ⁿ windows


@dataclass(frozen=True)
class Edge:
    time: Expr
    closed: bool


@dataclass(frozen=True)
class Piece:
    value: Expr  # the expression within the window
    begun: Expr  # 1 if some time up to t lies in the window
    window: Expr  # its first and last time


def _edge(switch: Expr, comparisons: Comparisons) -> tuple[Edge, bool] | None:
    """Where the times after the switch begin, and whether it holds on them."""
    if not isinstance(switch, Less | LessEqual) or shape_of(switch):
        return None
    solved = comparisons.solved(switch)
    if not (isinstance(solved, Less | LessEqual) and t in solved.args):
        return None
    holds = solved.args[1] == t
    time = solved.args[0 if holds else 1]
    return Edge(time, isinstance(solved, LessEqual) == holds), holds


def _in_order(first: Edge, last: Edge) -> Expr:
    closed = first.closed and last.closed
    if first.time == last.time or (closed and (first.time, last.time) == (0, t)):
        return ONE if closed else ZERO
    return (LessEqual if closed else Less)(first.time, last.time)


def pieces(e: Expr, comparisons: Comparisons, fbsde: FBSDE) -> list[Piece] | None:
    """None if e has no switch, or one whose time is not a plain formula."""
    switches = list(filter(is_switch, subexpressions(e)))
    edges = [edge for switch in switches if (edge := _edge(switch, comparisons))]
    if not 0 < len(edges) == len(switches) <= _MOST_SWITCHES:
        return None
    parameters = {parameter.variable for parameter in fbsde.parameters}
    if not all(variables_of(edge.time) <= parameters for edge, _ in edges):
        return None
    found = []
    for passed in product((False, True), repeat=len(switches)):
        firsts = [edge for (edge, _), after in zip(edges, passed, strict=True) if after]
        lasts = [Edge(edge.time, not edge.closed) for (edge, _), after in zip(edges, passed, strict=True) if not after]
        pairs = product([Edge(ZERO, True), *firsts], [Edge(t, True), *lasts])
        if (begun := joined(AND, (_in_order(*pair) for pair in pairs))) != 0:
            truths = (sympy.Integer(holds == after) for (_, holds), after in zip(edges, passed, strict=True))
            first = reduce(Maximum, [edge.time for edge in firsts] or [ZERO])
            last = reduce(Minimum, [edge.time for edge in lasts] or [fbsde.horizon])
            found.append(Piece(rewrite(e, dict(zip(switches, truths, strict=True)).get), begun, Stack(first, last)))
    return found
