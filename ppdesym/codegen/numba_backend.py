"""Prints the graph as fused Numba loops.

Paths are taken a tile at a time and are always the innermost loop, which LLVM turns into vector instructions. The
tile's rows are named views of one array, at constant offsets, and stay in cache for all the steps. Values of one shape
share a loop for as long as each needs only the same entry of the others. Every loop loads, then computes, then stores.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

from ppdesym.codegen import numpy_backend
from ppdesym.codegen.graph import ELEMENTWISE, Level, Value
from ppdesym.codegen.kernel import Kernel, Slot
from ppdesym.codegen.syntax import LINE_WEIGHT, Code, elementwise, indent, number, paragraphs, step_loop
from ppdesym.symbolic.expressions.nodes import Shape

# More paths make longer loops; fewer let more rows stay in cache.
TILE = 256
Index = tuple[str, ...]
#: The value to start from, and the statement that takes in an entry.
_REDUCTIONS = {
    "sum": ("0.0", "{total} += {entry}"),
    "prod": ("1.0", "{total} = {total}*{entry}"),
    "max": ("-np.inf", "{total} = vm.maximum({total}, {entry})"),
    "min": ("np.inf", "{total} = vm.minimum({total}, {entry})"),
}
_VIEWS = frozenset(["fill", "entry", "part", "transpose"])
# Numba takes minutes over a longer body, and matrix factorisations are LAPACK's work.
_MOST_VALUES = 1500
# Up to here a step works on four vectors at once. A longer one would run out of registers, and take longer to compile.
_SHORT_STEP = 24
# A sorting network runs on many paths at once but takes n²/2 exchanges; NumPy's n log n wins beyond this.
_LONGEST_SORT = 128
_UNSUPPORTED = frozenset(["cholesky", "inverse"])


class _NeedsLaterLoop(Exception):
    """A value needs an entry of another that the current loop has not finished."""


@dataclass(eq=False)
class _Loop:
    shape: Shape
    before: list[str] = field(default_factory=list)  # a loop over the tile alone, to start accumulators
    loads: dict[str, str] = field(default_factory=dict)  # by the name that each is loaded to
    lines: list[str] = field(default_factory=list)
    stores: list[str] = field(default_factory=list)
    members: dict[Value, str | None] = field(default_factory=dict)  # a local's name; None if only whole at the end
    triangular: bool = False  # k runs below j only

    @property
    def index(self) -> Index:
        return tuple("jkl"[: len(self.shape)])

    def text(self) -> list[str]:
        ordered = sorted(self.loads.items(), key=lambda load: (not load[1].startswith(("tile_", "state")), load[1]))
        loads = [f"{name} = {source}" for name, source in ordered]
        parts = paragraphs(loads, self.lines, self.stores) if self.lines else loads + self.stores
        body = ["for i in range(count):", *indent(parts)]
        sizes = (self.shape[0], "j") if self.triangular else self.shape
        for name, size in reversed(list(zip(self.index, sizes, strict=True))):
            body = [f"for {name} in range({size}):", *indent(body)]
        return (["for i in range(count):", *indent(self.before)] if self.before else []) + body


@dataclass(frozen=True)
class _Rows:
    """Where a value's entries lie: the code for one, with a field for its row, and the first row."""

    code: str
    shape: Shape
    first: int = 0

    def at(self, index: Index) -> str:
        strides = [math.prod(self.shape[axis + 1 :]) for axis in range(len(self.shape))]
        terms = list(zip(index, strides, strict=True))
        constant = self.first + sum(int(i) * stride for i, stride in terms if i.isdigit())
        varying = [i if s == 1 else f"{s}*{i if i.isalpha() else f'({i})'}" for i, s in terms if not i.isdigit()]
        return self.code.format(" + ".join(([str(constant)] if constant or not varying else []) + varying))


