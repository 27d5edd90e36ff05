"""Whether the state at t already fixes the result, as after a barrier is crossed or the last date has passed.

Each statement about an expression's future is itself an expression in the state: a truth value for each entry, or
one for all. A 1 is a proof, and a 0 proves nothing.
"""

from collections.abc import Iterable
from functools import cache

import sympy

from ppdesym.scheme.extremes import bridge_of
from ppdesym.scheme.patterns import is_random
from ppdesym.symbolic.events import MEMORY
from ppdesym.symbolic.expressions import nodes
from ppdesym.symbolic.expressions.algebra import in_pairs, subexpressions, substitute
from ppdesym.symbolic.expressions.functions import (
    Absolute,
    Less,
    LessEqual,
    Maximum,
    Minimum,
    Where,
    both,
    either,
    negation,
)
from ppdesym.symbolic.expressions.nodes import Expr, Role, Variable, is_constant, shape_of, t, variables_of
from ppdesym.symbolic.expressions.operators import DatesUpTo, Integral, RunningExtreme, RunningSum
from ppdesym.symbolic.fbsde import FBSDE, Y

_NO, _YES = sympy.S.Zero, sympy.S.One
_INCREASING = (sympy.Add, sympy.exp, sympy.log, nodes.Sum, nodes.Entry, nodes.Part, nodes.Stack, nodes.Join, nodes.Fill)
_ROUNDING = sympy.Rational(1, 10**14)


def settled(fbsde: FBSDE) -> Expr:
    """1 if f, g and the events will be the same on every path."""
    future, terminal = _Future(fbsde), substitute(fbsde.terminal, {t: fbsde.horizon})
    driver = _at_zero(fbsde.driver, [brownian.z for brownian in fbsde.brownians])
    # A result of 0 stays 0 under any discount, however random.
    worthless = _all([future.zero(terminal), future.zero(_at_zero(driver, [Y]))])
    proof = _any([_all([future.certain(terminal), future.certain(driver)]), worthless])
    for event in fbsde.events:
        is_over = _NO if event.dates is None else LessEqual(shape_of(event.dates)[0], DatesUpTo(event.dates, t))
        parts = (_everywhere(future.certain(part)) for part in (driver, *event.expressions.values()))
        proof = _all([proof, _any([is_over, _all(parts)])])
    # Wherever the proof reads an expression in Y or Z, it has shown that their values do not matter.
    unknowns = {v: nodes.shaped(_YES, v.extent) for v in variables_of(proof) if v.role is Role.UNKNOWN}
    return substitute(proof, unknowns | _an_instant_later(fbsde, proof))


def _at_zero(driver: Expr, unknowns: list[Variable]) -> Expr:
    value = substitute(driver, {v: nodes.shaped(_NO, v.extent) for v in unknowns})
    return driver if any(node in (sympy.nan, sympy.zoo) for node in subexpressions(value)) else value


def _an_instant_later(fbsde: FBSDE, proof: Expr) -> dict[Variable, Expr]:
    """A noisy argument that stands on its extreme passes it at once, and so does a start on a barrier."""
    later = {}
    for state in fbsde.states:
        if isinstance(state.operator, RunningExtreme) and state.variable in variables_of(proof):
            extreme, bridge = state.variable, bridge_of(fbsde, state)
            noisy = Less(0, bridge.variance * (state.argument**2 if bridge.logarithmic else 1))
            nudge = state.operator.direction * (_ROUNDING * Absolute(extreme) + _ROUNDING**20)
            passes = _all([negation(state.operator.finished(state)), noisy, negation(extreme - state.argument)])
            later[extreme] = extreme + Where(passes, nudge, 0)
    return later


def _all(truths: Iterable[Expr]) -> Expr:
    kept = [truth for truth in dict.fromkeys(truths) if truth != _YES]
    return _NO if _NO in kept else in_pairs(both, kept) if kept else _YES


def _any(truths: Iterable[Expr]) -> Expr:
    kept = [truth for truth in dict.fromkeys(truths) if truth != _NO]
    return _YES if _YES in kept else in_pairs(either, kept) if kept else _NO


