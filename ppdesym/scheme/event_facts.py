"""What the form of a problem's events tells the solver, and the programs that apply them outside a step."""

from dataclasses import replace

import sympy

from ppdesym.scheme.faces import Face, boundaries_of, find_faces, moves
from ppdesym.scheme.flags import AND, OR, joined
from ppdesym.scheme.patterns import initial_fixings, is_continuous, is_random
from ppdesym.scheme.program import Locals, Program, Rows, end, in_order
from ppdesym.scheme.switches import is_steady_within_steps
from ppdesym.symbolic.events import MEMORY, Crossing, cross, expressions_of, moved_paths, on_a_date
from ppdesym.symbolic.expressions.algebra import ZERO, choose, substitute
from ppdesym.symbolic.expressions.functions import Less, negation, truth
from ppdesym.symbolic.expressions.nodes import Entry, Expr, Role, Shape, Variable, t, variables_of
from ppdesym.symbolic.expressions.operators import RunningMax, State
from ppdesym.symbolic.fbsde import FBSDE


def _faces(fbsde: FBSDE) -> tuple[Face, ...]:
    return find_faces(fbsde, boundaries_of(fbsde)).faces


def touches_exactly(fbsde: FBSDE, rate: Expr) -> bool:
    """Whether the continuous boundaries bring no step bias, on paths with independent increments and no extremes."""
    found = find_faces(fbsde, boundaries_of(fbsde))
    if not found.complete or len(found.faces) > 1:
        return False
    return all(
        face.bridge.exact
        and face.bridge.noise != 0
        and not moves(fbsde, face.on_level(face.value))
        and (face.value == 0 or is_steady_within_steps(rate))
        for face in found.faces
    )


def can_pair(fbsde: FBSDE) -> bool:
    """Whether a step can use its middle. Two faces are taken as independent, and a shared middle would undo that."""
    return sum(face.bridge.noise != 0 for face in _faces(fbsde)) == 1


def tested_on_grid(fbsde: FBSDE) -> bool:
    """Whether a continuous boundary has noise that no bridge sees."""
    found = find_faces(fbsde, boundaries_of(fbsde))
    hidden = {state.variable for state in fbsde.states if state.operator.setting in ("lag", "rate")}
    arguments = [face.argument for face in found.faces]
    return not found.complete or not is_continuous(arguments) or any(variables_of(e) & hidden for e in arguments)


def act_continuously(fbsde: FBSDE) -> bool:
    """Whether the events bring no jump in the path, once the continuous boundaries are weighted."""
    boundaries, dated = boundaries_of(fbsde), [event for event in fbsde.events if event.dates is not None]
    found = find_faces(fbsde, boundaries)
    for face in found.faces:
        operators = any(v.role is Role.STATE and moves(fbsde, v) for v in variables_of(face.argument))
        if face.bridge.noise == 0 or face.bridge.law or operators or not is_continuous([face.gate, face.argument]):
            return False
    # Only a condition that the path runs into leaves the value continuous; one that a date brings about does not.
    parts = [v for each in boundaries for v in variables_of(each.ends) if is_random(v)]
    fixed = {state.variable for state in fbsde.states if state.operator.finished(state) == 1}
    sudden = any(v in moved_paths(fbsde.events) or (v.role is Role.STATE and v not in fixed) for v in parts)
    roots = [*expressions_of(dated), *(truth(each.ends) for each in dated), *(each.value for each in boundaries)]
    return found.complete and not sudden and is_continuous(roots)


def ends_at_once(fbsde: FBSDE) -> Expr:
    """1 on a face that the noise moves across, whether or not the condition holds exactly there."""

    def is_on(face: Face) -> Expr:
        variance = face.bridge.variance * (face.argument**2 if face.bridge.logarithmic else 1)
        return joined(AND, (face.gate, negation(face.argument - face.level), Less(0, variance)))

    return joined(OR, map(is_on, _faces(fbsde)))


def watching_boundaries(fbsde: FBSDE) -> FBSDE:
    """For the past: with a last state that tells whether a continuous boundary has been met."""
    if not (boundaries := boundaries_of(fbsde)):
        return fbsde
    met = State(Variable("met#", Role.STATE), RunningMax(), joined(OR, (truth(each.ends) for each in boundaries)))
    return replace(fbsde, states=(*fbsde.states, met))


def barrier_levels(fbsde: FBSDE, rows: Rows) -> tuple[Program, tuple[tuple[str, bool], ...]]:
    """For pictures: the faces that are a known level of one path. With each, that path and whether it is dated."""
    paths, fixings = {path.variable for path in fbsde.paths}, initial_fixings(fbsde)
    outputs, found = list[tuple[Expr, Shape]](), list[tuple[str, bool]]()
    for boundary in (*boundaries_of(fbsde), *boundaries_of(fbsde, dated=True)):
        for face in find_faces(fbsde, [boundary]).faces:
            moving = [factor for factor in sympy.Mul.make_args(face.argument) if moves(fbsde, factor)]
            path = moving[0].args[0] if isinstance(moving[0], Entry) else moving[0]
            level = face.level / face.argument * moving[0]
            known = all(not is_random(v) or v in fixings for v in variables_of(level) | variables_of(face.gate))
            if path in paths and known:
                found.append((path.name, boundary.dates is not None))
                watched = boundary.is_due(t, end) * substitute(face.gate, {t: end})
                outputs += [(watched, ()), (substitute(level, {t: end}), ())]
    purpose = "For each barrier, whether it is watched at the step's end, and its level."
    return Program("barriers", purpose, {"state": rows}, {}, in_order(outputs), hot=False), tuple(found)


def replay_program(fbsde: FBSDE, rows: Rows) -> Program:
    """The past has a path's jumps already, and its payments are gone."""
    names, variables = Locals(), [path.variable for path in fbsde.paths] + [state.variable for state in fbsde.states]
    events = [event for event in on_a_date(fbsde.events) if not moved_paths([event])]
    before = {t: end, **{variable: variable for variable in variables}}
    crossing = cross(events, fbsde.states, before, lambda event: event.is_due(t, end), names.define)
    ending = tuple(act for act in crossing.acts if act.event.ends != 0)
    ends = joined(OR, (choose(act.due, truth(act.event.ends), ZERO) for act in ending))
    pays = joined(OR, (act.due for act in crossing.acts if act.event.dates is not None and not act.event.forward()))
    facts = [(fact, ()) for fact in (ends, Crossing(ending, crossing.after).backward(ZERO), pays)]
    memories = [(crossing.after[s.variable], s.variable.extent) for s in fbsde.states if s.operator is MEMORY]
    purpose = (
        "A date of the past: whether the problem ends, with what, whether it is a day of payment, and each memory."
    )
    return Program("replay", purpose, {"state": rows}, names.definitions, in_order(facts + memories), hot=False)
