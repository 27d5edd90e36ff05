"""Assembles a kernel module: the parameters, the past, and each kernel with the tables that it reads."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import fields
from typing import Any

from ppdesym.codegen import numba_backend, numexpr_backend, numpy_backend
from ppdesym.codegen.adjoint import NoAdjoint, adjoint_kernels
from ppdesym.codegen.graph import Graph, Value, needed
from ppdesym.codegen.kernel import Kernel, lower_program
from ppdesym.codegen.names import Names
from ppdesym.codegen.numpy_backend import NumpyWriter
from ppdesym.codegen.syntax import indent
from ppdesym.codegen.wrapping import docstring, wrap
from ppdesym.runtime.layout import FORMAT, Layout
from ppdesym.scheme.build import Scheme
from ppdesym.scheme.roles import positive_paths
from ppdesym.symbolic.expressions.nodes import Expr, Role, Variable, shaped
from ppdesym.symbolic.fbsde import FBSDE
from ppdesym.symbolic.printing import fbsde_text

PRINTERS: dict[str, Callable[[Kernel], list[str]]] = {
    "numpy": numpy_backend.print_kernel,
    "numexpr": numexpr_backend.print_kernel,
    "numba": numba_backend.print_kernel,
}

# A longer equation would bury the others, so its end is left out.
_LONGEST_EQUATION = 1000
_GUIDE = """`solve()` runs them, with the keywords of `Problem.solve`.

A kernel works on many paths at once, which are the last axis of its arrays. It loads its inputs, computes, and
stores its results. What all paths share is computed, under the same names, in the `_tables` function above it:
`fixed` depends on the parameters, and `timed` has a row for each step, which runs from t to t_next = t + h."""
_NUMBA_GUIDE = """

A Numba kernel takes TILE paths at a time, which stay in cache: `tile_x[i]` is x on path `first + i`. A vector is
computed entry by entry, in a loop over j. `first` and `count` are unsigned to spare a test for negative indices."""
_LAYOUTS = "Block, Coordinate, Delayed, Layout"
_IMPORTS = f"""
import numpy as np

from ppdesym.runtime import arrays as ops
from ppdesym.runtime.layout import {_LAYOUTS}"""
_NUMBA_IMPORTS = f"""
import numpy as np

from ppdesym.runtime import arrays as ops
from ppdesym.runtime import vecmath as vm
from ppdesym.runtime.layout import {_LAYOUTS}
from ppdesym.runtime.loader import jit

TILE = {numba_backend.TILE}"""
_SOLVE = """def solve(**options):
    from ppdesym.solver import solve

    return solve(globals(), **options)"""


class _Function(NumpyWriter):
    """A NumPy function of the parameters `p`, and of times, that is not a kernel."""

    def __init__(self, clock: str = "clock", names: Names | None = None) -> None:
        super().__init__(names)
        self._clock, self._graph = clock, Graph()

    def values(self, roots: list[Value], kept: Collection[Value] = ()) -> list[str]:
        values, uses = needed(roots)
        self.names.reserve(value.detail for value in values if value.op == "input")
        for value in values:
            if value.op == "input" and value not in self.codes:
                name = value.detail.name
                self.assign(value, f"p[{name!r}]" if value.detail.role is Role.PARAMETER else f"{self._clock}.{name}")
        self.write(values, uses, kept)
        return [self.text(root) for root in roots]

    def exprs(self, *exprs: Expr) -> list[str]:
        return self.values([self._graph.lower(expr) for expr in exprs])

    def name(self, expr: Expr, wish: str) -> str:
        """The expression's value under a name of its own, for code that mentions it more than once."""
        (text,) = self.exprs(expr)
        if not text.isidentifier():
            self.assign(self._graph.lower(expr), text, wish)
        return self.text(self._graph.lower(expr))

    def define(self, variable: Variable, text: str) -> str:
        self.assign(self._graph.lower(variable), text)
        return self.text(self._graph.lower(variable))

    def finish(self, signature: str, purpose: str, result: str) -> str:
        return "\n".join([f"def {signature}:", *indent([*docstring(purpose), *self.lines, f"return {result}"])])


