"""Prints the graph as fused Numba loops.

Paths are taken a tile at a time and are always the innermost loop, which LLVM turns into vector instructions. The
tile's rows live in one array at constant offsets: that lets LLVM see that they do not overlap, and keeps them in cache
for all the steps. Values of one shape share a loop for as long as each needs only the same entry of the others.
"""

import math
from dataclasses import dataclass, field

from ppdesym.codegen import numpy_backend
from ppdesym.codegen.graph import ELEMENTWISE, Level, Value
from ppdesym.codegen.kernel import Kernel, wished_name
from ppdesym.codegen.syntax import LINE_WEIGHT, Code, Names, elementwise, indent, number
from ppdesym.symbolic.expressions.nodes import Shape

TILE = 256
Index = tuple[str, ...]
_REDUCTIONS = {
    "sum": ("0.0", "{} + {}"),
    "prod": ("1.0", "{}*{}"),
    "max": ("-1e999", "vm.maximum({}, {})"),
    "min": ("1e999", "vm.minimum({}, {})"),
}
_VIEWS = frozenset(["fill", "entry", "part", "transpose"])
# Numba takes minutes over a longer body, and matrix factorisations are LAPACK's work.
_MOST_VALUES = 1500
_UNSUPPORTED = frozenset(["cholesky", "inverse"])


class _NeedsLaterLoop(Exception):
    """A value needs an entry of another that the current loop has not finished."""


@dataclass(eq=False)
class _Loop:
    shape: Shape
    before: list[str] = field(default_factory=list)  # a loop over the tile alone, to start accumulators
    lines: list[str] = field(default_factory=list)
    stores: list[str] = field(default_factory=list)
    members: dict[Value, str | None] = field(default_factory=dict)  # a local's name; None if only whole at the end

    @property
    def index(self) -> Index:
        return tuple("jkm"[: len(self.shape)])

    def text(self) -> list[str]:
        body = ["for i in range(count):", *indent(self.lines + self.stores)]
        for name, size in reversed(list(zip(self.index, self.shape, strict=True))):
            body = [f"for {name} in range({size}):", *indent(body)]
        return (["for i in range(count):", *indent(self.before)] if self.before else []) + body


def _flat(first: int, index: Index, shape: Shape) -> str:
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    constant = first + sum(int(i) * stride for i, stride in zip(index, strides, strict=True) if i.isdigit())
    varying = [i if s == 1 else f"({i})*{s}" for i, s in zip(index, strides, strict=True) if not i.isdigit()]
    return " + ".join(([str(constant)] if constant or not varying else []) + varying)


def _work(row: str) -> str:
    return f"work[{int(row) * TILE} + i]" if row.isdigit() else f"work[({row})*{TILE} + i]"


def _shifted(index: str, by: int) -> str:
    return str(int(index) + by) if index.isdigit() else f"{index} + {by}" if by else index


