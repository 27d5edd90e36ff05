"""The few scalars on which the solution is likely to depend, for regression.

They are proposals, the likeliest first. The solver measures which of them earn a place at each time.
"""

import itertools
from collections.abc import Iterator

import sympy

from ppdesym.scheme.extremes import bridge_of, vertical_tangents
from ppdesym.scheme.patterns import everything_in, is_continuous
from ppdesym.scheme.program import size_of
from ppdesym.scheme.structure import relevant_paths
from ppdesym.symbolic.calculus import covariance, directional
from ppdesym.symbolic.events import expressions_of, obstacles_in
from ppdesym.symbolic.expressions.algebra import entry, subexpressions, substitute
from ppdesym.symbolic.expressions.functions import (
    Absolute,
    Less,
    LessEqual,
    Maximum,
    Minimum,
    NormalCdf,
    NormalPdf,
    Where,
)
from ppdesym.symbolic.expressions.nodes import (
    ArrayNode,
    Cholesky,
    Dot,
    Entry,
    Expr,
    Fill,
    Inverse,
    Largest,
    Reduction,
    Role,
    Smallest,
    Sum,
    Variable,
    depends_on,
    shape_of,
    shaped,
    t,
    variables_of,
)
from ppdesym.symbolic.expressions.operators import (
    Average,
    DatedAverage,
    DatesUpTo,
    Ewma,
    Integral,
    RunningExtreme,
    RunningSum,
    State,
    WindowedAverage,
    WindowedIntegral,
)
from ppdesym.symbolic.fbsde import FBSDE

_FEW_ENTRIES = 6
_MOST_ESSENTIAL = 12
_MOST_DERIVED = 8
_RANKS = 5  # of a vector's leading entries; each costs a pass over it, and a soft extreme stands for the rest
_MOST_RANKED = 2  # vectors
_LARGEST_FORMULA = 200  # in nodes; beyond it a proposal would slow every compilation
_TINY = sympy.Rational(1, 10**100)
_KINKS = (Maximum, Minimum, Less, LessEqual)


def propose_features(fbsde: FBSDE) -> list[Expr]:
    essential = _essential(fbsde)[:_MOST_ESSENTIAL]
    derived: list[Expr] = []
    for proposal in _derived(fbsde):
        if proposal not in essential + derived and _is_feature(proposal):
            derived.append(proposal)
        if len(derived) == _MOST_DERIVED:
            break
    return list(dict.fromkeys([*filter(_is_feature, _for_exercise(fbsde)), *derived, *essential])) or [sympy.S.Zero]


def features_suffice(fbsde: FBSDE) -> bool:
    """Whether a few scalars can stand for the state: no delay, and no matrix that mixes a long vector over time."""
    mixed = any(
        isinstance(node, Dot) and _on_path(node) and shape_of(node)[0] > _FEW_ENTRIES
        for node in subexpressions(*(path.drift for path in fbsde.paths))
    )
    delayed = any(state.operator.setting == "lag" for state in fbsde.states)
    return not mixed and not delayed and len(_essential(fbsde)) <= _MOST_ESSENTIAL


def is_kinked_in_z(fbsde: FBSDE) -> bool:
    z = {brownian.z for brownian in fbsde.brownians}
    kinks = (node for node in subexpressions(fbsde.driver) if isinstance(node, (*_KINKS, Absolute, sympy.Abs)))
    return any(not z.isdisjoint(variables_of(node)) for node in kinks)


def magnifies_jumps(fbsde: FBSDE) -> bool:
    """Whether a nonlinear f may grow like Z² while a jump in g makes Z grow like 1/√(T − t): steps then err by √h."""
    uses_z = any(brownian.z in variables_of(fbsde.driver) for brownian in fbsde.brownians)
    return uses_z and not is_kinked_in_z(fbsde) and not is_continuous([fbsde.terminal, *expressions_of(fbsde.events)])


def _on_path(expr: Expr) -> bool:
    return depends_on(expr, Role.PATH, Role.STATE) and not depends_on(expr, Role.UNKNOWN, Role.NOISE)


