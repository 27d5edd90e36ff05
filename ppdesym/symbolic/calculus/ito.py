"""Functional Itô calculus for an expression in t, the paths and the states of path operators.

`states` lists every state that the expression uses, inner ones first. A result may be a scalar that broadcasts. It
holds between named times, away from the expression's own kinks, and off the running extreme of a noisy argument.
"""

from collections.abc import Mapping, Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple

import sympy

from ppdesym.symbolic.calculus.derivatives import directional, gradient
from ppdesym.symbolic.calculus.noise import covariance, covariance_matrix, exposure
from ppdesym.symbolic.expressions import nodes
from ppdesym.symbolic.expressions.algebra import ONE, ZERO, choose, entry, outer, substitute, total, transpose
from ppdesym.symbolic.expressions.functions import LessEqual, Maximum, both
from ppdesym.symbolic.expressions.nodes import Expr, Role, Shape, Variable, is_constant, shape_of, shaped, t
from ppdesym.symbolic.expressions.operators import RunningExtreme, State
from ppdesym.symbolic.fbsde import FBSDE, Y


class NoHorizontalDerivative(Exception):
    """No finite state gives the derivative in t of this one, as with `delay`."""

    def __init__(self, state: State) -> None:
        super().__init__(state.operator.name)
        self.state = state


class Differential(NamedTuple):
    """drift·dt + noise, where the noise is linear in the Brownian differentials."""

    drift: Expr
    noise: Expr


def horizontal(fbsde: FBSDE, states: Sequence[State], u: Expr) -> Expr:
    """Dupire's u_t: the rate of change while the paths are held still."""
    still = {path.variable: Differential(ZERO, ZERO) for path in fbsde.paths}
    return _Ito(fbsde, states, still)(u).drift


def vertical(fbsde: FBSDE, states: Sequence[State], u: Expr) -> dict[Variable, Expr]:
    """Dupire's ∇u of a scalar, for each path: a bump moves today's value, and the states that equal it for now."""
    bumps = {p.variable: Variable(f"bump {p.variable.name}", Role.LOCAL, p.variable.extent) for p in fbsde.paths}
    tangents: dict[Variable, Expr] = dict(bumps)
    for state in states:
        tangents[state.variable] = choose(state.operator.follows(state), directional(state.argument, tangents), ZERO)
    change = directional(u, tangents)
    return {path: gradient(change, bump) for path, bump in bumps.items()}


def differential(fbsde: FBSDE, states: Sequence[State], u: Expr) -> Differential:
    """du along the FBSDE's forward paths."""
    return _Ito(fbsde, states, {path.variable: Differential(path.drift, path.noise) for path in fbsde.paths})(u)


def generator(fbsde: FBSDE, states: Sequence[State], u: Expr) -> Expr:
    """u_t + b·∇u + ½ tr(a ∇²u)."""
    return differential(fbsde, states, u).drift


def residual(fbsde: FBSDE, states: Sequence[State], u: Expr) -> Expr:
    """u_t + b·∇u + ½ tr(a ∇²u) + f(u, σᵀ∇u), which is 0 for a solution."""
    z = exposure(fbsde, vertical(fbsde, states, u))
    unknowns = {Y: u, **{each.z: value for each, value in zip(fbsde.brownians, z, strict=True)}}
    return generator(fbsde, states, u) + substitute(fbsde.driver, unknowns)