def _everywhere(truth: Expr) -> Expr:
    return nodes.Smallest(truth) if shape_of(truth) else truth


def _somewhere(truth: Expr) -> Expr:
    return nodes.Largest(truth) if shape_of(truth) else truth


def _of_parts(node: Expr, truths: Iterable[Expr]) -> Expr:
    return _all(map(_everywhere, truths) if isinstance(node, nodes.ArrayNode) else truths)


class _Future:
    def __init__(self, fbsde: FBSDE) -> None:
        self._states = {state.variable: state for state in fbsde.states}
        self.certain, self.holds = cache(self._certain), cache(self._holds)

    def constant(self, node: Expr) -> Expr:
        return _all([self.holds(node, 1), self.holds(node, -1)])

    def zero(self, node: Expr) -> Expr:
        return _all([self.constant(node), negation(node)])

    def _certain(self, node: Expr) -> Expr:
        """Whether it takes the same course on every path."""
        if node in self._states and self._states[node].operator is MEMORY:
            return _YES  # as far as its updates are, which `settled` requires of them all
        if node in self._states:
            return _any([self.constant(node), self.certain(self._states[node].argument)])
        if isinstance(node, Variable):
            return sympy.Integer(node.role is not Role.PATH)
        if not is_random(node):
            return _YES
        proofs = [self.constant(node), _of_parts(node, map(self.certain, node.args))]
        if isinstance(node, Where):
            proofs.append(_all([self.constant(node.args[0]), Where(node.args[0], *map(self.certain, node.args[1:]))]))
        return _any(proofs)

    def _holds(self, node: Expr, sign: int) -> Expr:
        """Whether it will never be below (+1) or above (−1) its present value."""
        if is_constant(node):
            return _YES
        if node in self._states:
            state = self._states[node]
            operator = state.operator
            return _any(
                [
                    operator.finished(state),
                    negation(operator.follows(state)) if operator.direction == sign else _NO,
                    self.zero(state.argument) if isinstance(operator, Integral | RunningSum) else _NO,
                ]
            )
        if isinstance(node, _INCREASING):
            return _of_parts(node, (self.holds(arg, sign) for arg in node.args))
        if isinstance(node, Less | LessEqual):
            return self._comparison(node, sign)
        if isinstance(node, Maximum | Minimum | nodes.Largest | nodes.Smallest):
            # A maximum cannot fall while a leading entry does not, nor rise while none does.
            if (sign > 0) != isinstance(node, Maximum | nodes.Largest):
                return _of_parts(node, (self.holds(arg, sign) for arg in node.args))
            leading = _any(_all([self.holds(arg, sign), negation(arg - node)]) for arg in node.args)
            return _somewhere(leading) if isinstance(node, nodes.Reduction) else leading
        proofs = [_of_parts(node, map(self.constant, node.args)) if node.args else _NO]
        if isinstance(node, Where):
            condition, *arms = node.args
            proofs.append(_all([self.constant(condition), Where(condition, *(self.holds(arm, sign) for arm in arms))]))
            proofs.append(_all([*map(self.constant, arms), negation(arms[0] - arms[1])]))
        elif isinstance(node, nodes.Product):
            proofs.append(_somewhere(self.zero(node.args[0])))
        elif node.is_Mul:
            proofs += [self._product(node, factor, sign) for factor in node.args if is_random(factor)]
        return _any(proofs)

    def _comparison(self, node: Expr, sign: int) -> Expr:
        """A false one cannot fall, nor a true one rise. Saying so is of use only if the other way can be shown."""
        low, high = node.args
        kept, opposite = (_all([self.holds(low, -side), self.holds(high, side)]) for side in (sign, -sign))
        return _any([kept, _NO if opposite == _NO else negation(node) if sign > 0 else node])

    def _product(self, node: Expr, factor: Expr, sign: int) -> Expr:
        others = [arg for arg in node.args if arg != factor]
        scaled = Where(Less(0, sympy.Mul(*others)), self.holds(factor, sign), self.holds(factor, -sign))
        moves = self.holds(factor, sign) != _NO or self.holds(factor, -sign) != _NO
        return _any([self.zero(factor), _all([*map(self.constant, others), scaled])]) if moves else _NO
