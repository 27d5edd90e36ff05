"""Write LLVM IR as ordinary arithmetic.

Numba compiles emitted IR many times faster than it types and inlines the same formula written in Python.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

DOUBLE = ir.DoubleType()
WORD = ir.IntType(64)
MANTISSA_BITS = 52
EXPONENT_BIAS = 1023
INFINITY = float("inf")
NAN = float("nan")


def _operator(instruction: str, reflected: bool = False) -> Callable[[Any, Any], Any]:
    def emit(self: Any, other: Any) -> Any:
        operands = (self.value, self.operand(other))
        return type(self)(self.builder, getattr(self.builder, instruction)(*operands[:: -1 if reflected else 1]))

    return emit


def _comparison(symbol: str) -> Callable[[Real, Real | float], Mask]:
    def emit(self: Real, other: Real | float) -> Mask:
        return Mask(self.builder, self.builder.fcmp_ordered(symbol, self.value, self.operand(other)))

    return emit


@dataclass(frozen=True, eq=False)
class _Value:
    builder: ir.IRBuilder
    value: ir.Value

    def operand(self, other: _Value | float) -> ir.Value:
        return other.value if isinstance(other, _Value) else ir.Constant(self.value.type, other)

    def __bool__(self) -> bool:
        raise TypeError("the value is not known until the code runs: use where()")


class Mask(_Value):
    """The outcome of a comparison."""

    __and__ = _operator("and_")
    __or__ = _operator("or_")

    def __invert__(self) -> Mask:
        return Mask(self.builder, self.builder.not_(self.value))


class Word(_Value):
    """Sixty-four bits, as an unsigned integer that wraps around."""

    __add__ = _operator("add")
    __sub__ = _operator("sub")
    __and__ = _operator("and_")
    __or__ = _operator("or_")
    __xor__ = _operator("xor")
    __lshift__ = _operator("shl")
    __rshift__ = _operator("lshr")

    def as_real(self) -> Real:
        return Real(self.builder, self.builder.bitcast(self.value, DOUBLE))

    def is_odd(self) -> Mask:
        return Mask(self.builder, self.builder.trunc(self.value, ir.IntType(1)))


class Real(_Value):
    """A float64 under strict IEEE rules. Every comparison with NaN is false."""

    __add__ = __radd__ = _operator("fadd")
    __mul__ = __rmul__ = _operator("fmul")
    __sub__ = _operator("fsub")
    __rsub__ = _operator("fsub", reflected=True)
    __truediv__ = _operator("fdiv")
    __rtruediv__ = _operator("fdiv", reflected=True)
    __lt__ = _comparison("<")
    __gt__ = _comparison(">")
    __ge__ = _comparison(">=")
    equals = _comparison("==")

    def __neg__(self) -> Real:
        return Real(self.builder, self.builder.fneg(self.value))

    def __abs__(self) -> Real:
        return self.call("fabs")

    def call(self, name: str, *others: Real | float) -> Real:
        """Apply the LLVM intrinsic `llvm.<name>.f64`."""
        operands = [self.value, *map(self.operand, others)]
        signature = ir.FunctionType(DOUBLE, [DOUBLE] * len(operands))
        function = cgutils.get_or_insert_function(self.builder.module, signature, f"llvm.{name}.f64")
        return Real(self.builder, self.builder.call(function, operands))

    def fma(self, factor: Real | float, addend: Real | float) -> Real:
        """self × factor + addend with a single rounding, on every processor."""
        return self.call("fma", factor, addend)

    def muladd(self, factor: Real | float, addend: Real | float) -> Real:
        """self × factor + addend, fused only where the processor makes that fast."""
        return self.call("fmuladd", factor, addend)

    def with_sign_of(self, other: Real) -> Real:
        return self.call("copysign", other)

    def at_most(self, limit: float) -> Real:
        """NaN stays NaN, here and in `at_least`."""
        return where(self > limit, limit, self)

    def at_least(self, limit: float) -> Real:
        return where(self < limit, limit, self)

    def bits(self) -> Word:
        return Word(self.builder, self.builder.bitcast(self.value, WORD))


def where(condition: Mask, if_true: Real | float, if_false: Real | float) -> Real:
    arms = (arm.value if isinstance(arm, Real) else ir.Constant(DOUBLE, arm) for arm in (if_true, if_false))
    return Real(condition.builder, condition.builder.select(condition.value, *arms))


def horner(x: Real, coefficients: Sequence[float]) -> Real:
    """The polynomial with two or more `coefficients`, the constant first."""
    total = x.muladd(coefficients[-1], coefficients[-2])
    for coefficient in reversed(coefficients[:-2]):
        total = x.muladd(total, coefficient)
    return total


def polynomial(x: Real, coefficients: Sequence[float]) -> Real:
    """Like `horner`, with the even and odd terms in two chains that the processor runs side by side."""
    square = x * x
    return x.muladd(horner(square, coefficients[1::2]), horner(square, coefficients[::2]))


def exact_product(a: Real, b: Real | float) -> tuple[Real, Real]:
    """The rounded product and its rounding error."""
    product = a * b
    return product, a.fma(b, -product)


def exact_sum(a: Real, b: Real) -> tuple[Real, Real]:
    """The rounded sum and its rounding error (Knuth's TwoSum)."""
    total = a + b
    b_part = total - a
    return total, (a - (total - b_part)) + (b - b_part)


def exact_ordered_sum(large: Real, small: Real) -> tuple[Real, Real]:
    """`exact_sum` in half the operations, if |large| ≥ |small| or large is zero (Dekker's FastTwoSum)."""
    total = large + small
    return total, small - (total - large)


def inlined(formula: Callable[..., Real]) -> Any:
    """Make a formula in up to three Reals callable from Numba code, with arguments of any real type."""

    def typed(*arguments: types.Type) -> tuple[Any, Callable[..., ir.Value]] | None:
        if not all(isinstance(argument, types.Float | types.Integer | types.Boolean) for argument in arguments):
            return None
        return types.float64(*[types.float64] * len(arguments)), generate

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Sequence[ir.Value]) -> ir.Value:
        return formula(*(Real(builder, value) for value in values)).value

    # Numba reads the number of arguments from the signature.
    by_arity: dict[int, Callable[..., Any]] = {
        1: lambda context, x: typed(x),
        2: lambda context, x, y: typed(x, y),
        3: lambda context, x, y, z: typed(x, y, z),
    }
    definition = by_arity[len(inspect.signature(formula).parameters)]
    definition.__name__, definition.__doc__ = formula.__name__, formula.__doc__
    return intrinsic(definition)
