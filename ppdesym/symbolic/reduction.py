"""Controls in the drift and the driver alone become a driver in Z, where their optimum has a formula.

A drift σθ more or less changes the equation by θ·Z, so the paths can keep the drift of the middle choice.
"""

from dataclasses import replace

import sympy

from ppdesym.symbolic.calculus.noise import correlation_matrix
from ppdesym.symbolic.expressions.algebra import ZERO, divide, dot, entry, substitute, total, transpose
from ppdesym.symbolic.expressions.coefficients import holds, linear_terms
from ppdesym.symbolic.expressions.factors import divisors_left, factors_of, product
from ppdesym.symbolic.expressions.functions import Absolute, Less
from ppdesym.symbolic.expressions.identity import is_zero
from ppdesym.symbolic.expressions.nodes import (
    Dot,
    Entry,
    Expr,
    Eye,
    Inverse,
    Variable,
    is_constant,
    shape_of,
    variables_of,
)
from ppdesym.symbolic.fbsde import FBSDE
from ppdesym.symbolic.hamiltonian import degree, optimum
from ppdesym.symbolic.premises import Premises

_ROUNDING = sympy.Rational(1, 10**8)  # in a matrix times its inverse


def without_controls(fbsde: FBSDE, premises: Premises) -> FBSDE:
    """With a `policy` in their place; the very same object if that cannot be done."""
    controls = frozenset(control.variable for control in fbsde.controls)
    if not controls or any(holds(path.noise, controls) for path in fbsde.paths):
        return fbsde
    if any(degree(path.drift, control) > 2 for path in fbsde.paths for control in controls):
        return fbsde
    middle = {control.variable: control.middle for control in fbsde.controls}
    paths = tuple(replace(path, drift=substitute(path.drift, middle)) for path in fbsde.paths)
    shifts = {path.variable: path.drift - held.drift for path, held in zip(fbsde.paths, paths, strict=True)}
    if (gain := _in_z(fbsde, shifts, premises)) is None:
        return fbsde
    driver = fbsde.driver + gain
    policy: dict[Variable, Expr] = {}
    for control in reversed(fbsde.controls):
        if (best := optimum(driver, control)) is None:
            return fbsde
        chosen = {control.variable: best.choice}
        driver, policy = best.value, chosen | {inner: substitute(reply, chosen) for inner, reply in policy.items()}
    declared = tuple((control.variable, policy[control.variable]) for control in fbsde.controls if control.declared)
    return replace(fbsde, paths=paths, driver=driver, controls=(), policy=declared, pde=None)


def _in_z(fbsde: FBSDE, shifts: dict[Variable, Expr], premises: Premises) -> Expr | None:
    """shifts·∇u as θ·Z. σθ = shifts is solved by substitution, taking first the paths with the fewest noises."""
    if all(shift == 0 for shift in shifts.values()):
        return ZERO
    if fbsde.correlations and not _is_invertible(correlation_matrix(fbsde), premises):
        return None
    z = {brownian.differential: brownian.z for brownian in fbsde.brownians}
    rows = {path.variable: linear_terms(path.noise, frozenset(z)) for path in fbsde.paths}
    sources = {source for row in rows.values() for source in row}
    whole = [source for source in sources if not isinstance(source, Entry)]
    if any(source != other and holds(other, variables_of(source) & z.keys()) for source in whole for other in sources):
        return None
    theta: dict[Expr, Expr] = {}
    while rows:
        path = min(rows, key=lambda each: len(rows[each].keys() - theta.keys()))
        row = rows.pop(path)
        left = shifts[path] - sympy.Add(*(row[source] * theta.get(source, ZERO) for source in row))
        free = [source for source in row if source not in theta]
        theta |= dict.fromkeys(free, ZERO)
        if not is_zero(left):
            ratios = ((source, _ratio(left, row[source], source, premises)) for source in free)
            if (found := next(((source, ratio) for source, ratio in ratios if ratio is not None), None)) is None:
                return None
            theta[found[0]] = found[1]
    terms = [(value, _z_of(source, z, premises), shape_of(source)) for source, value in theta.items() if value != 0]
    if any(part is None for _, part, _ in terms):
        return None
    return sympy.Add(*(total(value * part, shape) for value, part, shape in terms))


def _ratio(shift: Expr, loading: Expr, source: Expr, premises: Premises) -> Expr | None:
    """None if it would divide by a noise that can vanish, or if one noise would have to move several entries apart."""
    loading = product(factors_of(loading))
    ratio = divide(product(factors_of(shift)), loading)
    if shape_of(ratio) not in ((), shape_of(source)):
        return None
    divisors = divisors_left(ratio, loading)
    return ratio if all(is_constant(d) and premises.holds(Less(0, Absolute(d))) for d in divisors) else None


def _z_of(source: Expr, z: dict[Variable, Variable], premises: Premises) -> Expr | None:
    """The part of Z that would multiply this noise, were it a Brownian differential itself."""
    if source in z:
        return z[source]
    if isinstance(source, Entry) and source.args[0] in z:
        return entry(z[source.args[0]], int(source.args[1]))
    if isinstance(source, Dot) and source.args[1] in z and _is_invertible(matrix := source.args[0], premises):
        return dot(Inverse(transpose(matrix)), shape_of(matrix), z[source.args[1]], shape_of(source))
    return None


def _is_invertible(matrix: Expr, premises: Premises) -> bool:
    rows, columns = shape_of(matrix)
    if rows != columns or not is_constant(matrix):
        return False
    return premises.holds(Less(Absolute(Dot(matrix, Inverse(matrix)) - Eye(rows)), _ROUNDING))
