"""Controls: numbers chosen anew at each instant, to make u as large or as small as possible."""

from dataclasses import dataclass
from typing import Literal

from ppdesym.symbolic.expressions.nodes import Expr, Variable

#: How the equation's F depends on each entry of a control, while the other controls are held:
#: - "linear": through one monotone function of it, so an end of its range is best, whatever the inner controls do;
#: - "quadratic": as a parabola, and no inner control of the other side answers it;
#: - "other": only a search will do.
ShapeInGenerator = Literal["linear", "quadratic", "other"]


@dataclass(frozen=True)
class Control:
    """Each entry ranges over [low, high]. The bounds are in parameters, and a scalar serves every entry."""

    variable: Variable
    low: Expr
    high: Expr
    maximise: bool
    declared: bool = True  # False if it stands for a choice among operators that the equation makes
    shape_in_generator: ShapeInGenerator = "other"

    @property
    def statement(self) -> str:
        return "maximize" if self.maximise else "minimize"

    @property
    def middle(self) -> Expr:
        return (self.low + self.high) / 2
