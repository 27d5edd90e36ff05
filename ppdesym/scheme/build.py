"""Puts the scheme together."""

from dataclasses import dataclass, replace

import sympy

from ppdesym.runtime.layout import Block, Delayed, Layout
from ppdesym.scheme import diagnostics, event_facts, structure, switches
from ppdesym.scheme.affine import (
    Affine,
    collected,
    default_step,
    discount,
    paper_step,
    payoff_program,
    split_driver,
    tilted,
)
from ppdesym.scheme.barriers import Barriers, find_barriers
from ppdesym.scheme.controls import at_middle, controlled_programs, policy_programs, with_controls
from ppdesym.scheme.coordinates import keep_real
from ppdesym.scheme.extremes import bridge_of
from ppdesym.scheme.faces import boundaries_of
from ppdesym.scheme.features import features_suffice, is_kinked_in_z, magnifies_jumps, propose_features
from ppdesym.scheme.lattice.events import obstacle_programs
from ppdesym.scheme.lattice.programs import has_jumping_integrand, lattice_coordinates, lattice_programs
from ppdesym.scheme.outcomes import OBSTACLE_ROWS, kept, outcome_rows
from ppdesym.scheme.patterns import everything_in, is_continuous, is_random, rewrite
from ppdesym.scheme.pointwise import pointwise_programs
from ppdesym.scheme.program import Program, Rows, count_rows, in_order, size_of, stack_rows
from ppdesym.scheme.quadratic import beside_square
from ppdesym.scheme.smoothing import smoothing
from ppdesym.scheme.step import Step, argument_row, keeps_argument, lagged_row, touch_program, unjumped_rows
from ppdesym.scheme.touch_times import with_waits
from ppdesym.symbolic.events import MEMORY, moved_paths, obstacles_in
from ppdesym.symbolic.expressions.nodes import Expr, Role, Variable, variables_of
from ppdesym.symbolic.fbsde import FBSDE, Y
from ppdesym.symbolic.printing import expression_text

_LONGEST_LABEL = 160


@dataclass(frozen=True)
class Scheme:
    fbsde: FBSDE
    layout: Layout
    programs: tuple[Program, ...]
    named_times: tuple[Expr, ...]
    switches: tuple[Expr, ...]  # functions of t whose changes of sign are named times too
    forcings: tuple[Expr, ...]
    discount_rate: Expr | None  # α, when the driver is αY with α the same on every path


@dataclass(frozen=True)
class _Variants:
    """The FBSDE as each kind of step takes it."""

    default: FBSDE
    paper: FBSDE
    tilted: FBSDE  # for the default linear step, with β·Z moved into the drift
    affine: Affine | None  # as written
    barriers: Barriers


def _variants(fbsde: FBSDE) -> _Variants:
    gridded = with_waits(switches.on_grid(fbsde))
    affine = split_driver(gridded)
    moved = keep_real(tilted(gridded, affine) if affine else gridded, paper=False)
    # Whoever may stop knows whether a barrier was touched, so there the touch is drawn.
    barriers = find_barriers(moved) if affine and not obstacles_in(fbsde.events) else Barriers({})
    return _Variants(keep_real(gridded, paper=False), keep_real(gridded, paper=True), moved, affine, barriers)


