"""Flags, which are expressions that are 0 or 1: their logic however it is spelt, and comparisons solved for a level."""

from collections.abc import Iterable
from functools import lru_cache, reduce

import sympy

from ppdesym.scheme.patterns import is_random
from ppdesym.symbolic.expressions.algebra import ONE, ZERO, choose, entry, in_pairs, unfilled
from ppdesym.symbolic.expressions.functions import (
    Absolute,
    Less,
    LessEqual,
    Maximum,
    Minimum,
    Where,
    both,
    either,
    negation,
)
from ppdesym.symbolic.expressions.nodes import (
    Expr,
    Largest,
    Product,
    Reduction,
    Role,
    Smallest,
    Sum,
    Variable,
    depends_on,
    is_constant,
    shape_of,
    shaped,
)

#: `or` takes the larger of two flags and `and` the smaller, so they carry the signs of a maximum and a minimum.
OR, AND, NOT = 1, -1, 0
MOST_ENTRIES = 4  # of a vector that are taken one by one; more would cost more code than they save work
_PAIRWISE = {Sum: sympy.Add, Product: sympy.Mul, Largest: Maximum, Smallest: Minimum}


@lru_cache(maxsize=1 << 14)
def is_flag(expr: Expr) -> bool:
    expr = unfilled(expr)
    if isinstance(expr, Where):
        return all(map(is_flag, expr.args[1:]))
    if isinstance(expr, sympy.Mul | Maximum | Minimum | Largest | Smallest | Product):
        return all(map(is_flag, expr.args))
    if expr.is_Add:
        return len(expr.args) == 2 and ONE in expr.args and is_flag(1 - expr)
    return isinstance(expr, Less | LessEqual) or expr in (0, 1)


def connective(flag: Expr) -> tuple[int, tuple[Expr, ...]] | None:
    """OR, AND or NOT, with the flags that it joins."""
    if flag.is_Add:
        return NOT, (1 - flag,)
    if isinstance(flag, sympy.Mul | Minimum | Maximum):
        return OR if isinstance(flag, Maximum) else AND, flag.args
    if not (isinstance(flag, Where) and is_flag(flag.args[0])):
        return None
    condition, a, b = flag.args
    if a.is_Number and b.is_Number and a != b:
        return AND if a == 1 else NOT, (condition,)
    if b == 0 or a == 1:
        return (AND, (condition, a)) if b == 0 else (OR, (condition, b))
    if a == 0 or b == 1:
        return (AND, (negation(condition), b)) if a == 0 else (OR, (negation(condition), a))
    return None


def joined(kind: int, flags: Iterable[Expr]) -> Expr:
    neutral = ZERO if kind == OR else ONE
    kept = [flag for flag in dict.fromkeys(flags) if flag != neutral]
    return 1 - neutral if 1 - neutral in kept else in_pairs(either if kind == OR else both, kept or [neutral])


def by_entries(expr: Expr) -> Expr:
    """A reduction of a short vector, written out, so that each entry can be a barrier of its own."""
    shape = shape_of(expr.args[0]) if isinstance(expr, Reduction) else ()
    if len(shape) != 1 or shape[0] > MOST_ENTRIES:
        return expr
    return reduce(_PAIRWISE[expr.func], (entry(expr.args[0], index) for index in range(shape[0])))


def margin(flag: Expr) -> tuple[Expr, bool] | None:
    """An expression that is positive where the flag holds, and whether the flag fails where it is 0."""
    if isinstance(flag, Less | LessEqual):
        return flag.args[1] - flag.args[0], isinstance(flag, Less)
    if isinstance(flag, Largest | Smallest | Product):
        inner, extreme = margin(flag.args[0]), Largest if isinstance(flag, Largest) else Smallest
        if inner is None:
            return None
        fixed, moving = constant_part(inner[0], sympy.Add)
        fixed, moving = (ZERO, inner[0]) if shape_of(fixed) else (fixed, moving)
        return fixed + extreme(shaped(moving, shape_of(flag.args[0]))), inner[1]
    if (logic := connective(flag)) is None:
        return None
    kind, parts = logic
    found = [each for each in map(margin, parts) if each]
    if len(found) < len(parts) or len({strict for _, strict in found}) > 1:
        return None
    gap, strict = reduce(Maximum if kind == OR else Minimum, (gap for gap, _ in found)), found[0][1]
    return (-gap, not strict) if kind == NOT else (gap, strict)


