"""Differentiates a lowered program in reverse. The result is one more kernel, which every backend prints.

x_bar is the derivative in x of what a path pays. An adjoint kernel is a step kernel whose state is the bars. It goes
backward, recomputes each step from the tape, and logs the bars of the tables. For a kernel at one time, such as g, it
adds to the bars, and `seed` is the result's weight.
"""

import math
from dataclasses import replace
from functools import cache
from typing import Any

import sympy

from ppdesym.codegen.graph import ELEMENTWISE, Graph, Level, Value, needed
from ppdesym.codegen.kernel import Kernel, Logs, kernel_of
from ppdesym.runtime.layout import AdjointLayout
from ppdesym.scheme.program import Program
from ppdesym.symbolic.expressions.functions import BY_NODE, Builtin, LessEqual, Pick, Where
from ppdesym.symbolic.expressions.nodes import Expr, Role, Shape, Variable

#: A product in which 0 beats NaN.
_TIMES = Builtin(None, "ops.times({}, {})", "vm.times({}, {})")


class NoAdjoint(Exception):
    """The program factorises a matrix on every path."""


@cache
def _partial(node: Any, shapes: tuple[Shape, ...], place: int) -> tuple[list[Variable], Expr]:
    """A function's derivative in one argument, by the rule that it is defined with."""
    variables = [Variable(f"x{n}#", Role.LOCAL, shape) for n, shape in enumerate(shapes)]
    return variables, node(*variables).fdiff(place + 1)