def build_scheme(fbsde: FBSDE) -> Scheme:
    variants = _variants(at_middle(fbsde))
    default, paper, affine, barriers = variants.default, variants.paper, variants.affine, variants.barriers
    rows = _rows(default, barriers)
    features = propose_features(default)
    reversions, memories = structure.rates(variants.tilted, affine.rate if affine else sympy.S.Zero)
    rates = in_order([(rate, ()) for rate in reversions + memories])
    programs = [
        _plain_step(Step(default, paper=False), "advance", "Steps of the default scheme.", rows),
        _plain_step(Step(paper, paper=True), "advance_euler", "Steps of the paper's scheme.", rows),
        touch_program(paper, rows),
        *pointwise_programs(paper, features, rows),
        Program("rates", "Rates of reversion, then of forgetting.", {"state": rows}, {}, rates, hot=False),
    ]
    if (tilted_affine := split_driver(variants.tilted)) and (paper_affine := split_driver(paper)):
        programs += [
            default_step(variants.tilted, tilted_affine, barriers, rows),
            paper_step(paper, paper_affine, rows),
            payoff_program(paper, barriers, rows),
        ]
    if event_facts.can_pair(default):
        programs.append(_plain_step(Step(default, False, paired=True), "advance", "Steps of the default scheme.", rows))
        programs += [default_step(variants.tilted, tilted_affine, barriers, rows, paired=True)] if tilted_affine else []
    comparisons = diagnostics.find_comparisons(switches.on_grid(at_middle(fbsde)))
    if comparisons.final or comparisons.running:
        programs.append(comparisons.program(rows))
    if fbsde.events:
        programs.append(event_facts.replay_program(paper, rows))
    levels, drawn = event_facts.barrier_levels(paper, rows)
    programs += [levels] if drawn else []
    runs_freely = not moved_paths(fbsde.events) and all(event.ends == 0 for event in fbsde.events)
    if runs_freely and any(map(diagnostics.has_known_mean, variants.tilted.paths)):
        programs.append(diagnostics.means_program(variants.tilted, rows))
    if runs_freely and affine and any(map(diagnostics.has_affine_mean, variants.tilted.paths)):
        programs.append(diagnostics.step_means_program(variants.tilted, rows))
    controlled = keep_real(switches.on_grid(fbsde), paper=False) if fbsde.controls else default
    if (coordinates := lattice_coordinates(controlled, rows)) is not None:
        programs += lattice_programs(controlled, rows) + controlled_programs(controlled, rows)
    programs += obstacle_programs(controlled, rows) + policy_programs(fbsde, rows)
    layout = _layout(fbsde, variants, rows, programs, features, comparisons, (len(reversions), len(memories)))
    discounts = (
        affine and not fbsde.controls and affine.source == 0 and not any(affine.tilt) and not is_random(affine.rate)
    )
    discounts = discounts and all(event.forward() for event in fbsde.events)
    switch_times, switch_gaps = switches.switch_times(fbsde)
    return Scheme(
        event_facts.watching_boundaries(switches.on_past(fbsde)),
        with_controls(
            replace(
                layout, coordinates=coordinates, jumping_integrand=has_jumping_integrand(controlled), barriers=drawn
            ),
            fbsde,
        ),
        tuple(programs),
        (*structure.dates(fbsde), *switch_times),
        tuple(switch_gaps),
        tuple(structure.forcings(fbsde)),
        affine.rate if affine and discounts else None,
    )


def _plain_step(step: Step, name: str, purpose: str, rows: Rows) -> Program:
    return step.program(name, purpose, rows, step.outcome().rows(step.names) if step.fbsde.events else None)


def _rows(fbsde: FBSDE, barriers: Barriers) -> Rows:
    return stack_rows(
        [
            *(path.variable for path in fbsde.paths),
            *(state.variable for state in fbsde.states),
            *(argument_row(state) for state in fbsde.states if keeps_argument(state)),
            *(lagged_row(state) for state in fbsde.states if state.operator.setting == "lag"),
            *unjumped_rows(fbsde).values(),
            collected,
            discount,
            *barriers.rows,
            *outcome_rows(fbsde),
        ]
    )


