"""Hints to LLVM's vectoriser that apply to one function and leave the process's other Numba code alone."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core.controlflow import CFGraph
from numba.extending import intrinsic


@intrinsic
def prefer_wide_vectors(typing_context: Any) -> tuple[Any, Callable[..., ir.Value]]:
    """Call anywhere in a kernel to let it use 512-bit vectors, which LLVM avoids by default on Intel processors."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        # llvmlite's own `add` accepts only attributes without a value.
        set.add(builder.function.attributes, '"prefer-vector-width"="512"')
        return context.get_dummy_value()

    return types.none(), generate


@intrinsic(prefer_literal=True)
def independent_lanes(typing_context: Any, interleave: Any) -> tuple[Any, Callable[..., ir.Value]] | None:
    """Call after a kernel's loops to promise that, in each innermost one, no pass touches what another one writes.

    LLVM then vectorises them without checking whether arrays overlap, which it cannot do for many rows of one array.
    It also works on `interleave` vectors at once (a literal 1, 2, 4 or 8), which hides the latency of polynomials.
    """
    if not isinstance(interleave, types.IntegerLiteral):
        return None

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        for header, body in _innermost_loops(builder.function):
            _mark_parallel(builder.module, header, body, interleave.literal_value)
        return context.get_dummy_value()

    return types.none(interleave), generate


class _DistinctNode(ir.MDValue):
    """Metadata that LLVM will not merge with an equal node, which llvmlite has no way to ask for."""

    def __init__(self, module: ir.Module) -> None:
        super().__init__(module, (), name=str(len(module.metadata)))

    def descr(self, buffer: list[str]) -> None:
        buffer.append("distinct ")
        super().descr(buffer)

    __eq__ = object.__eq__
    __hash__ = object.__hash__


def _successors(block: ir.Block) -> list[ir.Block]:
    jump = block.terminator
    if isinstance(jump, ir.SwitchInstr):
        return [jump.default, *(target for _, target in jump.cases)]
    return [operand for operand in jump.operands if isinstance(operand, ir.Block)] if jump else []


def _innermost_loops(function: ir.Function) -> list[tuple[ir.Block, list[ir.Block]]]:
    """The header and the blocks of each loop, emitted so far, that contains no other."""
    blocks = {block.name: block for block in function.blocks}
    graph = CFGraph()
    for name in blocks:
        graph.add_node(name)
    for name, block in blocks.items():
        for successor in _successors(block):
            graph.add_edge(name, successor.name)
    # Numba joins the entry block, which holds the variables, to the first block of code only at the very end.
    entry, first = function.blocks[:2]
    graph.add_edge(entry.name, first.name)
    graph.set_entry_point(entry.name)
    graph.process()
    loops = graph.loops()
    return [
        (blocks[header], [blocks[name] for name in loop.body])
        for header, loop in sorted(loops.items())
        if loop.body & loops.keys() == {header}
    ]


def _mark_parallel(module: ir.Module, header: ir.Block, body: list[ir.Block], interleave: int) -> None:
    """See "llvm.loop.parallel_accesses" in the LLVM Language Reference."""
    accesses, loop = _DistinctNode(module), _DistinctNode(module)
    loop.operands = (
        loop,
        module.add_metadata(["llvm.loop.parallel_accesses", accesses]),
        module.add_metadata(["llvm.loop.interleave.count", ir.IntType(32)(interleave)]),
    )
    for block in body:
        for instruction in block.instructions:
            if isinstance(instruction, ir.LoadInstr | ir.StoreInstr | ir.CallInstr):
                instruction.set_metadata("llvm.access.group", accesses)
        if header in _successors(block):
            block.terminator.set_metadata("llvm.loop", loop)
