"""Signs that a derivation reads from the parameters' values. Each is noted, so that other values derive anew."""

from collections.abc import Iterable, Mapping

import numpy as np
import sympy
from numpy.typing import ArrayLike

from ppdesym.symbolic.expressions.algebra import ONE, ZERO
from ppdesym.symbolic.expressions.evaluate import evaluate
from ppdesym.symbolic.expressions.factors import factors_of
from ppdesym.symbolic.expressions.functions import (
    Absolute,
    LessEqual,
    Maximum,
    Minimum,
    Where,
    is_truth_value,
    negation,
)
from ppdesym.symbolic.expressions.nodes import Expr, Smallest, Sum, Variable, is_constant, shape_of

Values = Mapping[Variable, ArrayLike]


def all_hold(premises: Iterable[Expr], values: Values) -> bool:
    return all(evaluate(premise, values) == 1 for premise in premises)


def is_nonnegative(expr: Expr) -> bool:
    """Wherever it has a value, by its form alone: a False may be wrong, a True is not."""
    if expr.is_number:
        return bool(expr.is_nonnegative)
    if expr.is_Pow:
        return bool(expr.exp.is_even or (expr.exp.is_Rational and not expr.exp.is_Integer)) or is_nonnegative(expr.base)
    if isinstance(expr, sympy.Add | sympy.Mul | Minimum | Sum | Where):
        return all(map(is_nonnegative, expr.args[isinstance(expr, Where) :]))
    if isinstance(expr, Maximum):
        return any(map(is_nonnegative, expr.args))
    return isinstance(expr, Absolute | sympy.Abs | sympy.exp | sympy.cosh) or is_truth_value(expr)


def plain_and_doubtful(expr: Expr) -> tuple[Expr, Expr]:
    """Two factors of it. The first has the sign of its rational coefficient."""
    factors = factors_of(expr)
    plain, doubtful = [factors.pop(ONE)], [ONE]
    for factor in (base**exponent for base, exponent in factors.items()):
        (plain if is_nonnegative(factor) else doubtful).append(factor)
    return sympy.Mul(*plain), sympy.Mul(*doubtful)


class Premises:
    def __init__(self, values: Values) -> None:
        self._values = values
        #: Scalar conditions on the parameters, which all hold.
        self.noted: list[Expr] = []

    def holds(self, condition: Expr) -> bool:
        """Whether a condition on the parameters holds in every entry. Either answer is noted."""
        answer = self._is_true(condition)
        self._note(_in_every_entry(condition) if answer else negation(_in_every_entry(condition)))
        return answer

    def sign(self, expr: Expr) -> int | None:
        """+1 if it is never negative and −1 if never positive, in any entry and state; None if that is not known."""
        plain, doubtful = plain_and_doubtful(expr)
        known = -1 if plain.could_extract_minus_sign() else 1
        if plain == 0 or not is_constant(doubtful):
            return 1 if plain == 0 else None
        for sign, condition in ((1, LessEqual(ZERO, doubtful)), (-1, LessEqual(doubtful, ZERO))):
            if self._is_true(condition):
                self._note(_in_every_entry(condition))
                return sign * known
        return None

    def _is_true(self, condition: Expr) -> bool:
        return bool(np.all(evaluate(condition, self._values) == 1))

    def _note(self, premise: Expr) -> None:
        if premise.free_symbols and premise not in self.noted:
            self.noted.append(premise)


def _in_every_entry(condition: Expr) -> Expr:
    return Smallest(condition) if shape_of(condition) else condition
