"""Small rewrites that never expand, and array nodes built so that zeros and broadcast scalars stay simple."""

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache, reduce

import sympy

from ppdesym.symbolic.expressions.functions import Where
from ppdesym.symbolic.expressions.nodes import (
    ArrayNode,
    Dot,
    Entry,
    Expr,
    Eye,
    Fill,
    Join,
    Outer,
    Part,
    Shape,
    Stack,
    Sum,
    Transpose,
    Variable,
    require_shape,
    shape_of,
    shaped,
    variables_of,
)

ZERO, ONE = sympy.S.Zero, sympy.S.One


def unfilled(expr: Expr) -> Expr:
    """The scalar itself, for an array that only repeats it."""
    return expr.args[0] if isinstance(expr, Fill) else expr


def choose(condition: Expr, a: Expr, b: Expr) -> Expr:
    """`Where`, which may lose the condition's shape."""
    return a if a == b else Where(condition, a, b)


def in_pairs(combine: Callable[[Expr, Expr], Expr], items: Sequence[Expr]) -> Expr:
    """Like `reduce`, but many items do not make a deep expression."""
    if len(items) <= 4:
        return reduce(combine, items)
    half = len(items) // 2
    return combine(in_pairs(combine, items[:half]), in_pairs(combine, items[half:]))


def scalar_and_array(expr: Expr) -> tuple[Expr, Expr]:
    """A product's scalar factors, and the others."""
    factors = [unfilled(factor) for factor in sympy.Mul.make_args(expr)]
    return sympy.Mul(*(f for f in factors if not shape_of(f))), sympy.Mul(*(f for f in factors if shape_of(f)))


def total(expr: Expr, shape: Shape) -> Expr:
    """The sum of all entries of an array of that shape."""
    scalar, array = scalar_and_array(expr)
    return scalar * Sum(shaped(array, shape))


@lru_cache(maxsize=1 << 14)
def entry(expr: Expr, index: int) -> Expr:
    """An entry of a vector or a row of a matrix, either of which a scalar may stand for."""
    if not shape_of(expr):
        return expr
    if isinstance(expr, Variable | ArrayNode):
        return unfilled(Entry(expr, index))
    return expr.func(*(entry(arg, index) for arg in expr.args))


def part(expr: Expr, first: int, count: int) -> Expr:
    expr = unfilled(expr)
    return Part(expr, first, count) if shape_of(expr) and shape_of(expr)[0] != count else expr


@lru_cache(maxsize=1 << 12)
def transpose(expr: Expr) -> Expr:
    expr = unfilled(expr)
    if len(shape_of(expr)) < 2 or isinstance(expr, Eye):
        return expr
    if isinstance(expr, Transpose):
        return expr.args[0]
    if isinstance(expr, Outer):
        return Outer(*reversed(expr.args))
    if isinstance(expr, Stack) and all(isinstance(row, Stack) for row in expr.args):
        return Stack(*(Stack(*column) for column in zip(*(row.args for row in expr.args), strict=True)))
    return Transpose(expr) if isinstance(expr, Variable | ArrayNode) else expr.func(*map(transpose, expr.args))


def dot(left: Expr, left_shape: Shape, right: Expr, right_shape: Shape) -> Expr:
    (a, left), (b, right) = scalar_and_array(left), scalar_and_array(right)
    if len(left_shape) == len(right_shape) == 1:
        return a * b * total(left * right, left_shape)
    if isinstance(left, Eye) or isinstance(right, Eye):
        return a * b * (right if isinstance(left, Eye) else left)
    return a * b * Dot(shaped(left, left_shape), shaped(right, right_shape))


def outer(left: Expr, rows: int, right: Expr, columns: int) -> Expr:
    (a, left), (b, right) = scalar_and_array(left), scalar_and_array(right)
    return a * b if left == right == 1 else a * b * Outer(shaped(left, (rows,)), shaped(right, (columns,)))


def diagonal(matrix: Expr, size: int) -> Expr:
    return dot(matrix * Eye(size), (size, size), ONE, (size,)) if shape_of(matrix) else matrix


def padded(block: Expr, first: int, shape: Shape) -> Expr:
    """An array of zeros with `block` in it, from `first` on along the first axis."""
    after = shape[0] - first - shape_of(block)[0]
    return Join(*[Fill(0, first, *shape[1:])] * bool(first), block, *[Fill(0, after, *shape[1:])] * bool(after))


def unit(index: int, size: int) -> Expr:
    return padded(Stack(1), index, (size,))


def beside(blocks: list[Expr]) -> Expr:
    """Matrices side by side."""
    return blocks[0] if len(blocks) == 1 else Transpose(Join(*map(Transpose, blocks)))


