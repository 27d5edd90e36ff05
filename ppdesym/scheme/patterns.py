"""Rewriting and classifying expressions, once for each shared subexpression."""

from collections.abc import Callable, Iterable, Set
from dataclasses import replace

from ppdesym.symbolic.calculus import directional
from ppdesym.symbolic.events import expressions_of
from ppdesym.symbolic.expressions import nodes
from ppdesym.symbolic.expressions.algebra import ONE, subexpressions
from ppdesym.symbolic.expressions.algebra import rewrite as rewrite
from ppdesym.symbolic.expressions.functions import Where
from ppdesym.symbolic.expressions.lookups import can_jump
from ppdesym.symbolic.expressions.nodes import Expr, Role, Variable, depends_on, variables_of
from ppdesym.symbolic.expressions.operators import At
from ppdesym.symbolic.fbsde import FBSDE

_LINEAR = (nodes.Sum, nodes.Entry, nodes.Part, nodes.Stack, nodes.Join, nodes.Fill, nodes.Transpose)


def rewrite_all(fbsde: FBSDE, rule: Callable[[Expr], Expr | None]) -> FBSDE:
    return replace(
        fbsde,
        paths=tuple(replace(p, drift=rewrite(p.drift, rule), noise=rewrite(p.noise, rule)) for p in fbsde.paths),
        states=tuple(replace(state, argument=rewrite(state.argument, rule)) for state in fbsde.states),
        driver=rewrite(fbsde.driver, rule),
        terminal=rewrite(fbsde.terminal, rule),
        events=tuple(event.rewritten(lambda expr: rewrite(expr, rule)) for event in fbsde.events),
    )


def is_random(expr: Expr) -> bool:
    """Whether it can differ from path to path, the step's own noise apart."""
    return depends_on(expr, Role.PATH, Role.STATE, Role.CONTROL, Role.UNKNOWN, Role.LOCAL)


def is_steady(expr: Expr) -> bool:
    """Whether its coefficients are the same on every path and at every time."""
    return not is_random(expr) and not depends_on(expr, Role.TIME)


def is_affine(expr: Expr, unknowns: Set[Variable]) -> bool:
    """By its form alone: a False may be wrong, a True is not."""

    def holds(node: Expr) -> bool:
        return not unknowns.isdisjoint(variables_of(node))

    def allowed(node: Expr) -> bool:
        if node.is_Mul or isinstance(node, nodes.Dot | nodes.Outer):
            return sum(map(holds, node.args)) == 1
        if isinstance(node, Where):
            return not holds(node.args[0])
        return node.is_Atom or node.is_Add or isinstance(node, _LINEAR)

    return all(allowed(node) for node in subexpressions(expr) if holds(node))


def is_affine_in_own_entry(expr: Expr, x: Variable) -> bool:
    """With a slope that is the same on every path."""
    mixes = any(isinstance(node, nodes.ArrayNode) and x in variables_of(node) for node in subexpressions(expr))
    return not mixes and is_affine(expr, {x}) and not is_random(directional(expr, {x: ONE}))


def is_continuous(roots: Iterable[Expr]) -> bool:
    """Whether the expressions have no jump in the path. Jumps in t alone do not count."""
    for node in subexpressions(*roots):
        if can_jump(node) and is_random(node.args[0] if isinstance(node, Where) else node):
            return False
    return True


def initial_fixings(fbsde: FBSDE) -> frozenset[Variable]:
    """Those like `at(S, 0)`. They never change, and so can serve in a level as parameters do."""
    fixings = (state for state in fbsde.states if isinstance(state.operator, At) and state.setting == 0)
    return frozenset(state.variable for state in fixings if not depends_on(state.argument, Role.STATE))


def dynamics_of(fbsde: FBSDE) -> list[Expr]:
    """Everything that a step evaluates: all but f and g."""
    coefficients = [part for path in fbsde.paths for part in (path.drift, path.noise)]
    return [*coefficients, *(state.argument for state in fbsde.states), *expressions_of(fbsde.events)]


def everything_in(fbsde: FBSDE) -> list[Expr]:
    return [*dynamics_of(fbsde), fbsde.driver, fbsde.terminal]
