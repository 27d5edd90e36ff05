"""Hints to LLVM's vectoriser that apply to one function and leave the process's other Numba code alone."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic


@intrinsic
def prefer_wide_vectors(typing_context: Any) -> tuple[Any, Callable[..., ir.Value]]:
    """Call at the top of a kernel to let it use 512-bit vectors, which LLVM avoids by default on Intel processors."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        # llvmlite's own `add` accepts only attributes without a value.
        set.add(builder.function.attributes, '"prefer-vector-width"="512"')
        return context.get_dummy_value()

    return types.none(), generate
