"""What an equation must satisfy that only numbers can show. It is tested at the start state."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from ppdesym.errors import SpecError
from ppdesym.language.source import Span
from ppdesym.language.tree import Spec
from ppdesym.symbolic.expressions.evaluate import Array, evaluate
from ppdesym.symbolic.expressions.nodes import Expr, Role, Variable, variables_of

Values = Mapping[Variable, ArrayLike]

#: Of a matrix with a unit diagonal, an eigenvalue this close to zero is zero.
_ROUNDING = 1e-10


class Condition(Protocol):
    @property
    def expressions(self) -> tuple[Expr, ...]:
        """Those that `check` evaluates."""

    def check(self, spec: Spec, values: Values) -> None:
        """Raises SpecError if it fails."""


def not_parabolic(spec: Spec, span: Span, *, forward: bool, detail: str = "") -> SpecError:
    term = spec.quote(span)
    if forward:
        return spec.error(
            span,
            f"the equation runs forward in time, but it must be backward: `{term}` has the wrong sign{detail}",
            "on one side of `=`, u_t and the second derivatives need the same sign, as in `u_t + u_xx/2 = 0`",
        )
    return spec.error(
        span,
        f"with `{term}`, the matrix of second-order coefficients is not positive semidefinite{detail}",
        "each u_xx needs the sign of u_t, and each mixed derivative a correlation between -1 and 1",
    )


def undetermined(spec: Spec, span: Span, reason: str) -> SpecError:
    return spec.error(
        span,
        f"`{spec.quote(span)}` needs a part of the gradient of u that Z does not determine: {reason}",
        "give that direction a diffusion, or use its derivative only linearly, with a coefficient free of u",
    )


def _settings(spec: Spec, expr: Expr, values: Values) -> str:
    """The scalars that an expression depends on, for a message."""
    scalars = sorted((each for each in variables_of(expr) if not each.extent), key=lambda each: each.name)
    named = [each for each in scalars if each.role is not Role.CONTROL]
    named = [each for each in named if each.role is not Role.STATE or each.name in spec.lets][:6]
    chosen = sorted((each for each in variables_of(expr) if each.name in spec.controls), key=lambda each: each.name)
    listed = ", ".join(f"{each.name} = {_numbers(evaluate(each, values))}" for each in chosen + named)
    return f" at the start, where {listed}" if listed else " at the start"


def _numbers(value: Array) -> str:
    entries = [f"{entry:g}" for entry in value.flat[:8]] + ["..."] * (value.size > 8)
    return f"[{', '.join(entries)}]" if value.shape else entries[0]


def _unit_diagonal(matrix: Array) -> tuple[Array, Array]:
    """The matrix scaled so that the paths' units do not matter, and the scale of each row."""
    scale = np.sqrt(np.abs(matrix.diagonal()))
    scale[scale == 0] = 1
    return matrix / scale / scale[:, None], scale


def _is_semidefinite(matrices: Array) -> bool:
    """Of one matrix, or of a stack along the first axis."""
    diagonal = matrices.diagonal(axis1=-2, axis2=-1)
    if diagonal.min() < 0 or matrices[diagonal == 0].any():
        return False
    slack = np.where(diagonal == 0, 1, _ROUNDING * diagonal)
    try:
        np.linalg.cholesky(matrices + slack[..., None] * np.eye(matrices.shape[-1]))
    except np.linalg.LinAlgError:
        return False
    return True


@dataclass(frozen=True)
class TimeCoefficient:
    """The coefficient of u_t is not zero."""

    coefficient: Expr
    span: Span

    @property
    def expressions(self) -> tuple[Expr, ...]:
        return (self.coefficient,)

    def check(self, spec: Spec, values: Values) -> None:
        value = float(evaluate(self.coefficient, values))
        if not 0 < abs(value) < np.inf:
            where = _settings(spec, self.coefficient, values)
            fault = "zero" if value == 0 else "not finite"
            raise spec.error(self.span, f"the coefficient of u_t in `{spec.quote(self.span)}` is {fault}{where}")