def _is_feature(expr: Expr) -> bool:
    nodes = subexpressions(expr)
    differentiable = not any(isinstance(node, Cholesky | Inverse) and _on_path(node) for node in nodes)
    return _on_path(expr) and not shape_of(expr) and len(nodes) <= _LARGEST_FORMULA and differentiable


def _scalars(expr: Expr) -> list[Expr]:
    """Itself, or the entries of a short vector."""
    shape = shape_of(expr)
    if not shape:
        return [expr]
    return [entry(expr, index) for index in range(shape[0])] if len(shape) == 1 and shape[0] <= _FEW_ENTRIES else []


def _variables(fbsde: FBSDE) -> list[Variable]:
    return [*relevant_paths(fbsde), *(state.variable for state in fbsde.states)]


def _essential(fbsde: FBSDE) -> list[Expr]:
    """The state itself, with the reductions and entries that the problem reads standing for a long vector."""
    found = [scalar for variable in _variables(fbsde) for scalar in _scalars(variable)]
    for node in subexpressions(*everything_in(fbsde)):
        if isinstance(node, Reduction | Entry) and not _scalars(node.args[0]) and _is_feature(node):
            found.append(node)
    return list(dict.fromkeys(found))


def _derived(fbsde: FBSDE) -> Iterator[Expr]:
    terminal, held = substitute(fbsde.terminal, {t: fbsde.horizon}), _held_still(fbsde)
    extremes = _long_extremes(fbsde)
    held |= {variable: expected for variable, (expected, _) in extremes.items()}
    for direction in _ridges(terminal):
        yield substitute(direction, held)
    for node in subexpressions(terminal):
        if isinstance(node, Less | LessEqual) and _is_latch(fbsde, node):
            yield node
        elif isinstance(node, Largest | Smallest) and _is_feature(node):
            yield _softened(fbsde, substitute(node, held))
    for _, nearness in extremes.values():
        yield from nearness
    for state in fbsde.states:
        if state.operator.direction or state.operator.name in ("at", "previous"):
            yield from _scalars(_distance(fbsde, state))
    for expr in (*expressions_of(fbsde.events), fbsde.driver):
        yield from _ridges(expr)
    for variable in _variables(fbsde):
        if not _scalars(variable):
            yield from (Sum(variable**power) / size_of(variable) for power in (1, 2))


def _for_exercise(fbsde: FBSDE) -> Iterator[Expr]:
    """A stopping rule must be sharp where it decides: the obstacles, and who leads a best-of and who is close."""
    if not (obstacles := obstacles_in(fbsde.events)):
        return
    nodes = subexpressions(*everything_in(fbsde))
    extremes = [node for node in nodes if isinstance(node, Largest | Smallest) and _is_feature(node)]
    for extreme in [e for e in extremes if len(shape_of(e.args[0])) == 1 and is_continuous([e])][:_MOST_RANKED]:
        ranks = _leading(extreme)
        yield from (_softened(fbsde, extreme), *ranks, *(ranks[0] - second for second in ranks[1:2]))
        yield from _prospects(fbsde, extreme) if _entries_differ(fbsde, extreme.args[0]) else ()
    yield from _written_out(fbsde, nodes)
    yield from (obstacle.value for obstacle in obstacles if _combines(obstacle.value))
    for node in subexpressions(*expressions_of(fbsde.events)):
        if isinstance(node, Less | LessEqual) and _is_latch(fbsde, node):
            yield node


