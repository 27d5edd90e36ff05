"""Controls: numbers chosen anew at each instant, to make u as large or as small as possible."""

from dataclasses import dataclass

from ppdesym.symbolic.expressions.nodes import Expr, Variable


@dataclass(frozen=True)
class Control:
    """Each entry ranges over [low, high]. The bounds are in parameters, and a scalar serves every entry."""

    variable: Variable
    low: Expr
    high: Expr
    maximise: bool
    declared: bool = True  # False if it stands for a choice among operators that the equation makes

    @property
    def statement(self) -> str:
        return "maximize" if self.maximise else "minimize"

    @property
    def middle(self) -> Expr:
        return (self.low + self.high) / 2
