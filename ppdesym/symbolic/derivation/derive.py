"""Spec → FBSDE, from either form."""

from dataclasses import dataclass, replace

from ppdesym.language import tree
from ppdesym.symbolic.calculus.derivatives import directional
from ppdesym.symbolic.controls import Control
from ppdesym.symbolic.derivation.conditions import Condition, TimeCoefficient, Values
from ppdesym.symbolic.derivation.diffusion import Diffusion
from ppdesym.symbolic.derivation.equation import Equation
from ppdesym.symbolic.derivation.ranges import choices_to_test
from ppdesym.symbolic.derivation.translate import Translator, dt
from ppdesym.symbolic.events import Obstacle, expressions_of
from ppdesym.symbolic.expressions import reals
from ppdesym.symbolic.expressions.algebra import ONE, ZERO
from ppdesym.symbolic.expressions.coefficients import holds, is_affine, split
from ppdesym.symbolic.expressions.identity import is_zero
from ppdesym.symbolic.expressions.nodes import Expr, Role, Variable, depends_on
from ppdesym.symbolic.expressions.operators import State
from ppdesym.symbolic.fbsde import Brownian, Correlation, Parameter, Path
from ppdesym.symbolic.generator import hamiltonian_of
from ppdesym.symbolic.hamiltonian import with_shapes
from ppdesym.symbolic.partials import NormalForm, u_t
from ppdesym.symbolic.premises import Premises
from ppdesym.symbolic.printing import PrintableFBSDE


@dataclass(frozen=True)
class Derivation:
    """It holds for any values of the parameters that keep their shapes, the spec's sizes and the FBSDE's premises."""

    fbsde: PrintableFBSDE
    exact: Expr | None
    #: The further states that only `exact` uses, inner ones first.
    exact_states: tuple[State, ...]
    conditions: tuple[Condition, ...]


@dataclass(frozen=True)
class _Dynamics:
    #: Each path's drift and noise.
    increments: dict[Variable, tuple[Expr, Expr]]
    brownians: tuple[Brownian, ...]
    driver: Expr
    conditions: tuple[Condition, ...] = ()
    pde: NormalForm | None = None
    controls: tuple[Control, ...] = ()
    obstacles: tuple[Obstacle, ...] = ()


def derive(spec: tree.Spec) -> Derivation:
    """Raises SpecError for a problem that no values of its parameters could make solvable."""
    translate = Translator(spec)
    premises = Premises({variable: spec.values[name] for name, variable in translate.parameters.items()})
    dynamics = _from_pde(spec.pde, translate, premises) if spec.pde else _from_sdes(translate)
    terminal = translate(spec.terminal)
    used = [term for increment in dynamics.increments.values() for term in increment]
    used += [dynamics.driver, terminal, *(expr for each in dynamics.conditions for expr in each.expressions)]
    if spec.pde and (fault := next(filter(None, map(reals.fault, used)), None)):
        raise spec.error(spec.pde.span, f"a coefficient of the equation {fault}")
    if dynamics.pde:
        used += [dynamics.pde.rest, *(coefficient for _, coefficient in dynamics.pde.second_order)]
    events = (*dynamics.obstacles, *map(translate.event, spec.events))
    used += [*expressions_of(events), *(variable for event in events for variable in event.forward())]
    fbsde = PrintableFBSDE(
        parameters=tuple(
            Parameter(
                translate.parameters[name],
                translate.array(each.definition) if each.definition else reals.literal(each.value),
            )
            for name, each in spec.parameters.items()
        ),
        horizon=translate.parameters[spec.horizon],
        start=translate(spec.start) if spec.start else reals.number(spec.start_value),
        paths=tuple(
            Path(path, translate(spec.paths[name].past), *dynamics.increments[path])
            for name, path in translate.paths.items()
        ),
        brownians=dynamics.brownians,
        correlations=tuple(
            Correlation(translate.brownians[each.first], translate.brownians[each.second], translate.array(each.rho))
            for each in spec.correlations
        ),
        states=translate.states_in(used),
        driver=dynamics.driver,
        terminal=terminal,
        pde=dynamics.pde,
        events=events,
    )
    if controls := _declared_controls(translate) + dynamics.controls:
        fbsde = replace(fbsde, controls=with_shapes(controls, hamiltonian_of(fbsde), premises))
    fbsde = replace(fbsde, premises=tuple(premises.noted))
    if spec.exact is None:
        return Derivation(fbsde, None, (), dynamics.conditions)
    exact = translate(spec.exact)
    further = tuple(state for state in translate.states_in([exact]) if state not in fbsde.states)
    return Derivation(fbsde, exact, further, dynamics.conditions)


def check_conditions(derivation: Derivation, spec: tree.Spec, values: Values) -> None:
    """Raises SpecError if the equation cannot be solved from these values of t, parameters, paths and states."""
    for condition in derivation.conditions:
        for choice in choices_to_test(derivation.fbsde.controls, condition.expressions, values):
            condition.check(spec, {**values, **choice})


def _declared_controls(translate: Translator) -> tuple[Control, ...]:
    return tuple(
        Control(Variable(name, Role.CONTROL, each.shape), translate(each.low), translate(each.high), each.maximise)
        for name, each in translate.spec.controls.items()
    )


def _from_pde(pde: tree.Pde, translate: Translator, premises: Premises) -> _Dynamics:
    equation = Equation(pde, translate, premises)
    diffusion = Diffusion(equation)
    conditions, coefficient = diffusion.conditions, equation.time_coefficient
    if not (coefficient.is_number or depends_on(coefficient, Role.UNKNOWN)):
        conditions = [TimeCoefficient(coefficient, equation.term_with(u_t)), *conditions]
    increments = {path: (drift, diffusion.noise[path]) for path, drift in equation.drifts.items()}
    form = NormalForm(tuple((term.derivative, term.coefficient) for term in equation.second_order), equation.rest)
    found = tuple(equation.controls), tuple(equation.obstacles)
    return _Dynamics(increments, diffusion.brownians, diffusion.driver, tuple(conditions), form, *found)


def _from_sdes(translate: Translator) -> _Dynamics:
    spec = translate.spec
    increments = {translate.paths[sde.path]: _drift_and_noise(sde, translate) for sde in spec.sdes}
    return _Dynamics(increments, tuple(translate.brownians.values()), translate(spec.driver) if spec.driver else ZERO)


def _drift_and_noise(sde: tree.Sde, translate: Translator) -> tuple[Expr, Expr]:
    spec = translate.spec
    differentials = frozenset([dt, *(each.differential for each in translate.brownians.values())])
    linear, rest = split(translate(sde.increment), differentials)
    if holds(rest, differentials):
        node = translate.locate([sde.increment], lambda expr: not is_affine(expr, differentials), terms=False)
        span = (node or sde).span
        message = f"`{spec.quote(span)}` is not linear in dt and the Brownian differentials"
        raise spec.error(span, message, "write each term as a coefficient times one differential")
    if not is_zero(rest):
        node = translate.locate([sde.increment], lambda expr: split(expr, differentials)[1] != 0, terms=True)
        span = (node or sde).span
        message = f"`{spec.quote(span)}` has a part with neither dt nor a Brownian differential"
        raise spec.error(span, message, "multiply a drift by dt")
    in_time, noise = split(linear, frozenset([dt]))
    return directional(in_time, {dt: ONE}), noise
