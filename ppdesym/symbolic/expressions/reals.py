"""Keeps sympy to real numbers of a workable size.

sympy rewrites as it builds: it spreads a power over a product, works out exact powers of any size, and continues
functions into the complex plane.
"""

import math
import sys
from functools import lru_cache

import numpy as np
import sympy
from sympy.core.symbol import Str

from ppdesym.symbolic.expressions.evaluate import evaluate
from ppdesym.symbolic.expressions.functions import BY_NODE, Absolute
from ppdesym.symbolic.expressions.nodes import Expr, Node, Numbers

#: Powers up to this are worked out exactly, and may be spread over a product.
_EXACT_POWER = 32
_LONGEST_NUMBER_BITS = 8192
_LARGEST = int(sys.float_info.max)

TOO_LARGE = "is too large a number"
NOT_REAL = "is not a real number"
UNDEFINED = "is infinite or undefined"


def number(value: float) -> Expr:
    """The shortest decimal that rounds to the value, as a fraction."""
    if not math.isfinite(value):
        return sympy.nan if math.isnan(value) else sympy.oo
    return sympy.Rational(repr(float(value)))


def literal(value: np.ndarray) -> Expr:
    if not value.ndim:
        return number(float(value))
    return Numbers(Str(" ".join(map(repr, value.ravel().tolist()))), *value.shape)


def power(base: Expr, exponent: Expr) -> Expr:
    if not exponent.is_Rational or max(abs(exponent.p), exponent.q) <= _EXACT_POWER:
        return base**exponent
    if base.is_number:
        if base.is_zero or (base.is_negative and not exponent.is_Integer):
            return base ** (sympy.sign(exponent) / 2)
        sign = -1 if base.is_negative and exponent.is_odd else 1
        return sign * number(float(abs(base).evalf(40) ** exponent.evalf(40)))
    if not base.is_Mul:
        return base**exponent
    if abs(exponent) <= _EXACT_POWER:
        scale = sympy.Mul(*(abs(factor) for factor in base.args if factor.is_number))
        return (power(scale, exponent) if scale != 1 else 1) * (base / scale) ** exponent
    # Spread out, (x/y)^200 would overflow where its value does not. sympy cannot see into Absolute.
    signed = exponent % 2 if exponent.is_Integer else sympy.S.Half
    return Absolute(base) ** (exponent - signed) * base**signed


def exponential(argument: Expr) -> Expr:
    """sympy turns exp(n*log(x)) into x^n."""
    powers, others = [], []
    for term in sympy.Add.make_args(argument):
        coefficient, rest = term.as_coeff_Mul()
        if isinstance(rest, sympy.log):
            powers.append(power(rest.args[0], coefficient))
        else:
            others.append(term)
    return sympy.Mul(*powers) * sympy.exp(sympy.Add(*others))


@lru_cache(maxsize=1 << 16)
def fault(expr: Expr) -> str | None:
    """Why no code could evaluate it, to follow its text in a message; None if all is well."""
    if expr.is_Rational:
        too_long = max(expr.p.bit_length(), expr.q.bit_length()) > _LONGEST_NUMBER_BITS
        return TOO_LARGE if too_long or abs(expr.p) > _LARGEST * expr.q else None
    if expr.is_Symbol or expr.is_NumberSymbol:
        return None
    if not expr.args:
        return NOT_REAL if expr == sympy.I else TOO_LARGE if expr.is_extended_real else UNDEFINED
    if inner := next(filter(None, map(fault, expr.args)), None):
        return inner
    if not (expr.is_Add or expr.is_Mul or expr.is_Pow or isinstance(expr, Node) or expr.func in BY_NODE):
        return NOT_REAL
    if expr.is_number and not np.isfinite(value := evaluate(expr, {})):
        return NOT_REAL if np.isnan(value) else TOO_LARGE
    return None
