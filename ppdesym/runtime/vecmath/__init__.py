"""Elementary functions for Numba loops that LLVM can vectorise, which it cannot do with a call to libm.

Each takes and returns scalars, can be called only from compiled code, and is emitted in place without a branch.
They are accurate to a few ulp everywhere, and treat NaN, infinities, signed zeros and subnormals as C does.

Numba is imported when a name is first looked up. So a kernel that writes `vecmath.exp(x)`, and finds its machine code
in the cache, never pays for that import.
"""

from importlib import import_module
from typing import Any

__all__ = [
    "accumulate",
    "atan",
    "choose",
    "cos",
    "cosh",
    "erf",
    "exp",
    "floor",
    "independent_lanes",
    "knots_up_to",
    "less",
    "less_equal",
    "log",
    "maximum",
    "minimum",
    "normcdf",
    "normcdf_inverse",
    "pick",
    "power",
    "prefer_wide_vectors",
    "sign",
    "sin",
    "sinh",
    "tan",
    "tanh",
    "times",
]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.intrinsics"), name)
