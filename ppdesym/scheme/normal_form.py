"""FBSDE → an equal FBSDE in which equal problems are spelt alike, so that spelling does not choose the method.

An extreme is taken of the plainest argument: flags, constants and increasing functions move out of it, and
comparisons in t become its window. A comparison of an extreme with constants has the bare extreme on one side.
"""

from collections import defaultdict
from dataclasses import replace
from functools import partial

import sympy

from ppdesym.scheme.branches import merge_branches
from ppdesym.scheme.coordinates import classify
from ppdesym.scheme.flags import (
    MOST_ENTRIES,
    NOT,
    OR,
    Comparisons,
    by_entries,
    connective,
    constant_part,
    is_flag,
    joined,
    margin,
)
from ppdesym.scheme.patterns import everything_in, initial_fixings, is_continuous, is_random, rewrite, rewrite_all
from ppdesym.scheme.switches import is_switch
from ppdesym.scheme.touch_times import sole_touch
from ppdesym.scheme.windows import Piece, pieces
from ppdesym.symbolic.events import MEMORY, Boundary, Event, expressions_of, moved_paths
from ppdesym.symbolic.expressions.algebra import ZERO, choose, entry, rebuild, subexpressions, unfilled
from ppdesym.symbolic.expressions.functions import Absolute, Less, LessEqual, Maximum, Minimum, Where, negation
from ppdesym.symbolic.expressions.names import Names
from ppdesym.symbolic.expressions.nodes import (
    Entry,
    Expr,
    Largest,
    Reduction,
    Role,
    Smallest,
    Stack,
    Variable,
    depends_on,
    is_constant,
    shape_of,
    shaped,
    t,
    variables_of,
)
from ppdesym.symbolic.expressions.operators import (
    AtEach,
    Average,
    Dated,
    Integral,
    Operator,
    RunningExtreme,
    State,
    Windowed,
    extreme_like,
    find_operator,
    states_behind,
)
from ppdesym.symbolic.fbsde import FBSDE

# One pass bares the extremes, the next sees which entries are read, and the last which are only compared.
_PASSES = 3

#: When an extreme looks: an operator of either direction, and its dates or its window.
Watch = tuple[Operator, Expr | None]
_ALWAYS: Watch = (find_operator("running_max"), None)
_WITHIN = find_operator("running_max", "start", "end")


def normal_form(fbsde: FBSDE) -> FBSDE:
    """The very same object, if there is nothing to rewrite."""
    names = Names(each.variable.name for group in (fbsde.parameters, fbsde.paths, fbsde.states) for each in group)
    names.taken.update(control.variable.name for control in fbsde.controls)
    # The rules take an initial fixing for a parameter.
    fixings = {v: Variable(v.name, Role.PARAMETER, v.extent) for v in initial_fixings(fbsde)}
    others = tuple(state for state in fbsde.states if state.variable not in fixings)
    normal = written = rewrite_all(replace(fbsde, states=others), fixings.get)
    for _ in range(_PASSES):
        before, normal = normal, _Pass(normal, names).run()
        if normal == before:
            break
    if normal == written:
        return merge_branches(fbsde, names)
    normal = rewrite_all(normal, {parameter: variable for variable, parameter in fixings.items()}.get)
    states = (*(state for state in fbsde.states if state.variable in fixings), *normal.states)
    return merge_branches(replace(normal, states=states), names)


def _is_comparison_with_constant(node: Expr) -> bool:
    return isinstance(node, Less | LessEqual) and any(map(is_constant, node.args))


