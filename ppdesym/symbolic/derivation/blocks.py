"""The matrix a of a PDE, as blocks of coordinates that no mixed derivative joins."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

import sympy

from ppdesym.language.source import Span
from ppdesym.symbolic.derivation.conditions import Block
from ppdesym.symbolic.derivation.equation import SecondOrderTerm
from ppdesym.symbolic.expressions.algebra import ONE, ZERO, beside, outer, transpose, unit
from ppdesym.symbolic.expressions.nodes import Expr, Eye, Join, Stack, Variable, shaped
from ppdesym.symbolic.partials import Coordinate

Pair = tuple[Coordinate, Coordinate]


@dataclass
class Coupled:
    """Between two coordinates, a is diag(`entrywise`) plus `dense`, and the transpose of `dense` the other way."""

    coordinates: list[Coordinate]
    entrywise: dict[Pair, Expr] = field(default_factory=lambda: defaultdict(lambda: ZERO))
    dense: dict[Pair, Expr] = field(default_factory=dict)
    spans: dict[Pair, Span] = field(default_factory=dict)

    def add(self, term: SecondOrderTerm) -> None:
        first, second, diagonal = term.derivative
        p, q = (each if each in self.coordinates else Coordinate(each.path) for each in (first, second))
        for pair in ((p, q), (q, p)):
            self.spans.setdefault(pair, term.span)
        if diagonal or not (p.shape or q.shape):
            self.entrywise[p, q] += term.coefficient
            self.entrywise[q, p] += term.coefficient
            return
        matrix = term.coefficient
        if not (first.shape and second.shape):
            # The coefficient lies along the whole vector, if there is one, and an entry picks its own row or column.
            left, right = (
                matrix
                if own.shape
                else unit(own.position, whole.size)
                if own.position is not None and whole.shape
                else ONE
                for own, whole in ((first, p), (second, q))
            )
            matrix = outer(left, p.size, right, q.size) * (ONE if first.shape or second.shape else matrix)
        self.dense[p, q] = self.dense.get((p, q), ZERO) + matrix

    def between(self, p: Coordinate, q: Coordinate) -> Expr:
        """That part of a as a matrix, which a scalar may stand for."""
        entrywise = self.entrywise[p, q]
        if p.shape and entrywise != 0:
            entrywise = outer(entrywise, p.size, ONE, q.size) * Eye(p.size)
        return sympy.Add(entrywise, self.dense.get((p, q), ZERO), transpose(self.dense.get((q, p), ZERO)))

    def matrix(self) -> Expr:
        every = self.coordinates
        if not any(p.shape for p in every):
            return Stack(*(Stack(*(self.entrywise[p, q] for q in every)) for p in every))
        return Join(*(beside([shaped(self.between(p, q), (p.size, q.size)) for q in every]) for p in every))

    def span(self, p: Coordinate, q: Coordinate) -> Span:
        return self.spans.get((p, q)) or self.mixed_span

    @property
    def mixed_span(self) -> Span:
        return next((span for (p, q), span in self.spans.items() if p != q), next(iter(self.spans.values())))

    def block(self) -> Block:
        """For the test at the start state."""
        every = self.coordinates
        if self.dense:
            spans = tuple(self.span(p, p) for p in every for _ in range(p.size))
            return Block(self.matrix(), spans, self.mixed_span)
        rows = (Stack(*(shaped(self.entrywise[p, q], p.shape) for q in every)) for p in every)
        return Block(Stack(*rows), tuple(self.span(p, p) for p in every), self.mixed_span)


def in_order(coordinates: Sequence[Coordinate], paths: Sequence[Variable]) -> list[Coordinate]:
    rank = {path: index for index, path in enumerate(paths)}
    return sorted(coordinates, key=lambda each: (rank[each.path], each.position or 0))


def coupled_blocks(terms: Sequence[SecondOrderTerm], paths: Sequence[Variable]) -> list[Coupled]:
    """A vector's entries are coordinates of their own unless some term takes the vector whole."""
    whole = {each.path for term in terms for each in term.derivative[:2] if each.position is None}

    def coordinates(term: SecondOrderTerm) -> list[Coordinate]:
        pair = term.derivative.first, term.derivative.second
        return [Coordinate(each.path) if each.path in whole else each for each in pair]

    group: dict[Coordinate, frozenset[Coordinate]] = {}
    for p, q in map(coordinates, terms):
        joined = group.get(p, frozenset([p])) | group.get(q, frozenset([q]))
        group.update(dict.fromkeys(joined, joined))
    groups = dict.fromkeys(group[each] for each in in_order(list(group), paths))
    blocks = {members: Coupled(in_order(list(members), paths)) for members in groups}
    for term in terms:
        blocks[group[coordinates(term)[0]]].add(term)
    return list(blocks.values())