def _written_out(fbsde: FBSDE, nodes: list[Expr]) -> list[Expr]:
    """The ranks of the longest `max` or `min` of three or more scalars. As a vector they would be slow to compile."""

    def operands(node: Expr, kind: type[Expr]) -> list[Expr]:
        return [each for arg in node.args for each in operands(arg, kind)] if isinstance(node, kind) else [node]

    extremes = (node for node in nodes if isinstance(node, Maximum | Minimum) and _is_feature(node))
    found = [(list(filter(_on_path, operands(node, node.func))), node.func) for node in extremes]
    scalars, better = max(found, key=lambda pair: len(pair[0]), default=([], Maximum))
    if len(scalars) < 3:
        return []
    (worse, sign), ranks = (Minimum, 1) if better is Maximum else (Maximum, -1), list[Expr]()
    for scalar in scalars:
        for place, held in enumerate(ranks):
            ranks[place], scalar = better(held, scalar), worse(held, scalar)
        ranks = [*ranks, scalar][: _RANKS - 1]
    width = _bluntness(fbsde, sympy.Add(*(_variances(fbsde, scalar) for scalar in scalars)), len(scalars))
    soft = ranks[0] + sign * width * sympy.log(sympy.Add(*(sympy.exp(sign * (x - ranks[0]) / width) for x in scalars)))
    return [soft, *ranks, ranks[0] - ranks[1]]


def _entries_differ(fbsde: FBSDE, array: Expr) -> bool:
    """Whether they may have laws of their own, so that their sorted values do not tell all."""
    paths = [path for path in fbsde.paths if path.variable in variables_of(array)]
    nodes = subexpressions(*(part for path in paths for part in (path.drift, path.noise)))
    own = {path.variable for path in paths} | {brownian.differential for brownian in fbsde.brownians}
    vectors = (node for node in nodes if shape_of(node) and not isinstance(node, Fill))
    return any(own.isdisjoint(variables_of(node)) for node in vectors)


def _prospects(fbsde: FBSDE, extreme: Expr) -> Iterator[Expr]:
    """How far each entry can get by the horizon, with one deviation of luck: the leader, its best rival, and all."""
    array, sign, left = extreme.args[0], 1 if isinstance(extreme, Largest) else -1, Absolute(fbsde.horizon - t)
    drift = directional(array, vertical_tangents(fbsde, {path.variable: path.drift for path in fbsde.paths}))
    gain = shaped(drift * left + sign * sympy.sqrt(_variances(fbsde, array) * left + _TINY), shape_of(array))
    behind = Less(array, extreme) if sign > 0 else Less(extreme, array)
    yield Sum(Where(behind, 0, gain / (Absolute(array) + _TINY)))
    yield extreme.func(Where(behind, array + gain, (Smallest if sign > 0 else Largest)(array)))
    yield Sum(Where(behind, (array + gain) ** 2, 0)) ** sympy.S.Half


def _variances(fbsde: FBSDE, array: Expr) -> Expr:
    noise = directional(array, vertical_tangents(fbsde, {path.variable: path.noise for path in fbsde.paths}))
    return noise if noise == 0 else shaped(covariance(fbsde, noise, noise, shape_of(array)), shape_of(array))


def _leading(extreme: Expr) -> list[Expr]:
    """The first entries in sorted order, ties counting once. A whole sort would cost the square of the length."""
    array, is_largest, ranks = extreme.args[0], isinstance(extreme, Largest), [extreme]
    last = (Smallest if is_largest else Largest)(array)
    while len(ranks) < min(_RANKS, shape_of(array)[0]):
        behind = Less(array, ranks[-1]) if is_largest else Less(ranks[-1], array)
        ranks.append(extreme.func(Where(behind, array, last)))
    return ranks