def _argument(array: str, first: int, shape: Shape, steps: bool = False) -> _Rows:
    step = Slot(array, first).step(steps)
    path = "" if array in ("fixed", "timed") else ", first + i"
    return _Rows(f"{array}[{step}{{}}{path}]", shape, first)


def _shifted(index: str, by: int) -> str:
    return str(int(index) + by) if index.isdigit() else f"{index} + {by}" if by else index


class _Writer:
    def __init__(self, kernel: Kernel) -> None:
        self.kernel, self.steps, self.names = kernel, kernel.program.steps, kernel.names.copy()
        self.loops: list[_Loop] = []
        self.homes: dict[Value, _Loop] = {}
        self.entries: dict[tuple[Value, Index], str] = {}
        self.views: list[str] = []  # the statements that name rows of `work`
        self.free_row = 0
        self.rows = {v: _argument(slot.array, slot.first, v.shape, self.steps) for v, slot in kernel.slots.items()}
        self.carried = {slot.first: value for value, slot in kernel.loads("state")} if self.steps else {}
        self.results: dict[int, _Rows] = {}  # by row of `state`
        for value in self.carried.values():
            self.rows[value] = self._allocate(value)
        self.adding: list[str] = []  # the loop that fills `sums`
        logged = self._log_targets()
        for value, target in logged:
            if value in kernel.slots:  # before anything overwrites it
                self._copy(value, target)
        own_lines = self._own_lines()
        for value in kernel.values:
            if value in own_lines:
                self._place(value)
        for value, target in logged:
            if value not in kernel.slots:
                self._store(value, target)
        if self.steps:
            self._carry()
        else:
            for row, value in kernel.outputs:
                self._store(value, _argument("out", row, value.shape))

    def _log_targets(self) -> list[tuple[Value, _Rows]]:
        """What is to be summed waits in rows of the tile until the step is over."""
        logs, waiting = dict(self.kernel.logs), self.names.fresh("tile_sums")
        targets = [(value, _Rows(f"{waiting}[{{}}, i]", value.shape, row)) for row, value in logs.pop("sums", ())]
        if summed := sum(math.prod(value.shape) for value, _ in targets):
            self.views.append(f"{waiting} = work[{self.free_row}:{self.free_row + summed}]")
            self.free_row += summed
            add = ["for i in range(count):", *indent([f"total = vm.accumulate(total, {waiting}[j, i])"])]
            self.adding = [
                f"for j in range({summed}):",
                *indent(["total = 0.0", *add, "sums[step, j, group] += total"]),
            ]
        return targets + [(v, _argument(log, row, v.shape, steps=True)) for log in logs for row, v in logs[log]]

    def _store(self, value: Value, target: _Rows) -> None:
        if home := self.homes.get(value):
            home.stores.append(f"{target.at(home.index)} = {home.members[value]}")
        else:
            self._copy(value, target)

    def _allocate(self, value: Value) -> _Rows:
        name = self.names.fresh(f"tile_{'number' if value.op == 'number' else self.names.of(value)}")
        first, self.free_row = self.free_row, self.free_row + math.prod(value.shape)
        self.views.append(f"{name} = work[{first}:{self.free_row}]" if value.shape else f"{name} = work[{first}]")
        return _Rows(f"{name}[{{}}, i]" if value.shape else f"{name}[i]", value.shape)

    def _own_lines(self) -> set[Value]:
        """The values that get a statement; the rest are written where they are used."""
        own = set(self.kernel.results)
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

    def _refer(self, value: Value, index: Index, loop: _Loop) -> Code:
        index = index[len(index) - len(value.shape) :]
        if value.op == "number":
            return number(value.detail)
        if value.level is not Level.LANE and not value.shape:
            return Code(self.names.of(value))
        if value in loop.members:
            if (name := loop.members[value]) is None or index != loop.index:
                raise _NeedsLaterLoop
            return Code(name)
        if value in self.rows or value in self.homes:
            return Code(self._load(value, index, loop))
        return self._express(value, index, loop)

    def _load(self, value: Value, index: Index, loop: _Loop) -> str:
        """The loop's own entry goes by the value's name, and another by its index too, counted from 1."""
        if value not in self.rows:
            self.rows[value], home = self._allocate(value), self.homes[value]
            home.stores.append(f"{self.rows[value].at(home.index)} = {home.members[value]}")
        name = self.names.of(value)
        if index != loop.index[len(loop.index) - len(index) :]:
            if (value, index) not in self.entries:
                labels = [str(int(i) + 1) if i.isdigit() else i.replace(" + ", "_plus_") for i in index]
                self.entries[value, index] = self.names.fresh("_".join([name, *labels]))
            name = self.entries[value, index]
        loop.loads[name] = self.rows[value].at(index)
        return name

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
        args = [self._refer(arg, index, loop) for arg in value.operands]
        for whole in value.args[len(args) :]:
            args.append(Code(f"fixed, {self.kernel.slots[whole].first}, {math.prod(whole.shape)}"))
        return elementwise(value, args, "vm.power({}, {})", value.detail and value.detail.numba)

    def _loop_for(self, shape: Shape, fresh: bool) -> _Loop:
        if fresh or not self.loops or self.loops[-1].shape != shape:
            self.loops.append(_Loop(shape))
        return self.loops[-1]

    def _entry(self, value: Value, find: Callable[[Value, Index, _Loop], Code]) -> tuple[_Loop, Code]:
        """A loop of the value's shape, the last one if it will serve, and the value's entry in it."""
        loop = self._loop_for(value.shape, False)
        loads = dict(loop.loads)
        try:
            return loop, find(value, loop.index, loop)
        except _NeedsLaterLoop:
            loop.loads = loads
            loop = self._loop_for(value.shape, True)
            return loop, find(value, loop.index, loop)

    def _place(self, value: Value) -> None:
        if value.op in _REDUCTIONS:
            self._reduce(value)
        elif value.op == "dot":
            self._dot(value)
        elif value.op == "sort":
            self._sort(value)
        elif value.op in ("stack", "join"):
            self._gather(value)
        else:
            loop, code = self._entry(value, self._express)
            loop.members[value] = name = self.names.of(value)
            loop.lines.append(f"{name} = {code.text}")
            self.homes[value] = loop

    def _reduce(self, value: Value) -> None:
        loop, entry = self._entry(value.args[0], self._refer)
        self.rows[value], loop.members[value] = self._allocate(value), None
        (neutral, combine), total = _REDUCTIONS[value.op], self.rows[value].at(())
        loop.before.append(f"{total} = {neutral}")
        loop.stores.append(combine.format(total=total, entry=entry.text))

    def _dot(self, value: Value) -> None:
        left, right = value.args
        self.rows[value] = rows = self._allocate(value)
        clear = self._loop_for(value.shape, True)
        clear.stores.append(f"{rows.at(clear.index)} = 0.0")
        loop = self._loop_for((*value.shape, left.shape[-1]), True)
        outer, inner, split = loop.index[:-1], loop.index[-1:], len(left.shape) - 1
        a, b = self._refer(left, outer[:split] + inner, loop), self._refer(right, inner + outer[split:], loop)
        loop.stores.append(f"{rows.at(outer)} += {a.operand(2)}*{b.operand(3)}")
        loop.members[value] = None

    def _sort(self, value: Value) -> None:
        """Each entry in turn is exchanged into its place among those before it."""
        self.rows[value] = rows = self._allocate(value)
        self._copy(value.args[0], rows)
        loop, earlier, later = _Loop(value.shape * 2, triangular=True), *map(self.names.fresh, ("earlier", "later"))
        loop.loads = {earlier: rows.at(("k",)), later: rows.at(("j",))}
        loop.stores = [f"{rows.at((i,))} = vm.{f}({earlier}, {later})" for i, f in (("k", "minimum"), ("j", "maximum"))]
        loop.members[value] = None
        self.loops.append(loop)

    def _gather(self, value: Value) -> None:
        self.rows[value] = rows = self._allocate(value)
        self._loop_for(value.args[0].shape, True)
        first = 0
        for item in value.args:
            self._copy(item, _Rows(rows.code, item.shape, first)).members[value] = None
            first += math.prod(item.shape)

    def _copy(self, value: Value, target: _Rows) -> _Loop:
        loop, entry = self._entry(value, self._refer)
        loop.stores.append(f"{target.at(loop.index)} = {entry.text}")
        return loop

    def _carry(self) -> None:
        """Hand each result to the next step. An old row is overwritten only when nothing reads it any more."""
        staged = []
        for row, value in self.kernel.outputs:
            old = self.carried.get(row)
            self.results[row] = rows = self.rows[old] if old else self._allocate(value)
            if value in self.homes and (old is None or self._unread_after(old, self.homes[value])):
                loop = self.homes[value]
                loop.stores.append(f"{rows.at(loop.index)} = {loop.members[value]}")
            else:
                staged.append((value, self._allocate(value), rows))
        self.loops.append(_Loop(()))
        for value, spare, _ in staged:
            self._copy(value, spare)
        self.loops += _moves([(rows, spare) for _, spare, rows in staged])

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

    def _scalars(self, table: str) -> list[str]:
        shared = [value for value in self.kernel.table(table) if not value.shape]
        return [f"{self.names.of(value)} = {self.rows[value].at(())}" for value in shared]

    def text(self) -> list[str]:
        tile = _text(self.loops)
        if self.steps:
            fetch = _moves([(self.rows[v], _argument("state", row, v.shape)) for row, v in self.carried.items()])
            put = _moves([(_argument("state", row, rows.shape), rows) for row, rows in sorted(self.results.items())])
            steps = [step_loop(self.kernel.backward), *indent(self._scalars("timed") + tile + self.adding or ["pass"])]
            tile = paragraphs(_text(fetch), steps, _text(put))
        return [
            "vm.prefer_wide_vectors()",
            *([f"work = np.empty(({self.free_row}, TILE))", *self.views] if self.views else []),
            *self._scalars("fixed"),
            *([] if self.steps else self._scalars("timed")),
            *_tiles(tile, by_group=bool(self.adding)),
            f"vm.independent_lanes({4 if self.steps and len(self.kernel.values) <= _SHORT_STEP else 2})",
        ]