def _listed(texts: list[str]) -> str:
    return f"[{', '.join(texts)}]"


def _parameters(scheme: Scheme) -> str:
    function = _Function()
    function.lines.append("p = {}")
    for parameter in scheme.fbsde.parameters:
        name = parameter.variable.name
        (default,) = function.exprs(shaped(parameter.definition, parameter.variable.extent))
        function.lines.append(f"p[{name!r}] = ops.parameter(given, {name!r}, {default})")
    return function.finish("parameters(given)", "Every parameter: as given, else from its definition.", "p")


def _times(scheme: Scheme) -> str:
    fbsde, function = scheme.fbsde, _Function()
    lags = [state.setting for state in fbsde.states if state.operator.setting == "lag"]
    groups = [function.exprs(*group) for group in ([fbsde.horizon, fbsde.start], scheme.named_times, lags)]
    result = ", ".join([*groups[0], *map(_listed, groups[1:])])
    return function.finish(
        "times(p)", "The horizon, the start, the times that the grid must hold, and the lags.", result
    )


def _curves(name: str, purpose: str, exprs: list[Expr]) -> str:
    function = _Function()
    return function.finish(f"{name}(p, clock)", purpose, _listed(function.exprs(*exprs)))


def _exponents(fbsde: FBSDE) -> list[str]:
    function = _Function()
    paths = [f"{name!r}: {_listed(function.exprs(*own))}" for name, own in positive_paths(fbsde).items() if own]
    purpose = "The exponents that must be positive for a path to stay at 0 once there."
    return [function.finish("exponents(p)", purpose, f"{{{', '.join(paths)}}}")] if paths else []


def _recall(fbsde: FBSDE) -> str:
    function = _Function(clock="past")
    signals = [function.define(path.variable, f"past.path({i})") for i, path in enumerate(fbsde.paths)]
    delayed = []
    for state in fbsde.states:
        e = function.name(shaped(state.argument, state.variable.extent), "e")
        setting = f"ops.plain({function.exprs(state.setting)[0]})" if state.operator.setting else ""
        signals.append(function.define(state.variable, state.operator.on_history.format(e=e, s=setting)))
        delayed += [e] if state.operator.setting == "lag" else []
    purpose = "The paths, the path operators and the delayed arguments, on the past."
    return function.finish("recall(past, p)", purpose, _listed(signals + delayed))


def _tables(kernel: Kernel) -> str:
    function = _Function(names=kernel.names)
    fixed, timed = kernel.table("fixed"), kernel.table("timed")
    texts = function.values(fixed + timed, kept=kernel.slots)
    function.lines.append(f"fixed = ops.pack({_listed(texts[: len(fixed)])}, 1)[0]")
    function.lines.append(f"timed = ops.pack({_listed(texts[len(fixed) :])}, len(clock.t))")
    return function.finish(f"{kernel.program.name}_tables(p, clock)", "What all paths share.", "fixed, timed")


def _equations(fbsde: FBSDE) -> str:
    lines = fbsde_text(fbsde).split("\n")
    return "\n".join(indent([line[:_LONGEST_EQUATION] + " …" * (len(line) > _LONGEST_EQUATION) for line in lines]))


def _layout(layout: Layout) -> str:
    lines = []
    for field in fields(layout):
        value = getattr(layout, field.name)
        if isinstance(value, tuple) and len(repr(value)) > 90:
            lines += [f"{field.name}=(", *indent([f"{item!r}," for item in value]), "),"]
        else:
            lines.append(f"{field.name}={value!r},")
    return "\n".join(["LAYOUT = Layout(", *indent(lines), ")"])


