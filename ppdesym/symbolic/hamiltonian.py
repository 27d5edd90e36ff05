"""How the equation depends on each control, and the optimum over a control where that has a formula."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import sympy

from ppdesym.symbolic.calculus.derivatives import directional, gradient
from ppdesym.symbolic.controls import Control, ShapeInGenerator
from ppdesym.symbolic.expressions import nodes
from ppdesym.symbolic.expressions.algebra import ONE, ZERO, entry, replaced, subexpressions, substitute, total
from ppdesym.symbolic.expressions.coefficients import holds
from ppdesym.symbolic.expressions.factors import factors_of, product
from ppdesym.symbolic.expressions.functions import Less, Maximum, Minimum, Where
from ppdesym.symbolic.expressions.identity import is_zero
from ppdesym.symbolic.expressions.nodes import Expr, Role, Variable, variables_of
from ppdesym.symbolic.premises import Premises

#: A vector that is read by its entries is optimised entry by entry, and each adds a formula to the driver.
_MOST_ENTRIES = 12
_ADDITIVE = sympy.Add | nodes.Sum | nodes.Entry | nodes.Part | nodes.Stack | nodes.Join | nodes.Fill | nodes.Transpose


def degree(expr: Expr, variable: Variable) -> float:
    """At most, as a polynomial in all the variable's entries together; infinite if it is none."""
    found: dict[Expr, float] = {}
    for node in subexpressions(expr):
        inner = [found[arg] for arg in node.args]
        if not any(inner):
            found[node] = int(node == variable)
        elif isinstance(node, _ADDITIVE) or (isinstance(node, Where) and not inner[0]):
            found[node] = max(inner)
        elif isinstance(node, sympy.Mul | nodes.Dot | nodes.Outer):
            found[node] = sum(inner)
        else:
            is_power = node.is_Pow and node.exp.is_Integer and node.exp > 0
            found[node] = inner[0] * int(node.exp) if is_power else math.inf
    return found[expr]


def are_coupled(expr: Expr, first: Variable, second: Variable) -> bool:
    """False only if the expression is a part without the one plus a part without the other."""
    pair = {first, second}
    for node in subexpressions(expr):
        if pair <= variables_of(node):
            holding = [index for index, arg in enumerate(node.args) if not pair.isdisjoint(variables_of(arg))]
            is_scaled = isinstance(node, sympy.Mul | nodes.Dot | nodes.Outer) and len(holding) == 1
            if not (is_scaled or isinstance(node, _ADDITIVE) or (isinstance(node, Where) and 0 not in holding)):
                return True
    return False


def is_answered(expr: Expr, control: Control, inner: Sequence[Control]) -> bool:
    """Whether the other side's choice among these inner controls may depend on this one, if only through others."""
    reached = [control]
    for known in reached:
        reached += [c for c in inner if c not in reached and are_coupled(expr, known.variable, c.variable)]
    return any(each.maximise != control.maximise for each in reached)


def with_shapes(controls: Sequence[Control], hamiltonian: Expr, premises: Premises) -> tuple[Control, ...]:
    def shape(control: Control, inner: Sequence[Control]) -> ShapeInGenerator:
        if not control.declared:
            return "linear"
        if is_answered(hamiltonian, control, inner):  # the least of several lines may peak between the ends
            return "other"
        order = degree(hamiltonian, control.variable)
        if order <= 1 or _is_monotone(hamiltonian, control, premises):
            return "linear"
        return "quadratic" if order == 2 else "other"

    return tuple(replace(c, shape_in_generator=shape(c, controls[i + 1 :])) for i, c in enumerate(controls))


def _is_monotone(expr: Expr, control: Control, premises: Premises) -> bool:
    """Whether it is linear in one monotone function of the control, such as its square on a range of one sign."""
    a = control.variable
    image = Variable("image", Role.LOCAL, a.extent)
    for node in subexpressions(expr):
        is_curve = isinstance(node, sympy.Pow | sympy.exp | sympy.log) and nodes.shape_of(node) == a.extent
        if not is_curve or degree(node.args[0], a) != 1 or (node.is_Pow and a in variables_of(node.exp)):
            continue
        through = replaced(expr, {node: image})
        if _mixes(node, a) or a in variables_of(through) or degree(through, image) > 1:
            return False
        ends = (substitute(node.args[0], {a: end}) for end in (control.low, control.high))
        signs = {premises.sign(end) for end in ends if end != 0} if node.is_Pow else {1}
        return len(signs) == 1 and None not in signs
    return False


def _mixes(expr: Expr, variable: Variable) -> bool:
    """Whether an entry of it may depend on another entry of the variable."""
    arrays = (node for node in subexpressions(expr) if isinstance(node, nodes.ArrayNode))
    return bool(variable.extent) and any(variable in variables_of(node) for node in arrays)


class Optimum(NamedTuple):
    value: Expr
    choice: Expr


def optimum(expr: Expr, control: Control) -> Optimum | None:
    """Of a scalar that is a sum of lines or parabolas, one in each entry of the control; None for any other."""
    a, low, high = control.variable, control.low, control.high
    if degree(expr, a) > 2:
        return None
    rise = gradient(expr, a)
    if _mixes(rise, a):
        return _by_entries(expr, control)
    slope, bend = (product(factors_of(each)) for each in (substitute(rise, {a: ZERO}), directional(rise, {a: ONE}) / 2))
    sign = 1 if control.maximise else -1

    def height(point: Expr) -> Expr:
        return point * (slope + bend * point)

    value = (Maximum if control.maximise else Minimum)(height(low), height(high))
    choice = Where(Less(0, sign * (slope + bend * (low + high))), high, low)
    if not is_zero(bend):
        peaks, vertex = Less(sign * bend, 0), Minimum(Maximum(-slope / (2 * bend), low), high)
        value, choice = Where(peaks, height(vertex), value), Where(peaks, vertex, choice)
    return Optimum(substitute(expr, {a: ZERO}) + total(value, a.extent), choice)


def _by_entries(expr: Expr, control: Control) -> Optimum | None:
    (size,), name = control.variable.extent, control.variable.name
    if size > _MOST_ENTRIES:
        return None
    entries = [Variable(f"{name}[{index}]", Role.CONTROL) for index in range(size)]
    expr, choices = substitute(expr, {control.variable: nodes.Stack(*entries)}), []
    for index, each in enumerate(entries):
        found = optimum(expr, Control(each, entry(control.low, index), entry(control.high, index), control.maximise))
        if found is None or holds(found.choice, frozenset(entries)):
            return None
        expr = found.value
        choices.append(found.choice)
    return Optimum(expr, nodes.Stack(*choices))
