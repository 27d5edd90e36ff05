"""What the compiler can tell the network: the reductions of the state, and the distances to the solution's kinks."""

from collections.abc import Callable, Mapping, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np

from ppdesym.codegen.graph import Graph, needed
from ppdesym.codegen.numpy_backend import NumpyWriter
from ppdesym.codegen.syntax import indent
from ppdesym.runtime.loader import load_module
from ppdesym.scheme.patterns import everything_in
from ppdesym.symbolic.expressions.algebra import entry, subexpressions, substitute
from ppdesym.symbolic.expressions.functions import Absolute, Less, LessEqual, Maximum, Minimum, Sign
from ppdesym.symbolic.expressions.lookups import Lookup
from ppdesym.symbolic.expressions.nodes import (
    Expr,
    Reduction,
    Role,
    Variable,
    depends_on,
    shape_of,
    shaped,
    t,
    variables_of,
)
from ppdesym.symbolic.fbsde import FBSDE

_MOST_OF_A_KIND = 8

#: From the variables' values, with lanes on the last axis, and the horizon, to one row for each entry of each result.
Function = Callable[[Mapping[Variable, Any], float], np.ndarray]


def _on_path(expr: Expr) -> bool:
    scalar = not shape_of(expr) and not depends_on(expr, Role.UNKNOWN, Role.NOISE)
    return scalar and depends_on(expr, Role.PATH, Role.STATE)


def _first_few(exprs: list[Expr]) -> list[Expr]:
    return list(dict.fromkeys(filter(_on_path, exprs)))[:_MOST_OF_A_KIND]


def final_value(fbsde: FBSDE) -> Expr:
    return substitute(fbsde.terminal, {t: fbsde.horizon})


def reductions(fbsde: FBSDE) -> list[Expr]:
    return _first_few([node for node in subexpressions(*everything_in(fbsde)) if isinstance(node, Reduction)])


def latches(fbsde: FBSDE) -> list[Expr]:
    """The comparisons in g that the past can decide, such as a barrier's. u jumps across them at every time."""
    lasting = {state.variable for state in fbsde.states if state.operator.direction}
    comparisons = [node for node in subexpressions(final_value(fbsde)) if isinstance(node, Less | LessEqual)]
    return _first_few(
        [node for node in comparisons if all(v in lasting or v.role is Role.PARAMETER for v in variables_of(node))]
    )


def gaps(fbsde: FBSDE) -> list[Expr]:
    """Scalars near whose zeros u bends ever more sharply as the horizon or a date draws near."""
    extremes = {state.variable: state.argument for state in fbsde.states if state.operator.direction}
    found = [extreme - argument for extreme, argument in extremes.items()]
    for node in subexpressions(final_value(fbsde), *(state.argument for state in fbsde.states)):
        if isinstance(node, Absolute | Sign):
            found.append(node.args[0])
        elif isinstance(node, Lookup):
            few = [(x, knots) for x, knots in node.axes if shape_of(knots)[0] <= _MOST_OF_A_KIND]
            found += [x - entry(knots, at) for x, knots in few for at in range(shape_of(knots)[0])]
        elif isinstance(node, Maximum | Minimum | Less | LessEqual):
            gap = node.args[0] - node.args[1]
            # A level that matters to an extreme matters to its argument first.
            found += [gap, substitute(gap, extremes)]
    return _first_few(found)


def dependent_parameters(fbsde: FBSDE) -> set[str]:
    """The parameters that u depends on once the past is given: not those that only write the past or the start."""
    settings = [state.setting for state in fbsde.states if state.operator.setting]
    roots = [*everything_in(fbsde), fbsde.horizon, *settings, *(each.value for each in fbsde.correlations)]
    return {variable.name for root in roots for variable in variables_of(root) if variable.role is Role.PARAMETER}


def numpy_function(results: Sequence[tuple[Expr, tuple[int, ...]]]) -> Function:
    """Unlike a kernel, it takes a time for each lane, so that histories of all lengths share one call."""
    graph, writer = Graph(), NumpyWriter()
    argument = writer.names.fresh("known")
    variables: list[Variable] = []
    roots = [graph.lower(shaped(expr, shape)) for expr, shape in results]
    values, uses = needed(roots)
    for value in values:
        if value.op == "input":
            writer.assign(value, f"{argument}[{len(variables)}]")
            variables.append(value.detail)
    writer.write(values, uses)
    body = indent([*writer.lines, f"return [{', '.join(map(writer.text, roots))}]"])
    head = ["import numpy as np", "from ppdesym.runtime import arrays as ops", f"def evaluate({argument}, clock):"]
    module = load_module("\n".join([*head, *body, ""]))

    def function(known: Mapping[Variable, Any], horizon: float) -> np.ndarray:
        lanes = len(known[t])
        with np.errstate(all="ignore"):
            outputs = module.evaluate([known[variable] for variable in variables], SimpleNamespace(horizon=horizon))
        pairs = zip(outputs, results, strict=True)
        return np.vstack([np.broadcast_to(out, (*shape, lanes)).reshape(-1, lanes) for out, (_, shape) in pairs])

    return function
