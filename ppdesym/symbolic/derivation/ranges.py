"""The choices of the controls at which a condition on the equation is tested."""

import itertools
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from ppdesym.symbolic.controls import Control
from ppdesym.symbolic.derivation.conditions import Values
from ppdesym.symbolic.expressions.evaluate import Array, evaluate
from ppdesym.symbolic.expressions.nodes import Expr, Variable, variables_of

#: Every solve pays for these tests. More would find a narrower fault inside the range.
_MOST_CORNERS, _INNER_POINTS = 64, 32


def choices_to_test(controls: Sequence[Control], exprs: Iterable[Expr], values: Values) -> Iterator[Values]:
    """Of the controls that the expressions hold: the corners, which settle a linear case, then points inside."""
    held = frozenset().union(*map(variables_of, exprs))
    used = [control for control in controls if control.variable in held]
    if not used:
        yield {}
        return
    low, high = (
        np.concatenate([np.broadcast_to(evaluate(getattr(c, end), values), c.variable.extent).ravel() for c in used])
        for end in ("low", "high")
    )
    random, n = np.random.default_rng(0), len(low)
    if 2**n <= _MOST_CORNERS:
        corners = np.array([*itertools.product((0.0, 1.0), repeat=n)])
    else:
        corners = np.vstack([np.zeros(n), np.ones(n), random.integers(2, size=(_MOST_CORNERS, n))])
    inner = np.column_stack([random.permutation(np.arange(1, _INNER_POINTS) / _INNER_POINTS) for _ in range(n)])
    points = [low * (1 - share) + high * share for share in (*corners, np.full(n, 0.5), *inner)]
    for point in (np.clip(0.0, low, high), *points):
        yield _by_variable(used, point)


def _by_variable(controls: Sequence[Control], point: Array) -> dict[Variable, Array]:
    ends = np.cumsum([np.prod(control.variable.extent, dtype=int) for control in controls])
    parts = np.split(point, ends[:-1])
    return {c.variable: part.reshape(c.variable.extent) for c, part in zip(controls, parts, strict=True)}
