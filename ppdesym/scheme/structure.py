"""What the form of a problem tells the solver: where the grid needs points, and how far a step can be trusted."""

import contextlib
import itertools
from functools import partial

import sympy

from ppdesym.scheme.coordinates import classify, lags_a_root, overshoots
from ppdesym.scheme.extremes import bridge_of
from ppdesym.scheme.patterns import dynamics_of, is_continuous, rewrite
from ppdesym.scheme.touch_times import final_touches
from ppdesym.symbolic.calculus import NotDifferentiable, directional
from ppdesym.symbolic.events import expressions_of
from ppdesym.symbolic.expressions.algebra import subexpressions, substitute
from ppdesym.symbolic.expressions.functions import Absolute, Less, LessEqual, Maximum, Minimum
from ppdesym.symbolic.expressions.nodes import (
    Expr,
    Largest,
    Role,
    Variable,
    shape_of,
    t,
    variables_of,
)
from ppdesym.symbolic.expressions.operators import RunningExtreme, State
from ppdesym.symbolic.fbsde import FBSDE


def dates(fbsde: FBSDE) -> list[Expr]:
    fixings = [state.setting for state in fbsde.states if state.operator.setting in ("dates", "time")]
    return [*fixings, *dict.fromkeys(event.dates for event in fbsde.events if event.dates is not None)]


def forcings(fbsde: FBSDE) -> list[Expr]:
    """The functions of t alone in the coefficients. A grid that misses their wiggles misses them on every path."""
    found = subexpressions(*dynamics_of(fbsde), fbsde.driver)
    timed = [node for node in found if node.is_Function and t in variables_of(node) and len(shape_of(node)) < 2]
    return [node for node in timed if all(v == t or v.role is Role.PARAMETER for v in variables_of(node))]


def rates(fbsde: FBSDE, discount_rate: Expr) -> tuple[list[Expr], list[Expr]]:
    """How fast the discount and each path respond to themselves, and how fast each operator in b, σ or f forgets."""
    reversions = [discount_rate]
    for path in fbsde.paths:
        with contextlib.suppress(NotDifferentiable):
            reversions.append(directional(path.drift, {path.variable: sympy.S.One}))
    feeding = frozenset().union(*map(variables_of, [*dynamics_of(fbsde), fbsde.driver]))
    memories = [s.setting for s in fbsde.states if s.operator.setting == "rate" and s.variable in feeding]
    return [Largest(Absolute(rate)) if shape_of(rate) else rate for rate in reversions], memories


def has_independent_increments(fbsde: FBSDE) -> bool:
    """Whether every path is a Brownian motion with constant drift, or the exponential of one."""
    coordinates = [classify(fbsde, path) for path in fbsde.paths]
    return all(coordinate.exact and coordinate.rate == 0 for coordinate in coordinates)


def steps_exactly(fbsde: FBSDE, corridor: tuple[State, State] | None = None) -> bool:
    """Whether the state at named times has its true law, however long the steps; a `corridor` counts as one extreme."""
    coordinates = [classify(fbsde, path) for path in fbsde.paths]
    rates = {coordinate.rate for coordinate in coordinates if coordinate.noise != 0}
    # Paths that revert at different rates are each exact, but their covariance is not.
    if not all(coordinate.exact for coordinate in coordinates) or len(rates) > 1 or any(map(shape_of, rates)):
        return False
    drawn_with_another = [*(corridor or ())[1:], *final_touches(fbsde)]
    continuous = [state for state in fbsde.states if not state.operator.discrete and state not in drawn_with_another]
    if not continuous:
        return True
    if not all(isinstance(state.operator, RunningExtreme) and not state.variable.extent for state in continuous):
        return False
    # The extremes of two bridges are not independent, so only one at a time is exact.
    alone = all(_follows(a, b) or _follows(b, a) for a, b in itertools.combinations(continuous, 2))
    return alone and has_independent_increments(fbsde) and all(bridge_of(fbsde, state).exact for state in continuous)


def _follows(earlier: State, later: State) -> bool:
    """Whether one window closes no later than the other opens, whatever the parameters."""

    def bounds(time: Expr, kind: type[Expr]) -> set[Expr]:
        return {each for arg in time.args for each in bounds(arg, kind)} if isinstance(time, kind) else {time}

    if earlier.setting is None or later.setting is None:
        return False
    return not bounds(earlier.setting.args[1], Minimum).isdisjoint(bounds(later.setting.args[0], Maximum))


def moves_continuously(fbsde: FBSDE, paper: bool) -> bool:
    """Whether a step of the paths has no jump in their values. The default step smooths a cut at a power law's base."""

    def uncut(node: Expr, x: Variable, base: Expr, truth: int) -> Expr | None:
        compares = isinstance(node, Less | LessEqual) and x in variables_of(node)
        return sympy.Integer(truth) if compares and substitute(node.args[0] - node.args[1], {x: base}) == 0 else None

    for path in fbsde.paths:
        x, drift, noise = path.variable, path.drift, path.noise
        if not is_continuous([drift, noise]) and not paper and (base := classify(fbsde, path).base) is not None:
            noise = sympy.Add(*(rewrite(noise, partial(uncut, x=x, base=base, truth=truth)) for truth in (0, 1)))
            sides = [rewrite(drift, partial(uncut, x=x, base=base, truth=truth)) for truth in (0, 1)]
            drift = sympy.Add(*sides) if all(substitute(side, {x: base}) == 0 for side in sides) else drift
        if not is_continuous([drift, noise]):
            return False
    return True


def is_rough(fbsde: FBSDE, paper: bool) -> bool:
    """Whether the step bias may fall as slowly as √h. The solver measures the order; this is its fallback."""
    extremes = [state for state in fbsde.states if isinstance(state.operator, RunningExtreme)]
    if paper and extremes:
        return True
    if any(overshoots(path, paper) for path in fbsde.paths) or not moves_continuously(fbsde, paper):
        return True
    if lags_a_root(fbsde):
        return True
    # A bridge does not see the noise inside a delayed or a quickly averaged argument, nor a jump.
    hidden = {state.variable for state in fbsde.states if state.operator.setting in ("lag", "rate")}
    on_grid = any(len(shape_of(node)) > 1 for s in extremes if s.variable.extent for node in subexpressions(s.argument))
    return on_grid or any(
        variables_of(state.argument) & hidden or not is_continuous([state.argument]) for state in extremes
    )


def relevant_paths(fbsde: FBSDE) -> list[Variable]:
    """The paths that f, g or an event can feel."""
    needs = {path.variable: variables_of(path.drift) | variables_of(path.noise) for path in fbsde.paths}
    needs |= {state.variable: variables_of(state.argument) for state in fbsde.states}
    found: set[Variable] = set()
    pending = set().union(*map(variables_of, [fbsde.driver, fbsde.terminal, *expressions_of(fbsde.events)]))
    while pending:
        variable = pending.pop()
        found.add(variable)
        pending |= needs.get(variable, frozenset()) - found
    return [path.variable for path in fbsde.paths if path.variable in found]
