"""Checking `interp` and `stepwise`."""

from collections.abc import Sequence

import numpy as np

from ppdesym.language import tree
from ppdesym.language.checking.context import Context
from ppdesym.language.checking.node_table import FIXED
from ppdesym.language.parsing.syntax import Term
from ppdesym.language.wording import describe

SIGNATURES = {"interp": (("x", "xs", "ys"), ("x", "y", "xs", "ys", "M")), "stepwise": (("x", "xs", "ys"),)}


def check(context: Context, call: Term, arguments: Sequence[tree.Node]) -> tree.Lookup:
    nodes, name, count = context.nodes, call.word, len(arguments) // 2
    coordinates, knots, values = tuple(arguments[:count]), tuple(arguments[count:-1]), arguments[-1]
    usage = f"write `{name}({', '.join(SIGNATURES[name][count - 1])})`"
    for each in knots:
        if len(each.shape) != 1:
            raise nodes.error(each, f"the knots of `{name}` must be a vector, but {nodes.is_a(each)}", usage)
        nodes.require(each, FIXED, f"the list of knots of `{name}`")
        places = nodes.evaluator.finite(each, "a knot")
        for stall in np.flatnonzero(np.diff(places) <= 0)[:1]:
            order = f"{places[stall + 1]:.12g} follows {places[stall]:.12g}"
            raise nodes.error(each, f"the knots of `{name}` must increase strictly, but {order}")
    nodes.require(values, FIXED, f"the list of values of `{name}`", usage)
    shape = tuple(each.shape[0] for each in knots)
    if values.shape != shape:
        message = f"`{name}` needs a value at each knot, so {describe(shape)}, but {nodes.is_a(values)}"
        fix = "give a row for each entry of xs, and a column for each of ys" if count == 2 else None
        if name == "stepwise" and values.shape == (shape[0] + 1,):
            fix = "each knot is where its value begins, so put one more in front, such as 0"
        raise nodes.error(values, message, fix)
    nodes.evaluator.finite(values, f"a value of `{name}`")
    return tree.Lookup(call.span, context.common_shape(coordinates), coordinates, knots, values, name == "stepwise")