def _tiles(body: list[str], by_group: bool) -> list[str]:
    begin, end = ("group*points", "(group + 1)*points") if by_group else ("0", "state.shape[1]")
    tile = [f"first, count = np.uint64(start), np.uint64(min(TILE, {end} - start))", *body]
    loop = [f"for start in range({begin}, {end}, TILE):", *indent(tile)]
    groups = ["points = state.shape[1]//sums.shape[2]", "for group in range(sums.shape[2]):"]
    return [*groups, *indent(loop)] if by_group else loop


def _moves(pairs: list[tuple[_Rows, _Rows]]) -> list[_Loop]:
    """Loops that copy each source to its target, those of one shape together."""
    loops: dict[Shape, _Loop] = {}
    for target, source in pairs:
        loop = loops.setdefault(source.shape, _Loop(source.shape))
        loop.stores.append(f"{target.at(loop.index)} = {source.at(loop.index)}")
    return list(loops.values())


def _text(loops: list[_Loop]) -> list[str]:
    return [line for loop in loops if loop.lines or loop.stores for line in loop.text()]


def print_kernel(kernel: Kernel) -> list[str]:
    long_sort = any(value.op == "sort" and value.shape[0] > _LONGEST_SORT for value in kernel.values)
    if len(kernel.values) > _MOST_VALUES or long_sort or any(value.op in _UNSUPPORTED for value in kernel.values):
        return numpy_backend.print_kernel(kernel)
    return ["@jit", *kernel.heading, *indent(_Writer(kernel).text())]
