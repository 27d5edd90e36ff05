"""Puts the scheme together."""

from dataclasses import dataclass

from ppdesym.runtime.layout import Block, Delayed, Layout
from ppdesym.symbolic.fbsde import FBSDE, Y
from ppdesym.symbolic.nodes import Expr, Variable, variables_of
from ppdesym.symbolic.printing import expression_text
from ppdesym.symbolic.scheme import linear, structure
from ppdesym.symbolic.scheme.coordinates import keep_real
from ppdesym.symbolic.scheme.features import features_suffice, propose_features
from ppdesym.symbolic.scheme.patterns import dynamics_of, everything_in, is_continuous, is_random, is_steady, rewrite
from ppdesym.symbolic.scheme.pointwise import pointwise_programs
from ppdesym.symbolic.scheme.program import Program, Rows, count_rows, size_of, stack_rows
from ppdesym.symbolic.scheme.step import Step, argument_row, keeps_argument, lagged_row, touch_program

_LONGEST_LABEL = 160


@dataclass(frozen=True)
class Scheme:
    fbsde: FBSDE
    layout: Layout
    programs: tuple[Program, ...]
    named_times: tuple[Expr, ...]
    forcings: tuple[Expr, ...]
    discount_rate: Expr | None  # α, when the driver is αY with α the same on every path


def build_scheme(fbsde: FBSDE) -> Scheme:
    default, paper = keep_real(fbsde, paper=False), keep_real(fbsde, paper=True)
    affine, paper_affine = linear.split_driver(default), linear.split_driver(paper)
    barriers = linear.find_barriers(default) if affine else {}
    rows = _rows(fbsde, barriers)
    features = propose_features(default)
    programs = [
        Step(default, paper=False).program("advance", "Steps of the default scheme.", rows),
        Step(paper, paper=True).program("advance_euler", "Steps of the paper's scheme.", rows),
        touch_program(paper, rows),
        *pointwise_programs(paper, features, rows),
    ]
    if affine and paper_affine:
        programs += [
            linear.default_step(default, affine, barriers, rows),
            linear.paper_step(paper, paper_affine, rows),
            linear.payoff_program(paper, barriers, rows),
        ]
    discounts = affine and affine.source == 0 and not any(affine.tilt) and not is_random(affine.rate)
    return Scheme(
        fbsde,
        _layout(fbsde, rows, programs, features, affine, barriers),
        tuple(programs),
        tuple(structure.named_times(fbsde)),
        tuple(structure.forcings(fbsde)),
        affine.rate if affine and discounts else None,
    )


def _rows(fbsde: FBSDE, barriers: dict[Variable, Expr]) -> Rows:
    return stack_rows(
        [
            *(path.variable for path in fbsde.paths),
            *(state.variable for state in fbsde.states),
            *(argument_row(state) for state in fbsde.states if keeps_argument(state)),
            *(lagged_row(state) for state in fbsde.states if state.operator.setting == "lag"),
            linear.collected,
            linear.discount,
            *map(linear.survival_row, barriers),
        ]
    )


def _layout(
    fbsde: FBSDE,
    rows: Rows,
    programs: list[Program],
    features: list[Expr],
    affine: linear.Affine | None,
    barriers: dict[Variable, Expr],
) -> Layout:
    def label(expr: Expr) -> str:
        text = expression_text(expr, fbsde)
        return text if len(text) <= _LONGEST_LABEL else text[: _LONGEST_LABEL - 1] + "…"

    def block(variable: Variable, formula: str) -> Block:
        return Block(variable.name, rows[variable], variable.extent, formula)

    relevant = structure.relevant_paths(fbsde)
    moved = linear.tilted(fbsde, affine) if affine else fbsde
    plain_driver = affine is not None and affine.source == 0 and all(map(is_steady, (affine.rate, *affine.tilt)))
    weighted = rewrite(fbsde.terminal, lambda node: Y if any(arg in barriers for arg in node.args) else None)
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
        collected_row=rows[linear.collected],
        factors=sum(size_of(brownian.differential) for brownian in fbsde.brownians),
        correlated=bool(fbsde.correlations),
        uniforms={program.name: count_rows(program.inputs["uniforms"]) for program in programs if program.steps},
        driver=label(fbsde.driver),
        terminal=label(fbsde.terminal),
        features=tuple(map(label, features)),
        relevant_paths=tuple(variable.name for variable in relevant),
        linear=affine is not None,
        uses_y=Y in driver_variables,
        uses_z=any(brownian.z in driver_variables for brownian in fbsde.brownians),
        exact_steps=structure.steps_exactly(fbsde),
        exact_mean=plain_driver and structure.steps_exactly(fbsde) and structure.steps_exactly(moved),
        exact_weight=structure.has_independent_increments(moved) and all(s.operator.discrete for s in fbsde.states),
        rough=structure.is_rough(fbsde, paper=False),
        rough_euler=structure.is_rough(fbsde, paper=True),
        continuous=is_continuous(everything_in(fbsde)),
        continuous_payoff=is_continuous([*dynamics_of(fbsde), fbsde.driver, weighted]),
        features_suffice=features_suffice(fbsde),
    )
