"""Arrays in sympy: variables that carry a shape, and the few nodes that are not elementwise.

A vector or matrix expression is an ordinary sympy expression, read entry by entry, in which scalars broadcast.
Its size therefore costs nothing. Because sympy may cancel the only array in one (`x - x`), every operand of a
node below goes through `shaped` first. Indices count from 0.
"""

from enum import Enum
from functools import lru_cache
from typing import Any, TypeAlias

import sympy

Shape = tuple[int, ...]
Expr: TypeAlias = sympy.Expr


class Role(Enum):
    PARAMETER = "parameter"
    TIME = "time"  # t, and whatever else changes from step to step but not from path to path
    PATH = "path"
    STATE = "state"  # the value of a path operator
    CONTROL = "control"
    NOISE = "noise"  # a Brownian differential or another random input
    UNKNOWN = "unknown"  # Y, Z, u and its derivatives
    LOCAL = "local"  # a name for a subexpression


class Variable(sympy.Symbol):
    """A real scalar or array. Two are equal when name, role and shape are."""

    __slots__ = ("extent", "role")
    extent: Shape  # not `shape`, which makes sympy take it for a matrix
    role: Role

    def __new__(cls, name: str, role: Role, shape: Shape = ()) -> "Variable":
        variable = sympy.Symbol.__xnew__(cls, name, real=True)
        variable.role, variable.extent = role, tuple(shape)
        return variable

    def __getnewargs_ex__(self) -> tuple[tuple[Any, ...], dict[str, Any]]:
        return (self.name, self.role, self.extent), {}

    def _hashable_content(self) -> tuple[Any, ...]:
        return (self.name, self.role.value, self.extent)


t = Variable("t", Role.TIME)


class Node(sympy.Function):
    """A function of ours. sympy must not try to evaluate one numerically or to reason about its sign."""

    is_number = False

    @classmethod
    def _should_evalf(cls, arg: Expr) -> int:
        return -1

    def _eval_evalf(self, prec: int) -> None:
        return None

    def _eval_is_real(self) -> bool:
        return True

    def _sympystr(self, printer: Any) -> str:
        # sympy's printers go by class name, and would take our Sum for theirs.
        return f"{type(self).__name__}({', '.join(printer.doprint(arg) for arg in self.args)})"


class ArrayNode(Node):
    """A node that is not elementwise."""

    def result_shape(self) -> Shape:
        raise NotImplementedError


@lru_cache(maxsize=1 << 16)
def shape_of(expr: Expr) -> Shape:
    if isinstance(expr, Variable):
        return expr.extent
    if isinstance(expr, ArrayNode):
        return expr.result_shape()
    return max((shape_of(arg) for arg in expr.args), key=len, default=())


@lru_cache(maxsize=1 << 16)
def variables_of(expr: Expr) -> frozenset[Variable]:
    """Like `free_symbols`, but visits a shared subexpression once."""
    if isinstance(expr, Variable):
        return frozenset([expr])
    return frozenset().union(*(variables_of(arg) for arg in expr.args))


def depends_on(expr: Expr, *roles: Role) -> bool:
    return any(variable.role in roles for variable in variables_of(expr))


def is_constant(expr: Expr) -> bool:
    """Whether it depends on parameters only."""
    return all(variable.role is Role.PARAMETER for variable in variables_of(expr))


def require_shape(expr: Expr, shape: Shape, place: object) -> None:
    """A scalar may stand for any array. Any other misfit is a fault of the compiler, and must not reach a kernel."""
    if shape_of(expr) not in ((), shape):
        raise TypeError(f"a value of shape {shape_of(expr)} stands for one of shape {shape}, in {place}")


def shaped(expr: Expr, shape: Shape) -> Expr:
    require_shape(expr, shape, "a broadcast")
    return expr if shape_of(expr) == shape else Fill(expr, *shape)


def _integers(args: tuple[Expr, ...]) -> Shape:
    return tuple(int(arg) for arg in args)


class Fill(ArrayNode):
    """Fill(scalar, *shape)."""

    def result_shape(self) -> Shape:
        return _integers(self.args[1:])


class Reduction(ArrayNode):
    """All entries of one array, combined into a scalar."""

    def result_shape(self) -> Shape:
        return ()


