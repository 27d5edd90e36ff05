"""Kernels that let the solver test its samples: how near a path came to each comparison, and the paths' true means."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, reduce

import sympy

from ppdesym.runtime.layout import Block
from ppdesym.scheme.flags import AND, OR, joined
from ppdesym.scheme.outcomes import kept
from ppdesym.scheme.patterns import is_affine_in_own_entry, is_random, is_steady
from ppdesym.scheme.program import Locals, Program, Rows, end, in_order, length, middle
from ppdesym.scheme.square_roots import square_root_law
from ppdesym.scheme.step import unjumped_rows
from ppdesym.scheme.switches import is_switch, within_step
from ppdesym.symbolic.calculus import directional, divide
from ppdesym.symbolic.events import MEMORY, Values, continuous, cross, expressions_of
from ppdesym.symbolic.expressions.algebra import ONE, ZERO, choose, subexpressions, substitute
from ppdesym.symbolic.expressions.functions import (
    Absolute,
    Floor,
    Less,
    LessEqual,
    Maximum,
    MeanGrowth,
    Minimum,
    Sign,
    Where,
    negation,
    truth,
)
from ppdesym.symbolic.expressions.lookups import Curve, Stepwise, differences
from ppdesym.symbolic.expressions.nodes import Expr, Role, Variable, depends_on, shape_of, t, variables_of
from ppdesym.symbolic.expressions.operators import DatesUpTo, Previous, State, Windowed
from ppdesym.symbolic.fbsde import FBSDE, Path

_TIE = sympy.Rational(1, 10**100)  # the margin of two equal sides, which a count often has
_MOSTLY_KEPT = sympy.Rational(3, 4)  # a path with less weight counts as having crossed; more would hide rarer crossings


@dataclass(frozen=True)
class Comparisons:
    """By its margin, each jump or kink in the state. A margin changes sign there, and is NaN while nothing reads it.

    Margins are taken at a step's end, from the state after the step and the `earlier` one before it.
    """

    final: dict[Expr, Expr]  # in g
    running: dict[Expr, Expr]  # in b, σ, f, the events and the operators' arguments
    earlier: Values  # for each variable that a date overwrites
    names: Locals

    @property
    def _outputs(self) -> list[tuple[int, Expr]]:
        return in_order([(margin, shape_of(margin)) for margin in (*self.final, *self.running)])

    def blocks(self, label: Callable[[Expr], str]) -> tuple[Block, ...]:
        pairs = zip([*self.final.values(), *self.running.values()], self._outputs, strict=True)
        return tuple(Block("margin", row, shape_of(margin), label(node)) for node, (row, margin) in pairs)

    def program(self, rows: Rows) -> Program:
        purpose = "For each comparison, a number whose sign tells its outcome, given the state before the step."
        inputs = {"state": rows, "given": {earlier: rows[variable] for variable, earlier in self.earlier.items()}}
        return Program("margins", purpose, inputs, self.names.definitions, self._outputs, hot=False)


def find_comparisons(fbsde: FBSDE) -> Comparisons:
    overwritten = (s.variable for s in fbsde.states if s.operator is MEMORY or isinstance(s.operator, Previous))
    earlier = {v: Variable(f"{v.name}_earlier#", Role.STATE, v.extent) for v in overwritten}
    before, names, running = {t: end, **earlier, **unjumped_rows(fbsde)}, Locals(), dict[Expr, Expr]()
    conditions = [event.ends for event in fbsde.events if event.ends != 0]

    def watch(roots: list[Expr], values: Values, due: Expr = ONE) -> None:
        is_read = _readings(roots)
        for node, margin in _margins_in(roots).items():
            margin = substitute(margin, values)
            if conditions == [node] and isinstance(node, Less | LessEqual):
                # A smoothed path never crosses its boundary, but loses weight to it.
                margin = Where(Less(kept, _MOSTLY_KEPT), Absolute(margin), margin)
            gate = joined(OR, (within_step(is_read[node], {t: end}), substitute(is_read[node], {t: end})))
            running.setdefault(choose(joined(AND, (due, gate)), margin, sympy.nan), node)

    coefficients = [part for path in fbsde.paths for part in (path.drift, path.noise)]
    watch([*coefficients, fbsde.driver, *expressions_of(continuous(fbsde.events))], {t: end})
    for state in fbsde.states:
        if state.operator is not MEMORY:
            watch([state.argument], before, _takes_argument(state))
    # The date is crossed again, so that each event is watched in the state that it sees.
    variables = [*(path.variable for path in fbsde.paths), *(state.variable for state in fbsde.states)]
    values: Values = {variable: variable for variable in variables} | before
    for event in (event for event in fbsde.events if event.dates is not None):
        watch(expressions_of([event]), values, event.is_due(t, end))
        values = cross([event], (), values, lambda each: each.is_due(t, end), names.define).after
    final = {substitute(margin, {t: end}): node for node, margin in _margins_in([fbsde.terminal], True).items()}
    return Comparisons(final, running, earlier, names)


def _takes_argument(state: State) -> Expr:
    """1 if the operator looks at its argument at the step's end."""
    if isinstance(operator := state.operator, Windowed):
        return negation(operator.finished(state, t) + operator.awaits(state, end))
    return Less(DatesUpTo(state.setting, t), DatesUpTo(state.setting, end)) if operator.discrete else ONE