def constant_part(expr: Expr, kind: type[Expr]) -> tuple[Expr, Expr]:
    """The terms (for `sympy.Add`) or the factors (`sympy.Mul`) that are in parameters only, and the others."""
    parts = kind.make_args(expr)
    return kind(*filter(is_constant, parts)), kind(*(part for part in parts if not is_constant(part)))


class Comparisons:
    """Parameters change without compiling again, so only the horizon's sign is known."""

    def __init__(self, horizon: Variable) -> None:
        self._horizon = horizon

    def sign(self, constant: Expr) -> int:
        """+1 or −1, or 0 if it is not known."""
        sign = 1
        for factor in sympy.Mul.make_args(constant):
            if factor.is_number:
                sign *= int(sympy.sign(factor))
            elif not (factor.as_base_exp()[0] == self._horizon or isinstance(factor, sympy.exp)):
                return 0
        return sign

    def scale(self, expr: Expr) -> tuple[Expr, Expr, Expr]:
        """A product's constant factors of known sign, its other constant factors, and the rest."""
        scale, core = constant_part(expr, sympy.Mul)
        known = sympy.Mul(*filter(self.sign, sympy.Mul.make_args(scale)))
        return known, scale / known, core

    def solved(self, comparison: Expr) -> Expr:
        """The same flag, with all that is constant moved to one side: `log(M) - k > 0` becomes `M > exp(k)`."""
        smaller, larger = comparison.args
        side, gap = (-1, smaller - larger) if is_constant(larger) else (1, larger - smaller)
        return self._beyond(gap, side, ZERO, comparison.func)

    def _beyond(self, e: Expr, side: int, level: Expr, relation: type[Expr]) -> Expr:
        """Whether e is above the level (side +1) or below it (−1)."""

        def again(e: Expr, side: int = side, level: Expr = level) -> Expr:
            return self._beyond(unfilled(e), side, level, relation)

        plain = relation(level, e) if side > 0 else relation(e, level)
        if is_constant(e):
            return plain
        fixed, moving = constant_part(e, sympy.Add)
        if fixed != 0:
            return again(moving, level=level - fixed)
        known, unknown, core = self.scale(e)
        if known != 1:
            return again(unknown * core, side * self.sign(known), level / known)
        if unknown != 1:
            if core.is_Add and any(map(is_constant, core.args)):
                return again(sympy.Add(*(unknown * term for term in core.args)))
            if depends_on(core, Role.PATH):  # dividing would make two extremes of one
                return plain
            bound = Where(unknown, level / unknown, 0) if unknown.as_numer_denom()[0] != 1 else level / unknown
            either_way = Where(Less(0, unknown), again(core, side, bound), again(core, -side, bound))
            return Where(unknown, either_way, again(ZERO)) if isinstance(bound, Where) else either_way
        if is_flag(e):
            return _pick(e, again(ONE), again(ZERO))
        if isinstance(e, Where) and (not is_random(e.args[0]) or all(map(is_constant, e.args[1:]))):
            return _pick(e.args[0], *map(again, e.args[1:]))
        if isinstance(e, Largest | Smallest) and by_entries(e) != e:
            return again(by_entries(e))
        if isinstance(e, Maximum | Minimum | Absolute):
            parts = e.args if len(e.args) == 2 else (e.args[0], -e.args[0])
            return joined(-side if isinstance(e, Minimum) else side, map(again, parts))
        if isinstance(e, sympy.log):
            return again(e.args[0], level=sympy.exp(level))
        if isinstance(e, sympy.exp):
            reachable = Less(0, level)
            within = again(e.args[0], level=sympy.log(Where(reachable, level, 1)))
            return _pick(reachable, within, sympy.Integer(side > 0))
        if (any_of := _any_of(e)) is not None and level.is_Rational and _parts_none_from_some(relation, side, level):
            return any_of if side > 0 else negation(any_of)
        return plain


def _pick(condition: Expr, a: Expr, b: Expr) -> Expr:
    return condition if (a, b) == (1, 0) and is_flag(condition) else choose(condition, a, b)


def _any_of(count: Expr) -> Expr | None:
    """Whether a count of flags is positive."""
    if isinstance(count, Sum) and is_flag(count.args[0]):
        return Largest(count.args[0])
    return joined(OR, count.args) if count.is_Add and all(map(is_flag, count.args)) else None


def _parts_none_from_some(relation: type[Expr], side: int, level: Expr) -> bool:
    at_zero, at_one = (relation(level, count) if side > 0 else relation(count, level) for count in (0, 1))
    return at_zero != at_one
