"""The elementwise functions. Each is defined here once: its sympy form, its derivative and its code for each backend.

Truth values are the numbers 0 and 1. sympy's own Max, Abs, sign and Piecewise are avoided: they are slow to build
and rewrite their arguments.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy

from ppdesym.symbolic.expressions.nodes import Expr, Node, shape_of


def _rational(*args: Expr) -> bool:
    return all(arg.is_Rational for arg in args)


class Less(Node):
    @classmethod
    def eval(cls, a: Expr, b: Expr) -> Expr | None:
        return sympy.Integer(bool(a < b)) if _rational(a, b) else None

    def fdiff(self, argindex: int = 1) -> Expr:
        return sympy.S.Zero


class LessEqual(Node):
    @classmethod
    def eval(cls, a: Expr, b: Expr) -> Expr | None:
        return sympy.Integer(bool(a <= b)) if _rational(a, b) else None

    def fdiff(self, argindex: int = 1) -> Expr:
        return sympy.S.Zero


class Where(Node):
    """Where(c, a, b): a where c is not zero, else b. Also `and`, `or` and `not`, through the functions below."""

    @classmethod
    def eval(cls, condition: Expr, a: Expr, b: Expr) -> Expr | None:
        if condition.is_Rational:
            return a if condition != 0 else b
        return a if a == b and not shape_of(condition) else None

    def fdiff(self, argindex: int = 1) -> Expr:
        return (sympy.S.Zero, Where(self.args[0], 1, 0), Where(self.args[0], 0, 1))[argindex - 1]


def is_truth_value(expr: Expr) -> bool:
    """Whether it can only be 0 or 1."""
    if isinstance(expr, Where):
        return all(map(is_truth_value, expr.args[1:]))
    return isinstance(expr, Less | LessEqual) or expr in (0, 1)


def truth(expr: Expr) -> Expr:
    return expr if is_truth_value(expr) else Where(expr, 1, 0)


def both(a: Expr, b: Expr) -> Expr:
    return Where(a, truth(b), 0)


def either(a: Expr, b: Expr) -> Expr:
    return Where(a, 1, truth(b))


def negation(a: Expr) -> Expr:
    return Where(a, 0, 1)


class Maximum(Node):
    """The larger of two."""

    @classmethod
    def eval(cls, a: Expr, b: Expr) -> Expr | None:
        return max(a, b) if _rational(a, b) else a if a == b else None

    def fdiff(self, argindex: int = 1) -> Expr:
        a, b = self.args
        return Less(b, a) if argindex == 1 else LessEqual(a, b)


class Minimum(Node):
    """The smaller of two."""

    @classmethod
    def eval(cls, a: Expr, b: Expr) -> Expr | None:
        return min(a, b) if _rational(a, b) else a if a == b else None

    def fdiff(self, argindex: int = 1) -> Expr:
        a, b = self.args
        return Less(a, b) if argindex == 1 else LessEqual(b, a)


class Absolute(Node):
    @classmethod
    def eval(cls, a: Expr) -> Expr | None:
        return abs(a) if _rational(a) else None

    def fdiff(self, argindex: int = 1) -> Expr:
        return Sign(self.args[0])


class Sign(Node):
    @classmethod
    def eval(cls, a: Expr) -> Expr | None:
        return sympy.sign(a) if _rational(a) else None

    def fdiff(self, argindex: int = 1) -> Expr:
        return sympy.S.Zero


class Floor(Node):
    @classmethod
    def eval(cls, a: Expr) -> Expr | None:
        return sympy.floor(a) if _rational(a) else None

    def fdiff(self, argindex: int = 1) -> Expr:
        return sympy.S.Zero


class KnotsUpTo(Node):
    """KnotsUpTo(x, Whole(knots)): how many of the increasing knots are at or below x."""

    def fdiff(self, argindex: int = 1) -> Expr:
        return sympy.S.Zero


class Pick(Node):
    """Pick(place, Whole(array)): the entry at a place that is counted row by row from 0."""


class NormalCdf(Node):
    def fdiff(self, argindex: int = 1) -> Expr:
        return NormalPdf(self.args[0])


class NormalPdf(Node):
    def fdiff(self, argindex: int = 1) -> Expr:
        return -self.args[0] * self


class NormalQuantile(Node):
    """The inverse of NormalCdf. Step rules use it; the language has no name for it."""

    def fdiff(self, argindex: int = 1) -> Expr:
        return 1 / NormalPdf(self)


class MeanGrowth(Node):
    """(exp(z) − 1)/z, the mean of exp over [0, z], accurate near 0. For step rules, on values that paths share."""

    @classmethod
    def eval(cls, z: Expr) -> Expr | None:
        return sympy.S.One if z == 0 else None


@dataclass(frozen=True)
class Builtin:
    """Code is a template whose fields are the arguments.

    It may use `np` and, from `ppdesym.runtime`: `ops` (arrays) for NumPy, `vm` (vecmath) for Numba.
    """

    node: Any
    numpy: str
    numba: str | None
    name: str | None = None  # in the language, for a function of one argument
    evaluate: Callable[[Any], Any] | None = None  # for parameters, before any code exists
    continuous: bool = True
    takes_whole: bool = False  # its last argument is a `Whole`


def _standard(name: str, ufunc: str | None = None) -> Builtin:
    ufunc = ufunc or name
    code = f"np.{ufunc}({{}})", f"vm.{name}({{}})"
    return Builtin(getattr(sympy, name), *code, name=name, evaluate=getattr(np, ufunc))


_erf = np.vectorize(math.erf, otypes=[float])
_normcdf = np.vectorize(lambda x: math.erfc(-x / math.sqrt(2)) / 2, otypes=[float])
_DENSITY = 1 / math.sqrt(2 * math.pi)

# A comparison with NaN, and a choice made on NaN, is NaN: a faulty path must not pass as false.
_TABLE = (
    *map(_standard, ("exp", "log", "sin", "cos", "tan", "sinh", "cosh", "tanh")),
    _standard("atan", "arctan"),
    Builtin(sympy.sqrt, "np.sqrt({})", "np.sqrt({})", "sqrt", np.sqrt),
    Builtin(Absolute, "np.abs({})", "abs({})", "abs", np.abs),
    Builtin(Sign, "np.sign({})", "vm.sign({})", "sign", np.sign, continuous=False),
    Builtin(Floor, "np.floor({})", "vm.floor({})", "floor", np.floor, continuous=False),
    Builtin(sympy.erf, "ops.erf({})", "vm.erf({})", "erf", _erf),
    Builtin(NormalCdf, "ops.normcdf({})", "vm.normcdf({})", "normcdf", _normcdf),
    Builtin(
        NormalPdf,
        f"({_DENSITY!r}*np.exp(-0.5*({{0}})**2))",
        f"({_DENSITY!r}*vm.exp(-0.5*({{0}})**2))",
        "normpdf",
        lambda x: _DENSITY * np.exp(-0.5 * x**2),
    ),
    Builtin(NormalQuantile, "ops.normcdf_inverse({})", "vm.normcdf_inverse({})"),
    Builtin(MeanGrowth, "ops.mean_growth({})", None),
    Builtin(Maximum, "np.maximum({}, {})", "vm.maximum({}, {})"),
    Builtin(Minimum, "np.minimum({}, {})", "vm.minimum({}, {})"),
    Builtin(Less, "ops.less({}, {})", "vm.less({}, {})", continuous=False),
    Builtin(LessEqual, "ops.less_equal({}, {})", "vm.less_equal({}, {})", continuous=False),
    Builtin(Where, "ops.where({}, {}, {})", "vm.choose({}, {}, {})", continuous=False),
    Builtin(KnotsUpTo, "ops.knots_up_to({}, {})", "vm.knots_up_to({}, {})", continuous=False, takes_whole=True),
    Builtin(Pick, "ops.pick({}, {})", "vm.pick({}, {})", continuous=False, takes_whole=True),
    # sympy makes these itself, from sqrt(x^2) and its derivative.
    Builtin(sympy.Abs, "np.abs({})", "abs({})"),
    Builtin(sympy.sign, "np.sign({})", "vm.sign({})", continuous=False),
    # And this one from tan(x + pi/2).
    Builtin(sympy.cot, "(1/np.tan({}))", "(1/vm.tan({}))"),
)

BY_NODE: dict[Any, Builtin] = {builtin.node: builtin for builtin in _TABLE}
BY_NAME: dict[str, Builtin] = {builtin.name: builtin for builtin in _TABLE if builtin.name}