def _layout(
    fbsde: FBSDE,
    variants: _Variants,
    rows: Rows,
    programs: list[Program],
    features: list[Expr],
    comparisons: diagnostics.Comparisons,
    rates: tuple[int, int],
) -> Layout:
    def label(expr: Expr) -> str:
        text = expression_text(expr, fbsde)
        return text if len(text) <= _LONGEST_LABEL else text[: _LONGEST_LABEL - 1] + "…"

    def block(variable: Variable, formula: str) -> Block:
        return Block(variable.name, rows[variable], variable.extent, formula)

    margins = comparisons.blocks(label)
    relevant = structure.relevant_paths(fbsde)
    affine, barriers = variants.affine, variants.barriers
    moved = tilted(fbsde, affine) if affine else fbsde
    plain_driver = (
        affine is not None
        and affine.source == 0
        and all(map(switches.is_steady_within_steps, (affine.rate, *affine.tilt)))
    )
    flag = Variable("touched#", Role.PARAMETER)  # a weighted barrier makes no jump, whatever g does with its flag
    # But one at the point where its path is absorbed gets no weight.
    smoothed = {s.variable for s in fbsde.states if s.variable in barriers.levels and not bridge_of(fbsde, s).law}
    weighted = rewrite(fbsde.terminal, lambda node: flag if any(arg in smoothed for arg in node.args) else None)
    memoryless = structure.has_independent_increments(moved) and all(s.operator.discrete for s in fbsde.states)
    bridged = bool(boundaries_of(fbsde))
    touches_exactly = not bridged or (
        memoryless and affine is not None and event_facts.touches_exactly(moved, affine.rate)
    )
    driver_variables = variables_of(fbsde.driver)
    return Layout(
        paths=tuple(
            block(p.variable, f"d{p.variable.name} = ({label(p.drift)})*dt + {label(p.noise)}") for p in fbsde.paths
        ),
        states=tuple(block(state.variable, label(state.variable)) for state in fbsde.states),
        delays=tuple(
            Delayed(rows[argument_row(state)], rows[lagged_row(state)], size_of(state.variable))
            for state in fbsde.states
            if state.operator.setting == "lag"
        ),
        rows=count_rows(rows),
        collected_row=rows[collected],
        factors=sum(size_of(brownian.differential) for brownian in fbsde.brownians),
        correlated=bool(fbsde.correlations),
        uniforms={program.name: count_rows(program.inputs["uniforms"]) for program in programs if program.steps},
        rates=rates,
        driver=label(fbsde.driver),
        terminal=label(fbsde.terminal),
        features=tuple(map(label, features)),
        relevant_paths=tuple(variable.name for variable in relevant),
        linear=affine is not None and not fbsde.controls,
        uses_y=Y in driver_variables,
        uses_z=any(brownian.z in driver_variables for brownian in fbsde.brownians),
        exact_steps=structure.steps_exactly(fbsde) and not fbsde.events,
        exact_mean=plain_driver and structure.steps_exactly(variants.tilted, barriers.corridor) and touches_exactly,
        exact_weight=memoryless and not bridged,
        rough=structure.is_rough(fbsde, paper=False)
        or structure.is_rough(moved, paper=False)
        or (not affine and magnifies_jumps(fbsde))
        or event_facts.tested_on_grid(fbsde),
        rough_euler=structure.is_rough(fbsde, paper=True) or bridged,
        continuous=is_continuous(everything_in(fbsde)) and not any(is_random(event.ends) for event in fbsde.events),
        continuous_payoff=structure.moves_continuously(fbsde, paper=False)
        and is_continuous([*(state.argument for state in fbsde.states), fbsde.driver, weighted])
        and event_facts.act_continuously(fbsde),
        kinked_in_z=is_kinked_in_z(fbsde),
        beside_square=beside_square(fbsde),
        features_suffice=features_suffice(fbsde),
        final_comparisons=margins[: len(comparisons.final)],
        running_comparisons=margins[len(comparisons.final) :],
        known_means=any(program.name == "known_means" for program in programs),
        outcome_row=rows.get(kept),
        obstacle_row=rows.get(OBSTACLE_ROWS[0]),
        obstacles=tuple((each.lower, each.dates is not None) for each in obstacles_in(fbsde.events)),
        bridged=bridged,
        smoothed=affine is not None and smoothing(variants.tilted, Step(variants.tilted, paper=False)) is not None,
        memories=tuple(number for number, state in enumerate(fbsde.states) if state.operator is MEMORY),
    )
