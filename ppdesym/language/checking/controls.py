"""The controls that `maximize` and `minimize` declare."""

import numpy as np

from ppdesym.language import limits, tree
from ppdesym.language.checking.expressions import Expressions
from ppdesym.language.checking.node_table import FIXED
from ppdesym.language.parsing.syntax import Clause
from ppdesym.language.wording import describe


def check_control(expressions: Expressions, clause: Clause) -> tree.Control:
    """Without a size of its own, it has that of its bounds."""
    nodes, name = expressions.nodes, clause.name
    low, high = (expressions.check_in(side, FIXED, f"a bound of `{name}`") for side in clause.sides)
    shape = expressions.common_shape([low, high])[:1]
    if clause.size:
        shape = (nodes.count(expressions.check(clause.size), f"the size of `{name}`", limits.DIMENSION),)
    for bound in (low, high):
        if bound.shape not in ((), shape):
            raise nodes.error(bound, f"the control `{name}` is {describe(shape)}, but its bound {nodes.is_a(bound)}")
    lows, highs = np.broadcast_arrays(*(nodes.evaluator.finite(bound, f"a bound of `{name}`") for bound in (low, high)))
    for index in np.flatnonzero(lows > highs):
        entry = f"{name}[{index + 1}]" if lows.shape else name
        message = f"the range of `{entry}` is empty: it runs from {lows.flat[index]:g} to {highs.flat[index]:g}"
        raise nodes.error(low, message, "give the lower bound first")
    return tree.Control(name, clause.name_span, shape, low, high, clause.keyword == "maximize")