def _readings(roots: list[Expr]) -> dict[Expr, Expr]:
    """For each node a flag in t, which is 0 while a switch hides the node, as in `(t < 0.5)*node`."""

    def switches(expr: Expr) -> bool:
        return not is_random(expr) and not shape_of(expr) and any(map(is_switch, subexpressions(expr)))

    is_read = dict.fromkeys(roots, ONE)
    for node in filter(is_random, reversed(subexpressions(*roots))):
        guards = [joined(AND, map(truth, filter(switches, node.args))) if node.is_Mul else ONE] * len(node.args)
        if isinstance(node, Where) and switches(node.args[0]):
            guards[1:] = truth(node.args[0]), negation(node.args[0])
        for arg, guard in zip(node.args, guards, strict=True):
            is_read[arg] = joined(OR, (is_read.get(arg, ZERO), joined(AND, (is_read[node], guard))))
    return is_read


def _margins_in(roots: list[Expr], at_knots: bool = False) -> dict[Expr, Expr]:
    """`at_knots` counts the kinks of `interp`. A coefficient may have hundreds, and stays bounded across them."""

    @cache
    def support(node: Expr) -> Expr | None:
        """Positive where the node is not 0, if its form tells. Events that are each common can be rare together."""
        if not is_random(node):
            return None
        if isinstance(node, Less | LessEqual):
            gap = node.args[1] - node.args[0]
            return Where(gap, gap, _TIE if isinstance(node, LessEqual) else -_TIE)
        if isinstance(node, Maximum) and 0 in node.args:
            return sympy.Add(*node.args)
        parts = []
        if node.is_Mul:
            parts = [support(factor) for factor in node.args]
        elif isinstance(node, Where) and node.args[2] == 0:
            parts = [support(arg) for arg in node.args[:2]]
        elif isinstance(node, Where) and node.args[1] == 0:
            parts = [None if (met := support(node.args[0])) is None else -met, support(node.args[2])]
        elif node.is_Add and len(node.args) == 2 and node.args[0] == 1 and isinstance(-node.args[1], Less | LessEqual):
            parts = [None if (met := support(-node.args[1])) is None else -met]
        known = [part for part in parts if part is not None]
        return reduce(Minimum, known) if known else None

    found: dict[Expr, Expr] = {}
    for node in filter(is_random, subexpressions(*roots)):
        if isinstance(node, Maximum | Minimum):
            margin = node.args[0] - node.args[1]
        elif isinstance(node, Stepwise) or (isinstance(node, Curve) and at_knots):
            margin = differences(*node.axes[0])
        elif isinstance(node, Floor):  # where it leaves 0
            margin = Minimum(node.args[0], 1 - node.args[0])
        else:
            margin = node.args[0] if isinstance(node, Absolute | Sign | sympy.Abs | sympy.sign) else support(node)
        on_path = margin is not None and is_random(margin) and not depends_on(margin, Role.UNKNOWN, Role.NOISE)
        if on_path and len(shape_of(margin)) < 2:
            found.setdefault(margin, node)
    return {node: margin for margin, node in found.items()}


def has_known_mean(path: Path) -> bool:
    """Whether it is a steady exponential times a stochastic exponential, of mean 1, and moves by its SDE alone."""
    x = path.variable
    return path.noise != 0 and is_steady(divide(path.drift, x)) and x not in variables_of(divide(path.noise, x))


def means_program(fbsde: FBSDE, rows: Rows) -> Program:
    def mean(path: Path) -> Expr:
        x = path.variable
        return x * sympy.exp(divide(path.drift, x) * (fbsde.horizon - t)) if has_known_mean(path) else sympy.S.Zero

    means = in_order([(mean(path), path.variable.extent) for path in fbsde.paths])
    purpose = "The mean at the horizon of each path that has a known one, else 0."
    return Program("known_means", purpose, {"state": rows}, {}, means, hot=False)


def has_affine_mean(path: Path) -> bool:
    """Whether its drift is affine in itself alone, and its own noise can neither stop it nor make it lose mean."""
    x = path.variable
    if path.noise == 0 or not is_affine_in_own_entry(path.drift, x) or is_random(substitute(path.drift, {x: ZERO})):
        return False
    return square_root_law(path) is not None or x not in variables_of(path.noise) & variables_of(divide(path.noise, x))


def step_means_program(fbsde: FBSDE, rows: Rows) -> Program:
    def mean(path: Path) -> Expr:
        if not has_affine_mean(path):
            return sympy.nan
        x, drift = path.variable, substitute(path.drift, {t: middle})
        moved = x + drift * length * MeanGrowth(directional(drift, {x: ONE}) * length)
        # A square-root path stops at 0 if its drift there points outside.
        law = square_root_law(path)
        return Where(Less(law.side * substitute(drift, {x: ZERO}), 0), sympy.nan, moved) if law else moved

    means = in_order([(mean(path), path.variable.extent) for path in fbsde.paths])
    purpose = "The mean at the step's end of each path that has a known one, else NaN."
    return Program("step_means", purpose, {"state": rows}, {}, means, hot=False)
