"""Products as their factors, for tidy square roots and quotients."""

from collections.abc import Sequence

import sympy

from ppdesym.symbolic.expressions.algebra import ONE, ZERO, divide, unfilled
from ppdesym.symbolic.expressions.functions import Where
from ppdesym.symbolic.expressions.identity import is_zero
from ppdesym.symbolic.expressions.nodes import Expr

#: {base: exponent}, and under the key 1 the rational coefficient. sympy would multiply a number into a sum.
Factors = dict[Expr, Expr]


def product(factors: Factors) -> Expr:
    return sympy.Mul(factors.get(ONE, ONE), *(base**exponent for base, exponent in factors.items() if base != 1))


def factors_of(expr: Expr) -> Factors:
    """What the terms of a sum have in common counts among the factors."""
    result: Factors = {ONE: ONE}
    for factor in map(unfilled, sympy.Mul.make_args(unfilled(expr))):
        if factor.is_Rational:
            inner = {ONE: factor}
        elif factor.is_Add or factor.is_Mul:
            inner = factors_of_sum(factor.args) if factor.is_Add else factors_of(factor)
        else:
            inner = dict([factor.as_base_exp()])
        for base, exponent in inner.items():
            result[base] = result[base] * exponent if base == 1 else result.get(base, ZERO) + exponent
    return result


def common_factors(items: Sequence[Factors]) -> Factors:
    """What divides them all, with a positive coefficient."""
    common = {ONE: abs(sympy.gcd_list([each[ONE] for each in items]))}
    for base in items[0]:
        exponents = [each.get(base, ZERO) for each in items]
        if base != 1 and ZERO not in exponents:
            if all(exponent.is_Rational and exponent > 0 for exponent in exponents):
                common[base] = min(exponents)
            elif len(set(exponents)) == 1:
                common[base] = exponents[0]
    return common


def without(factors: Factors, common: Factors) -> Expr:
    left = {base: exponent - common.get(base, ZERO) for base, exponent in factors.items()}
    return product({**left, ONE: factors[ONE] / common.get(ONE, ONE)})


def factors_of_sum(terms: Sequence[Expr]) -> Factors:
    items = [factors_of(term) for term in terms if term != 0]
    if not items or is_zero(sympy.Add(*terms)):
        return {ONE: ZERO}
    common = common_factors(items)
    if all(each[ONE] < 0 for each in items):
        common[ONE] *= -1
    rest = sympy.Add(*(without(each, common) for each in items))
    for base, exponent in ({rest: ONE} if rest.is_Add else factors_of(rest)).items():
        common[base] = common[base] * exponent if base == 1 else common.get(base, ZERO) + exponent
    return common


def root_parts(factors: Factors) -> tuple[Expr, Expr]:
    """p and q such that the product is p²·q, with as little as may be in q."""
    outside, inside = [sympy.sqrt(abs(factors[ONE]))], [sympy.sign(factors[ONE])]
    for base, exponent in factors.items():
        if base != 1:
            # An odd power carries a sign, which another factor may cancel.
            odd = sympy.sign(exponent) if exponent.is_odd else ZERO
            outside.append(base ** ((exponent - odd) / 2))
            inside.append(base**odd)
    return sympy.Mul(*outside), sympy.Mul(*inside)


def divisors_left(quotient: Expr, divisor: Expr) -> list[Expr]:
    """The bases of the divisor's factors that did not cancel in the quotient and can be zero."""
    exponents = dict(factor.as_base_exp() for factor in sympy.Mul.make_args(quotient))
    bases = (factor.as_base_exp()[0] for factor in sympy.Mul.make_args(divisor))
    return [base for base in bases if not base.is_nonzero and may_divide(exponents.get(base, ZERO))]


def may_divide(exponent: Expr) -> bool:
    return exponent.could_extract_minus_sign() or exponent.is_Add


def guarded_quotient(expr: Expr, divisor: Expr) -> Expr:
    """expr/divisor, and 0 where a factor that does not cancel is zero."""
    quotient = divide(expr, divisor)
    left = divisors_left(quotient, divisor)
    risky = sympy.Mul(*(factor for factor in sympy.Mul.make_args(quotient) if factor.as_base_exp()[0] in left))
    return quotient / risky * Where(sympy.Mul(*left), risky, 0) if left else quotient
