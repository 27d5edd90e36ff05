"""The programs for a driver f = c + αY + β·Z, whose solution is a plain mean along paths."""

from dataclasses import dataclass, replace

import sympy

from ppdesym.scheme.barriers import Barriers, weighted_terminal
from ppdesym.scheme.increments import correlate
from ppdesym.scheme.outcomes import kept
from ppdesym.scheme.patterns import is_affine, is_random
from ppdesym.scheme.program import Program, Rows, length
from ppdesym.scheme.smoothing import smoothing
from ppdesym.scheme.step import Step, Values
from ppdesym.scheme.switches import within_step
from ppdesym.symbolic.calculus import gradient
from ppdesym.symbolic.expressions.algebra import ZERO, choose, substitute
from ppdesym.symbolic.expressions.functions import Less
from ppdesym.symbolic.expressions.nodes import Expr, Role, Sum, Variable, shaped
from ppdesym.symbolic.fbsde import FBSDE, Y

discount = Variable("discount#", Role.STATE)
collected = Variable("collected#", Role.STATE)  # the discounted integral of c
_NEGLIGIBLE = sympy.Rational(1, 10**15)  # a piece with less chance is lost in rounding, and its point lies anywhere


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


def default_step(fbsde: FBSDE, affine: Affine, barriers: Barriers, rows: Rows, paired: bool = False) -> Program:
    """For an FBSDE that has been `tilted`."""
    step = Step(fbsde, paper=False, barriers=barriers, paired=paired)
    gain, later, goes_on = _accrued(step, affine)
    if found := smoothing(fbsde, step):
        if len(found.paying) > 1:
            gains = ((piece.chance, _accrued(step.given(piece.normals), affine)[0]) for piece in found.paying)
            gain = sympy.Add(*(choose(Less(_NEGLIGIBLE, chance), chance * gain, ZERO) for chance, gain in gains))
        step = step.given(found.going.normals)
        _, later, goes_on = _accrued(step, affine)
        goes_on = found.going.chance * goes_on
    extra = {discount: later} | _collecting(fbsde, gain, goes_on)
    extra |= {row: row * chance for row, chance in step.survivals.items()}
    return step.program("advance_linear", "Steps that also accumulate an affine driver, by trapezoids.", rows, extra)


def _accrued(step: Step, affine: Affine) -> tuple[Expr, Expr, Expr]:
    """What the step pays, the discount at its end, and the chance of going on."""

    def ends(expr: Expr) -> tuple[Expr, Expr]:
        return within_step(expr, {}), within_step(expr, step.before_end)

    outcome, rates, (first, last) = step.outcome(timed=affine.source != 0), ends(affine.rate), ends(affine.source)
    later = discount * sympy.exp(length / 2 * sum(rates))
    if is_random(affine.rate):  # beyond a boundary it may have no value
        later = choose(outcome.survival, later, discount)
    later = step.names.define("discount_next", later)
    gain = choose(outcome.survival, outcome.survival * length / 2 * (discount * first + later * last), ZERO)
    for touch in outcome.touches:
        time = touch.share * length
        growth = sympy.exp(time / 2 * (rates[0] + touch.at(affine.rate)))
        gain += discount * touch.weighted(growth * touch.value + time / 2 * (first + growth * touch.at(affine.source)))
    return gain + later * outcome.paid, later, outcome.kept


def _collecting(fbsde: FBSDE, gain: Expr, goes_on: Expr) -> Values:
    """`gain` is discounted to the start, and counts for as much of the path as no boundary has ended."""
    if not any(event.ends != 0 for event in fbsde.events):
        return {collected: collected + gain}
    return {collected: collected + kept * gain, kept: kept * goes_on}


def paper_step(fbsde: FBSDE, affine: Affine, rows: Rows) -> Program:
    """The limit of the paper's iterates: Yᵢ = E[(1 + β·ΔW) Yᵢ₊₁ + h c] / (1 − hα)."""
    step = Step(fbsde, paper=True)
    tilts = correlate(fbsde, list(affine.tilt), inverse=True) if any(tilt != 0 for tilt in affine.tilt) else []
    push = sympy.Add(*(Sum(shaped(b * z, z.extent)) for b, z in zip(tilts, step.normals, strict=False)))
    implicit = step.names.define("implicit", discount / (1 - length * affine.rate))
    later, outcome = implicit * (1 + sympy.sqrt(length) * push), step.outcome()
    gain = implicit * length * affine.source + later * outcome.paid
    extra = {discount: later} | _collecting(fbsde, gain, outcome.kept)
    return step.program("advance_linear_euler", "The paper's steps, accumulating an affine driver.", rows, extra)


def payoff_program(fbsde: FBSDE, barriers: Barriers, rows: Rows) -> Program:
    alive = kept if any(event.ends != 0 for event in fbsde.events) else sympy.S.One
    value = choose(alive, alive * discount * weighted_terminal(fbsde, barriers), ZERO) + collected
    return Program("payoff", "One sample of u, after the last linear step.", {"state": rows}, {}, [(0, value)])
