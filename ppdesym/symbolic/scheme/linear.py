"""The programs for a driver f = c + αY + β·Z, whose solution is a plain mean along paths."""

from dataclasses import dataclass, replace

import sympy

from ppdesym.symbolic.algebra import subexpressions, substitute
from ppdesym.symbolic.calculus import gradient
from ppdesym.symbolic.fbsde import FBSDE, Y
from ppdesym.symbolic.functions import Less, LessEqual
from ppdesym.symbolic.nodes import Expr, Role, Sum, Variable, is_constant, shape_of, shaped, variables_of
from ppdesym.symbolic.operators import RunningExtreme
from ppdesym.symbolic.scheme.extremes import bridge_of
from ppdesym.symbolic.scheme.increments import correlate
from ppdesym.symbolic.scheme.patterns import dynamics_of, is_affine, rewrite
from ppdesym.symbolic.scheme.program import Program, Rows, length
from ppdesym.symbolic.scheme.step import Step, Values, within_step

discount = Variable("discount#", Role.STATE)
collected = Variable("collected#", Role.STATE)  # the discounted integral of c
_MOST_BARRIERS = 4  # g is evaluated for every combination of crossed and not crossed


def survival_row(extreme: Variable) -> Variable:
    return Variable(f"{extreme.name}_survival#", Role.STATE)


@dataclass(frozen=True)
class Affine:
    source: Expr  # c
    rate: Expr  # α
    tilt: tuple[Expr, ...]  # β, for each Brownian motion


def split_driver(fbsde: FBSDE) -> Affine | None:
    unknowns = [Y, *(brownian.z for brownian in fbsde.brownians)]
    if not is_affine(fbsde.driver, set(unknowns)):
        return None
    zero = dict.fromkeys(unknowns, sympy.S.Zero)
    rate, *tilt = (substitute(gradient(fbsde.driver, unknown), zero) for unknown in unknowns)
    return Affine(substitute(fbsde.driver, zero), rate, tuple(tilt))


def tilted(fbsde: FBSDE, affine: Affine) -> FBSDE:
    """Move β·Z = (σβ)·∇u into the drift, which is exact and adds no noise."""
    tilts = {brownian.differential: tilt for brownian, tilt in zip(fbsde.brownians, affine.tilt, strict=True)}
    paths = tuple(replace(path, drift=path.drift + substitute(path.noise, tilts)) for path in fbsde.paths)
    return replace(fbsde, paths=paths, driver=affine.source + affine.rate * Y)


def _level_in(node: Expr, extreme: Variable) -> Expr | None:
    if isinstance(node, Less | LessEqual) and extreme in node.args:
        level = node.args[1] if node.args[0] == extreme else node.args[0]
        if is_constant(level) and not shape_of(level):
            return level
    return None


def find_barriers(fbsde: FBSDE) -> dict[Variable, Expr]:
    """Continuous extremes that matter only through g's comparing them with one fixed level, and that level."""
    elsewhere = frozenset().union(*map(variables_of, [*dynamics_of(fbsde), fbsde.driver]))
    barriers = {}
    for state in fbsde.states:
        extreme = state.variable
        if not isinstance(state.operator, RunningExtreme) or extreme.extent or extreme in elsewhere:
            continue
        levels = {_level_in(node, extreme) for node in subexpressions(fbsde.terminal) if extreme in node.args}
        nested = any(v.role is Role.STATE for v in variables_of(state.argument))
        if len(levels) == 1 and None not in levels and not nested and bridge_of(fbsde, state).noise != 0:
            barriers[extreme] = levels.pop()
    return dict(list(barriers.items())[:_MOST_BARRIERS])


def weighted_terminal(fbsde: FBSDE, barriers: dict[Variable, Expr]) -> Expr:
    """g averaged over whether each barrier was touched between grid points."""
    terminal = fbsde.terminal
    for state in fbsde.states:
        if state.variable in barriers:
            extreme, rising = state.variable, state.operator.direction > 0
            comparisons = [node for node in subexpressions(terminal) if _level_in(node, extreme) is not None]
            crossed = {node: sympy.Integer((node.args[1] == extreme) == rising) for node in comparisons}
            survival = survival_row(extreme)
            terminal = survival * terminal + (1 - survival) * rewrite(terminal, crossed.get)
    return terminal


def default_step(fbsde: FBSDE, affine: Affine, barriers: dict[Variable, Expr], rows: Rows) -> Program:
    step = Step(tilted(fbsde, affine), paper=False, barriers=barriers)

    def ends(expr: Expr) -> tuple[Expr, Expr]:
        return within_step(expr, {}), within_step(expr, step.before_end)

    later = step.names.define("discount_next", discount * sympy.exp(length / 2 * sum(ends(affine.rate))))
    first, last = ends(affine.source)
    extra: Values = {discount: later, collected: collected + length / 2 * (discount * first + later * last)}
    extra |= {survival_row(extreme): survival_row(extreme) * chance for extreme, chance in step.survivals.items()}
    return step.program("advance_linear", "Steps that also accumulate an affine driver, by trapezoids.", rows, extra)


def paper_step(fbsde: FBSDE, affine: Affine, rows: Rows) -> Program:
    """The limit of the paper's iterates: Yᵢ = E[(1 + β·ΔW) Yᵢ₊₁ + h c] / (1 − hα)."""
    step = Step(fbsde, paper=True)
    tilts = correlate(fbsde, list(affine.tilt), inverse=True) if any(tilt != 0 for tilt in affine.tilt) else []
    push = sympy.Add(*(Sum(shaped(b * z, z.extent)) for b, z in zip(tilts, step.normals, strict=False)))
    implicit = step.names.define("implicit", discount / (1 - length * affine.rate))
    extra: Values = {
        discount: implicit * (1 + sympy.sqrt(length) * push),
        collected: collected + implicit * length * affine.source,
    }
    return step.program("advance_linear_euler", "The paper's steps, accumulating an affine driver.", rows, extra)


def payoff_program(fbsde: FBSDE, barriers: dict[Variable, Expr], rows: Rows) -> Program:
    value = discount * weighted_terminal(fbsde, barriers) + collected
    return Program("payoff", "One sample of u, after the last linear step.", {"state": rows}, {}, [(0, value)])
