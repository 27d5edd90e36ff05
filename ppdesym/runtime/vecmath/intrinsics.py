"""The formulas in the form that Numba code can call."""

from ppdesym.runtime.vecmath import exponential, gaussian, ordering, trigonometric
from ppdesym.runtime.vecmath.emit import inlined
from ppdesym.runtime.vecmath.loops import independent_lanes as independent_lanes
from ppdesym.runtime.vecmath.loops import prefer_wide_vectors as prefer_wide_vectors
from ppdesym.runtime.vecmath.tables import knots_up_to as knots_up_to
from ppdesym.runtime.vecmath.tables import pick as pick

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
less = inlined(ordering.less)
less_equal = inlined(ordering.less_equal)
sign = inlined(ordering.sign)
floor = inlined(ordering.floor)
choose = inlined(ordering.choose)
times = inlined(ordering.times)
accumulate = inlined(ordering.accumulate)