def recall_source(fbsde: FBSDE) -> str:
    """A module with `recall` alone, to evaluate path operators that the solver does not carry."""
    return f"{_IMPORTS}\n\n\n{_recall(fbsde)}\n"


class ModuleWriter:
    """Lowers a scheme once, and prints it for any backend."""

    def __init__(self, scheme: Scheme, sizes: Mapping[str, Any], stated: FBSDE) -> None:
        """`stated` is the FBSDE to show. The scheme's own has been rewritten to allow for rounding in dates."""
        self._kernels = [lower_program(program) for program in scheme.programs]
        fbsde = scheme.fbsde
        self._equations = _equations(stated)
        costs = {kernel.program.name: kernel.operations for kernel in self._kernels if kernel.program.hot}
        shapes = {parameter.variable.name: parameter.variable.extent for parameter in fbsde.parameters}
        self._facts = [f"PARAMETER_SHAPES = {shapes!r}", f"SIZES = {dict(sizes)!r}", f"OPERATIONS = {costs!r}"]
        longest = max(len(kernel.values) for kernel in self._kernels if kernel.program.hot)
        self._facts += [f"LONGEST_KERNEL = {longest}", _layout(scheme.layout)]
        rate = [] if scheme.discount_rate is None else [scheme.discount_rate]
        self._functions = [
            _parameters(scheme),
            _times(scheme),
            *(_curves(f"past_{i}", "A path's past.", [path.past]) for i, path in enumerate(fbsde.paths)),
            _recall(fbsde),
            *_exponents(stated),
            _curves("switches", "Functions of t at whose changes of sign a coefficient jumps.", list(scheme.switches)),
            _curves("forcings", "The functions of t alone in the coefficients.", list(scheme.forcings)),
            _curves("discount_rate", "α if the driver is αY with α the same on every path, else nothing.", rate),
        ]
        if fbsde.premises:
            purpose = "1 for each condition on the parameters that holds. The kernels are right only if all do."
            self._functions.append(_curves("premises", purpose, list(fbsde.premises)))
        self._tables = [_tables(kernel) for kernel in self._kernels]

    def source(self, backend: str) -> str:
        imports, guide = (_NUMBA_IMPORTS, _GUIDE + _NUMBA_GUIDE) if backend == "numba" else (_IMPORTS, _GUIDE)
        header = "\n".join(docstring(f"Kernels generated by ppdesym for the FBSDE\n\n{self._equations}\n\n{guide}", 0))
        facts = "\n".join([f"FORMAT = {FORMAT}", f"BACKEND = {backend!r}", *self._facts])
        parts = [f"{header}\n{imports}\n\n{facts}", *self._functions]
        for kernel, tables in zip(self._kernels, self._tables, strict=True):
            printer = PRINTERS[backend if kernel.program.hot else "numpy"]
            parts += [tables, "\n".join(printer(kernel))]
        return wrap("\n\n\n".join([*parts, _SOLVE])) + "\n"

    def adjoint_source(self, names: tuple[str, ...], tables: bool, backend: str) -> str | None:
        """A module with the adjoints of these kernels, in their `tables` too if asked. None if one has none."""
        programs = [kernel.program for kernel in self._kernels if kernel.program.name in names]
        try:
            adjoints = {program.name: adjoint_kernels(program, tables) for program in programs}
        except NoAdjoint:
            return None
        imports = (_NUMBA_IMPORTS if backend == "numba" else _IMPORTS).replace(_LAYOUTS, "AdjointLayout")
        layouts = {name: layout for name, (_, layout) in adjoints.items()}
        parts = [f"{imports}\n\nLAYOUTS = {layouts!r}"]
        for kernel in (kernel for kernels, _ in adjoints.values() for kernel in kernels):
            parts += [_tables(kernel), "\n".join(PRINTERS[backend](kernel))]
        return "\n\n\n".join(parts) + "\n"
