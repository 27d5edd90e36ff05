"""The programs for the lattice method."""

import math
from collections.abc import Iterator, Sequence
from itertools import count

import sympy

from ppdesym.runtime.layout import Coordinate, Kind
from ppdesym.scheme.dates import arrive, leave
from ppdesym.scheme.lattice.events import any_ends, boundary_values, overshoot
from ppdesym.scheme.lattice.state import felt_entries, kinds, threshold_tests
from ppdesym.scheme.lattice.step import Flow, floor_of
from ppdesym.scheme.patterns import is_continuous
from ppdesym.scheme.program import Locals, Program, Rows, end, in_order, size_of, stack_rows
from ppdesym.symbolic.events import continuous, cross, on_a_date
from ppdesym.symbolic.expressions.algebra import dot, entry, subexpressions
from ppdesym.symbolic.expressions.functions import Absolute, KnotsUpTo, Less, Maximum, Minimum, Where
from ppdesym.symbolic.expressions.lookups import Lookup, can_jump, differences
from ppdesym.symbolic.expressions.nodes import (
    Expr,
    Largest,
    Role,
    Smallest,
    Sort,
    Sum,
    Variable,
    Whole,
    depends_on,
    shape_of,
    t,
)
from ppdesym.symbolic.fbsde import FBSDE, Y

# The solver finds out which entries are constant or follow others, so more than a lattice's three may prove to fit.
# A higher bound would cost every larger problem time to compile kernels that it cannot use.
_MOST_ENTRIES = 12


def lattice_coordinates(fbsde: FBSDE, rows: Rows) -> tuple[Coordinate, ...] | None:
    """The entries that f or g can feel; None if no lattice could hold them."""
    felt = felt_entries(fbsde)
    if sum(map(len, felt.values())) > _MOST_ENTRIES or any(len(variable.extent) > 1 for variable in felt):
        return None
    if any(state.operator.setting == "lag" for state in fbsde.states):
        return None
    kind, operators = kinds(fbsde), {state.variable: state.operator for state in fbsde.states}

    def coordinate(variable: Variable, index: int) -> Coordinate:
        operator = operators.get(variable)
        extreme = operator.direction if operator else 0
        flows = operator is None or not (operator.discrete or extreme)
        return Coordinate(rows[variable] + index, kind[variable], flows, extreme)

    return tuple(coordinate(variable, index) for variable, indices in felt.items() for index in indices)


def has_jumping_integrand(fbsde: FBSDE) -> bool:
    """Nodes place such a jump only to within a cell, on every step."""
    flowing = (state for state in fbsde.states if not (state.operator.discrete or state.operator.direction))
    return not is_continuous([fbsde.driver, *(state.argument for state in flowing)])


def lattice_programs(fbsde: FBSDE, rows: Rows) -> list[Program]:
    felt = [(variable, index) for variable, indices in felt_entries(fbsde).items() for index in indices]
    kind, flow, names = kinds(fbsde), Flow(fbsde), Locals()
    at = arrive(fbsde, names, {t: end, **{variable: variable for variable in kind}})
    date = cross(on_a_date(fbsde.events), fbsde.states, at, lambda event: event.is_due(t, end), names.define)
    after, before = leave(fbsde, names, at, date.after), date.backward(Y)
    floors = {path.variable: law.base for path in fbsde.paths if (law := floor_of(fbsde, path))}
    frozen = {state.variable for state in fbsde.states if state.operator.discrete or state.operator.direction}

    def program(
        name: str, purpose: str, values: list[Expr], names: Locals | None = None, given: Sequence[Variable] = ()
    ) -> Program:
        inputs, outputs = {"state": rows, "given": stack_rows([*given])}, in_order([(value, ()) for value in values])
        return Program(name, purpose, inputs, names.definitions if names else {}, outputs, hot=name == "flow")

    programs = [
        program(
            "flow",
            "The share of its weight that an outer quadrature point keeps, and what moves in a step between dates.",
            [flow.outer_share, *(entry(flow.next[v], index) for v, index in felt if v not in frozen)],
            flow.names,
            [*flow.normals, *(control.variable for control in fbsde.controls)],
        ),
        program(
            "jump",
            "A label of the piece on which a date acts smoothly; whether it ends the problem; the state after it.",
            [
                _piece([*names.definitions.values()]),
                any_ends([(act.due, act.event) for act in date.acts]),
                *(entry(after[variable], index) for variable, index in felt),
            ],
            names,
        ),
        program(
            "terminal_piece",
            "For the lattice: a number that changes wherever g has a kink or a jump.",
            [_piece([fbsde.terminal])],
        ),
        program(
            "sheet",
            "For the lattice: one number for each combination of flags and counters.",
            [_label(list(_sheet_keys(fbsde, kind)))],
        ),
        program(
            "overshoot", "For the lattice: positive beyond a boundary or an untouched barrier.", [overshoot(fbsde)]
        ),
        program("floors", "Each coordinate's floor, or 0.", [entry(floors.get(v, sympy.S.Zero), i) for v, i in felt]),
    ]
    if fbsde.events:
        purpose = "A label of a smooth piece, and u just before a date, given u just after it."
        programs.append(program("before_date", purpose, [_piece([before]), before], names, [Y]))
    if any(event.ends != 0 for event in continuous(fbsde.events)):
        purpose = "Whether a boundary holds, its value, and the limit of u on the way to it."
        programs.append(program("boundary", purpose, boundary_values(fbsde)))
    return programs


def _label(keys: list[Expr]) -> Expr:
    """One number that tells any two sets of keys apart, for the weights have no rational relation."""
    weights = (sympy.Rational(repr(math.exp(math.sin(n)))) for n in count(1))
    return sympy.Add(*(next(weights) * entry(key, i) for key in keys for i in range((*shape_of(key), 1)[0])))


def _piece(roots: list[Expr]) -> Expr:
    """Labels which side of each kink and jump a state is on."""
    sides = []
    for node in subexpressions(*roots):
        if isinstance(node, Maximum | Minimum):
            sides.append(Less(*node.args))
        elif isinstance(node, Largest | Smallest):
            sides.append(Less(0, Absolute(node.args[0] - node)))
        elif isinstance(node, Absolute | sympy.Abs):
            sides.append(Less(node.args[0], 0))
        elif isinstance(node, Lookup):
            sides += [KnotsUpTo(x, Whole(knots)) for x, knots in node.axes]
        elif isinstance(node, Sort):
            ahead = Less(0, differences(node.args[0], node.args[0]))
            sides.append(dot(ahead, shape_of(ahead), sympy.S.One, shape_of(node)))
        elif can_jump(node) and not isinstance(node, Where):
            sides.append(node)
    random = [side for side in sides if depends_on(side, Role.PATH, Role.STATE, Role.LOCAL, Role.UNKNOWN)]
    return _label(
        [Sum(side) if math.prod(shape_of(side)) > _MOST_ENTRIES or shape_of(side)[1:] else side for side in random]
    )


def _sheet_keys(fbsde: FBSDE, kind: dict[Variable, Kind]) -> Iterator[Expr]:
    felt = felt_entries(fbsde)
    for state in fbsde.states:
        if kind[state.variable] == "sheet":
            for key in threshold_tests(fbsde, state) or [state.variable]:
                # While it only follows its argument, it holds nothing of its own.
                key = Where(state.operator.follows(state), 0, key)
                whole = shape_of(key) != state.variable.extent or size_of(state.variable) == 1
                yield from [key] if whole else (entry(key, index) for index in felt[state.variable])