class _Reversal:
    """Adds the bars to a graph, from the results back to the inputs."""

    def __init__(self, graph: Graph, forward: Kernel, tables: bool) -> None:
        self._graph, self.zero, self._one = graph, graph.number(0.0), graph.number(1.0)
        self.bars: dict[Value, Value] = {}
        #: Tables whose bars would be too large to write out on every path: (the table, two factors).
        self.outers: list[tuple[Value, Value, Value]] = []
        self.picks: list[tuple[Value, Value, Value]] = []
        self._active = {value for value, slot in forward.slots.items() if slot.array == "state"}
        for value in forward.slots if tables else ():
            if value.level is not Level.LANE and any(part.op == "input" for part in needed([value])[0]):
                self._active.add(value)
        for value in forward.values:
            if any(value.args[place] in self._active for place in _differentiable(value)):
                self._active.add(value)

    def add(self, value: Value, bar: Value) -> None:
        if value not in self._active:
            return
        if len(bar.shape) > len(value.shape):
            bar = self._sum(bar)
        bar = self.filled(bar, value.shape)
        self.bars[value] = self._graph.apply("+", self.bars[value], bar) if value in self.bars else bar

    def back(self, value: Value) -> None:
        """Pass the value's finished bar on to its arguments."""
        if (bar := self.bars.get(value)) is None:
            return
        _name_bar(bar, value.name)
        rule = self._elementwise if value.op in ELEMENTWISE else self._array
        for place in _differentiable(value):
            if value.args[place] in self._active and (share := rule(value, place, bar)):
                self.add(value.args[place], share)

    def filled(self, value: Value, shape: Shape) -> Value:
        return value if value.shape == shape else self._graph.make("fill", (value,), shape, shape)

    def _call(self, node: Any, *args: Value) -> Value:
        return self._graph.apply("call", *args, detail=BY_NODE[node])

    def _sum(self, value: Value) -> Value:
        return self._graph.make("sum", (value,), (), ())

    def _times(self, bar: Value, factor: Value) -> Value:
        if factor.op == "number" and math.isfinite(factor.detail):
            return self._graph.apply("*", bar, factor)
        return self._graph.apply("call", bar, factor, detail=_TIMES)

    def _over(self, above: Value, below: Value) -> Value:
        """0 where `below` is. A root that is exactly 0 on some share of the paths is flat there."""
        return self._call(Where, below, self._graph.apply("/", above, below), self.zero)

    def _elementwise(self, value: Value, place: int, bar: Value) -> Value | None:
        apply, args, node = self._graph.apply, value.args, value.op == "call" and value.detail.node
        match value.op, place:
            case ("+", _) | ("-", 0):
                return bar
            case ("-", 1) | ("negative", _):
                return apply("negative", bar)
            case "*", _:
                return self._times(bar, args[1 - place])
            case "/", _:
                share = self._times(bar, apply("/", self._one, args[1]))
                return apply("negative", self._times(share, value)) if place else share
            case "power", 0:
                return self._times(bar, apply("*", args[1], self._over(value, args[0])))
            case "power", 1:
                return self._times(bar, self._times(value, self._call(sympy.log, args[0])))
        if node is Where:
            return self._call(Where, args[0], *((bar, self.zero) if place == 1 else (self.zero, bar)))
        if node is Pick:
            self.picks.append((args[1], self.filled(args[0], value.shape), bar))
            return None
        if node is sympy.sqrt:
            return self._times(bar, self._over(self._graph.number(0.5), value))
        variables, partial = _partial(node, tuple(arg.shape for arg in args), place)
        return self._times(bar, self._graph.lower_at(partial, dict(zip(variables, args, strict=True))))

    def _array(self, value: Value, place: int, bar: Value) -> Value | None:
        make, apply, operand = self._graph.make, self._graph.apply, value.args[place]
        match value.op:
            case "fill" | "sum":
                return bar
            case "max" | "min":
                wins = self._call(LessEqual, *((value, operand) if value.op == "max" else (operand, value)))
                return self._times(apply("/", bar, self._sum(wins)), wins)
            case "prod":
                return self._times(bar, self._product_of_others(operand))
            case "entry":
                return self._padded(make("stack", (bar,), (), (1, *bar.shape)), value.detail[0], operand.shape)
            case "part":
                return self._padded(bar, value.detail[0], operand.shape)
            case "stack":
                return make("entry", (bar,), (place,), bar.shape[1:])
            case "join":
                first = sum(arg.shape[0] for arg in value.args[:place])
                return make("part", (bar,), (first, operand.shape[0]), operand.shape)
            case "transpose":
                return self._transposed(bar)
            case "outer":
                return self._dot(value.args[0], bar) if place else self._dot(bar, value.args[1])
            case "dot":
                return self._through_dot(value, place, bar)
            case "sort":
                ones = self.filled(self._one, value.shape)
                gaps = apply("-", self._outer(operand, ones), self._outer(ones, value))
                ranks = self._call(Where, gaps, self.zero, self._one)
                return apply("/", self._dot(ranks, bar), self._dot(ranks, ones))
        raise NoAdjoint

    def _through_dot(self, value: Value, place: int, bar: Value) -> Value | None:
        operand, other = value.args[place], value.args[1 - place]
        if len(other.shape) == 2:
            other = self._transposed(other)
            return self._dot(other, bar) if place else self._dot(bar, other)
        factors = (other, bar) if place else (bar, other)
        if operand.level is Level.LANE:
            return self._outer(*factors)
        self.outers.append((operand, *factors))
        return None

    def _product_of_others(self, vector: Value) -> Value:
        apply, is_zero = self._graph.apply, self._call(Where, vector, self.zero, self._one)
        nonzero = apply("+", vector, is_zero)
        share = apply("/", self._graph.make("prod", (nonzero,), (), ()), nonzero)
        return self._call(Where, apply("-", self._sum(is_zero), is_zero), self.zero, share)

    def _padded(self, part: Value, first: int, shape: Shape) -> Value:
        counts = first, shape[0] - first - part.shape[0]
        before, after = ([self.filled(self.zero, (count, *shape[1:]))] * bool(count) for count in counts)
        return self._graph.make("join", (*before, part, *after), (), shape)

    def _transposed(self, matrix: Value) -> Value:
        return self._graph.make("transpose", (matrix,), (), matrix.shape[::-1])

    def _dot(self, left: Value, right: Value) -> Value:
        return self._graph.make("dot", (left, right), (), left.shape[:-1] + right.shape[1:])

    def _outer(self, left: Value, right: Value) -> Value:
        return self._graph.make("outer", (left, right), (), left.shape + right.shape)


