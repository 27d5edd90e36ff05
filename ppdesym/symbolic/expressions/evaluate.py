"""A direct NumPy interpreter of expressions, for one state at a time."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import sympy
from numpy.typing import ArrayLike, NDArray

from ppdesym.runtime import arrays
from ppdesym.symbolic.expressions import functions, nodes
from ppdesym.symbolic.expressions.lookups import Lookup
from ppdesym.symbolic.expressions.nodes import Expr, Variable
from ppdesym.symbolic.expressions.operators import DatesUpTo

Array = NDArray[np.float64]


def _unless_nan(value: ArrayLike, *tested: Array) -> Array:
    for each in tested:
        value = np.where(np.isnan(each), np.nan, value)
    return np.asarray(value)


_RULES: dict[Any, Callable[..., Any]] = {
    **{node: builtin.evaluate for node, builtin in functions.BY_NODE.items() if builtin.evaluate},
    sympy.Add: lambda *terms: sum(terms),
    sympy.Mul: lambda *factors: math.prod(factors),
    sympy.Pow: np.power,
    sympy.Abs: np.abs,
    sympy.sign: np.sign,
    sympy.cot: lambda x: 1 / np.tan(x),
    functions.Maximum: np.maximum,
    functions.Minimum: np.minimum,
    functions.Less: lambda a, b: _unless_nan(a < b, a, b),
    functions.LessEqual: lambda a, b: _unless_nan(a <= b, a, b),
    functions.Where: lambda condition, a, b: _unless_nan(np.where(condition, a, b), condition),
    functions.NormalQuantile: arrays.normcdf_inverse,
    functions.MeanGrowth: lambda z: np.where(z, np.expm1(z) / z, 1.0),
    functions.KnotsUpTo: arrays.knots_up_to,
    functions.Pick: arrays.pick,
    nodes.Sort: arrays.sort,
    nodes.Fill: lambda value, *shape: np.full([int(n) for n in shape], value),
    nodes.Sum: np.sum,
    nodes.Product: np.prod,
    nodes.Largest: np.max,
    nodes.Smallest: np.min,
    nodes.Entry: lambda array, index: array[int(index)],
    nodes.Part: lambda array, first, count: array[int(first) : int(first + count)],
    nodes.Stack: lambda *items: np.array(items),
    nodes.Join: lambda *arrays: np.concatenate(arrays),
    nodes.Dot: np.matmul,
    nodes.Outer: np.outer,
    nodes.Transpose: np.transpose,
    nodes.Eye: lambda n: np.eye(int(n)),
    nodes.Linspace: lambda first, last, count: np.linspace(first, last, int(count)),
    nodes.Cholesky: lambda matrix: arrays.cholesky(matrix[..., None])[..., 0],
    nodes.Inverse: lambda matrix: arrays.inverse(matrix[..., None])[..., 0],
    DatesUpTo: lambda dates, time: np.sum(dates <= time + 1e-9 * np.max(dates), dtype=float),
}


def evaluate(expr: Expr, values: Mapping[Variable, ArrayLike]) -> Array:
    """The value, in the expression's shape. What is undefined comes out as NaN or infinite, with no warning."""
    done: dict[Expr, Any] = {}

    def visit(node: Expr) -> Any:
        value = done.get(node)
        if value is None:
            if isinstance(node, Variable):
                value = np.asarray(values[node], dtype=float)
                value = value[()] if value.shape == node.extent else np.broadcast_to(value, node.extent)
            elif isinstance(node, nodes.Numbers):
                value = arrays.numbers(node.args[0].name, node.result_shape())[..., 0]
            elif isinstance(node, Lookup | nodes.Whole):
                value = visit(node.written_out() if isinstance(node, Lookup) else node.args[0])
            elif node.args:
                value = _RULES[node.func](*map(visit, node.args))
            else:
                value = np.float64(node.p / node.q if node.is_Rational else float(node))
            done[node] = value
        return value

    with np.errstate(all="ignore"):
        return np.asarray(visit(sympy.S(expr)), dtype=float)
