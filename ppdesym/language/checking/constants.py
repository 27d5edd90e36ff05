"""Arithmetic on written numbers, which sympy will do exactly, and at any cost unless it is bounded here."""

import decimal
import math
from fractions import Fraction

import numpy as np

from ppdesym.errors import SpecError
from ppdesym.language import limits, tree
from ppdesym.language.checking.evaluation import Evaluator
from ppdesym.language.source import Source

_ONE = Fraction(1)
_EXACT_BITS = limits.EXACT_DIGITS * math.log2(10)


def _bits(number: Fraction) -> float:
    return math.log2(max(abs(number.numerator), number.denominator))


class Constants:
    """Knows the rational factor of each node, as in `2*x/3`, and which nodes are nothing but that factor."""

    def __init__(self, source: Source, evaluator: Evaluator) -> None:
        self._source = source
        self._evaluator = evaluator
        self._factors: dict[tree.Node, Fraction] = {}
        self._exponents: dict[tree.Node, float] = {}
        self.exact: dict[tree.Node, Fraction] = {}
        #: The nodes that are made of numbers alone, exact or not.
        self.literal: set[tree.Node] = set()

    def alias(self, name: tree.Node, definition: tree.Node) -> None:
        """`name` is that of a let."""
        for table in (self._factors, self.exact):
            if definition in table:
                table[name] = table[definition]
        if definition in self._exponents:
            self._exponents[name] = self._exponents[definition]
        if definition in self.literal:
            self.literal.add(name)

    def check(self, node: tree.Node, operands: tuple[tree.Node, ...], is_literal: bool) -> None:
        """Refuse a division by zero, and a constant that is not a finite real number or is too long to hold."""
        factor, is_exact = None, is_literal and all(operand in self.exact for operand in operands)
        if isinstance(node, tree.Number):
            factor = node.value
        elif isinstance(node, tree.Product):
            factor = self._product(node)
        elif isinstance(node, tree.Negate) and node.operand in self._factors:
            factor = -self._factors[node.operand]
        elif isinstance(node, tree.Sum) and is_exact:
            factor = Fraction(0)
            for term in node.terms:
                factor = self._short(factor + self.exact[term], node)
        elif isinstance(node, tree.Power):
            factor = self._power(node)
        if self._exponents and isinstance(node, tree.Product | tree.Negate):
            self._exponents[node] = max(self._exponents.get(operand, 1) for operand in operands)

        if factor is not None:
            rounded = self._round(factor, node)
            self._factors[node] = factor
            if is_exact:
                self.exact[node] = factor
                self._evaluator.known[node] = np.float64(rounded)
        if is_literal:
            self.literal.add(node)
            if node not in self.exact:
                self._evaluator.finite(node)

    def _product(self, node: tree.Product) -> Fraction | None:
        for divisor in node.divisors:
            if self._factors.get(divisor) == 0 or (
                divisor in self.literal and not self._evaluator.value(divisor).all()
            ):
                raise self._error(node, "is a division by zero")
        product = None
        for operands, inverted in ((node.factors, False), (node.divisors, True)):
            for operand in operands:
                if operand in self._factors:
                    factor = 1 / self._factors[operand] if inverted else self._factors[operand]
                    product = factor if product is None else self._short(product * factor, node)
        return product

    def _power(self, node: tree.Power) -> Fraction | None:
        if node.exponent not in self.literal:
            return None
        if node.shape or node.base not in self.literal:
            exponent = self.exact.get(node.exponent)
            size = abs(self._evaluator.value(node.exponent)).max() if exponent is None else abs(exponent)
            self._exponents[node] = float(size) * self._exponents.get(node.base, 1)
            if self._exponents[node] > limits.EXPONENT:
                raise self._error(node, f"has too large an exponent: the limit is {limits.EXPONENT:,}")
        base, exponent = self._factors.get(node.base), self.exact.get(node.exponent)
        if base is None or exponent is None or exponent.denominator != 1:
            return None
        if base == 0 and exponent < 0:
            raise self._error(node, "is a division by zero")
        return base**exponent.numerator

    def rounded_power(self, node: tree.Power) -> tuple[Fraction, Fraction] | None:
        """If the exact power of the base's numeric factor would be too long: that factor, and its power as a double.

        `(1 + 0.05/365)^10950` has 42,000 digits, and sympy writes 12^0.123456789 as the root of a number with more.
        """
        if node.exponent not in self.literal or node.exponent.shape:
            return None
        exponent = self._number(node.exponent)
        is_number = node.base in self.literal and not node.base.shape
        base = self._number(node.base) if is_number else abs(self._factors.get(node.base, _ONE))
        if node.exponent in self.exact:
            length = max(abs(exponent.numerator), exponent.denominator)
        else:  # it may be rational all the same, like sqrt(4)
            length = math.ceil(abs(exponent))
        if _bits(base) * min(length, 2**64) <= _EXACT_BITS or (base < 0 and exponent.denominator != 1):
            return None
        # An error in the base is multiplied by the exponent, so that many more digits are needed.
        context = decimal.Context(prec=25 + len(str(int(exponent))), traps=[])
        size, power = (context.divide(abs(n.numerator), n.denominator) for n in (base, exponent))
        rounded = float(context.power(size, power if exponent > 0 else power.copy_negate()))
        if rounded == 0 or math.isinf(rounded):
            raise self._out_of_range(node, too_large=rounded > 0)
        sign = -1 if base < 0 and exponent.numerator % 2 else 1
        return base, sign * Fraction(repr(rounded))

    def _number(self, node: tree.Node) -> Fraction:
        return self.exact[node] if node in self.exact else Fraction(float(self._evaluator.value(node)))

    def _short(self, number: Fraction, node: tree.Node) -> Fraction:
        if _bits(number) > _EXACT_BITS:
            self._round(number, node)
            problem = f"makes too large a fraction: the limit for exact numbers is {limits.EXACT_DIGITS:,} digits"
            raise self._error(node, problem, "make one of the numbers a parameter")
        return number

    def _round(self, number: Fraction, node: tree.Node) -> float:
        try:
            rounded = float(number)
        except OverflowError:
            raise self._out_of_range(node, too_large=True) from None
        if rounded == 0 and number != 0:
            raise self._out_of_range(node, too_large=False)
        return rounded

    def _out_of_range(self, node: tree.Node, too_large: bool) -> SpecError:
        size, limit = ("large", "1.8e308") if too_large else ("small", "5e-324")
        return self._error(node, f"makes a number that is too {size}: the limit is about {limit}")

    def _error(self, node: tree.Node, problem: str, fix: str | None = None) -> SpecError:
        return self._source.error(node.span, f"`{self._source.quote(node.span)}` {problem}", fix)
