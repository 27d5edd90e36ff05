"""What a lattice makes of each path and path operator: an axis, a set of sheets, or nothing."""

from collections.abc import Iterator

import sympy

from ppdesym.runtime.layout import Kind
from ppdesym.scheme.coordinates import classify
from ppdesym.scheme.lattice.step import floor_of
from ppdesym.scheme.patterns import everything_in, is_affine
from ppdesym.scheme.program import size_of
from ppdesym.symbolic.events import MEMORY, expressions_of
from ppdesym.symbolic.expressions.algebra import subexpressions
from ppdesym.symbolic.expressions.functions import Less, LessEqual, Maximum, Minimum, Where
from ppdesym.symbolic.expressions.lookups import can_jump
from ppdesym.symbolic.expressions.nodes import (
    ArrayNode,
    Entry,
    Expr,
    Reduction,
    Role,
    Variable,
    shape_of,
    t,
    variables_of,
)
from ppdesym.symbolic.expressions.operators import At, Integral, Previous, RunningSum, State, WindowedIntegral
from ppdesym.symbolic.fbsde import FBSDE


def felt_entries(fbsde: FBSDE) -> dict[Variable, list[int]]:
    """The entries of each path and operator that f, g or an event can feel, however indirectly."""
    sources = {path.variable: [path.drift, path.noise, *_updates(fbsde, path.variable)] for path in fbsde.paths}
    sources |= {state.variable: _new_values(fbsde, state) for state in fbsde.states}
    roots = [fbsde.driver, fbsde.terminal, *expressions_of(event for event in fbsde.events if not event.forward())]
    seen: set[tuple[Expr, int | None]] = set()
    pending: list[tuple[Expr, int | None]] = [(root, None) for root in roots]
    while pending:
        node, index = pending.pop()
        index = index if len(shape_of(node)) == 1 else None  # None stands for all entries
        if (node, index) not in seen:
            seen.add((node, index))
            if isinstance(node, ArrayNode):
                index = int(node.args[1]) if isinstance(node, Entry) else None
            pending += [(part, index) for part in sources.get(node, node.args)]
    return {
        variable: [index for index in range(size_of(variable)) if {(variable, index), (variable, None)} & seen]
        for variable in sources
    }


def _updates(fbsde: FBSDE, variable: Variable) -> list[Expr]:
    return [event.forward()[variable] for event in fbsde.events if variable in event.forward()]


def _new_values(fbsde: FBSDE, state: State) -> list[Expr]:
    """What it is made from after t = 0."""
    if state.operator is MEMORY:
        return _updates(fbsde, state.variable)
    return [] if isinstance(state.operator, At) and state.setting == 0 else [state.argument]


def _moving(fbsde: FBSDE, expr: Expr) -> set[Variable]:
    """Its paths and operators, but for those fixed at time 0, which are as good as parameters."""
    fixed = {state.variable for state in fbsde.states if not _new_values(fbsde, state)}
    return {variable for variable in variables_of(expr) if variable.role in (Role.PATH, Role.STATE)} - fixed


def threshold_tests(fbsde: FBSDE, state: State) -> list[Expr]:
    """For an extreme or a fixing that matters only through comparisons with fixed levels, those. Else none."""
    if not (state.operator.direction or isinstance(state.operator, At | Previous)):
        return []
    value, tests = state.variable, []
    pending, seen = [*everything_in(fbsde), *expressions_of(fbsde.events)], set[Expr]()
    while pending:
        node = pending.pop()
        if node in seen or value not in variables_of(node):
            continue
        seen.add(node)
        if node == value:
            return []
        if _is_threshold(fbsde, node, value):
            tests.append(node)
        else:
            pending += node.args
    return tests


def _is_threshold(fbsde: FBSDE, node: Expr, value: Variable) -> bool:
    if not isinstance(node, Less | LessEqual) or _moving(fbsde, node) != {value}:
        return False
    steady = all(variable != t and variable.role is not Role.UNKNOWN for variable in variables_of(node))
    mixes = any(isinstance(part, ArrayNode) and value in variables_of(part) for part in subexpressions(node))
    return steady and not mixes and is_affine(node.args[0] - node.args[1], {value})


def kinds(fbsde: FBSDE) -> dict[Variable, Kind]:
    found: dict[Variable, Kind] = {}
    for path in fbsde.paths:
        geometric = classify(fbsde, path).geometric
        found[path.variable] = "floor" if floor_of(fbsde, path) else "log" if geometric else "linear"

    def kind_of(state: State) -> Kind:
        values, in_steps = _new_values(fbsde, state), state.operator.discrete or bool(state.operator.direction)
        if not values:
            return "log" if _keeps_sign(state.argument, found) else "linear"
        if threshold_tests(fbsde, state) or (in_steps and all(_takes_few_values(fbsde, e, found) for e in values)):
            return "sheet"
        from_zero = isinstance(state.operator, Integral | WindowedIntegral | RunningSum)
        return "log" if not from_zero and all(_keeps_sign(e, found) for e in values) else "linear"

    # A memory may be made from itself and from later states, so begin with hope and give way until nothing changes.
    order: list[Kind] = ["sheet", "log", "linear"]
    found |= {state.variable: order[0] for state in fbsde.states}
    pending = list(fbsde.states)
    while pending:
        state = pending.pop(0)
        if order.index(kind := kind_of(state)) > order.index(found[state.variable]):
            found[state.variable] = kind
            pending += [
                other for other in fbsde.states if other not in pending and state.variable in _reads(fbsde, other)
            ]
    return found


def _reads(fbsde: FBSDE, state: State) -> set[Variable]:
    return set().union(*map(variables_of, _new_values(fbsde, state)))


def _takes_few_values(fbsde: FBSDE, expr: Expr, known: dict[Variable, Kind]) -> bool:
    """Whether every continuous coordinate in it is hidden by a comparison or the like."""

    def shown(node: Expr) -> Iterator[Variable]:
        if isinstance(node, Variable):
            yield from _moving(fbsde, node)
        elif not can_jump(node) or isinstance(node, Where):
            for part in node.args[isinstance(node, Where) :]:
                yield from shown(part)

    return all(known[variable] == "sheet" for variable in shown(expr))


def _keeps_sign(expr: Expr, known: dict[Variable, Kind]) -> bool:
    """Whether it is made of geometric paths in a way that keeps it off zero. The solver confirms that on its paths."""
    if isinstance(expr, Variable):
        return known.get(expr) == "log"
    if expr.is_Mul:
        factors = [part for part in expr.args if any(variable in known for variable in variables_of(part))]
        return all(_keeps_sign(part, known) and not shape_of(expr / sympy.Mul(*factors)) for part in factors)
    if expr.is_Pow or isinstance(expr, Entry | Reduction):
        return _keeps_sign(expr.args[0], known)
    if expr.is_Add or isinstance(expr, Maximum | Minimum):
        return all(_keeps_sign(part, known) and not part.could_extract_minus_sign() for part in expr.args)
    return isinstance(expr, sympy.exp)
