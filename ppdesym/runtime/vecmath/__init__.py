"""Elementary functions for Numba loops that LLVM can vectorise, which it cannot do with a call to libm.

Each takes and returns scalars, can be called only from compiled code, and is emitted in place without a branch.
They are accurate to a few ulp everywhere, and treat NaN, infinities, signed zeros and subnormals as C does.
"""

from ppdesym.runtime.vecmath import exponential, gaussian, ordering, trigonometric
from ppdesym.runtime.vecmath.emit import inlined
from ppdesym.runtime.vecmath.loops import prefer_wide_vectors

exp = inlined(exponential.exp)
log = inlined(exponential.log)
power = inlined(exponential.power)
sinh = inlined(exponential.sinh)
cosh = inlined(exponential.cosh)
tanh = inlined(exponential.tanh)
sin = inlined(trigonometric.sin)
cos = inlined(trigonometric.cos)
tan = inlined(trigonometric.tan)
atan = inlined(trigonometric.atan)
erf = inlined(gaussian.erf)
normcdf = inlined(gaussian.normcdf)
normcdf_inverse = inlined(gaussian.normcdf_inverse)
maximum = inlined(ordering.maximum)
minimum = inlined(ordering.minimum)

__all__ = [
    "atan",
    "cos",
    "cosh",
    "erf",
    "exp",
    "log",
    "maximum",
    "minimum",
    "normcdf",
    "normcdf_inverse",
    "power",
    "prefer_wide_vectors",
    "sin",
    "sinh",
    "tan",
    "tanh",
]
