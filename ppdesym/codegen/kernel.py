"""A program, lowered and split into the part that all paths share and the part that runs on each."""

import math
from dataclasses import dataclass

from ppdesym.codegen.graph import Graph, Level, Value, needed
from ppdesym.codegen.names import Names
from ppdesym.codegen.syntax import indent
from ppdesym.codegen.wrapping import docstring
from ppdesym.scheme.program import Program

Logs = dict[str, list[tuple[int, Value]]]


@dataclass(frozen=True)
class Slot:
    """Where a value enters the kernel: an argument's name, and the first row (or column, for the two tables)."""

    array: str
    first: int

    def step(self, steps: bool) -> str:
        """The leading index, for an argument that has a row for each step."""
        if steps:
            return "" if self.array in ("fixed", "state") else "step, "
        return "0, " if self.array == "timed" else ""


@dataclass(frozen=True)
class Kernel:
    program: Program
    values: list[Value]  # computed on every path, in order
    uses: dict[Value, int]
    slots: dict[Value, Slot]
    outputs: list[tuple[int, Value]]
    names: Names  # of the slots and outputs, which the tables and every backend call alike; use a copy
    #: By argument, what each step writes down: for each path, or in "sums" added up over each run of paths.
    logs: Logs

    @property
    def backward(self) -> bool:
        """An adjoint takes its steps from the last, and reads each one's state from a tape."""
        return "tape" in self.program.inputs

    @property
    def results(self) -> list[Value]:
        return [value for rows in (self.outputs, *self.logs.values()) for _, value in rows]

    def table(self, array: str) -> list[Value]:
        return [value for value, slot in self.slots.items() if slot.array == array]

    def loads(self, *arrays: str) -> list[tuple[Value, Slot]]:
        """What the kernel reads from these arguments, in the order in which it lies there."""
        found = [(value, slot) for value, slot in self.slots.items() if slot.array in arrays]
        return sorted(found, key=lambda item: (arrays.index(item[1].array), item[1].first))

    @property
    def heading(self) -> list[str]:
        read = [array for array in self.program.inputs if array != "state"]
        arrays = ", ".join([*read, *self.logs]) if self.program.steps else "given, out"
        return [f"def {self.program.name}(fixed, timed, state, {arrays}):", *indent(docstring(self.program.purpose))]

    @property
    def operations(self) -> int:
        """A rough cost for a path and step, in multiplications."""

        def cost(value: Value) -> int:
            entries = max(math.prod(v.shape) for v in (value, *value.operands))
            return entries * (4 if value.op in ("call", "power") else 1)

        return sum(map(cost, self.values))


def lower_program(program: Program) -> Kernel:
    graph = Graph(program.locals)
    return kernel_of(program, [(row, graph.lower(expr)) for row, expr in program.outputs])


def kernel_of(program: Program, outputs: list[tuple[int, Value]], **logs: list[tuple[int, Value]]) -> Kernel:
    reached, uses = needed((value for rows in (outputs, *logs.values()) for _, value in rows), lanes_only=True)
    rows = {variable: Slot(array, row) for array, rows in program.inputs.items() for variable, row in rows.items()}
    slots, values, free = {}, [], {"fixed": 0, "timed": 0}
    for value in reached:
        if value.level is not Level.LANE:
            if value.op != "number":
                table = "fixed" if value.level is Level.FIXED else "timed"
                slots[value] = Slot(table, free[table])
                free[table] += math.prod(value.shape)
        elif value.op == "input":
            slots[value] = rows[value.detail]
        else:
            values.append(value)
    return Kernel(program, values, uses, slots, outputs, _name(program, list(slots), outputs), logs)


def _name(program: Program, slots: list[Value], outputs: list[tuple[int, Value]]) -> Names:
    names = Names()
    shared = [value.detail for value in needed(slots)[0] if value.op == "input"]
    names.reserve([*(variable for rows in program.inputs.values() for variable in rows), *shared])
    for value in sorted(slots, key=lambda value: value.level):
        names.of(value)
    stepped = {row: variable for variable, row in program.inputs["state"].items()} if program.steps else {}
    for row, value in outputs:
        if value.level is Level.LANE:
            result = "result" if len(outputs) == 1 else f"result_{row}"
            names.of(value, f"{stepped[row].name.partition('#')[0]}_next" if row in stepped else result)
    return names
