"""A checked spec: names are resolved, shapes are known, and everything stands where it may.

A shape is `()`, `(n,)` or `(n, m)`. The operands of an elementwise node are scalars or have the node's own shape;
nothing else broadcasts. Indices count from 0 here. Nodes compare and hash by identity.
"""

import datetime
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ppdesym.errors import SpecError
from ppdesym.language.source import Source, Span
from ppdesym.language.vocabulary import Setting
from ppdesym.tables.knots import Tabulation

Shape = tuple[int, ...]
Value = NDArray[np.float64]
Kind = Literal["parameter", "let", "path", "state", "control", "t", "u", "Y", "Z", "dt", "differential", "pi"]


@dataclass(frozen=True, eq=False)
class Node:
    span: Span
    shape: Shape


@dataclass(frozen=True, eq=False)
class Number(Node):
    value: Fraction


@dataclass(frozen=True, eq=False)
class Name(Node):
    """For the kind "differential", `name` is the Brownian motion's own: "W" for `dW`."""

    kind: Kind
    name: str


class Variable(NamedTuple):
    """What u is differentiated by: "t", a whole path (`index` is None), or one entry of a vector path."""

    name: str
    index: int | None = None  # type: ignore[assignment]  # hides tuple.index


@dataclass(frozen=True, eq=False)
class Derivative(Node):
    """u by `t` alone, or by one or two paths. Higher orders and mixtures with `t` never get here.

    Each whole vector among `variables` gives one axis, in order. With `diagonal` (`u_xx` for a vector x), both
    are whole vectors of one length and share a single axis.
    """

    variables: tuple[Variable, ...]
    diagonal: bool = False


@dataclass(frozen=True, eq=False)
class Negate(Node):
    operand: Node


@dataclass(frozen=True, eq=False)
class Sum(Node):
    """`a - b + c` has the terms a, Negate(b), c."""

    terms: tuple[Node, ...]


@dataclass(frozen=True, eq=False)
class Product(Node):
    """`a / b * c` has the factors a, c and the divisor b. There is at least one factor."""

    factors: tuple[Node, ...]
    divisors: tuple[Node, ...]


@dataclass(frozen=True, eq=False)
class Power(Node):
    base: Node
    exponent: Node


@dataclass(frozen=True, eq=False)
class Compare(Node):
    """1 if `operands[i] relations[i] operands[i + 1]` holds for every i, else 0. Relations: < <= > >=."""

    operands: tuple[Node, ...]
    relations: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Logic(Node):
    """0 or 1; any non-zero operand is true. "not" has one operand, the others two or more."""

    connective: Literal["and", "or", "not"]
    operands: tuple[Node, ...]


@dataclass(frozen=True, eq=False)
class Where(Node):
    condition: Node
    if_true: Node
    if_false: Node


@dataclass(frozen=True, eq=False)
class Function(Node):
    """One of the vocabulary's elementwise functions."""

    name: str
    argument: Node


@dataclass(frozen=True, eq=False)
class Extreme(Node):
    """The elementwise "min" or "max" of two or more operands."""

    name: str
    operands: tuple[Node, ...]


@dataclass(frozen=True, eq=False)
class Reduce(Node):
    """The "sum", "mean", "prod", "min", "max" or Euclidean "norm" of all entries of a vector or matrix."""

    name: str
    operand: Node


@dataclass(frozen=True, eq=False)
class Dot(Node):
    """`left @ right`, each a vector or a matrix."""

    left: Node
    right: Node


@dataclass(frozen=True, eq=False)
class Outer(Node):
    """The matrix left[i] * right[j] of two vectors."""

    left: Node
    right: Node


@dataclass(frozen=True, eq=False)
class Eye(Node):
    """The identity matrix of this shape."""


@dataclass(frozen=True, eq=False)
class Linspace(Node):
    """`shape[0]` equally spaced values between two scalars, both included; `first` alone if there is one."""

    first: Node
    last: Node


@dataclass(frozen=True, eq=False)
class Array(Node):
    """A vector of scalars, or a matrix whose rows are vectors (any vector expressions)."""

    entries: tuple[Node, ...]


@dataclass(frozen=True, eq=False)
class Index(Node):
    """`operand[indices]`, within bounds. One index into a matrix gives a row."""

    operand: Node
    indices: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Sort(Node):
    """A vector in ascending order."""

    operand: Node


@dataclass(frozen=True, eq=False)
class Lookup(Node):
    """`interp`, `stepwise` or a table, entry by entry in the coordinates.

    Each coordinate has a vector of increasing `knots`, and `values` an axis for each. These are in parameters.
    """

    coordinates: tuple[Node, ...]
    knots: tuple[Node, ...]
    values: Node
    is_stepped: bool = False
    is_table: bool = False


@dataclass(frozen=True, eq=False)
class Slope(Node):
    """The derivative of an expression in t and parameters, where the scalar `variable` equals `at`.

    The variable is a name of the kind "t": t itself, or one of its own that stands for a function's argument.
    """

    operand: Node
    variable: Node
    at: Node


@dataclass(frozen=True, eq=False)
class PathOperator(Node):
    """One of the vocabulary's path operators, applied entry by entry: it has the operand's shape, or
    for `at` with dates their shape.

    `settings[i]` is of the sort `form[i]` and depends on parameters only. Dates are a vector, the others scalars.
    """

    name: str
    operand: Node
    form: tuple[Setting, ...]
    settings: tuple[Node, ...]


