"""For which values of one normal a condition holds."""

from collections.abc import Callable
from typing import NamedTuple

import sympy

from ppdesym.scheme.patterns import is_affine, rewrite
from ppdesym.symbolic.calculus import directional
from ppdesym.symbolic.expressions.algebra import ONE, ZERO, choose, subexpressions, substitute
from ppdesym.symbolic.expressions.functions import Less, LessEqual, Maximum, Minimum, Sign, Where
from ppdesym.symbolic.expressions.nodes import Expr, Largest, Smallest, Variable, shape_of, shaped, variables_of

FAR = sympy.Integer(40)  # in standard deviations: beyond it a double holds no chance


class Tails(NamedTuple):
    """A condition surely holds below `low` and above `high`. Between them it may hold too."""

    low: Expr
    high: Expr


NEVER, ALWAYS = Tails(-FAR, FAR), Tails(FAR, -FAR)


def _pick(condition: Expr, a: Tails, b: Tails) -> Tails:
    return Tails(*(choose(condition, *pair) for pair in zip(a, b, strict=True)))


def _either(a: Tails, b: Tails) -> Tails:
    if NEVER in (a, b) or ALWAYS in (a, b):
        return ALWAYS if ALWAYS in (a, b) else b if a == NEVER else a
    return Tails(Maximum(a.low, b.low), Minimum(a.high, b.high))


def _both(a: Tails, b: Tails) -> Tails:
    if NEVER in (a, b) or ALWAYS in (a, b):
        return NEVER if NEVER in (a, b) else b if a == ALWAYS else a
    return Tails(Minimum(a.low, b.low), Maximum(a.high, b.high))


def _over_entries(tails: Tails, shape: tuple[int, ...], some: bool) -> Tails:
    low, high = (Largest, Smallest) if some else (Smallest, Largest)
    return tails if tails == NEVER else Tails(low(shaped(tails.low, shape)), high(shaped(tails.high, shape)))


class Thresholds:
    """What cannot be solved gives NEVER, which is always true to say."""

    def __init__(self, normal: Variable) -> None:
        self._z = normal
        self._done: dict[tuple[Expr, bool], Tails] = {}

    def _moves(self, expr: Expr) -> bool:
        return self._z in variables_of(expr)

    def __call__(self, condition: Expr, holds: bool = True) -> Tails:
        if (condition, holds) not in self._done:
            self._done[condition, holds] = self._solve(condition, holds)
        return self._done[condition, holds]

    def _solve(self, condition: Expr, holds: bool) -> Tails:
        if not self._moves(condition):
            return _pick(condition, *(ALWAYS, NEVER)[:: 1 if holds else -1])
        if isinstance(condition, Where):
            return self._cases(condition.args[0], *(self(arm, holds) for arm in condition.args[1:]))
        if isinstance(condition, Less | LessEqual):
            moving = [place for place, arg in enumerate(condition.args) if self._moves(arg)]
            if len(moving) > 1:
                return NEVER
            e, level, side = condition.args[moving[0]], condition.args[1 - moving[0]], 2 * moving[0] - 1
            exactly = lambda value: self(condition.func(*(level, value)[::side]), holds)  # noqa: E731
            return self._beyond(e, level, sympy.Integer(side if holds else -side), exactly)
        if isinstance(condition, Largest | Smallest) and isinstance(condition.args[0], Less | LessEqual):
            array = condition.args[0]
            return _over_entries(self(array, holds), shape_of(array), some=isinstance(condition, Largest) == holds)
        if condition.is_Mul:
            tails = ALWAYS if holds else NEVER
            for factor in condition.args:
                tails = (_both if holds else _either)(tails, self(factor, holds))
            return tails
        return NEVER

    def _cases(self, test: Expr, a: Tails, b: Tails) -> Tails:
        if not self._moves(test):
            return _pick(test, a, b)
        if ALWAYS in (a, b):
            return _either(self(test, a == ALWAYS), b if a == ALWAYS else a)
        return _either(_both(self(test), a), _both(self(test, False), b))

    def _beyond(self, e: Expr, level: Expr, side: Expr, exactly: Callable[[Expr], Tails] | None) -> Tails:
        """Where side·(e − level) > 0. `exactly` decides for a value of e without the rounding of a moved level."""
        if not self._moves(e):
            return exactly(e) if exactly else _pick(Less(0, side * (e - level)), ALWAYS, NEVER)
        if isinstance(e, Where):
            return self._cases(e.args[0], *(self._beyond(arm, level, side, exactly) for arm in e.args[1:]))
        if is_affine(e, {self._z}):
            slope = directional(e, {self._z: ONE})
            root = Minimum(Maximum((level - substitute(e, {self._z: ZERO})) / slope, -FAR), FAR)
            return Tails(Where(Less(side * slope, 0), root, -FAR), Where(Less(0, side * slope), root, FAR))
        if isinstance(e, Maximum | Minimum):
            parts = [self._beyond(arg, level, side, exactly) for arg in e.args]
            return _pick(Less(0, side if isinstance(e, Maximum) else -side), _either(*parts), _both(*parts))
        if isinstance(e, Largest | Smallest):
            tails, shape = self._beyond(e.args[0], level, side, None), shape_of(e.args[0])
            some = Less(0, side if isinstance(e, Largest) else -side)
            return _pick(some, _over_entries(tails, shape, True), _over_entries(tails, shape, False))
        if isinstance(e, Less | LessEqual):  # a count
            return self._cases(e, *(self._beyond(value, level, side, exactly) for value in (ONE, ZERO)))
        return self._inverted(e, level, side, exactly)

    def _inverted(self, e: Expr, level: Expr, side: Expr, exactly: Callable[[Expr], Tails] | None) -> Tails:
        moving = [arg for arg in e.args if self._moves(arg)]
        if len(moving) > 1:
            # A dated operator holds its argument in a choice that time alone makes, as well as beside it.
            choices = [node for node in subexpressions(e) if isinstance(node, Where) and self._moves(node)]
            if len(choices) != 1 or self._moves(choices[0].args[0]) or shape_of(choices[0].args[0]):
                return NEVER
            test, *arms = choices[0].args
            return _pick(test, *(self._beyond(rewrite(e, {choices[0]: a}.get), level, side, exactly) for a in arms))
        others = [arg for arg in e.args if arg != moving[0]]

        def inner(level: Expr, side: Expr) -> Tails:
            return self._beyond(moving[0], level, side, exactly and (lambda value: exactly(e.func(value, *others))))

        if e.is_Add:
            return inner(level - sympy.Add(*others), side)
        if e.is_Mul:
            scale = sympy.Mul(*others)
            return _pick(scale, inner(level / scale, side * Sign(scale)), NEVER)
        if isinstance(e, sympy.exp):
            reachable = Less(0, level)
            within = inner(sympy.log(Where(reachable, level, 1)), side)
            return _pick(reachable, within, _pick(Less(0, side), ALWAYS, NEVER))
        return inner(sympy.exp(level), side) if isinstance(e, sympy.log) else NEVER
