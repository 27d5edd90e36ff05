"""u's derivatives, and a PDE in normal form."""

from dataclasses import dataclass
from typing import NamedTuple

from ppdesym.symbolic.expressions.nodes import Expr, Role, Shape, Variable

u_t = Variable("u_t", Role.UNKNOWN)


class Coordinate(NamedTuple):
    """A whole path, or one entry of it."""

    path: Variable
    position: int | None = None

    @property
    def shape(self) -> Shape:
        return self.path.extent if self.position is None else ()

    @property
    def size(self) -> int:
        return self.shape[0] if self.shape else 1

    def __str__(self) -> str:
        return self.path.name if self.position is None else f"{self.path.name}[{self.position + 1}]"


class SecondDerivative(NamedTuple):
    """Each vector gives an axis; with `diagonal`, two of one length share it."""

    first: Coordinate
    second: Coordinate
    diagonal: bool = False

    @property
    def variable(self) -> Variable:
        shape = self.first.shape if self.diagonal else self.first.shape + self.second.shape
        return Variable(f"D(u, {self.first}, {self.second})", Role.UNKNOWN, shape)


def slope_of(path: Variable) -> Variable:
    """The variable for u's gradient in a path."""
    return Variable(f"D(u, {path.name})", Role.UNKNOWN, path.extent)


@dataclass(frozen=True)
class NormalForm:
    """u_t + Σ coefficient·derivative + b·∇u + rest = 0, summed over all entries. The FBSDE's paths have b."""

    second_order: tuple[tuple[SecondDerivative, Expr], ...]
    rest: Expr  # in Y and the paths' slopes
