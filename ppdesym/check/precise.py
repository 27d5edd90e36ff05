"""An interpreter of expressions in real numbers of many digits. What has no real value comes out as NaN."""

import math
import operator
from bisect import bisect_right
from collections.abc import Callable, Mapping
from functools import cache, lru_cache, partial, reduce
from typing import Any

import mpmath
import numpy as np
import sympy

from ppdesym.symbolic.expressions import functions, nodes
from ppdesym.symbolic.expressions.evaluate import evaluate
from ppdesym.symbolic.expressions.lookups import Lookup, Tabulated
from ppdesym.symbolic.expressions.nodes import Expr, Variable, shape_of
from ppdesym.symbolic.expressions.operators import DatesUpTo

#: An mpmath number, or a NumPy array of them.
Number = Any
Values = Mapping[Variable, Number]

#: mpmath has no overflow, and would work for ever on exp or sin of a number with millions of digits.
_MOST_ARGUMENT_BITS = 2000
#: A date was rounded to a double, and this share of it is doubt.
_ROUNDING = 1e-15
_GATES = (functions.Less, functions.LessEqual, functions.Where, functions.Maximum, functions.Minimum)
#: These only add, multiply or rearrange the entries of their arguments.
_POLYNOMIAL = {sympy.Add, sympy.Mul, nodes.Sum, nodes.Product, nodes.Dot, nodes.Outer}
_POLYNOMIAL |= {nodes.Entry, nodes.Part, nodes.Fill, nodes.Stack, nodes.Join, nodes.Transpose}

_is_constant = lru_cache(maxsize=1 << 16)(nodes.is_constant)


def entries(value: Number) -> list[Number]:
    return list(value.flat) if isinstance(value, np.ndarray) else [value]


def is_defined(value: Number) -> bool:
    return all(each == each for each in value.flat) if isinstance(value, np.ndarray) else bool(value == value)


def largest(value: Number) -> Number:
    """Of the entries' absolute values."""
    return max(map(abs, entries(value)))


def _combined(combine: Callable[[Number, Number], Number], *args: Number) -> Number:
    """An array goes on the left: mpmath is slow to find out that it cannot take one."""
    return reduce(lambda a, b: combine(b, a) if isinstance(b, np.ndarray) else combine(a, b), args)


class Arithmetic:
    """The rules for one precision."""

    def __init__(self, digits: int) -> None:
        mp = self.mp = mpmath.MPContext()
        mp.dps = digits
        one, zero = mp.one, mp.zero
        scalar: dict[Any, Callable[..., Number]] = {
            **{getattr(sympy, n): self._tamed(getattr(mp, n)) for n in ("exp", "sin", "cos", "tan", "cot", "sinh")},
            **{getattr(sympy, n): self._tamed(getattr(mp, n)) for n in ("cosh", "tanh", "atan", "erf")},
            **dict.fromkeys((sympy.Abs, functions.Absolute), abs),
            **dict.fromkeys((sympy.sign, functions.Sign), mp.sign),
            sympy.log: lambda x: mp.ln(x) if x > 0 else mp.nan,
            sympy.Pow: self._power,
            functions.NormalCdf: self._tamed(mp.ncdf),
            functions.NormalPdf: self._tamed(mp.npdf),
            functions.Floor: mp.floor,
            functions.Maximum: max,
            functions.Minimum: min,
            functions.Less: lambda a, b: one if a < b else zero,
            functions.LessEqual: lambda a, b: one if a <= b else zero,
        }
        self.where = np.frompyfunc(lambda c, a, b: c if c != c else a if c else b, 3, 1)
        self.rules: dict[Any, Callable[..., Number]] = {
            **{node: self._entrywise(rule) for node, rule in scalar.items()},
            sympy.Add: partial(_combined, operator.add),
            sympy.Mul: partial(_combined, operator.mul),
            functions.Where: self.where,
            nodes.Fill: lambda value, *shape: np.full([int(n) for n in shape], value, dtype=object),
            nodes.Sum: lambda array: mp.fsum(array.flat),
            nodes.Product: lambda array: mp.fprod(array.flat),
            nodes.Largest: lambda array: max(array.flat) if is_defined(array) else mp.nan,
            nodes.Smallest: lambda array: min(array.flat) if is_defined(array) else mp.nan,
            nodes.Entry: lambda array, index: array[int(index)],
            nodes.Part: lambda array, first, count: array[int(first) : int(first + count)],
            nodes.Stack: lambda *items: np.array(items, dtype=object),
            nodes.Join: lambda *arrays: np.concatenate(arrays),
            nodes.Dot: self._dot,
            nodes.Outer: np.outer,
            nodes.Transpose: np.transpose,
            nodes.Eye: lambda n: np.where(np.eye(int(n)), one, zero),
            nodes.Linspace: lambda first, last, count: np.array(mp.linspace(first, last, int(count)), dtype=object),
            nodes.Cholesky: self._in_doubles(nodes.Cholesky),
            nodes.Inverse: self._in_doubles(nodes.Inverse),
            **dict.fromkeys((nodes.Whole, Tabulated), lambda array: array),
            nodes.Sort: lambda array: np.sort(array) if is_defined(array) else array * mp.nan,
            functions.KnotsUpTo: lambda x, knots: self._entrywise(lambda y: mp.mpf(bisect_right(knots, y)))(x),
            functions.Pick: lambda place, array: self._entrywise(lambda each: array.flat[int(each)])(place),
            DatesUpTo: self._dates_up_to,
        }

    def number(self, value: Any) -> Number:
        """Doubles as the shortest decimals that round to them, so that a parameter 0.1 equals the literal."""
        return np.frompyfunc(lambda x: self.mp.mpf(repr(x)) if math.isfinite(x) else self.mp.nan, 1, 1)(
            np.asarray(value, dtype=float)
        )

    def _entrywise(self, rule: Callable[..., Number]) -> Callable[..., Number]:
        def checked(*args: Number) -> Number:
            return rule(*args) if all(arg == arg for arg in args) else self.mp.nan

        over = [np.frompyfunc(checked, count, 1) for count in (1, 2)]
        return lambda *args: (over[len(args) - 1] if any(isinstance(a, np.ndarray) for a in args) else checked)(*args)

    def _tamed(self, function: Callable[[Number], Number]) -> Callable[[Number], Number]:
        @lru_cache(maxsize=64)  # an array's entries are often equal
        def tamed(x: Number) -> Number:
            try:
                return function(x) if self.mp.mag(x) < _MOST_ARGUMENT_BITS else self.mp.nan
            except (ZeroDivisionError, OverflowError):
                return self.mp.nan

        return tamed

    def _power(self, base: Number, exponent: Number) -> Number:
        mp = self.mp
        if mp.mag(exponent) > _MOST_ARGUMENT_BITS or (base == 0 and exponent < 0):
            return mp.nan
        return mp.nan if base < 0 and not mp.isint(exponent) else base**exponent

    def _dot(self, left: np.ndarray, right: np.ndarray) -> Number:
        if left.ndim == 2:
            return np.array([self._dot(row, right) for row in left], dtype=object)
        return self._dot(right.T, left) if right.ndim == 2 else self.mp.fdot(left, right)

    def _in_doubles(self, node: type[Expr]) -> Callable[[np.ndarray], np.ndarray]:
        """A matrix's root or inverse, which costs n³ and is no more precise than the matrix's parameters."""

        def rule(matrix: np.ndarray) -> np.ndarray:
            variable = Variable("matrix", nodes.Role.LOCAL, matrix.shape)
            return self.number(evaluate(node(variable), {variable: matrix.astype(float)}))

        return rule

    def _dates_up_to(self, dates: Number, time: Number) -> Number:
        times = entries(dates)
        limit = time + _ROUNDING * times[-1]
        return self.mp.mpf(sum(date <= limit for date in times))


