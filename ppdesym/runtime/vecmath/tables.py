"""Searching and reading an array that all paths share. It lies in a kernel's `fixed`, from `first` on.

Neither has a branch or a loop, so a loop over paths that calls them is still vectorised, with gathers.
"""

from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ppdesym.runtime.vecmath.emit import DOUBLE, NAN, WORD, Mask, Real, Word, where

Read = Callable[[Word], Real]


def _knots_up_to(x: Real, read: Read, count: int) -> Real:
    """By bisection, whose steps are the same for every x."""
    builder = x.builder
    low = Word(builder, ir.Constant(WORD, 0))

    def beyond(passed: Mask, high: Word) -> Word:
        return Word(builder, builder.select(passed.value, high.value, low.value))

    while count > 1:
        half = count // 2
        low, count = beyond(x >= read(low + half), low + half), count - half
    passed = beyond(x >= read(low), low + 1)
    return where(x.equals(x), Real(builder, builder.sitofp(builder.trunc(passed.value, ir.IntType(32)), DOUBLE)), NAN)


def _pick(place: Real, read: Read, count: int) -> Real:
    builder, inside = place.builder, (place >= 0.0) & (place < float(count))
    index = builder.sext(builder.fptosi(where(inside, place, 0.0).value, ir.IntType(32)), WORD)
    return where(inside, read(Word(builder, index)), NAN)


def _over_table(formula: Callable[[Real, Read, int], Real]) -> Any:
    def definition(typing_context: Any, x: Any, fixed: Any, first: Any, count: Any) -> Any:
        if not isinstance(count, types.IntegerLiteral):
            return None

        def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Sequence[ir.Value]) -> ir.Value:
            start = builder.gep(context.make_array(fixed)(context, builder, values[1]).data, [values[2]])

            def read(index: Word) -> Real:
                return Real(builder, builder.load(builder.gep(start, [index.value], inbounds=True)))

            return formula(Real(builder, values[0]), read, count.literal_value).value

        return (types.float64(types.float64, fixed, types.int64, count), generate) if fixed.layout == "C" else None

    definition.__name__ = formula.__name__
    return intrinsic(prefer_literal=True)(definition)


knots_up_to = _over_table(_knots_up_to)
pick = _over_table(_pick)
