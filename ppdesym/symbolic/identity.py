"""Tests whether two expressions are the same rational function of their other parts, without expanding either.

Both are evaluated at a pseudo-random point modulo a large prime (Schwartz and Zippel). A function's value there is
a hash of its arguments, so `max(a*(x + y), 0)` equals `max(a*x + a*y, 0)`.
"""

import hashlib
import math
from collections.abc import Mapping

from ppdesym.symbolic.functions import Where
from ppdesym.symbolic.nodes import Expr, Variable

_PRIME = 2**127 - 1


def _scramble(*key: object) -> int:
    return int.from_bytes(hashlib.blake2b(repr(key).encode(), digest_size=16).digest()) % _PRIME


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
            return _scramble(node.name, node.role.value, node.extent)
        args = [visit(arg) for arg in node.args]
        if node.is_Add:
            return sum(args)
        if node.is_Mul:
            return math.prod(args)
        if node.is_Pow and node.exp.is_Rational:
            # sympy writes sqrt(v)^3 as v^(3/2).
            whole, fraction = divmod(node.exp.p, node.exp.q)
            return _raised(args[0], whole) * (_scramble(args[0], fraction, node.exp.q) if fraction and args[0] else 1)
        if isinstance(node, Where) and args[1] == args[2]:
            return args[1]
        return _scramble(type(node).__name__, *args)

    return visit(expr)


def is_zero(expr: Expr) -> bool:
    return fingerprint(expr) == 0


def is_free_of(expr: Expr, variable: Variable) -> bool:
    """Whether the variable cancels, if it occurs at all."""
    return fingerprint(expr) == fingerprint(expr, {variable: 1})