class Sum(Reduction):
    @classmethod
    def eval(cls, array: Expr) -> Expr | None:
        if isinstance(array, Fill):
            return sympy.Mul(*array.args)
        return None if shape_of(array) else array


class Product(Reduction):
    pass


class Largest(Reduction):
    pass


class Smallest(Reduction):
    pass


class Entry(ArrayNode):
    """Entry(array, i): along the first axis, so an entry of a matrix is Entry(Entry(A, i), j)."""

    @classmethod
    def eval(cls, array: Expr, index: Expr) -> Expr | None:
        if isinstance(array, Stack):
            return array.args[int(index)]
        if isinstance(array, Fill):
            return shaped(array.args[0], shape_of(array)[1:])
        if isinstance(array, Sort) and index in (0, shape_of(array)[0] - 1):
            return (Largest if index else Smallest)(array.args[0])
        if isinstance(array, Part):
            return Entry(array.args[0], array.args[1] + index)
        for block in array.args if isinstance(array, Join) else ():
            if index < shape_of(block)[0]:
                return Entry(block, index)
            index -= shape_of(block)[0]
        return None

    def result_shape(self) -> Shape:
        return shape_of(self.args[0])[1:]


class Part(ArrayNode):
    """Part(array, first, count): a slice along the first axis."""

    def result_shape(self) -> Shape:
        return (int(self.args[2]), *shape_of(self.args[0])[1:])


class Stack(ArrayNode):
    """Stack(*items): a vector of scalars, or a matrix of rows."""

    def result_shape(self) -> Shape:
        return (len(self.args), *shape_of(self.args[0]))


class Join(ArrayNode):
    """Join(*arrays): vectors end to end, or matrices one above the other."""

    @classmethod
    def eval(cls, *arrays: Expr) -> Expr | None:
        return arrays[0] if len(arrays) == 1 else None

    def result_shape(self) -> Shape:
        return (sum(shape_of(arg)[0] for arg in self.args), *shape_of(self.args[0])[1:])


class Dot(ArrayNode):
    """The matrix product. Two vectors give Sum(a*b) instead."""

    @classmethod
    def eval(cls, left: Expr, right: Expr) -> Expr | None:
        return Sum(left * right) if len(shape_of(left)) == len(shape_of(right)) == 1 else None

    def result_shape(self) -> Shape:
        return shape_of(self.args[0])[:-1] + shape_of(self.args[1])[1:]


class Outer(ArrayNode):
    def result_shape(self) -> Shape:
        return shape_of(self.args[0]) + shape_of(self.args[1])


class Transpose(ArrayNode):
    def result_shape(self) -> Shape:
        return shape_of(self.args[0])[::-1]


class Eye(ArrayNode):
    """Eye(n)."""

    def result_shape(self) -> Shape:
        return _integers(self.args) * 2


class Linspace(ArrayNode):
    """Linspace(first, last, count), of parameters only."""

    def result_shape(self) -> Shape:
        return _integers(self.args[2:])


class Numbers(ArrayNode):
    """Numbers(text, *shape): a parameter's entries, row by row, as one string. sympy then never walks through them."""

    def result_shape(self) -> Shape:
        return _integers(self.args[1:])


class Whole(ArrayNode):
    """A constant array that an elementwise function takes as one argument. It counts as a scalar there."""

    def result_shape(self) -> Shape:
        return ()


class Sort(ArrayNode):
    """A vector in ascending order."""

    def result_shape(self) -> Shape:
        return shape_of(self.args[0])


class Cholesky(ArrayNode):
    """The lower-triangular root of a positive semidefinite matrix. A zero pivot gives a zero column."""

    def result_shape(self) -> Shape:
        return shape_of(self.args[0])


class Inverse(ArrayNode):
    """The inverse of a matrix; the pseudo-inverse where there is none."""

    def result_shape(self) -> Shape:
        return shape_of(self.args[0])[::-1]


def flatten(items: list[tuple[Expr, Shape]]) -> Expr:
    """Scalars and vectors, end to end, as one vector."""
    if not any(shape for _, shape in items):
        return Stack(*(item for item, _ in items))
    return Join(*(shaped(item, shape) if shape else Stack(item) for item, shape in items))