class _Pass:
    def __init__(self, fbsde: FBSDE, names: Names) -> None:
        self._fbsde, self._names, self._comparisons = fbsde, names, Comparisons(fbsde.horizon)
        self._paths = {path.variable: path for path in fbsde.paths}
        self._written = {state.variable: state for state in fbsde.states if state.operator is not MEMORY}
        self._known = {(state.operator, state.argument, state.setting): state for state in fbsde.states}
        self._states: dict[Variable, State] = {}  # inner ones first
        self._jumping = moved_paths(fbsde.events)
        self._done: dict[Expr, Expr] = {}
        #: The nodes that read each variable; None stands for being a whole coefficient or argument.
        self._readers: dict[Expr, list[Expr]] = defaultdict(list)
        roots = everything_in(fbsde)
        for reader, args in [(None, roots), *((node, node.args) for node in subexpressions(*roots))]:
            for arg in args:
                self._readers[arg].append(reader)

    def run(self) -> FBSDE:
        fbsde = self._fbsde
        for state in fbsde.states:
            self._done[state.variable] = self._operator(state, self._visit(state.argument))
        paths = tuple(replace(p, drift=self._visit(p.drift), noise=self._visit(p.noise)) for p in fbsde.paths)
        driver, terminal = (rewrite(self._visit(each), self._time_spent) for each in (fbsde.driver, fbsde.terminal))
        events = tuple(self._at_first_touch(event.rewritten(self._visit)) for event in fbsde.events)
        roots = [driver, terminal, *(part for path in paths for part in (path.drift, path.noise))]
        roots += [*expressions_of(events), *(state.variable for state in fbsde.states if state.operator is MEMORY)]
        states = states_behind(list(self._states.values()), roots)
        return replace(fbsde, paths=paths, states=states, driver=driver, terminal=terminal, events=events)

    def _at_first_touch(self, event: Event) -> Event:
        """An extreme first passes a level when its argument does, and a continuous boundary looks no further."""

        def bare(flag: Expr) -> Expr:
            if is_flag(flag) and (logic := connective(flag)) and logic[0] == OR:
                parts = tuple(map(bare, logic[1]))
                return flag if parts == logic[1] else joined(OR, parts)
            for side, operand in zip((-1, 1), flag.args if _is_comparison_with_constant(flag) else (), strict=False):
                if (state := self._states.get(operand)) and state.setting is None and state.operator.direction == side:
                    return flag.func(*(state.argument if arg == operand else arg for arg in flag.args))
            return flag

        if isinstance(event, Boundary) and event.dates is None:
            return replace(event, condition=bare(event.condition))
        return event

    def _visit(self, node: Expr) -> Expr:
        if node not in self._done:
            self._done[node] = self._rewritten(node) if depends_on(node, Role.STATE) else node
        return self._done[node]

    def _rewritten(self, node: Expr) -> Expr:
        if isinstance(node, Entry) and (state := self._written.get(node.args[0])):
            readers = self._readers[state.variable]
            if len(readers) <= MOST_ENTRIES and all(isinstance(reader, Entry) for reader in readers):
                index = int(node.args[1])
                if isinstance(state.operator, AtEach):
                    state = replace(state, operator=find_operator("at", "time"), setting=entry(state.setting, index))
                return self._operator(state, self._visit(entry(state.argument, index)))
        if _is_comparison_with_constant(node) and (barrier := self._barrier(node)) is not None:
            return barrier
        args = tuple(map(self._visit, node.args))
        node = node if args == node.args else rebuild(node, args)
        if _is_comparison_with_constant(node) and self._holds_extremes_alone(node):
            return self._comparisons.solved(node)
        if isinstance(node, Reduction) and is_flag(node.args[0]) and self._holds_extremes_alone(node):
            return by_entries(node)
        return node

    def _holds_extremes_alone(self, node: Expr) -> bool:
        moving = (self._states.get(variable) for variable in variables_of(node) if is_random(variable))
        return all(state and state.operator.direction for state in moving)

    def _barrier(self, comparison: Expr) -> Expr | None:
        """An extreme that is only compared with constants is the extreme of a flag, which may then fall apart."""
        for side, operand in zip((-1, 1), comparison.args, strict=True):
            state = self._written.get(operand)
            if state and state.operator.direction and all(map(_is_comparison_with_constant, self._readers[operand])):
                flag = comparison.func(*(self._visit(state.argument) if a == operand else a for a in comparison.args))
                return self._extreme(side * state.operator.direction, flag, (state.operator, state.setting))
        return None

    def _operator(self, state: State, e: Expr) -> Expr:
        if state.operator is MEMORY:  # two with one first value are still two
            self._states[state.variable] = replace(state, argument=shaped(e, state.variable.extent))
            self._jumping.add(state.variable)
            return state.variable
        if state.operator.direction:
            return self._extreme(state.operator.direction, e, (state.operator, state.setting))
        if type(state.operator) is Integral and (sole := sole_touch(e, self._states.values())):
            # The time spent before a touch, or since.
            first = self._state(find_operator("first_time"), e if sole[1] else negation(e), None, state.variable.name)
            return first if sole[1] else t - first
        return self._state(state.operator, e, state.setting, stem=state.variable.name)

    def _state(self, operator: Operator, e: Expr, setting: Expr | None, stem: str) -> Variable:
        key = operator, e, setting
        if key not in self._known:
            self._known[key] = State(Variable(self._names.fresh(stem), Role.STATE, operator.shape(e, setting)), *key)
        state = self._known[key]
        self._states.setdefault(state.variable, state)
        if isinstance(operator, Dated) or not (isinstance(operator, Integral | Average) or self._is_unbroken(e)):
            self._jumping.add(state.variable)
        return state.variable

    def _is_unbroken(self, e: Expr) -> bool:
        """Whether it is continuous in time, so that no single instant matters to an extreme."""
        steady = self._jumping.isdisjoint(variables_of(e)) and not any(map(is_switch, subexpressions(e)))
        return steady and is_continuous([e])

    def _extreme(self, sign: int, e: Expr, watch: Watch) -> Expr:
        """The maximum (+1) or minimum (−1) of e, as an expression in states."""
        if isinstance(watch[0], Windowed) and watch[1] == Stack(ZERO, self._fbsde.horizon):
            watch = _ALWAYS
        e, again = unfilled(e), partial(self._extreme, watch=watch)
        if is_constant(e):
            return e
        operator, stem = extreme_like(watch[0], sign), "M" if sign > 0 else "m"
        if not is_random(e):  # its comparisons must stay in t, where the grid can see them
            return self._state(operator, e, watch[1], stem)
        if watch[1] is None:
            windows = pieces(e, self._comparisons, self._fbsde)
            if windows and all(self._suits_a_window(piece.value) for piece in windows):
                return self._over_windows(sign, windows)
        if isinstance(e, Where) and is_constant(e.args[0]) and not shape_of(e.args[0]):
            return choose(e.args[0], *(again(sign, arm) for arm in e.args[1:]))
        if is_flag(e) and (flag := self._flag(sign, e, watch)) is not None:
            return flag
        if (peeled := self._peeled(sign, e, watch)) is not None:
            return peeled
        inner = self._states.get(e)
        if inner and (inner.operator, inner.setting) == (operator, watch[1]) and isinstance(operator, RunningExtreme):
            return e
        return self._state(operator, e, watch[1], stem)

    def _peeled(self, sign: int, e: Expr, watch: Watch) -> Expr | None:
        """The extreme with e's outermost function outside it, if that is monotone."""
        again = partial(self._extreme, watch=watch)
        fixed, moving = constant_part(e, sympy.Add)
        known, unknown, core = self._comparisons.scale(e)
        if fixed != 0:
            return fixed + again(sign, moving)
        if known != 1:
            return known * again(sign * self._comparisons.sign(known), unknown * core)
        if unknown != 1 and is_flag(unknown):
            return unknown * again(sign, core)
        if unknown != 1 and core.is_Add and any(map(is_constant, core.args)):
            return again(sign, sympy.Add(*(unknown * term for term in core.args)))
        if e.is_Add and all(term.as_coeff_Mul()[0] < 0 for term in e.args):
            return -again(-sign, -e)
        if isinstance(e, sympy.exp) or (isinstance(e, sympy.log) and self._keeps_sign(e.args[0])):
            return e.func(again(sign, e.args[0]))
        if isinstance(e, Maximum | Minimum) and any(map(is_constant, e.args)):
            return e.func(*(again(sign, arg) for arg in e.args))
        if isinstance(e, Where) and is_flag(e.args[0]) and all(map(is_constant, e.args[1:])):
            rise = self._comparisons.sign(e.args[1] - e.args[2])
            return Where(again(sign * rise, e.args[0]), *e.args[1:]) if rise and not is_flag(e) else None
        return None

    def _flag(self, sign: int, flag: Expr, watch: Watch) -> Expr | None:
        """Whether it ever held (+1), or always held (−1)."""
        again, flag = partial(self._extreme, watch=watch), by_entries(flag)
        if isinstance(flag, Less | LessEqual):
            flag = self._comparisons.solved(_without_growth(flag))
            if not isinstance(flag, Less | LessEqual):
                return again(sign, flag)
        elif logic := connective(flag):
            kind, parts = logic
            if kind == NOT:
                return negation(again(-sign, parts[0]))
            if kind == sign or sum(not is_constant(part) for part in parts) == 1:
                return joined(kind, (again(sign, part) for part in parts))
        if (found := margin(flag)) is None:
            return None
        gap, strict = found
        flag = (Less if strict else LessEqual)(0, again(sign, gap))
        return self._comparisons.solved(flag) if isinstance(flag, Less | LessEqual) else flag

    def _suits_a_window(self, e: Expr) -> bool:
        """Before its window opens an extreme equals its argument, which must therefore have a value there."""
        nodes = subexpressions(e)
        risky = (n for n in nodes if isinstance(n, sympy.log) or (n.is_Pow and not (n.exp.is_Integer and n.exp > 0)))
        return self._jumping.isdisjoint(variables_of(e)) and all(self._keeps_sign(node.args[0]) for node in risky)

    def _over_windows(self, sign: int, windows: list[Piece]) -> Expr:
        parts: dict[Expr, list[Expr]] = defaultdict(list)
        for piece in windows:
            parts[self._extreme(sign, piece.value, (_WITHIN, piece.window))].append(piece.begun)
        if all(map(is_flag, parts)):
            flags = ((joined(OR, begun), value) for value, begun in parts.items())
            return joined(sign, (choose(begun, value, sympy.Integer(sign < 0)) for begun, value in flags))
        result, seen = None, ZERO
        for value, each in parts.items():
            begun = joined(OR, each)
            extreme = Maximum if sign > 0 else Minimum
            result = value if result is None else Where(begun, Where(seen, extreme(result, value), value), result)
            seen = joined(OR, (seen, begun))
        return result

    def _keeps_sign(self, e: Expr) -> bool:
        """Whether it can never reach 0 from elsewhere."""
        if is_constant(e) or isinstance(e, sympy.exp):
            return True
        if e in self._paths:
            return e not in self._jumping and classify(self._fbsde, self._paths[e]).geometric
        if state := self._states.get(e):
            return bool(state.operator.direction or state.operator.name == "at") and self._keeps_sign(state.argument)
        closed = isinstance(e, sympy.Mul | sympy.Pow | Entry | Largest | Smallest)
        return closed and all(map(self._keeps_sign, e.args))

    def _time_spent(self, node: Expr) -> Expr | None:
        """`integral(c) > 0` says that c held at some time. That fails at t = 0 alone, so it serves for f and g."""
        if isinstance(node, Where) and (ever := self._ever(node.args[0])) is not None:
            return Where(ever, *(rewrite(arm, self._time_spent) for arm in node.args[1:]))
        if not (isinstance(node, Less | LessEqual) and node.args[isinstance(node, LessEqual)] == 0):
            return None
        ever = self._ever(node.args[isinstance(node, Less)])
        return ever if ever is None or isinstance(node, Less) else negation(ever)

    def _ever(self, total: Expr) -> Expr | None:
        """Whether an integral that cannot be negative is positive."""
        known, unknown, core = self._comparisons.scale(total)
        state = self._states.get(core)
        if not (state and isinstance(state.operator, Integral | Average)):
            return None
        flag = state.argument
        if isinstance(flag, Maximum) and ZERO in flag.args:
            flag = Less(0, sum(flag.args))
        if unknown != 1 or self._comparisons.sign(known) < 0 or not (is_flag(flag) and is_random(flag)):
            return None
        lasting = self._lasting(flag, wanted=True)
        return None if lasting is None else self._extreme(1, lasting, _ALWAYS)

    def _lasting(self, flag: Expr, wanted: bool) -> Expr | None:
        """The flag, less the single instants at which it is `wanted`; None if those cannot be told.

        A comparison in t is made to fail on a tie. A diffusion that touches a level crosses it, so its ties can stay.
        """
        if is_constant(flag):
            return flag
        if isinstance(flag, Less | LessEqual):
            gap, untied = flag.args[1] - flag.args[0], (Less if wanted else LessEqual)(*flag.args)
            if not self._is_unbroken(gap):
                return None
            return untied if untied == flag or not is_random(gap) else flag if self._diffuses(gap) else None
        if (logic := connective(flag)) is None:
            return None
        parts = [self._lasting(part, wanted != (logic[0] == NOT)) for part in logic[1]]
        return None if None in parts else negation(parts[0]) if logic[0] == NOT else joined(logic[0], parts)

    def _diffuses(self, gap: Expr) -> bool:
        flat = any(isinstance(node, Maximum | Minimum | Absolute) for node in subexpressions(gap))
        if flat or depends_on(gap, Role.STATE):
            return False
        paths = (classify(self._fbsde, self._paths[v]) for v in variables_of(gap) if v in self._paths)
        return all(
            c.noise != 0
            and is_continuous([c.noise])
            and c.variable not in variables_of(c.noise)
            and not depends_on(c.noise, Role.CONTROL)  # which might hold the path still at the level
            for c in paths
        )


def _without_growth(comparison: Expr) -> Expr:
    """`S >= B*exp(g*t)` as `S*exp(-g*t) >= B`, whose level stands still."""
    terms = sympy.Add.make_args(comparison.args[1] - comparison.args[0])
    levels = [term for term in terms if not is_random(term)]
    factors = sympy.Mul.make_args(levels[0]) if len(levels) == 1 < len(terms) else ()
    growth = sympy.Mul(*(factor for factor in factors if isinstance(factor, sympy.exp) and not is_constant(factor)))
    return comparison if growth == 1 else comparison.func(0, sympy.Add(*(term / growth for term in terms)))