class _Writer:
    def __init__(self, kernel: Kernel) -> None:
        self.kernel, self.steps, self.names = kernel, kernel.program.steps, Names()
        self.loops: list[_Loop] = []
        self.rows: dict[Value, int] = {}  # in `work`
        self.free_row = 0
        self.homes: dict[Value, _Loop] = {}
        self.scalars: dict[Value, str] = {}
        self.carried: dict[int, Value] = {}
        for value, slot in kernel.slots.items():
            if value.level is not Level.LANE and not value.shape:
                self.scalars[value] = self.names.fresh(wished_name(value) or "c")
            elif self.steps and slot.array == "state":
                self.carried[slot.first] = value
                self.rows[value] = self._allocate(value)
        own_lines = self._own_lines()
        for value in kernel.values:
            if value in own_lines:
                self._place(value)
        if self.steps:
            self._carry()
        else:
            for row, value in kernel.outputs:
                self._copy(value, "out", row)

    def _allocate(self, value: Value) -> int:
        self.free_row += math.prod(value.shape)
        return self.free_row - math.prod(value.shape)

    def _own_lines(self) -> set[Value]:
        """The values that get a statement; the rest are written where they are used."""
        own = {value for _, value in self.kernel.outputs if self.steps}
        weights: dict[Value, int] = {}
        for value in self.kernel.values:
            if value.op not in ELEMENTWISE or any(arg.shape != value.shape for arg in value.args):
                # These operands would be evaluated again for every entry.
                once = value.op in ELEMENTWISE or value.op in _REDUCTIONS
                own.update(arg for arg in value.args if not once or len(arg.shape) < len(value.shape))
        for value in self.kernel.values:
            weights[value] = 1 + sum(weights.get(arg, 0) for arg in value.args if arg not in own)
            inline = value.op in _VIEWS or (
                value.op in ELEMENTWISE | {"outer"}
                and self.kernel.uses[value] == 1
                and not value.name
                and weights[value] < LINE_WEIGHT
            )
            if not inline:
                own.add(value)
        return own

    def _stored(self, value: Value, index: Index) -> str:
        if value not in self.rows:
            self.rows[value] = self._allocate(value)
            home = self.homes[value]
            home.stores.append(f"{self._stored(value, home.index)} = {home.members[value]}")
        return _work(_flat(self.rows[value], index, value.shape))

    def _refer(self, value: Value, index: Index, loop: _Loop) -> Code:
        index = index[len(index) - len(value.shape) :]
        if value.op == "number":
            return number(value.detail)
        if value in self.scalars:
            return Code(self.scalars[value])
        if value in loop.members:
            if (name := loop.members[value]) is None or index != loop.index:
                raise _NeedsLaterLoop
            return Code(name)
        if value in self.rows or value in self.homes:
            return Code(self._stored(value, index))
        if value in self.kernel.slots:
            slot = self.kernel.slots[value]
            step = ("step, " if self.steps else "0, ") if slot.array in ("timed", "normals", "uniforms") else ""
            lane = ", np.uint64(first + i)" if value.level is Level.LANE else ""
            return Code(f"{slot.array}[{step}{_flat(slot.first, index, value.shape)}{lane}]")
        return self._express(value, index, loop)

    def _express(self, value: Value, index: Index, loop: _Loop) -> Code:
        operand = value.args[0]
        match value.op:
            case "fill":
                return self._refer(operand, (), loop)
            case "entry":
                return self._refer(operand, (str(value.detail[0]), *index), loop)
            case "part":
                return self._refer(operand, (_shifted(index[0], value.detail[0]), *index[1:]), loop)
            case "transpose":
                return self._refer(operand, index[::-1], loop)
            case "outer":
                pair = zip(value.args, index, strict=True)
                return Code("*".join(self._refer(arg, (i,), loop).operand(3) for arg, i in pair), 2)
        args = [self._refer(arg, index, loop) for arg in value.args]
        return elementwise(value, args, "vm.power({}, {})", value.detail and value.detail.numba)

    def _loop_for(self, shape: Shape, fresh: bool) -> _Loop:
        if fresh or not self.loops or self.loops[-1].shape != shape:
            self.loops.append(_Loop(shape))
        return self.loops[-1]

    def _place(self, value: Value) -> None:
        place = {"dot": self._dot, "stack": self._gather, "join": self._gather}.get(value.op, self._assign)
        place = self._reduce if value.op in _REDUCTIONS else place
        try:
            place(value, False)
        except _NeedsLaterLoop:
            place(value, True)

    def _assign(self, value: Value, fresh: bool) -> None:
        loop = self._loop_for(value.shape, fresh)
        text = self._express(value, loop.index, loop).text
        loop.members[value] = name = self.names.fresh(value.name)
        loop.lines.append(f"{name} = {text}")
        self.homes[value] = loop

    def _reduce(self, value: Value, fresh: bool) -> None:
        loop = self._loop_for(value.args[0].shape, fresh)
        entry = self._refer(value.args[0], loop.index, loop).operand(3)
        self.rows[value], loop.members[value] = self._allocate(value), None
        (neutral, combine), total = _REDUCTIONS[value.op], self._stored(value, ())
        loop.before.append(f"{total} = {neutral}")
        loop.lines.append(f"{total} = {combine.format(total, entry)}")

    def _dot(self, value: Value, fresh: bool) -> None:
        left, right = value.args
        self.rows[value] = self._allocate(value)
        clear = self._loop_for(value.shape, True)
        clear.lines.append(f"{self._stored(value, clear.index)} = 0.0")
        loop = self._loop_for((*value.shape, left.shape[-1]), True)
        outer, inner, split = loop.index[:-1], loop.index[-1:], len(left.shape) - 1
        a, b = self._refer(left, outer[:split] + inner, loop), self._refer(right, inner + outer[split:], loop)
        loop.lines.append(f"{self._stored(value, outer)} += {a.operand(2)}*{b.operand(3)}")
        loop.members[value] = None

    def _gather(self, value: Value, fresh: bool) -> None:
        self.rows[value], position = self._allocate(value), 0
        for place, item in enumerate(value.args):
            loop = self._loop_for(item.shape, place == 0)
            lead = (str(position),) if value.op == "stack" else (_shifted(loop.index[0], position),)
            target = self._stored(value, lead + loop.index[value.op == "join" :])
            loop.lines.append(f"{target} = {self._refer(item, loop.index, loop).text}")
            loop.members[value] = None
            position += 1 if value.op == "stack" else item.shape[0]

    def _copy(self, value: Value, array: str, row: int) -> None:
        """Write a value to rows of `work` or of an argument, once the loop's other lines are done."""
        for fresh in (False, True):
            loop = self._loop_for(value.shape, fresh)
            place = _flat(row, loop.index, value.shape)
            target = _work(place) if array == "work" else f"{array}[{place}, np.uint64(first + i)]"
            try:
                return loop.stores.append(f"{target} = {self._refer(value, loop.index, loop).text}")
            except _NeedsLaterLoop:
                continue

    def _carry(self) -> None:
        """Hand each result to the next step. An old row is overwritten only when nothing reads it any more."""
        self.results: list[tuple[int, int, Value]] = []  # row of `state`, row of `work`
        staged = []
        for row, value in self.kernel.outputs:
            old = self.carried.get(row)
            home = self.rows[old] if old else self._allocate(value)
            self.results.append((row, home, value))
            if value in self.homes and (old is None or self._unread_after(old, self.homes[value])):
                loop = self.homes[value]
                loop.stores.append(f"{_work(_flat(home, loop.index, value.shape))} = {loop.members[value]}")
            else:
                staged.append((home, value))
        self.loops.append(_Loop(()))
        spares = [Value("input", (), None, value.shape, Level.LANE, 0) for _, value in staged]
        for spare, (_, value) in zip(spares, staged, strict=True):
            self.rows[spare] = self._allocate(value)
            self._copy(value, "work", self.rows[spare])
        self.loops.append(_Loop(()))
        for spare, (home, _) in zip(spares, staged, strict=True):
            self._copy(spare, "work", home)

    def _unread_after(self, old: Value, loop: _Loop) -> bool:
        """Whether all that reads `old` is done once this loop has computed its entry."""
        position = self.loops.index(loop)
        reach = {old}
        for value in self.kernel.values:
            if reach.isdisjoint(value.args):
                continue
            if value.op not in ELEMENTWISE and value.op not in _REDUCTIONS:
                return False
            home = next((n for n, other in enumerate(self.loops) if value in other.members), None)
            if home is None:
                reach.add(value)
            elif home > position:
                return False
        return all(value not in reach for _, value in self.kernel.outputs)

    def text(self) -> list[str]:
        def loads(array: str, prefix: str) -> list[str]:
            slots = self.kernel.slots
            return [
                f"{n} = {array}[{prefix}{slots[v].first}]" for v, n in self.scalars.items() if slots[v].array == array
            ]

        tile = loads("timed", "step, " if self.steps else "0, ")
        tile += [line for loop in self.loops if loop.lines or loop.stores for line in loop.text()]
        if self.steps:
            fetch = [(row, self.rows[value], value) for row, value in self.carried.items()]
            steps = ["for step in range(len(timed)):", *indent(tile or ["pass"])]
            tile = [*_transfer(fetch, inward=True), *steps, *_transfer(self.results, inward=False)]
        return [
            "vm.prefer_wide_vectors()",
            f"work = np.empty({max(self.free_row, 1) * TILE})",
            *loads("fixed", ""),
            f"for first in range(0, state.shape[1], {TILE}):",
            *indent([f"count = min({TILE}, state.shape[1] - first)", *tile]),
            "vm.independent_lanes(2)",
        ]


def _transfer(blocks: list[tuple[int, int, Value]], inward: bool) -> list[str]:
    """Copy rows between `state` and `work`, those of one size in one loop."""
    loops: dict[int, _Loop] = {}
    for row, home, value in blocks:
        size = math.prod(value.shape)
        loop = loops.setdefault(size, _Loop((size,) if size > 1 else ()))
        outer = f"state[{_flat(row, loop.index, loop.shape)}, np.uint64(first + i)]"
        inner = _work(_flat(home, loop.index, loop.shape))
        loop.lines.append(f"{inner} = {outer}" if inward else f"{outer} = {inner}")
    return [line for loop in loops.values() for line in loop.text()]


def print_kernel(kernel: Kernel) -> list[str]:
    if len(kernel.values) > _MOST_VALUES or any(value.op in _UNSUPPORTED for value in kernel.values):
        return numpy_backend.print_kernel(kernel)
    return ["@jit", kernel.signature, *indent([f'"""{kernel.program.purpose}"""', *_Writer(kernel).text()])]
