"""Straight-line programs over many paths, still in sympy."""

from dataclasses import dataclass, field

from ppdesym.symbolic.expressions.algebra import subexpressions
from ppdesym.symbolic.expressions.nodes import (
    ArrayNode,
    Dot,
    Entry,
    Expr,
    Part,
    Reduction,
    Role,
    Shape,
    Variable,
    require_shape,
    shape_of,
    shaped,
    t,
)

# A step runs from t to `end`. User names cannot collide with ours, since a variable's role is part of its identity.
end = Variable("t_next", Role.TIME)
length = Variable("h", Role.TIME)
middle = (t + end) / 2

Rows = dict[Variable, int]  # the first row of each variable in an array of shape (rows, paths)


def size_of(variable: Variable) -> int:
    return variable.extent[0] * (variable.extent[1:] or (1,))[0] if variable.extent else 1


def stack_rows(variables: list[Variable]) -> Rows:
    rows, free = {}, 0
    for variable in variables:
        rows[variable] = free
        free += size_of(variable)
    return rows


def count_rows(rows: Rows) -> int:
    return sum(map(size_of, rows))


@dataclass(frozen=True)
class Program:
    """A step program reads `state`, `normals` and `uniforms`, and overwrites rows of `state`, once for each step.

    Any other reads `state` and `given`, and writes `out`.
    """

    name: str
    purpose: str
    inputs: dict[str, Rows]
    locals: dict[Variable, Expr]
    outputs: list[tuple[int, Expr]]  # first row, value
    steps: bool = False
    hot: bool = True  # worth compiling to machine code

    def __post_init__(self) -> None:
        """A kernel would read the wrong rows without a sign, so a rewrite that lost a shape is caught here."""
        for node in subexpressions(*self.locals.values(), *(value for _, value in self.outputs)):
            if not isinstance(node, ArrayNode):
                for arg in node.args:
                    require_shape(arg, shape_of(node), self.name)
            elif isinstance(node, Reduction | Entry | Part | Dot) and not shape_of(node.args[0]):
                raise TypeError(f"a scalar stands for an array, in {self.name}")


@dataclass
class Locals:
    """Named intermediate values. A name also stops sympy from rewriting across it."""

    definitions: dict[Variable, Expr] = field(default_factory=dict)

    def define(self, name: str, value: Expr, shape: Shape | None = None) -> Expr:
        value = value if shape is None else shaped(value, shape)
        if value.is_Atom:
            return value
        variable = Variable(f"{name}#{len(self.definitions)}", Role.LOCAL, shape_of(value))
        self.definitions[variable] = value
        return variable


def in_order(values: list[tuple[Expr, Shape]]) -> list[tuple[int, Expr]]:
    """Outputs that fill consecutive rows."""
    outputs, free = [], 0
    for value, shape in values:
        outputs.append((free, shaped(value, shape)))
        free += shape[0] if shape else 1
    return outputs