@cache
def arithmetic(digits: int) -> Arithmetic:
    return Arithmetic(digits)


class Constants:
    """The parameters in one precision, and what has been worked out from them alone."""

    def __init__(self, digits: int, parameters: Mapping[Variable, Any]) -> None:
        self.arithmetic = arithmetic(digits)
        self.number = self.arithmetic.number
        self.done: dict[Expr, Number] = {variable: self.number(value) for variable, value in parameters.items()}

    def at(self, values: Values) -> "Point":
        return Point(self, values)


class Point:
    """Call it on an expression for its value here. `values` has every variable that is not a parameter."""

    def __init__(self, constants: Constants, values: Values) -> None:
        self.values, self._constants, self._arithmetic = values, constants, constants.arithmetic
        self._done: dict[Expr, Number] = dict(values.items())
        self._sizes: dict[Expr, Number] = {}

    def __call__(self, node: Expr) -> Number:
        if (value := self._done.get(node)) is None and (value := self._constants.done.get(node)) is None:
            value = self._compute(node)
            (self._constants.done if _is_constant(node) else self._done)[node] = value
        return value

    def _compute(self, node: Expr) -> Number:
        mp = self._arithmetic.mp
        if node.is_Rational:
            return mp.mpf(node.p) / node.q
        if not node.args:
            return +{sympy.pi: mp.pi, sympy.E: mp.e}[node]
        if isinstance(node, Lookup):
            return self(node.written_out())
        if (arm := self._arm(node)) is not None:
            return self._spread(self(arm), node)
        return self._gated(node, self._arithmetic.rules[node.func](*map(self, node.args)))

    def _arm(self, node: Expr) -> Expr | None:
        """The one that a scalar condition chooses; the other is never evaluated."""
        if not isinstance(node, functions.Where) or shape_of(node.args[0]) or not is_defined(self(node.args[0])):
            return None
        return node.args[1] if self(node.args[0]) else node.args[2]

    def _spread(self, value: Number, node: Expr) -> Number:
        return value if np.shape(value) == shape_of(node) else np.full(shape_of(node), value, dtype=object)

    def _gated(self, node: Expr, value: Number) -> Number:
        """An indicator that is 0 makes a product 0, whatever its other factors are."""
        if node.is_Mul and not is_defined(value):
            for gate in (self(factor) for factor in node.args if isinstance(factor, _GATES)):
                value = self._arithmetic.where(gate, value, gate)
        return value

    def size(self, node: Expr) -> Number:
        """What the absolute value would be if no terms cancelled. Errors in the inputs scale with this."""
        if node not in self._sizes:
            self._sizes[node] = self._size(node)
        return self._sizes[node]

    def _size(self, node: Expr) -> Number:
        rules = self._arithmetic.rules
        if isinstance(node, Lookup):
            return self.size(node.written_out())
        if (arm := self._arm(node)) is not None:
            return self._spread(self.size(arm), node)
        if isinstance(node, functions.Where):
            return rules[node.func](self(node.args[0]), *map(self.size, node.args[1:]))
        if node.func in _POLYNOMIAL:
            return self._gated(node, rules[node.func](*map(self.size, node.args)))
        return abs(self(node))