class _Ito:
    """Itô's formula, node by node from the inside out. No Hessian is built, so a vector's length costs nothing."""

    def __init__(self, fbsde: FBSDE, states: Sequence[State], paths: Mapping[Variable, Differential]) -> None:
        self._fbsde, self._states = fbsde, {state.variable: state for state in states}
        self._done: dict[Expr, Differential] = {t: Differential(ONE, ZERO), **paths}

    def __call__(self, node: Expr) -> Differential:
        if is_constant(node):
            return Differential(ZERO, ZERO)
        if node not in self._done:
            self._done[node] = self._state(self._states[node]) if node.is_Symbol else self._composite(node)
        return self._done[node]

    def _state(self, state: State) -> Differential:
        operator = state.operator
        if (rate := operator.horizontal(state)) is None:
            raise NoHorizontalDerivative(state)
        if isinstance(operator, RunningExtreme) and (inner := self(state.argument)).noise == 0:
            # With no noise to shake it off, the argument stays on its extreme and pushes it along.
            sign = operator.direction
            touching = LessEqual(sign * state.variable, sign * state.argument)
            push = choose(both(operator.watches(state), touching), sign * Maximum(sign * inner.drift, 0), ZERO)
            return Differential(choose(operator.follows(state), inner.drift, push), ZERO)
        if (follows := operator.follows(state)) == 0:
            return Differential(rate, ZERO)
        inner = self(state.argument)
        return Differential(choose(follows, inner.drift, rate), choose(follows, inner.noise, ZERO))

    def _composite(self, node: Expr) -> Differential:
        if node.is_Add:
            return Differential(*(sympy.Add(*parts) for parts in zip(*map(self, node.args), strict=True)))
        # The node as a function of plain variables, one for each argument that moves.
        stand_ins = [
            arg if is_constant(arg) else Variable(f"argument {index}", Role.LOCAL, shape_of(arg))
            for index, arg in enumerate(node.args)
        ]
        arguments = {name: arg for name, arg in zip(stand_ins, node.args, strict=True) if name != arg}
        local = node.func(*stand_ins)
        noises = {name: self(arg).noise for name, arg in arguments.items()}
        drift = directional(local, {name: self(arg).drift for name, arg in arguments.items()})
        drift += self._second_order(local, {name: noise for name, noise in noises.items() if noise != 0})
        return Differential(substitute(drift, arguments), substitute(directional(local, noises), arguments))

    def _second_order(self, node: Expr, noises: Mapping[Variable, Expr]) -> Expr:
        if isinstance(node, nodes.ArrayNode):
            return self._array_second_order(node, noises) if noises else ZERO
        terms = []
        for p, q in combinations_with_replacement(noises, 2):
            if (curvature := directional(directional(node, {p: ONE}), {q: ONE})) != 0:
                share = sympy.S.Half if p == q else ONE
                terms.append(share * curvature * self._covariance(noises[p], noises[q], shape_of(node)))
        return sympy.Add(*terms)

    def _array_second_order(self, node: Expr, noises: Mapping[Variable, Expr]) -> Expr:
        shapes = [shape_of(arg) for arg in node.args]
        if isinstance(node, nodes.Product):
            relative = noises[node.args[0]] / node.args[0]
            whole = total(relative, shapes[0])
            own = total(self._covariance(relative, relative, shapes[0]), shapes[0])
            return node * (self._covariance(whole, whole, ()) - own) / 2
        if not isinstance(node, nodes.Dot | nodes.Outer) or len(noises) < 2:
            return ZERO
        left, right = (noises[arg] for arg in node.args)
        if isinstance(node, nodes.Dot):
            return self._dot_covariance(left, shapes[0], right, shapes[1])
        rows, columns = shape_of(node)
        on_diagonal, dense = covariance_matrix(self._fbsde, left, rows, right, columns)
        return dense + outer(on_diagonal, rows, ONE, columns) * nodes.Eye(rows)

    def _covariance(self, a: Expr, b: Expr, shape: Shape) -> Expr:
        if len(shape) < 2:
            return covariance(self._fbsde, a, b, shape)
        rows = [self._covariance(entry(a, row), entry(b, row), shape[1:]) for row in range(shape[0])]
        return _stacked(rows, shape[1:])

    def _dot_covariance(self, a: Expr, a_shape: Shape, b: Expr, b_shape: Shape) -> Expr:
        if len(a_shape) == 2:
            rows = [self._dot_covariance(entry(a, row), a_shape[1:], b, b_shape) for row in range(a_shape[0])]
            return _stacked(rows, b_shape[1:])
        if len(b_shape) == 2:
            return self._dot_covariance(transpose(b), b_shape[::-1], a, a_shape)
        return total(self._covariance(a, b, a_shape), a_shape)


def _stacked(items: list[Expr], shape: Shape) -> Expr:
    return nodes.Stack(*(shaped(item, shape) for item in items))