@dataclass(frozen=True)
class Parameter:
    """`definition` is as written, in parameters and lets of them, and None for a table or an override."""

    name: str
    span: Span
    definition: Node | None
    value: Value

    @property
    def shape(self) -> Shape:
        return self.value.shape


@dataclass(frozen=True)
class Table:
    """Its values are the parameter of its name, and `knots` names the parameter that holds each variable's."""

    knots: tuple[str, ...]
    data: Tabulation


@dataclass(frozen=True)
class Path:
    """`past` is in t, parameters and lets of those. It has the path's shape, or is a scalar for every entry."""

    name: str
    span: Span
    shape: Shape
    past: Node


@dataclass(frozen=True)
class Brownian:
    name: str
    span: Span
    shape: Shape


@dataclass(frozen=True)
class Correlation:
    """`rho` depends on parameters only, and is now `value`. Pairs that no statement names are independent.

    Within one vector (`first == second`), a scalar is for every two different entries and a matrix is the whole
    block. Between two motions, `rho` is a scalar, or a vector as long as each vector among them, or a matrix:
    - a scalar motion and a vector: it pairs with every entry;
    - two vectors of one length and a scalar or vector `rho`: first[i] pairs with second[i] alone;
    - two vectors and a matrix: first[i] and second[j] have rho[i, j].
    """

    first: str
    second: str
    span: Span
    rho: Node
    value: Value


@dataclass(frozen=True)
class Pde:
    """Two scalars. `span` covers the whole statement."""

    span: Span
    left: Node
    right: Node


@dataclass(frozen=True)
class Sde:
    """d(path) = `increment`, which has the path's shape or is a scalar for every entry."""

    path: str
    span: Span
    increment: Node


@dataclass(frozen=True)
class Memory:
    """What `state` declares. `first` is taken at t = 0, and has its shape or is a scalar for every entry."""

    name: str
    span: Span
    shape: Shape
    first: Node


@dataclass(frozen=True)
class Control:
    """The bounds depend on parameters only. Each has its shape, or is a scalar for every entry."""

    name: str
    span: Span
    shape: Shape
    low: Node
    high: Node
    maximise: bool


@dataclass(frozen=True)
class Event:
    """`dates` depends on parameters only, and is one time or a vector that increases. None stands for all times."""

    span: Span
    dates: Node | None


@dataclass(frozen=True)
class Update(Event):
    """`value` has the shape of the state or path `name`, or is a scalar for every entry."""

    name: str
    value: Node


@dataclass(frozen=True)
class Payment(Event):
    amount: Node


@dataclass(frozen=True)
class Boundary(Event):
    value: Node
    condition: Node


@dataclass(frozen=True)
class Obstacle(Event):
    value: Node
    lower: bool  # u >= value


@dataclass(frozen=True)
class Spec:
    """A whole problem. It has a `pde`, or else `brownians`, one of `sdes` for each path and perhaps a `driver`."""

    source: Source
    #: In dependency order, the horizon among them. Values are read-only, finite, and follow the overrides.
    parameters: Mapping[str, Parameter]
    #: In dependency order.
    lets: Mapping[str, Node]
    tables: Mapping[str, Table]
    #: The parameter that is the final time.
    horizon: str
    #: As written, in parameters; None if absent or overridden. `start_value` is always there, within [0, horizon].
    start: Node | None
    start_value: float
    #: In order of declaration.
    paths: Mapping[str, Path]
    brownians: Mapping[str, Brownian]
    correlations: tuple[Correlation, ...]
    pde: Pde | None
    #: In the paths' order.
    sdes: tuple[Sde, ...]
    driver: Node | None
    terminal: Node
    #: In dependency order.
    memories: Mapping[str, Memory]
    #: In written order.
    events: tuple[Event, ...]
    #: In written order, which is from the outermost inward.
    controls: Mapping[str, Control]
    exact: Node | None
    #: The parameters that a size, an index or a count mentions, with their values (a vector's as a tuple).
    sizes: Mapping[str, float | tuple[float, ...]]
    #: The calendar date of t = 0.
    origin: datetime.date | None
    #: Whether dates are written in it. Each is a `Number` here, counted from `origin`.
    has_dates: bool
    #: The paths that were set to a value. It takes the place of their `past` when the kernels are bound.
    constant_pasts: Mapping[str, float | tuple[float, ...]]

    @property
    def structure(self) -> Hashable:
        """Specs from one text that agree in this have the same nodes, apart from the parameters' definitions."""
        shapes = tuple(parameter.shape for parameter in self.parameters.values())
        origin = self.origin if self.has_dates else None
        return tuple(self.sizes.items()), shapes, origin

    @property
    def values(self) -> dict[str, Value]:
        return {name: parameter.value for name, parameter in self.parameters.items()}

    @property
    def horizon_value(self) -> float:
        return float(self.parameters[self.horizon].value)

    def quote(self, span: Span) -> str:
        """The source text at `span`, on one line and shortened if long."""
        return self.source.quote(span)

    def error(self, span: Span, message: str, fix: str | None = None) -> SpecError:
        """The exception to raise for a mistake at `span`."""
        return self.source.error(span, message, fix)
