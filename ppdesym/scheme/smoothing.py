"""A date's conditions, integrated over one normal of the step that leads to it (Glasserman and Staum, 2001).

That normal's line is cut where a condition turns. What the date pays is averaged over all the pieces, with a point in
each, and the path goes on from a point at which no boundary is sure to end it. Any cuts give the right mean; true ones
also leave no jump, so that Sobol points keep their rate.
"""

from dataclasses import dataclass
from itertools import pairwise

import sympy

from ppdesym.scheme.coordinates import classify
from ppdesym.scheme.faces import boundaries_of
from ppdesym.scheme.flags import AND, OR, is_flag, joined
from ppdesym.scheme.outcomes import on_date
from ppdesym.scheme.program import Locals
from ppdesym.scheme.step import Step
from ppdesym.scheme.thresholds import FAR, NEVER, Tails, Thresholds
from ppdesym.symbolic.calculus import gradient
from ppdesym.symbolic.events import Crossing, expressions_of, obstacles_in
from ppdesym.symbolic.expressions.algebra import ONE, ZERO, choose, subexpressions, substitute, total
from ppdesym.symbolic.expressions.functions import (
    Less,
    LessEqual,
    Maximum,
    Minimum,
    NormalCdf,
    NormalQuantile,
    Where,
    negation,
    truth,
)
from ppdesym.symbolic.expressions.nodes import Expr, Largest, Role, Smallest, Variable, shape_of, variables_of
from ppdesym.symbolic.expressions.operators import states_behind
from ppdesym.symbolic.fbsde import FBSDE

_MOST_CUTS = 3  # each costs another evaluation of the step
_TINY = sympy.Rational(1, 10**300)
_BELOW_ONE = 1 - sympy.Rational(1, 2**53)
_z = Variable("z#", Role.NOISE)


@dataclass(frozen=True)
class Piece:
    chance: Expr
    normals: list[Expr]  # the step's, given that the one normal lies in this piece


@dataclass(frozen=True)
class Smoothing:
    going: Piece  # where the path goes on from
    paying: list[Piece]  # they cover the line


def smoothing(fbsde: FBSDE, step: Step) -> Smoothing | None:
    """`step` is the plain one, whose names the result uses.

    None if no condition can be solved for a normal, or if one also decides what is remembered. That jump would stay,
    and with it the slow rate, so that smoothing the others costs more than it gains.
    """
    if obstacles_in(fbsde.events):  # each piece would need its own decision
        return None
    dated = [event for event in fbsde.events if event.dates is not None]
    tests = [node for node in subexpressions(*expressions_of(dated)) if isinstance(node, Less | LessEqual)]
    # Each piece would need its own bridge for a continuous boundary, which makes the kernel slow to compile.
    if not tests or boundaries_of(fbsde) or any(classify(fbsde, path).law for path in fbsde.paths):
        return None
    direction = _direction(fbsde, step, [*tests, *(new for event in dated for new in event.forward().values())])
    if direction is None:
        return None
    names = step.names
    z = names.define("z", sympy.Add(*(total(d * n, n.extent) for d, n in zip(direction, step.normals, strict=True))))
    rest = [names.define("across", n - d * z, n.extent) for d, n in zip(direction, step.normals, strict=True)]
    paid, goes_on, *memories = _in_one_normal(step, [r + d * _z for r, d in zip(rest, direction, strict=True)])
    if any(map(_jumps, memories)):
        return None
    solve = Thresholds(_z)
    ending = Tails(*(names.define("edge", edge) for edge in solve(goes_on, holds=False)))
    solved = [(is_read, tails) for test, is_read in _jumps(paid).items() if (tails := solve(test)) != NEVER]
    cuts = [choose(is_read, Where(Less(high, FAR), high, low), -FAR) for is_read, (low, high) in solved]
    cuts = [names.define("cut", cut) for cut in cuts if not shape_of(cut)][:_MOST_CUTS]
    if ending == NEVER and not cuts:
        return None
    share = names.define("share", NormalCdf(z))

    def piece(low: Expr, high: Expr) -> Piece:
        if (low, high) == (ZERO, ONE):
            return Piece(ONE, list(step.normals))
        chance = names.define("chance", Maximum(high - low, 0))
        within = NormalQuantile(Minimum(Maximum(low + share * chance, _TINY), _BELOW_ONE))
        point = names.define("z_within", choose(Less(chance, 1), within, z))
        return Piece(chance, [names.define("normal", r + d * point) for r, d in zip(rest, direction, strict=True)])

    edges = [ZERO, *_sorted([names.define("below", NormalCdf(cut)) for cut in cuts], names), ONE]
    going = piece(ZERO, ONE) if ending == NEVER else piece(*map(NormalCdf, ending))
    return Smoothing(going, [piece(*pair) for pair in pairwise(edges)])


def _direction(fbsde: FBSDE, step: Step, read: list[Expr]) -> list[Expr] | None:
    """The unit vector of the noise that lifts the paths which the conditions read, all together."""
    arguments = [state.argument for state in states_behind(fbsde.states, read)]
    watched = frozenset().union(*map(variables_of, [*read, *arguments]))
    coordinates = [classify(fbsde, path) for path in fbsde.paths if path.variable in watched and path.noise != 0]
    if not coordinates:
        return None
    if [normal.extent for normal in step.normals] == [()]:
        return [ONE]
    lift = sympy.Add(*(total(c.noise, c.variable.extent) for c in coordinates))
    slopes = [gradient(substitute(lift, step.increments), normal) for normal in step.normals]
    size = sympy.Add(*(total(slope**2, normal.extent) for slope, normal in zip(slopes, step.normals, strict=True)))
    return [step.names.define("direction", slope / sympy.sqrt(size + _TINY)) for slope in slopes]


def _in_one_normal(step: Step, normals: list[Expr]) -> list[Expr]:
    """What the date pays, whether the path goes on, and each update, with no name that hides the normal."""
    known, trial = len(step.names.definitions), step.given(normals)
    hidden: dict[Variable, Expr] = {}
    for name, value in list(step.names.definitions.items())[known:]:
        if _z in variables_of(written := substitute(value, hidden)):
            hidden[name] = written
            step.names.definitions[name] = ZERO
    dated = Crossing(tuple(act for act in trial.crossing.acts if act.event.dates is not None), {})
    updates = [new for act in dated.acts for new in act.event.forward().values()]
    return [substitute(part, hidden) for part in (*on_date(dated), *updates)]


def _jumps(expr: Expr) -> dict[Expr, Expr]:
    """The comparisons that the normal can turn, each with whether it is read. Where it is not, it may have no value."""
    is_read = {expr: ONE}
    for node in reversed(subexpressions(expr)):
        if _z in variables_of(node):
            guards = [ONE] * len(node.args)
            if isinstance(node, Where) and _z not in variables_of(node.args[0]):
                guards[1:] = truth(node.args[0]), negation(node.args[0])
            for arg, guard in zip(node.args, guards, strict=True):
                guard = ONE if shape_of(guard) else guard
                is_read[arg] = joined(OR, (is_read.get(arg, ZERO), joined(AND, (is_read[node], guard))))
    tests = (node for node in is_read if isinstance(node, Less | LessEqual | Largest | Smallest) and is_flag(node))
    return {test: is_read[test] for test in tests if _z in variables_of(test)}


def _sorted(values: list[Expr], names: Locals) -> list[Expr]:
    for last in range(len(values), 1, -1):
        for i in range(last - 1):
            values[i : i + 2] = (names.define("below", pick(*values[i : i + 2])) for pick in (Minimum, Maximum))
    return values
