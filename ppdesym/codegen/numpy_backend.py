"""Prints the graph as whole-array NumPy."""

import math
from collections.abc import Collection, Iterable

from ppdesym.codegen.graph import ELEMENTWISE, Value
from ppdesym.codegen.kernel import Kernel, Slot
from ppdesym.codegen.names import Names
from ppdesym.codegen.syntax import ATOM, LINE_WEIGHT, Code, elementwise, indent, number, paragraphs, step_loop

# {0} and {1} are operands, {all} all of them, {n} the operation's integers and {axes} the first operand's own axes.
_ARRAY_CODE = {
    "fill": "ops.fill({0}, {n})",
    "sum": "{0}.sum(axis={axes})",
    "prod": "{0}.prod(axis={axes})",
    "max": "{0}.max(axis={axes})",
    "min": "{0}.min(axis={axes})",
    "entry": "{0}[{n[0]}]",
    "part": "{0}[{n[0]}:][:{n[1]}]",
    "stack": "ops.stack({all})",
    "join": "ops.join({all})",
    "dot": "ops.dot({all})",
    "outer": "({0}[:, None]*{1}[None])",
    "transpose": "{0}.swapaxes(0, 1)",
    "eye": "np.eye({n[0]})[..., None]",
    "linspace": "ops.linspace({all}, {n[0]})",
    "cholesky": "ops.cholesky({all})",
    "inverse": "ops.inverse({all})",
    "sort": "ops.sort({all})",
    "numbers": "ops.numbers({n[0]!r}, {n[1]})",
    "dates_up_to": "ops.dates_up_to({all}, clock.horizon)",
}


class NumpyWriter:
    """Writes statements. A value used once is written in place while its line stays short."""

    def __init__(self, names: Names | None = None) -> None:
        self.names = names.copy() if names else Names()
        self.lines: list[str] = []
        self.codes: dict[Value, Code] = {}

    def assign(self, value: Value, text: str, wish: str | None = None) -> None:
        name = self.names.of(value, wish)
        self.lines.append(f"{name} = {text}")
        self.codes[value] = Code(name)

    def code(self, value: Value) -> Code:
        return number(value.detail) if value.op == "number" else self.codes[value]

    def text(self, value: Value) -> str:
        return self.code(value).text

    def write(self, values: Iterable[Value], uses: dict[Value, int], kept: Collection[Value] = ()) -> None:
        """The values in `kept` get a statement whatever their use."""
        for value in values:
            if value.op != "number" and value not in self.codes:
                self.codes[value] = code = self.express(value)
                if uses[value] > 1 or value.name or value in kept or code.weight >= LINE_WEIGHT:
                    self.assign(value, self.text(value))

    def express(self, value: Value) -> Code:
        args = [self.code(arg) for arg in value.args]
        if value.op in ELEMENTWISE:
            return elementwise(value, args, "np.power({}, {})", value.detail and value.detail.numpy)
        rank = len(value.args[0].shape) if args else 0
        text = _ARRAY_CODE[value.op].format(
            *(arg.operand(ATOM) for arg in args),
            all=", ".join(arg.text for arg in args),
            n=value.detail,
            axes=0 if rank == 1 else tuple(range(rank)),
        )
        return Code(text, ATOM, 1 + sum(arg.weight for arg in args))


def _read(slot: Slot, value: Value, steps: bool) -> str:
    table = slot.array in ("fixed", "timed")
    array = "before" if steps and slot.array == "state" else slot.array
    text = f"{array}[{slot.step(steps)}{_span(slot.first, value)}]"
    if len(value.shape) > 1:
        return f"{text}.reshape({', '.join(map(str, value.shape))}, -1)"
    return f"{text[:-1]}, None]" if table and value.shape else text


def _span(first: int, value: Value) -> str:
    return f"{first}:{first + math.prod(value.shape)}" if value.shape else str(first)


def _store(array: str, row: int, value: Value, text: str, step: str = "") -> str:
    flat = f"{text}.reshape({math.prod(value.shape)}, -1)" if len(value.shape) > 1 else text
    flat = f"ops.group_sums({flat}, state.shape[1], sums.shape[2])" if array == "sums" else flat
    return f"{array}[{step}{_span(row, value)}] = {flat}"


def print_kernel(kernel: Kernel, kind: type[NumpyWriter] = NumpyWriter) -> list[str]:
    writer, steps = kind(kernel.names), kernel.program.steps

    def read(*arrays: str) -> list[str]:
        for value, slot in kernel.loads(*arrays):
            writer.assign(value, _read(slot, value, steps))
        lines, writer.lines = writer.lines, []
        return lines

    once, each = read("fixed", "state"), read("given", "timed", "normals", "uniforms", "seed", "tape")
    writer.write(kernel.values, kernel.uses, set(kernel.results))
    if not steps:
        stores = [_store("out", row, value, writer.text(value)) for row, value in kernel.outputs]
        return kernel.heading + indent(paragraphs(once + each, writer.lines, stores))
    carried = {slot.first: writer.text(value) for value, slot in kernel.slots.items() if slot.array == "state"}
    targets = [carried.get(row) or writer.names.fresh("result") for row, _ in kernel.outputs]
    results = [writer.text(value) for _, value in kernel.outputs]
    carry = [f"{', '.join(targets)} = {', '.join(results)}"] if targets else []
    stores = [_store("state", row, value, name) for (row, value), name in zip(kernel.outputs, targets, strict=True)]
    # A result can be a view of an old row, so the rows are read from a copy.
    last_row = max(
        (slot.first + math.prod(v.shape) for v, slot in kernel.slots.items() if slot.array == "state"), default=0
    )
    logs = [_store(log, row, v, writer.text(v), "step, ") for log, rows in kernel.logs.items() for row, v in rows]
    loop = [step_loop(kernel.backward), *indent(paragraphs(each, writer.lines, logs + carry) or ["pass"])]
    return kernel.heading + indent([f"before = state[:{last_row}].copy()", *once, *loop, *stores])