@dataclass(frozen=True)
class Block:
    """Coordinates whose noises are coupled, and their part of the matrix a."""

    #: A matrix. With three axes, one matrix for each entry along the last.
    matrix: Expr
    #: For each row, or once for all, the term with that second derivative.
    diagonal_spans: tuple[Span, ...]
    mixed_span: Span

    def value(self, values: Values) -> Array:
        matrix = evaluate(self.matrix, values)
        return np.moveaxis(matrix, -1, 0) if matrix.ndim == 3 else matrix[None]

    def span_at_fault(self, value: Array) -> Span:
        negative = np.flatnonzero(~(value.diagonal(axis1=1, axis2=2) >= 0).all(axis=0))
        return self.diagonal_spans[min(negative[0], len(self.diagonal_spans) - 1)] if negative.size else self.mixed_span


@dataclass(frozen=True)
class Parabolic:
    """The equation is backward in time, and a is positive semidefinite."""

    blocks: tuple[Block, ...]

    @property
    def expressions(self) -> tuple[Expr, ...]:
        return tuple(block.matrix for block in self.blocks)

    def check(self, spec: Spec, values: Values) -> None:
        for block in self.blocks:
            value = block.value(values)
            if np.isfinite(value).all() and _is_semidefinite(value):
                continue
            span, where = block.span_at_fault(value), _settings(spec, block.matrix, values)
            if not np.isfinite(value).all():
                raise spec.error(span, f"the coefficient in `{spec.quote(span)}` is not finite{where}")
            forward = all(_is_semidefinite(-each.value(values)) for each in self.blocks)
            raise not_parabolic(spec, span, forward=forward, detail=where)


@dataclass(frozen=True)
class Divisor:
    """A factor of σ that the driver divides Z by is not zero."""

    factor: Expr
    span: Span

    @property
    def expressions(self) -> tuple[Expr, ...]:
        return (self.factor,)

    def check(self, spec: Spec, values: Values) -> None:
        if not evaluate(self.factor, values).all():
            raise undetermined(spec, self.span, f"the diffusion vanishes{_settings(spec, self.factor, values)}")


@dataclass(frozen=True)
class Determined:
    """The driver does not change along the directions of `slope` that the matrix takes to zero."""

    matrix: Expr
    slope: Variable
    driver: Expr
    span: Span

    @property
    def expressions(self) -> tuple[Expr, ...]:
        return self.matrix, self.driver

    def check(self, spec: Spec, values: Values) -> None:
        matrix, scale = _unit_diagonal(evaluate(self.matrix, values))
        sizes, directions = np.linalg.eigh(matrix)
        hidden = directions[:, sizes < _ROUNDING] / scale[:, None]
        if hidden.size and self._changes_along(hidden, values):
            where = _settings(spec, self.matrix, values)
            raise undetermined(spec, self.span, f"the diffusion is singular{where}")

    def _changes_along(self, hidden: Array, values: Values) -> bool:
        """Tried near the start state rather than at it, where a coefficient may happen to vanish."""
        random = np.random.default_rng(0)
        moving = sorted((each for each in variables_of(self.driver) if each.role is not Role.PARAMETER), key=str)
        held = variables_of(self.matrix)
        for size in (1.0, -1.0, 100.0, -100.0):
            point = dict(values)
            for each in moving:
                draw = size * random.uniform(0.1, 1, each.extent)
                if each not in held:
                    point[each] = draw if each.role is Role.UNKNOWN else evaluate(each, values) + 1e-3 * draw
            before = float(evaluate(self.driver, point))
            point[self.slope] = evaluate(self.slope, point) + hidden @ random.normal(0, abs(size), hidden.shape[1])
            after = float(evaluate(self.driver, point))
            if abs(after - before) > 1e-9 * max(abs(before), abs(after), 1e-3):
                return True
        return False
