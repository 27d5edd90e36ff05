"""An FBSDE as a spec in PDE form."""

import datetime
from collections.abc import Mapping
from itertools import permutations

from ppdesym.symbolic.events import MEMORY, Boundary, Event, Obstacle, Payment, Update
from ppdesym.symbolic.expressions.algebra import ONE, outer, total
from ppdesym.symbolic.expressions.lookups import Curve, Lookup, Surface
from ppdesym.symbolic.expressions.names import Names
from ppdesym.symbolic.expressions.nodes import (
    Dot,
    Entry,
    Expr,
    Eye,
    Join,
    Part,
    Role,
    Transpose,
    Variable,
    Whole,
    shape_of,
    t,
)
from ppdesym.symbolic.fbsde import FBSDE, Y
from ppdesym.symbolic.generator import normal_form
from ppdesym.symbolic.partials import SecondDerivative, slope_of, u_t
from ppdesym.symbolic.printing.text import Binding, Printed, TextPrinter


class _SpecPrinter(TextPrinter):
    def __init__(self, unknowns: Mapping[Expr, str], fbsde: FBSDE) -> None:
        super().__init__(unknowns, fbsde.states)
        declared = (each.variable.name for group in (fbsde.parameters, fbsde.paths, fbsde.states) for each in group)
        self._fresh = Names(declared).fresh
        self.lets: list[str] = []

    def lookup(self, expr: Lookup) -> Printed:
        """A table is written as its knots and values, so that the spec needs no file."""
        return super().lookup(expr.func(*expr.args[:-1], Whole(*expr.args[-1].args)))

    def slope(self, expr: Lookup) -> Printed:
        """Only in a function's text can `D` differentiate by something else than t."""
        name, labels = self._fresh("slope"), [Variable(self._fresh("s"), Role.LOCAL) for _ in expr.rules]
        text = self((Surface if labels[1:] else Curve)(*labels, *expr.args[len(labels) :]))
        by = [label.name for label, rule in zip(labels, expr.rules, strict=True) if rule == "slope"]
        self.lets.append(f"let {name}({', '.join(map(self, labels))}) = D({text}, {', '.join(by)})")
        # A bare t would make that the derivative in t, through the other argument too.
        return Printed(f"{name}({', '.join('1*t' if x == t else self(x) for x, _ in expr.axes)})")

    def node(self, expr: Expr) -> Printed:
        # The language has no word for these.
        if isinstance(expr, Join | Part):
            return self.entries(expr)
        if isinstance(expr, Transpose):
            columns = shape_of(expr)[0]
            return self.array([Dot(expr.args[0], Entry(Eye(columns), column)) for column in range(columns)])
        return super().node(expr)


def _equation(fbsde: FBSDE) -> tuple[list[Expr], Expr, dict[Variable, str]]:
    """The terms with derivatives, f, and what to call the unknowns."""
    form = normal_form(fbsde)
    # A subscript can be read in one way only if no name starts another.
    subscripts = ["t", *(path.variable.name for path in fbsde.paths)]
    is_clear = not any(a.startswith(b) for a, b in permutations(subscripts, 2))
    names = {Y: "u", u_t: "u_t" if is_clear else "D(u, t)"}
    terms = [u_t]
    for derivative, coefficient in form.second_order:
        p, q, diagonal = derivative
        if is_clear and p.position is q.position is None and (diagonal or not (p.shape or q.shape)):
            names[derivative.variable] = f"u_{p}{q}"
        elif diagonal:
            derivative, coefficient = SecondDerivative(p, q), outer(coefficient, p.size, ONE, q.size) * Eye(p.size)
        terms.append(total(coefficient * derivative.variable, derivative.variable.extent))
    for path in fbsde.paths:
        slope = slope_of(path.variable)
        names[slope] = f"u_{path.variable.name}" if is_clear else slope.name
        terms.append(total(path.drift * slope, slope.extent))
    return terms, form.rest, names


def _statement(show: TextPrinter, event: Event) -> str:
    match event:
        case Update():
            text = f"{event.target.name} = {show(event.value)}"
        case Payment():
            text = show(event.amount)
        case Boundary():
            text = f"u = {show(event.value)} when {show(event.condition)}"
        case Obstacle():
            text = f"u {'>=' if event.lower else '<='} {show.within(event.value, Binding.SUM)}"
    return f"{event.statement} {text}" + ("" if event.dates is None else f" on {show.dates(event.dates)}")


def pde_text(fbsde: FBSDE, origin: datetime.date | None = None) -> str:
    """A complete spec, which compiles to the same equation."""
    terms, rest, names = _equation(fbsde)
    show = _SpecPrinter(names, fbsde)
    lines = [
        f"{'horizon' if each.variable == fbsde.horizon else 'param'} {each.variable.name} = {show(each.definition)}"
        for each in fbsde.parameters
    ]
    if origin:
        lines.insert(0, f"origin {origin}  # Dates stand here as times, and do not follow another origin.")
    if fbsde.start != 0:
        lines.append(f"start t = {show(fbsde.start)}")
    for path in fbsde.paths:
        size = "".join(f"[{length}]" for length in path.variable.extent)
        lines.append(f"path {path.variable.name}{size} = {show(path.past)}")
    lines += [f"state {s.variable.name} = {show(s.argument)}" for s in fbsde.states if s.operator is MEMORY]
    for control in fbsde.controls:
        size = "".join(f"[{length}]" for length in control.variable.extent)
        lines.append(f"{control.statement} {control.variable.name}{size} in {show.interval(control.low, control.high)}")
    if not all(control.declared for control in fbsde.controls):
        lines += [f"# These controls make the equation's own choices only if {show(each)}." for each in fbsde.premises]
    lines += ["", f"pde {show.sum([*terms, *show.terms(rest)])} = 0"]
    lines += [*(_statement(show, event) for event in fbsde.events), f"terminal u = {show(fbsde.terminal)}"]
    lines += show.lets
    if any(path.variable.extent for path in fbsde.paths) or any("linspace(" in line for line in lines):
        lines.insert(0, "# Sizes stand here as numbers, and do not follow the parameters.")
    return "\n".join(lines) + "\n"
