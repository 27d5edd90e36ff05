"""Proves that an expression is Lipschitz or bounded, over all paths, by rules on its structure.

Each node gets a range, and a power p ≤ 1 such that its slope is at most C·(1 + |value|)^p. So x has 0, x² has ½ and
exp(x) has 1, from which log(1 + x²) and 1/(1 + exp(x)) get 0 again. One set of bounds serves all entries of an array.
"""

import math
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
import sympy

from ppdesym.check.subject import Subject
from ppdesym.symbolic.expressions import functions, nodes, operators
from ppdesym.symbolic.expressions.evaluate import evaluate
from ppdesym.symbolic.expressions.identity import is_zero
from ppdesym.symbolic.expressions.lookups import Lookup
from ppdesym.symbolic.expressions.nodes import Expr, Role, Variable, depends_on, is_constant, shape_of, t, variables_of

INF = math.inf
#: Three stretches that cover the line. On the outer ones, a variable is past every cap and floor put on it.
_STRETCHES = ((-INF, -1e12), (-1e12, 1e12), (1e12, INF))
_MOST_SPLIT_VARIABLES = 4


@dataclass(frozen=True)
class Bounds:
    low: float = -INF
    high: float = INF
    power: float = INF  # p, or infinite if none is proved
    holder: float = 1.0  # its Hölder exponent in t, on any bounded set of paths
    defined: bool = True  # proved to have a real value everywhere
    varies: bool = True  # with the path, Y or Z

    @property
    def bounded(self) -> bool:
        return self.defined and self.low > -INF and self.high < INF

    @property
    def keeps_its_sign(self) -> bool:
        return self.defined and (self.low > 0 or self.high < 0)

    @property
    def lipschitz(self) -> bool:
        return self.defined and self.power == 0


_UNKNOWN = Bounds(defined=False)
#: Each entry of these is an entry of an argument.
_SELECTIONS = (nodes.Entry, nodes.Part, nodes.Fill, nodes.Transpose, nodes.Largest, nodes.Smallest, nodes.Sort)
#: Increasing, and so flat far out that they tame any power.
_SATURATING = (sympy.tanh, sympy.atan, sympy.erf, functions.NormalCdf)
#: Their value lies between the least and the greatest that their argument took.
_MEANS = (
    operators.RunningExtreme,
    operators.Average,
    operators.WindowedAverage,
    operators.Tracking,
    operators.Delay,
    operators.Previous,
)


