"""The few scalars on which the solution is likely to depend, for regression."""

from ppdesym.symbolic.algebra import subexpressions
from ppdesym.symbolic.fbsde import FBSDE
from ppdesym.symbolic.nodes import Entry, Expr, Reduction, Role, depends_on
from ppdesym.symbolic.scheme.patterns import everything_in

_FEW_ENTRIES = 4


def propose_features(fbsde: FBSDE) -> list[Expr]:
    features: list[Expr] = []
    for variable in [path.variable for path in fbsde.paths] + [state.variable for state in fbsde.states]:
        if not variable.extent:
            features.append(variable)
        elif len(variable.extent) == 1 and variable.extent[0] <= _FEW_ENTRIES:
            features.extend(Entry(variable, index) for index in range(variable.extent[0]))
    for node in subexpressions(*everything_in(fbsde)):
        on_path = depends_on(node, Role.PATH, Role.STATE) and not depends_on(node, Role.UNKNOWN, Role.NOISE)
        if isinstance(node, Reduction) and on_path:
            features.append(node)
    return list(dict.fromkeys(features))
