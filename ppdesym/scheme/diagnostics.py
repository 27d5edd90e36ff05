"""Kernels that let the solver test its samples: how near a path came to each comparison, and the paths' true means."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, reduce

import sympy

from ppdesym.runtime.layout import Block
from ppdesym.scheme.outcomes import kept
from ppdesym.scheme.patterns import dynamics_of, is_random, is_steady
from ppdesym.scheme.program import Program, Rows, in_order
from ppdesym.symbolic.calculus import divide
from ppdesym.symbolic.expressions.algebra import subexpressions
from ppdesym.symbolic.expressions.functions import Absolute, Floor, Less, LessEqual, Maximum, Minimum, Sign, Where
from ppdesym.symbolic.expressions.lookups import Curve, Stepwise, differences
from ppdesym.symbolic.expressions.nodes import Expr, Role, depends_on, shape_of, t, variables_of
from ppdesym.symbolic.fbsde import FBSDE, Path

_TIE = sympy.Rational(1, 10**100)  # the margin of two equal sides, which a count often has
_MOSTLY_KEPT = sympy.Rational(3, 4)  # a path with less weight counts as having crossed; more would hide rarer crossings


@dataclass(frozen=True)
class Comparisons:
    """Each jump or kink in the state, with its margin: an expression that changes sign there."""

    final: dict[Expr, Expr]  # in g
    running: dict[Expr, Expr]  # in b, σ, f and the operators' arguments

    @property
    def _outputs(self) -> list[tuple[int, Expr]]:
        return in_order([(margin, shape_of(margin)) for margin in (*self.final.values(), *self.running.values())])

    def blocks(self, label: Callable[[Expr], str]) -> tuple[Block, ...]:
        pairs = zip([*self.final, *self.running], self._outputs, strict=True)
        return tuple(Block("margin", row, shape_of(margin), label(node)) for node, (row, margin) in pairs)

    def program(self, rows: Rows) -> Program:
        purpose = "For each comparison, a number whose sign tells its outcome."
        return Program("margins", purpose, {"state": rows}, {}, self._outputs, hot=False)


def find_comparisons(fbsde: FBSDE) -> Comparisons:
    running = _margins_in([*dynamics_of(fbsde), fbsde.driver])
    conditions = [event.ends for event in fbsde.events if event.ends != 0]
    if len(conditions) == 1 and isinstance(ends := conditions[0], Less | LessEqual) and ends in running:
        # A smoothed path never crosses its boundary, but loses weight to it.
        running[ends] = Where(Less(kept, _MOSTLY_KEPT), Absolute(running[ends]), running[ends])
    return Comparisons(_margins_in([fbsde.terminal], at_knots=True), running)


def _margins_in(roots: list[Expr], at_knots: bool = False) -> dict[Expr, Expr]:
    """`at_knots` counts the kinks of `interp`. A coefficient may have hundreds, and stays bounded across them."""

    @cache
    def support(node: Expr) -> Expr | None:
        """Positive where the node is not 0, if its form tells. Events that are each common can be rare together."""
        if not is_random(node):
            return None
        if isinstance(node, Less | LessEqual):
            gap = node.args[1] - node.args[0]
            return Where(gap, gap, _TIE if isinstance(node, LessEqual) else -_TIE)
        if isinstance(node, Maximum) and 0 in node.args:
            return sympy.Add(*node.args)
        parts = []
        if node.is_Mul:
            parts = [support(factor) for factor in node.args]
        elif isinstance(node, Where) and node.args[2] == 0:
            parts = [support(arg) for arg in node.args[:2]]
        elif isinstance(node, Where) and node.args[1] == 0:
            parts = [None if (met := support(node.args[0])) is None else -met, support(node.args[2])]
        elif node.is_Add and len(node.args) == 2 and node.args[0] == 1 and isinstance(-node.args[1], Less | LessEqual):
            parts = [None if (met := support(-node.args[1])) is None else -met]
        known = [part for part in parts if part is not None]
        return reduce(Minimum, known) if known else None

    found: dict[Expr, Expr] = {}
    for node in filter(is_random, subexpressions(*roots)):
        if isinstance(node, Maximum | Minimum):
            margin = node.args[0] - node.args[1]
        elif isinstance(node, Stepwise) or (isinstance(node, Curve) and at_knots):
            margin = differences(*node.axes[0])
        elif isinstance(node, Floor):  # where it leaves 0
            margin = Minimum(node.args[0], 1 - node.args[0])
        else:
            margin = node.args[0] if isinstance(node, Absolute | Sign | sympy.Abs | sympy.sign) else support(node)
        on_path = margin is not None and is_random(margin) and not depends_on(margin, Role.UNKNOWN, Role.NOISE)
        if on_path and len(shape_of(margin)) < 2:
            found.setdefault(margin, node)
    return {node: margin for margin, node in found.items()}


def has_known_mean(path: Path) -> bool:
    """Whether it is a steady exponential times a stochastic exponential, of mean 1, and moves by its SDE alone."""
    x = path.variable
    return path.noise != 0 and is_steady(divide(path.drift, x)) and x not in variables_of(divide(path.noise, x))


def means_program(fbsde: FBSDE, rows: Rows) -> Program:
    def mean(path: Path) -> Expr:
        x = path.variable
        return x * sympy.exp(divide(path.drift, x) * (fbsde.horizon - t)) if has_known_mean(path) else sympy.S.Zero

    means = in_order([(mean(path), path.variable.extent) for path in fbsde.paths])
    purpose = "The mean at the horizon of each path that has a known one, else 0."
    return Program("known_means", purpose, {"state": rows}, {}, means, hot=False)
