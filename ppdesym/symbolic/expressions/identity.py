"""Tests whether two expressions are the same rational function of their other parts, without expanding either.

Both are evaluated at a pseudo-random point modulo a large prime (Schwartz and Zippel). A function's value there is
a hash of its arguments, so `max(a*(x + y), 0)` equals `max(a*x + a*y, 0)`.
"""

import hashlib
import math
from collections.abc import Mapping

import sympy

from ppdesym.symbolic.expressions.functions import Where
from ppdesym.symbolic.expressions.nodes import Expr, Variable

# Half of one less than it is a prime too, so powers do not fall into a small cycle.
_PRIME = 2**89 - 3285
#: Exponentials are counted in roots of this order.
_FINEST = 63 * 10**12


def _scramble(*key: object) -> int:
    return int.from_bytes(hashlib.blake2b(repr(key).encode(), digest_size=16).digest()) % _PRIME


def _root(variable: Variable) -> int:
    return _scramble(variable.name, variable.role.value, variable.extent)


def _raised(base: int, exponent: int) -> int:
    return pow(base, exponent, _PRIME) if base else 0


def fingerprint(expr: Expr, fixed: Mapping[Variable, int] | None = None) -> int:
    done: dict[Expr, int] = dict((fixed or {}).items())

    def visit(node: Expr) -> int:
        if node not in done:
            done[node] = compute(node) % _PRIME
        return done[node]

    def compute(node: Expr) -> int:
        if node.is_Rational:
            return node.p * _raised(node.q % _PRIME, -1)
        if isinstance(node, Variable):
            return _root(node) ** 2
        if node.is_Pow or isinstance(node, sympy.exp):
            base, exponent = node.as_base_exp()
            return math.prod(power(base, term) for term in sympy.Add.make_args(exponent))
        args = [visit(arg) for arg in node.args]
        if node.is_Add:
            return sum(args)
        if node.is_Mul:
            return math.prod(args)
        if isinstance(node, Where) and args[1] == args[2]:
            return args[1]
        return _scramble(type(node).__name__, *args)

    def power(base: Expr, exponent: Expr) -> int:
        """sympy merges the powers of one base, so they must multiply here as they do there."""
        multiple, rest = exponent.as_coeff_Mul()
        if rest == 1 and multiple.q == 2 and isinstance(base, Variable) and base not in (fixed or {}):
            return _raised(_root(base), multiple.p)
        if (rest != 1 or base == sympy.E) and (multiple * _FINEST).is_Integer:
            return _raised(_scramble("power", visit(base), visit(rest)), int(multiple * _FINEST))
        if rest != 1:
            return _scramble("power", visit(base), visit(exponent))
        whole, fraction = divmod(multiple.p, multiple.q)
        unit = visit(base)
        return _raised(unit, whole) * (_scramble(unit, fraction, multiple.q) if fraction and unit else 1)

    return visit(expr)


def is_zero(expr: Expr) -> bool:
    return fingerprint(expr) == 0


def is_free_of(expr: Expr, variable: Variable) -> bool:
    """Whether the variable cancels, if it occurs at all."""
    return fingerprint(expr) == fingerprint(expr, {variable: 1})
