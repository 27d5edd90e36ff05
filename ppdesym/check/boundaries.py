"""States on a continuous boundary, found by bumps from states inside it."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

from ppdesym.check.precise import Number, Point, entries, is_defined
from ppdesym.check.subject import Subject
from ppdesym.check.survey import Survey
from ppdesym.check.switches import bisect
from ppdesym.scheme.faces import moves
from ppdesym.symbolic.expressions.algebra import subexpressions
from ppdesym.symbolic.expressions.functions import Less, LessEqual
from ppdesym.symbolic.expressions.nodes import Expr

_DISTANCES = (0.1, 0.4, 1.5, 5, 16)  # in standard deviations over the horizon; the first that leaves is narrowed
_HALVINGS = 70
_MOST_STATES = 24


@dataclass(frozen=True)
class Edge:
    """Two states a hair apart."""

    inside: Point
    outside: Point


def edges(subject: Subject, survey: Survey) -> Iterator[Edge]:
    mover, samples = survey.mover, survey.samples()
    for point in samples[:: max(len(samples) // _MOST_STATES, 1)]:
        along = partial(mover.bump, point, mover.direction(point, survey.random))

        def has_left(distance: Number, along: partial[Point] = along) -> int:
            left = along(distance)(subject.outside)
            return int(is_defined(left) and left != 0)

        for side in (1, -1):
            far = next(filter(has_left, (mover.number(side * each) for each in _DISTANCES)), None)
            if far is not None and (at := bisect(has_left, mover.number(0), far, _HALVINGS)) is not None:
                hair = far / 2**_HALVINGS
                yield Edge(along(at - hair), along(at + hair))


def unreached(subject: Subject, found: list[Edge]) -> Expr | None:
    """A comparison in the boundaries' conditions that a path can turn, and none of these edges does."""
    tests = (n for n in subexpressions(subject.outside) if isinstance(n, Less | LessEqual) and moves(subject.fbsde, n))
    return next((n for n in tests if all(entries(e.inside(n)) == entries(e.outside(n)) for e in found)), None)
