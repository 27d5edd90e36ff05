"""What a module says of its controls, and how the kernels that choose nothing see them."""

from dataclasses import replace

from ppdesym.runtime.layout import Block, Layout
from ppdesym.scheme.patterns import rewrite_all
from ppdesym.scheme.program import Program, Rows, in_order, stack_rows
from ppdesym.symbolic.expressions.functions import Where
from ppdesym.symbolic.expressions.nodes import shaped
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
        premises=tuple(map(expression_text, fbsde.premises)),
    )