class Bounder:
    """Call it on an expression. `ranges` confines today's value of some variables."""

    def __init__(self, subject: Subject, ranges: Mapping[Variable, tuple[float, float]] | None = None) -> None:
        self._subject, self._parameters, self._horizon = subject, subject.parameters, subject.horizon
        self._unconfined = Bounder(subject) if ranges else self
        self._states = {state.variable: state for state in subject.fbsde.states}
        self._done: dict[Expr, Bounds] = {
            each: replace(self._unconfined(each), low=low, high=high) for each, (low, high) in (ranges or {}).items()
        }

    def proves_lipschitz(self, expr: Expr, holder: float) -> bool:
        """In the path, Y and Z, with at least that Hölder exponent in t: outright, or on each stretch of a variable."""

        def proves(bounder: Bounder) -> bool:
            return bounder(expr).lipschitz and bounder(expr).holder >= holder

        free = [each for each in variables_of(expr) if self(each).varies and self(each).lipschitz]
        scalars = sorted((each for each in free if not each.extent), key=str)
        splits = ([Bounder(self._subject, {each: ends}) for ends in _STRETCHES] for each in scalars)
        return proves(self) or any(all(map(proves, split)) for split in islice(splits, _MOST_SPLIT_VARIABLES))

    def __call__(self, node: Expr) -> Bounds:
        if node not in self._done:
            with np.errstate(all="ignore"):
                self._done[node] = self._compute(node)
        return self._done[node]

    def _compute(self, node: Expr) -> Bounds:
        if is_constant(node):
            value = evaluate(node, self._parameters)
            return _fixed(value.min(), value.max()) if np.isfinite(value).all() else _UNKNOWN
        if isinstance(node, Variable):
            return self._variable(node)
        if isinstance(node, functions.Where):
            return self._choice(node)
        args = [self(arg) for arg in node.args]
        if not all(arg.defined for arg in args):
            return _UNKNOWN
        if isinstance(node, functions.Maximum | functions.Minimum):
            lower, upper = sorted(args, key=lambda arg: arg.low)
            if lower.high < upper.low:
                return upper if isinstance(node, functions.Maximum) else lower
        found = self._rule(node, args)
        holder = min(found.holder, *(arg.holder for arg in args))
        return _tidied(replace(found, holder=holder, varies=found.varies and any(arg.varies for arg in args)))

    def _variable(self, variable: Variable) -> Bounds:
        if variable == t:
            return _fixed(0, self._horizon)
        if variable.role is Role.NOISE:  # σ·dW has a bound for all such dW just if σ has one
            return _fixed(-1, 1)
        return self._state(self._states[variable]) if variable.role is Role.STATE else Bounds(power=0)

    def _state(self, state: operators.State) -> Bounds:
        """A path operator is a Lipschitz map in the sup norm."""
        if any(state.variable in event.forward() for event in self._subject.fbsde.events):
            return _UNKNOWN
        operator, inner = state.operator, self._unconfined(state.argument)
        found = replace(inner, power=0 if inner.power == 0 else INF)
        if isinstance(operator, _MEANS) or (isinstance(operator, operators.Ewma) and self(state.setting).low >= 0):
            return found
        if isinstance(operator, operators.Integral | operators.WindowedIntegral | operators.RunningSum):
            weight = shape_of(state.setting)[0] if operator.discrete else self._horizon
            span = _product([inner, _fixed(0, weight)])
            return replace(found, low=span.low, high=span.high, holder=1)
        return replace(found, low=-INF, high=INF)

    def _choice(self, node: Expr) -> Bounds:
        condition, first, second = map(self, node.args)
        if condition.defined and (condition.low > 0 or condition.low == condition.high == 0):
            return first if condition.low > 0 else second
        if not (condition.defined and first.defined and second.defined):
            return _UNKNOWN
        either = _hull([first, second])
        if not condition.varies:
            return replace(either, holder=0 if depends_on(node.args[0], Role.TIME) else either.holder)
        return replace(either, varies=True, power=0 if either.power == 0 and _arms_meet(node) else INF)

    def _rule(self, node: Expr, args: list[Bounds]) -> Bounds:
        a = args[0]
        if node.is_Add:
            return _sum(args)
        if node.is_Mul or isinstance(node, nodes.Outer):
            return _product(args)
        if node.is_Pow:
            return self._power(node, *args)
        if isinstance(node, Lookup):
            return _lookup(node, args)
        if isinstance(node, nodes.Sum):
            return _repeated(a, math.prod(shape_of(node.args[0])))
        if isinstance(node, nodes.Dot):
            return _repeated(_product(args), shape_of(node.args[1])[0])
        if isinstance(node, nodes.Product):
            most = float(np.float64(max(-a.low, a.high)) ** math.prod(shape_of(node.args[0])))
            return Bounds(0 if a.low >= 0 else -most, most, a.power if a.bounded else INF)
        if isinstance(node, _SELECTIONS):
            return a
        if isinstance(node, nodes.Stack | nodes.Join):
            return _hull(args)
        if isinstance(node, functions.Maximum | functions.Minimum):
            pick = max if isinstance(node, functions.Maximum) else min
            return replace(_hull(args), low=pick(a.low, args[1].low), high=pick(a.high, args[1].high))
        if isinstance(node, functions.Less | functions.LessEqual):
            if a.high < args[1].low or a.low > args[1].high:
                return _fixed(*[float(a.high < args[1].low)] * 2)
            return Bounds(0, 1, holder=0)
        return _function(node.func, a)

    def _power(self, node: Expr, base: Bounds, exponent: Bounds) -> Bounds:
        if exponent.low < exponent.high:
            scaled = _product([exponent, _tidied(replace(_function(sympy.log, base), varies=base.varies))])
            return _function(sympy.exp, scaled) if base.low > 0 else _UNKNOWN
        n, clear_of_zero = exponent.low, base.low > 0 or base.high < 0
        if (n != round(n) and base.low < 0) or (n < 0 and not clear_of_zero):
            return _UNKNOWN
        reach = _absolute(base) if n % 2 == 0 else base
        low, high = sorted(float(np.float64(end) ** n) for end in (reach.low, reach.high))
        if n >= 1 or clear_of_zero:
            steepness = n - 1 + base.power
            return Bounds(low, high, 0 if steepness <= 0 else steepness / n if n > 0 else INF)
        if n == 0.5 and self._is_sum_of_squares(node.base):  # a norm
            return Bounds(low, high, 0)
        return Bounds(low, high, holder=base.holder * n)

    def _is_sum_of_squares(self, node: Expr) -> bool:
        """Of Lipschitz terms."""
        if is_constant(node):
            return self(node).low >= 0
        if (
            node.is_Add
            or isinstance(node, nodes.Sum)
            or (node.is_Mul and sum(not is_constant(a) for a in node.args) == 1)
        ):
            return all(map(self._is_sum_of_squares, node.args))
        return bool(node.is_Pow and node.exp == 2 and self(node.base).lipschitz)


