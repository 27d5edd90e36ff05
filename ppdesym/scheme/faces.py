"""A boundary's condition as levels that an expression must not reach, so that each can have a Brownian bridge."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from ppdesym.scheme.extremes import Bridge, bridge_of
from ppdesym.scheme.flags import AND, NOT, OR, Comparisons, by_entries, connective, is_flag, joined, margin
from ppdesym.scheme.patterns import is_steady, rewrite
from ppdesym.scheme.switches import is_switch
from ppdesym.symbolic.calculus import directional, divide
from ppdesym.symbolic.events import Boundary
from ppdesym.symbolic.expressions.algebra import ONE, choose, subexpressions, substitute
from ppdesym.symbolic.expressions.functions import Less, LessEqual, Where, negation, truth
from ppdesym.symbolic.expressions.nodes import Expr, Role, Variable, is_constant, shape_of, t, variables_of
from ppdesym.symbolic.expressions.operators import RunningMax, State
from ppdesym.symbolic.fbsde import FBSDE

_time = Variable("t#held", Role.PARAMETER)


@dataclass(frozen=True)
class Face:
    """While `gate` holds, the problem ends with `value` once `argument` reaches `level`."""

    argument: Expr
    level: Expr  # in t, and in what holds still between dates
    side: int  # +1 if the level is reached from below
    strict: bool
    gate: Expr  # constant within a step
    value: Expr
    bridge: Bridge

    @property
    def reached(self) -> Expr:
        return (Less if self.strict else LessEqual)(*(self.level, self.argument)[:: self.side])

    def on_level(self, expr: Expr) -> Expr:
        return rewrite(expr, {self.argument: self.level}.get)


@dataclass(frozen=True)
class Faces:
    faces: tuple[Face, ...]
    complete: bool  # nothing else can make a condition turn true within a step


def boundaries_of(fbsde: FBSDE, dated: bool = False) -> list[Boundary]:
    return [event for event in fbsde.events if isinstance(event, Boundary) and (event.dates is not None) == dated]


def still_states(fbsde: FBSDE) -> frozenset[Variable]:
    """Those that change on dates alone."""
    return frozenset(s.variable for s in fbsde.states if s.operator.discrete and s.operator.follows(s) == 0)


def moves(fbsde: FBSDE, expr: Expr) -> bool:
    """Whether a path can change it between dates."""
    return any(v.role in (Role.PATH, Role.STATE) for v in variables_of(expr) - still_states(fbsde))


def find_faces(fbsde: FBSDE, boundaries: Sequence[Boundary]) -> Faces:
    # The rules for flags take t, and all that holds still within a step, for parameters.
    nodes, still = subexpressions(*(event.ends for event in boundaries)), still_states(fbsde)
    held = [node for node in nodes if node in still or is_switch(node)]
    names = {node: Variable(f"held#{number}", Role.PARAMETER, shape_of(node)) for number, node in enumerate(held)}
    meanings = {name: node for node, name in names.items()} | {_time: t}
    stand_ins = {node: Less(0, name) if is_flag(node) else name for node, name in names.items()}
    found: dict[tuple[Expr, Expr, int], Face] = {}
    complete = True
    for event in boundaries:
        condition = substitute(rewrite(event.ends, stand_ins.get), {t: _time})
        for gate, comparison in _Splitter(fbsde).parts(condition if is_flag(condition) else truth(condition), True):
            if is_constant(comparison) or not isinstance(comparison, Less | LessEqual):
                complete &= is_constant(comparison)
                continue
            side = 1 if is_constant(comparison.args[0]) else -1
            level, argument = (substitute(arg, {_time: t}) for arg in comparison.args[::side])
            bridge = _bridge(fbsde, argument, level)
            bridge = replace(bridge, **{k: substitute(getattr(bridge, k), meanings) for k in ("noise", "variance")})
            argument, level, gate = (substitute(expr, meanings) for expr in (argument, level, gate))
            face = Face(argument, level, side, isinstance(comparison, Less), gate, event.value, bridge)
            if earlier := found.get((argument, level, side)):  # one level is touched once, and the first written wins
                value = choose(earlier.gate, earlier.value, face.value)
                face = replace(earlier, gate=joined(OR, (earlier.gate, gate)), value=value)
            found[argument, level, side] = face
    return Faces(tuple(found.values()), complete)


def _bridge(fbsde: FBSDE, argument: Expr, level: Expr) -> Bridge:
    """It stays exact while the level moves along a straight line, in the bridge's own coordinate."""
    bridge = bridge_of(fbsde, State(Variable("face#", Role.STATE), RunningMax(), argument))
    trend = directional(level, {t: ONE})
    return replace(bridge, exact=bridge.exact and is_steady(divide(trend, level) if bridge.logarithmic else trend))


class _Splitter:
    def __init__(self, fbsde: FBSDE) -> None:
        self._comparisons = Comparisons(fbsde.horizon)

    def parts(self, flag: Expr, holds: bool, gate: Expr = ONE) -> Iterator[tuple[Expr, Expr]]:
        """The ways for it to hold, or to fail: each a constant gate, and if it can a comparison with a level."""
        flag = by_entries(flag)
        if isinstance(flag, Less | LessEqual) and not is_constant(flag):
            flag = self._comparisons.solved(flag)
        if is_constant(flag):
            yield gate, flag
        elif isinstance(flag, Less | LessEqual):
            yield gate, flag if holds else (LessEqual if isinstance(flag, Less) else Less)(*flag.args[::-1])
        elif logic := connective(flag):
            yield from self._joined(flag, *logic, holds, gate)
        elif isinstance(flag, Where) and is_constant(flag.args[0]):
            for case, arm in zip((truth(flag.args[0]), negation(flag.args[0])), flag.args[1:], strict=True):
                yield from self.parts(arm, holds, joined(AND, (gate, case)))
        else:
            yield gate, _by_margin(flag if holds else negation(flag))

    def _joined(
        self, flag: Expr, kind: int, flags: tuple[Expr, ...], holds: bool, gate: Expr
    ) -> Iterator[tuple[Expr, Expr]]:
        if kind == NOT:
            yield from self.parts(flags[0], not holds, gate)
        elif (kind == OR) == holds:
            for each in flags:
                yield from self.parts(each, holds, gate)
        elif len(moving := [each for each in flags if not is_constant(each)]) == 1:
            gates = (each if holds else negation(each) for each in flags if is_constant(each))
            yield from self.parts(moving[0], holds, joined(AND, (gate, *gates)))
        else:
            yield gate, _by_margin(flag if holds else negation(flag))


def _by_margin(flag: Expr) -> Expr:
    """Several conditions at once, as one distance. A constant among them is either far inside or far outside."""

    def strict(node: Expr) -> Expr | None:
        if is_flag(node) and is_constant(node) and not node.is_Number:
            return Less(0, Where(node, 10**100, -(10**100)))
        return Less(*node.args) if isinstance(node, Less | LessEqual) else None

    found = margin(rewrite(flag, strict))
    return flag if found is None else Less(0, found[0])