def _ridges(expr: Expr) -> list[Expr]:
    """The combinations of the state along which an expression bends, outermost first: kinks, then other arguments."""
    kinks, arguments = [], []
    for node in reversed(subexpressions(expr)):
        if isinstance(node, _KINKS):
            kinks.append(node.args[0] - node.args[1])
        elif node.is_Pow or (node.is_Function and not isinstance(node, ArrayNode | Where)):
            arguments.append(node.args[0])
    found = (e for e in dict.fromkeys([*kinks, *arguments, expr]) if _is_feature(e) and _combines(e))
    return list(itertools.islice(found, _MOST_DERIVED // 2))


def _combines(expr: Expr) -> bool:
    """Whether it is more than a function of one scalar path, which a spline in that path covers."""
    moving = [variable for variable in variables_of(expr) if variable.role in (Role.PATH, Role.STATE)]
    return len(moving) > 1 or any(variable.extent or variable.role is Role.STATE for variable in moving)


def _is_latch(fbsde: FBSDE, comparison: Expr) -> bool:
    """A barrier or a past fixing, across which u jumps before the horizon too."""
    kept = {state.variable for state in fbsde.states if state.operator.direction or state.operator.name == "at"}
    return all(variable in kept for variable in variables_of(comparison) if variable.role in (Role.PATH, Role.STATE))


def _held_still(fbsde: FBSDE) -> dict[Variable, Expr]:
    """Each sum or average at the horizon, were its argument to keep today's value."""
    values, left = {}, fbsde.horizon - t
    for state in fbsde.states:
        value, e, operator = state.variable, state.argument, state.operator
        if isinstance(operator, Integral):
            values[value] = value + left * e
        elif isinstance(operator, Average):
            values[value] = value + left / fbsde.horizon * (e - value)
        elif isinstance(operator, WindowedIntegral | WindowedAverage):
            first, last = state.setting.args
            to_come = last - Minimum(Maximum(t, first), last)
            rate = e if isinstance(operator, WindowedIntegral) else (e - value) / Maximum(last - first, _TINY)
            values[value] = value + to_come * rate
        elif isinstance(operator, Ewma):
            values[value] = e + (value - e) * sympy.exp(-state.setting * left)
        elif isinstance(operator, DatedAverage | RunningSum):
            count = shape_of(state.setting)[0]
            to_come = count - DatesUpTo(state.setting, t)
            values[value] = value + to_come * (e if isinstance(operator, RunningSum) else (e - value) / count)
    return values


def _long_extremes(fbsde: FBSDE) -> dict[Variable, tuple[Expr, list[Expr]]]:
    """For the running extreme of a long vector, whose distances are too many to be features: its mean at the horizon,
    were the argument Brownian, and how near the entries are to it, summed on two scales. Like u, each is flat in the
    extreme where the argument touches it."""
    found = {}
    for state in fbsde.states:
        if (
            not isinstance(state.operator, RunningExtreme)
            or _scalars(value := state.variable)
            or len(value.extent) != 1
        ):
            continue
        bridge, e, sign = bridge_of(fbsde, state), state.argument, state.operator.direction
        if bridge.variance == 0:
            continue
        reach = sympy.sqrt(bridge.variance * Absolute(fbsde.horizon - t) + _TINY)
        gap = sign * (sympy.log(value / e) if bridge.logarithmic else value - e) / reach
        gain = 2 * sign * reach * (NormalPdf(gap) - gap * NormalCdf(-gap))
        nearness = [Sum(shaped(reach * NormalPdf(gap / scale), value.extent)) for scale in (1, 2)]
        found[value] = value * sympy.exp(gain) if bridge.logarithmic else value + gain, nearness
    return found


def _distance(fbsde: FBSDE, state: State) -> Expr:
    """From the argument to its extreme or its fixing; relative, if the argument moves in proportion to itself."""
    value, e = state.variable, state.argument
    if not all(map(_is_feature, _scalars(e))):
        return sympy.S.Zero
    return (value - e) / (Absolute(value) + Absolute(e) + _TINY) if bridge_of(fbsde, state).logarithmic else value - e


def _softened(fbsde: FBSDE, extreme: Expr) -> Expr:
    """A soft maximum or minimum, as blunt as the entries can still spread: those near the lead may yet take it."""
    if not isinstance(extreme, Largest | Smallest) or len(shape := shape_of(extreme.args[0])) != 1:
        return extreme
    array, sign = extreme.args[0], 1 if isinstance(extreme, Largest) else -1
    if (variances := _variances(fbsde, array)) == 0:
        return extreme
    width = _bluntness(fbsde, Sum(variances), shape[0])
    return extreme + sign * width * sympy.log(Sum(sympy.exp(sign * (array - extreme) / width)))


def _bluntness(fbsde: FBSDE, total_variance: Expr, count: int) -> Expr:
    """The extreme of n normals has a Gumbel law, whose scale is their deviation over about √(2 log n)."""
    return sympy.sqrt(total_variance / count * Absolute(fbsde.horizon - t) / (1 + count.bit_length()) + _TINY)