def _fixed(low: float, high: float) -> Bounds:
    return Bounds(float(low), float(high), power=0, varies=False)


def _tidied(found: Bounds) -> Bounds:
    if found.bounded and (found.power < INF or not found.varies):
        return replace(found, power=0)
    return found if found.power <= 1 and found.varies else replace(found, power=INF)


def _arms_meet(choice: Expr) -> bool:
    """Whether it is a maximum or a minimum in disguise, as where(x > K, x - K, 0) is."""
    condition, first, second = choice.args
    if not isinstance(condition, functions.Less | functions.LessEqual):
        return False
    gap = condition.args[0] - condition.args[1]
    return is_zero(first - second - gap) or is_zero(first - second + gap)


def _hull(args: Sequence[Bounds]) -> Bounds:
    return Bounds(
        min(arg.low for arg in args),
        max(arg.high for arg in args),
        max(arg.power for arg in args),
        min(arg.holder for arg in args),
        varies=any(arg.varies for arg in args),
    )


def _sum(terms: Sequence[Bounds]) -> Bounds:
    """A power above 0 survives only if the terms cannot cancel."""
    low, high, power = sum(a.low for a in terms), sum(a.high for a in terms), max(a.power for a in terms)
    if math.isnan(low) or math.isnan(high):
        return _UNKNOWN
    return Bounds(low, high, power if power == 0 or low > -INF or high < INF else INF)


def _repeated(term: Bounds, count: int) -> Bounds:
    return _sum([replace(term, low=term.low * count, high=term.high * count)])


def _product(factors: Sequence[Bounds]) -> Bounds:
    low = high = 1.0
    for factor in factors:
        corners = [a * b if a and b else 0.0 for a in (low, high) for b in (factor.low, factor.high)]
        low, high = min(corners), max(corners)
    if any(factor.low == factor.high == 0 for factor in factors):
        return _fixed(0, 0)
    steep = sum(factor.varies for factor in factors) > 1 and not all(factor.bounded for factor in factors)
    return Bounds(low, high, INF if steep else max(factor.power for factor in factors))


def _lookup(node: Lookup, args: list[Bounds]) -> Bounds:
    """It is flat beyond its knots, so it tames any power as a saturating function does."""
    values = args[-1]
    if "slope" in node.rules:
        return Bounds(-sys.float_info.max, sys.float_info.max, holder=0)
    if "step" in node.rules:
        return Bounds(values.low, values.high, holder=0) if values.low < values.high else values
    return Bounds(values.low, values.high, max(arg.power for arg in args))


def _absolute(a: Bounds) -> Bounds:
    return replace(a, low=max(a.low, -a.high, 0), high=max(-a.low, a.high))


def _function(kind: type[Expr], a: Bounds) -> Bounds:
    def increasing(over: Bounds, power: float) -> Bounds:
        at = functions.BY_NODE[kind].evaluate
        assert at is not None
        return Bounds(float(at(over.low)), float(at(over.high)), power)

    tamed, exponential = 0 if a.power < INF else INF, 1 if a.power == 0 else INF
    if kind in (functions.Absolute, sympy.Abs):
        return _absolute(a)
    if kind in (functions.Sign, sympy.sign):
        return _fixed(*[np.sign(a.low)] * 2) if a.low > 0 or a.high < 0 else Bounds(-1, 1, holder=0)
    if kind is functions.Floor:
        low, high = float(np.floor(a.low)), float(np.floor(a.high))
        return _fixed(low, high) if low == high else Bounds(low, high, holder=0)
    if kind in (sympy.sin, sympy.cos):
        return Bounds(-1, 1, 0 if a.power == 0 else INF)
    if kind in _SATURATING or (kind is sympy.log and a.low > 0) or (kind is sympy.exp and a.high < INF):
        return increasing(a, tamed)
    if kind in (sympy.exp, sympy.sinh, sympy.cosh):
        return increasing(_absolute(a) if kind is sympy.cosh else a, exponential)
    if kind is functions.NormalPdf:
        return Bounds(0, 0.4, tamed)
    return increasing(a, tamed) if kind is sympy.tan and _absolute(a).high < 1.57 else _UNKNOWN
