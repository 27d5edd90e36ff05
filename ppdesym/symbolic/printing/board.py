"""A whole FBSDE, laid out as a person would write it on a board."""

from collections.abc import Iterator
from typing import NamedTuple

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


class _Line(NamedTuple):
    heading: str
    left: str
    right: str
    remark: str = ""


def _lines(fbsde: FBSDE, kind: type[TextPrinter]) -> Iterator[_Line]:
    # In a PDE file, the user may have taken Y and f.
    names = Names(each.variable.name for group in (fbsde.parameters, fbsde.paths, fbsde.states) for each in group)
    y, f = names.fresh("Y"), Variable(names.fresh("f"), Role.UNKNOWN)
    roots = [each for each in subexpressions(*(path.noise for path in fbsde.paths)) if _is_long_root(each)]
    show = kind({Y: y} | {root: names.fresh("L" if shape_of(root) else "p") for root in roots})

    def d(name: str) -> Variable:
        return Variable(f"d{name}", Role.NOISE)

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
    yield _Line("backward", show(d(y)), show.sum([-f * d("t"), *map(Sum, hedges)]))
    yield _Line("driver", show(f), show(fbsde.driver))
    yield _Line("terminal", show.within(Y, Binding.ATOM) + show.group(show(fbsde.horizon)), show(fbsde.terminal))
    for state in fbsde.states:
        yield _Line("state", show(state.variable), show.state(state).text, _entries(state.variable))
    for path in fbsde.paths:
        yield _Line("past", show(path.variable) + show.group(show(t)), show(path.past))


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
        f"{line.heading:<10}{line.left} = {line.right}" + (f"   ({line.remark})" if line.remark else "")
        for line in _without_repeats(_lines(fbsde, TextPrinter))
    )


def fbsde_latex(fbsde: FBSDE) -> str:
    """For display mathematics, without the dollars."""
    rows = (
        (rf"&\text{{{line.heading}}}" if line.heading else "&")
        + f" & {line.left} &= {line.right}"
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