def rebuild(node: Expr, args: Sequence[Expr]) -> Expr:
    """The node with other arguments, for which scalars may stand. The result too may be a scalar."""
    if not isinstance(node, ArrayNode):
        return node.func(*args)
    shapes = [shape_of(arg) for arg in node.args]
    if isinstance(node, Sum):
        return total(args[0], shapes[0])
    if isinstance(node, Entry):
        return entry(args[0], int(args[1]))
    if isinstance(node, Part):
        return part(args[0], int(args[1]), int(args[2]))
    if isinstance(node, Transpose):
        return transpose(args[0])
    if isinstance(node, Dot):
        return dot(args[0], shapes[0], args[1], shapes[1])
    if isinstance(node, Outer):
        return outer(args[0], shapes[0][0], args[1], shapes[1][0])
    if isinstance(node, Fill | Stack | Join) and (isinstance(node, Fill) or all(arg == 0 for arg in args)):
        return args[0]
    return node.func(*map(shaped, args, shapes))


def substitute(expr: Expr, values: Mapping[Variable, Expr]) -> Expr:
    """Like `xreplace`, but visits a shared subexpression once, and a scalar may stand for an array."""
    done: dict[Expr, Expr] = {variable: values[variable] for variable in variables_of(expr) if variable in values}
    replaced = frozenset(done)
    for variable, value in done.items():
        require_shape(value, variable.extent, variable)

    def visit(node: Expr) -> Expr:
        if node not in done:
            untouched = variables_of(node).isdisjoint(replaced)
            done[node] = node if untouched else rebuild(node, [visit(arg) for arg in node.args])
        return done[node]

    return visit(expr)


def rewrite(expr: Expr, rule: Callable[[Expr], Expr | None]) -> Expr:
    """Replace each outermost subexpression for which the rule gives something."""
    done: dict[Expr, Expr] = {}

    def visit(node: Expr) -> Expr:
        if node not in done:
            new = rule(node)
            if new is None:
                args = tuple(map(visit, node.args))
                new = node if args == node.args else rebuild(node, args)
            done[node] = new
        return done[node]

    return visit(expr)


def replaced(expr: Expr, nodes: Mapping[Expr, Expr]) -> Expr:
    return rewrite(expr, nodes.get)


def subexpressions(*exprs: Expr) -> list[Expr]:
    """Each distinct one, inner ones first."""
    seen: dict[Expr, None] = {}

    def visit(node: Expr) -> None:
        if node not in seen:
            for arg in node.args:
                visit(arg)
            seen[node] = None

    for expr in exprs:
        visit(expr)
    return list(seen)


def divide(expr: Expr, factor: Expr) -> Expr:
    """expr/factor, with each of its factors cancelled where every term and every arm of a choice has it."""
    expr, left_over = sympy.S(expr), []
    for piece in sympy.Mul.make_args(factor):
        quotient = None if piece.is_Number else _cancel(expr, piece)
        if quotient is None:
            left_over.append(piece)
        else:
            expr = quotient
    return expr / sympy.Mul(*left_over)


@lru_cache(maxsize=1 << 14)
def _cancel(expr: Expr, factor: Expr) -> Expr | None:
    if expr == 0:
        return ZERO
    (base, power), (factor_base, factor_power) = expr.as_base_exp(), factor.as_base_exp()
    if base == factor_base:
        return expr / factor
    if not variables_of(factor) <= variables_of(expr):
        return None
    if factor_power.is_Integer and (ratio := _ratio(base, factor_base)) is not None:
        return base ** (power - factor_power) * ratio**factor_power
    if expr.is_Mul:
        if any(arg.as_base_exp()[0] == factor_base for arg in expr.args):
            return expr / factor
        for index, arg in enumerate(expr.args):
            if (quotient := _cancel(arg, factor)) is not None:
                return sympy.Mul(*expr.args[:index], quotient, *expr.args[index + 1 :])
    elif expr.is_Add or isinstance(expr, Where):
        quotients = [_cancel(arg, factor) for arg in (expr.args if expr.is_Add else expr.args[1:])]
        if None not in quotients:
            return sympy.Add(*quotients) if expr.is_Add else Where(expr.args[0], *quotients)
    elif isinstance(expr, Fill):
        return _cancel(expr.args[0], factor)
    return None


def _ratio(a: Expr, b: Expr) -> Expr | None:
    """a/b, if they are sums and that is a number: sympy turns 2*(1 + x) into 2 + 2*x."""
    if not (a.is_Add and b.is_Add and len(a.args) == len(b.args)):
        return None
    mine, theirs = a.as_coefficients_dict(), b.as_coefficients_dict()
    ratios = {mine.get(term, ZERO) / coefficient for term, coefficient in theirs.items()}
    return ratios.pop() if len(ratios) == 1 and ZERO not in ratios else None
