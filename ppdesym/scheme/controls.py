"""What a module says of its controls, and how the kernels that choose nothing see them."""

from dataclasses import replace

from ppdesym.runtime.layout import Block, Layout
from ppdesym.scheme.increments import correlate
from ppdesym.scheme.patterns import rewrite_all
from ppdesym.scheme.program import Program, Rows, in_order, stack_rows
from ppdesym.symbolic.calculus import exposure, gradient
from ppdesym.symbolic.expressions.algebra import substitute
from ppdesym.symbolic.expressions.functions import Where
from ppdesym.symbolic.expressions.nodes import Expr, Role, Shape, Variable, shaped
from ppdesym.symbolic.fbsde import FBSDE, Y
from ppdesym.symbolic.printing import expression_text


def at_middle(fbsde: FBSDE) -> FBSDE:
    """With each control held at the middle of its range."""
    if not fbsde.controls:
        return fbsde
    # The horizon is never 0. Testing it hides the number from sympy, which would drop terms at 0, or divide by it.
    held = {
        control.variable: shaped(Where(fbsde.horizon, control.middle, fbsde.horizon), control.variable.extent)
        for control in fbsde.controls
    }
    return replace(rewrite_all(fbsde, held.get), controls=())


def controlled_programs(fbsde: FBSDE, rows: Rows) -> list[Program]:
    """For a method that chooses the controls: their ranges, and the kernels that are given a choice last."""
    if not fbsde.controls:
        return []
    controls = [each.variable for each in fbsde.controls]
    z = [Variable(f"Z_{b.name}#", Role.UNKNOWN, b.z.extent) for b in fbsde.brownians]
    declared = correlate(fbsde, list(z), inverse=True, transpose=True)
    in_solver_z = {brownian.z: item for brownian, item in zip(fbsde.brownians, declared, strict=True)}
    f, rate = (substitute(part, in_solver_z) for part in (fbsde.driver, gradient(fbsde.driver, Y)))
    slopes = {p.variable: Variable(f"u_{p.variable.name}#", Role.UNKNOWN, p.variable.extent) for p in fbsde.paths}
    ends = [(c.low, c.variable.extent) for c in fbsde.controls] + [(c.high, c.variable.extent) for c in fbsde.controls]
    hedges = [(part, b.z.extent) for part, b in zip(exposure(fbsde, slopes), fbsde.brownians, strict=True)]

    def program(name: str, purpose: str, given: list[Variable], outputs: list[tuple[Expr, Shape]]) -> Program:
        inputs = {"state": rows, "given": stack_rows([*given, *controls])}
        return Program(name, purpose, inputs, {}, in_order(outputs), hot=Y in given)

    return [
        program("control_ranges", "The lower end of each control, then the upper.", [], ends),
        program("controlled_slopes", "f and ∂f/∂Y, given Y, Z and the controls.", [Y, *z], [(f, ()), (rate, ())]),
        program("controlled_exposure", "The declared Z, given ∇u and the controls.", [*slopes.values()], hedges),
    ]


def policy_programs(fbsde: FBSDE, rows: Rows) -> list[Program]:
    if not fbsde.policy:
        return []
    inputs = {"state": rows, "given": stack_rows([Y, *(brownian.z for brownian in fbsde.brownians)])}
    outputs = in_order([(choice, control.extent) for control, choice in fbsde.policy])
    return [Program("policy", "The best controls, given Y and the declared Z.", inputs, {}, outputs, hot=False)]


def with_controls(layout: Layout, fbsde: FBSDE) -> Layout:
    formulas = {control: expression_text(choice, fbsde) for control, choice in fbsde.policy}
    for each in fbsde.controls:
        formulas[each.variable] = f"{each.statement} in [{expression_text(each.low)}, {expression_text(each.high)}]"
    blocks = tuple(Block(v.name, row, v.extent, formulas[v]) for v, row in stack_rows(list(formulas)).items())
    declared = len(fbsde.policy) + sum(control.declared for control in fbsde.controls)
    return replace(
        layout,
        controls=blocks if fbsde.controls else (),
        declared_controls=blocks[:declared],
        control_facts=tuple((each.maximise, each.shape_in_generator) for each in fbsde.controls),
        premises=tuple(map(expression_text, fbsde.premises)),
    )
