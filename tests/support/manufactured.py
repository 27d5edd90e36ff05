"""Problems made to have a chosen solution."""

import re

from ppdesym.language import Source, analyse, parse
from ppdesym.symbolic.calculus.ito import residual
from ppdesym.symbolic.derivation.derive import derive
from ppdesym.symbolic.expressions.nodes import shape_of
from ppdesym.symbolic.expressions.operators import DatesUpTo
from ppdesym.symbolic.printing.text import Printed, TextPrinter
from ppdesym.symbolic.vocabulary import VOCABULARY

_PDE = re.compile(r"^\s*pde\b", re.MULTILINE)


class _SourcePrinter(TextPrinter):
    def node(self, expr):
        if not isinstance(expr, DatesUpTo):
            return super().node(expr)
        dates, time = expr.args
        passed = f"({self(dates)} <= {self(time)} + 1e-12)"
        return Printed(f"sum{passed}" if shape_of(dates) else passed)


def manufacture(dynamics, u, nonlinearity="0"):
    """The text of a spec whose `exact` is u, and whose driver is the nonlinearity minus a source term.

    `dynamics` is a spec with no `terminal`, `exact` or `driver`. If it is a `pde`, whose left side must have u_t with
    the coefficient 1, the nonlinearity is in u and its first derivatives; if it has `sde`s, in Y and Z.

    u must be smooth, continuous across its dates, and flat in a running extreme where the path touches it.
    """

    def spec(driver):
        if _PDE.search(dynamics):
            equation = _PDE.sub(lambda found: f"{found[0]} {driver} +", dynamics, count=1)
            return f"{equation}\nterminal u = {u}\nexact u = {u}\n"
        return f"{dynamics}\ndriver f = {driver}\nterminal Y = {u}\nexact u = {u}\n"

    derivation = derive(analyse(parse(Source(spec(f"({nonlinearity})"))), VOCABULARY))
    fbsde = derivation.fbsde
    source = _SourcePrinter(written_out=fbsde.states)(residual(fbsde, fbsde.states, derivation.exact))
    return spec(f"({nonlinearity}) - ({source})")