def _name_bar(bar: Value, owner: str | None) -> Value:
    if owner and bar.level is Level.LANE and bar.args and not bar.name:
        bar.name = f"{owner.partition('#')[0]}_bar"
    return bar


def _differentiable(value: Value) -> range:
    """The arguments that the value has a slope in."""
    if value.op == "dates_up_to":
        return range(0)
    if value.op == "call" and not value.detail.continuous:
        return range(1, len(value.args)) if value.detail.node in (Where, Pick) else range(0)
    return range(len(value.args))


def adjoint_kernels(program: Program, tables: bool) -> tuple[list[Kernel], AdjointLayout]:
    """The adjoint and, for a step, the forward kernel that writes its tape."""
    graph, state = Graph(program.locals), program.inputs["state"]
    forward = kernel_of(program, [(row, graph.lower(expr)) for row, expr in program.outputs])
    bars = {row: Variable(f"{x.name.partition('#')[0]}_bar#{row}", Role.UNKNOWN, x.extent) for x, row in state.items()}
    reversal, seed = _Reversal(graph, forward, tables), Variable("weight#seed", Role.UNKNOWN)
    for row, value in forward.outputs:
        reversal.add(value, graph.lower(bars[row] if program.steps else seed))
    for value in reversed(forward.values):
        reversal.back(value)
    outputs, overwritten = [], dict(forward.outputs) if program.steps else {}
    for variable, row in state.items():
        bar = reversal.bars.get(graph.lower(variable))
        if row in overwritten:
            outputs.append((row, bar or reversal.filled(reversal.zero, variable.extent)))
        elif bar:
            outputs.append((row, graph.apply("+", graph.lower(bars[row]), bar)))
    own = {"given": program.inputs.get("given", {}), "seed": {seed: 0}}
    inputs = (program.inputs if program.steps else own) | {
        "state": {bar: row for row, bar in bars.items()},
        "tape": state,
    }
    adjoint = Program(f"{program.name}_adjoint", f"The adjoint of `{program.name}`.", inputs, {}, [], steps=True)
    logs, layout = _table_rows(forward, reversal)
    kernels = [kernel_of(adjoint, outputs, **logs)]
    if program.steps:
        taped = replace(program, name=f"{program.name}_taped", purpose="Steps that write down each one's state.")
        kernels.append(kernel_of(taped, forward.outputs, tape=[(row, graph.lower(x)) for x, row in state.items()]))
    return kernels, layout


def _table_rows(forward: Kernel, reversal: _Reversal) -> tuple[Logs, AdjointLayout]:
    fixed, logs = sum(math.prod(value.shape) for value in forward.table("fixed")), Logs(sums=[], out=[])

    def column(table: Value) -> int:
        return forward.slots[table].first + (fixed if table.level is Level.TIMED else 0)

    def append(log: str, *values: Value) -> int:
        """Gives the first one's row."""
        first = free = sum(math.prod(value.shape) for _, value in logs[log])
        for value in values:
            logs[log].append((free, value))
            free += math.prod(value.shape)
        return first

    summed = [value for value, _ in forward.loads("fixed", "timed") if value in reversal.bars]
    append("sums", *(_name_bar(reversal.bars[value], forward.names.of(value)) for value in summed))
    outers = tuple((column(table), append("out", a, b), a.shape[0], b.shape[0]) for table, a, b in reversal.outers)
    picks = tuple(
        (column(table), append("out", place, bar), math.prod(bar.shape)) for table, place, bar in reversal.picks
    )
    sums = tuple((column(value), math.prod(value.shape)) for value in summed)
    return logs, AdjointLayout(sums, append("out"), outers, picks)
