"""A whole FBSDE, laid out as a person would write it on a board."""

from collections.abc import Iterator
from typing import NamedTuple

from ppdesym.symbolic.events import MEMORY, Boundary, Event, Obstacle, Payment, Update
from ppdesym.symbolic.expressions.algebra import subexpressions
from ppdesym.symbolic.expressions.functions import Where
from ppdesym.symbolic.expressions.names import Names
from ppdesym.symbolic.expressions.nodes import (
    Cholesky,
    Expr,
    Role,
    Sum,
    Variable,
    depends_on,
    shape_of,
    t,
    variables_of,
)
from ppdesym.symbolic.fbsde import FBSDE, Y
from ppdesym.symbolic.printing.latex import LatexPrinter
from ppdesym.symbolic.printing.text import Binding, TextPrinter

_RELATIONS = {">=": r"\ge", "<=": r"\le", "in": r"\in"}


class _Line(NamedTuple):
    heading: str
    left: str
    right: str
    remark: str = ""
    relation: str = "="


def _lines(fbsde: FBSDE, kind: type[TextPrinter]) -> Iterator[_Line]:
    # In a PDE file, the user may have taken Y and f.
    groups = fbsde.parameters, fbsde.paths, fbsde.states, fbsde.controls
    names = Names(each.variable.name for group in groups for each in group)
    y, f = names.fresh("Y"), Variable(names.fresh("f"), Role.UNKNOWN)
    roots = [each for each in subexpressions(*(path.noise for path in fbsde.paths)) if _is_long_root(each)]
    show = kind({Y: y} | {root: names.fresh("L" if shape_of(root) else "p") for root in roots})

    def d(name: str) -> Variable:
        return Variable(f"d{name}", Role.NOISE)

    for control in fbsde.controls:
        bounds = show.interval(control.low, control.high)
        remark = ", ".join(filter(None, [_entries(control.variable), "the equation's choice" * (not control.declared)]))
        yield _Line(control.statement, show(control.variable), bounds, remark, relation="in")
    for premise in fbsde.premises if not all(control.declared for control in fbsde.controls) else ():
        yield _Line("given", "", show(premise), relation="")
    for path in fbsde.paths:
        increment = show.sum([path.drift * d("t"), *_by_differential(show, path.noise)])
        yield _Line("forward", show(d(path.variable.name)), increment, _entries(path.variable))
    for root in roots:
        yield _Line("forward", show(root), show.node(root).text)
    for correlation in fbsde.correlations:
        pair = [Variable(each.name, Role.LOCAL) for each in (correlation.first, correlation.second)]
        within = correlation.first == correlation.second
        remark = "between its entries" if within else ""
        yield _Line("forward", show.call("corr", pair[within:]).text, show(correlation.value), remark)

    hedges = (each.z * each.differential for each in fbsde.brownians)
    obstacles = [event for event in fbsde.events if isinstance(event, Obstacle) and event.dates is None]
    pushes = {event: d(names.fresh(min("KRJ", key=names.taken.__contains__))) for event in obstacles}
    reflection = (-push if event.lower else push for event, push in pushes.items())
    yield _Line("backward", show(d(y)), show.sum([-f * d("t"), *reflection, *map(Sum, hedges)]))
    yield _Line("driver", show(f), show(fbsde.driver))
    for event in fbsde.events:
        yield from _event_lines(show, event, pushes.get(event) if isinstance(event, Obstacle) else None)
    yield _Line("terminal", show.within(Y, Binding.ATOM) + show.group(show(fbsde.horizon)), show(fbsde.terminal))
    for state in fbsde.states:
        if state.operator is MEMORY:
            yield _Line("state", show(state.variable) + show.group("0"), show(state.argument), _entries(state.variable))
        else:
            yield _Line("state", show(state.variable), show.state(state).text, _entries(state.variable))
    for path in fbsde.paths:
        yield _Line("past", show(path.variable) + show.group(show(t)), show(path.past))


def _event_lines(show: TextPrinter, event: Event, push: Variable | None) -> Iterator[_Line]:
    """`push` is the increment of the process that holds Y on its side of a continuous obstacle."""
    dated = ""
    if event.dates is not None:
        dated = show.prose("   at t = " if shape_of(event.dates) == (1,) else "   for t in ") + show.dates(event.dates)
    before, after = (show.within(Y, Binding.ATOM) + show.group(time) for time in ("t-", "t"))
    later = Variable("later", Role.UNKNOWN)
    match event:
        case Update():
            yield _Line("update", show(event.target), show(event.value) + dated, relation=":=")
        case Payment():
            yield _Line("pay", before, show.naming(later, after).sum([later, *show.terms(event.amount)]) + dated)
        case Boundary():
            condition = show.prose(" once " if event.dates is None else " if ") + show(event.condition)
            yield _Line("boundary", before if dated else show(Y), show(event.value) + condition + dated)
        case Obstacle() if push is None:
            yield _Line("obstacle", before, show.naming(later, after)(event.backward(later)) + dated)
        case Obstacle():
            level = show.within(event.value, Binding.SUM)
            yield _Line("obstacle", show(Y), level, relation=">=" if event.lower else "<=")
            unless = show.prose(", and 0 unless ") + f"{show(Y)} = {level}"
            yield _Line("obstacle", show(push), f"0{unless}", relation=">=")


def _is_long_root(expr: Expr) -> bool:
    """A matrix's root, or a guarded pivot's square. Either would fill the board if written at each use."""
    if isinstance(expr, Where) and expr.args[1] == 0:
        return bool(expr.args[2].is_Add) and not depends_on(expr, Role.NOISE)
    return isinstance(expr, Cholesky)


def _by_differential(show: TextPrinter, noise: Expr) -> list[Expr]:
    def differentials(term: Expr) -> list[str]:
        return sorted(each.name for each in variables_of(term) if each.role is Role.NOISE)

    return sorted(show.terms(noise), key=differentials)


def _entries(variable: Variable) -> str:
    if not variable.extent:
        return ""
    return "1 entry" if variable.extent == (1,) else f"{' by '.join(map(str, variable.extent))} entries"


def _without_repeats(lines: Iterator[_Line]) -> Iterator[_Line]:
    last = ""
    for line in lines:
        yield line._replace(heading="") if line.heading == last else line
        last = line.heading


def fbsde_text(fbsde: FBSDE) -> str:
    return "\n".join(
        f"{line.heading:<10}"
        + f"{line.left} {line.relation} {line.right}".lstrip()
        + (f"   ({line.remark})" if line.remark else "")
        for line in _without_repeats(_lines(fbsde, TextPrinter))
    )


def fbsde_latex(fbsde: FBSDE) -> str:
    """For display mathematics, without the dollars."""
    rows = (
        (rf"&\text{{{line.heading}}}" if line.heading else "&")
        + f" & {line.left} &{_RELATIONS.get(line.relation, line.relation)} {line.right}"
        + (rf" \quad \text{{({line.remark})}}" if line.remark else "")
        for line in _without_repeats(_lines(fbsde, LatexPrinter))
    )
    return "\\begin{aligned}\n" + " \\\\\n".join(rows) + "\n\\end{aligned}"


class PrintableFBSDE(FBSDE):
    """The FBSDE as users get it: print it, call its `latex()`, or show it in a notebook."""

    def __str__(self) -> str:
        return fbsde_text(self)

    def latex(self) -> str:
        return fbsde_latex(self)

    def _repr_latex_(self) -> str:
        return f"$${self.latex()}$$"
