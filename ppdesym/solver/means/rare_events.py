"""Comparisons that ordinary paths do not cross: how likely that is, what it would add, and how to sample it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ppdesym.runtime.arrays import normcdf
from ppdesym.solver.means.samplers import Functional
from ppdesym.solver.paths.draws import Proposal, Stored, bridged
from ppdesym.solver.paths.noise import RandomStream
from ppdesym.solver.paths.walk import Walk

_PATHS, _FEWEST_PATHS = 256, 32  # of the search; with these its chances are good to a factor, which `_SAFETY` covers
_MOST_NUMBERS = 2**20  # of noise in one pass; fewer paths are taken on long grids, to keep the search short
_KEPT = 1 / 8  # at each level; a smaller share needs fewer levels, but leaves fewer distinct paths
_MOVES = 4  # Metropolis moves at each level, to part the copies of a kept path
_ACCEPTANCE = 0.4  # the aim for those moves: longer ones part the copies faster, but fewer are accepted
_LEVELS = 17  # down to a chance of 4e-16, or eight standard deviations; each costs as much as the first
_SAFETY = 1.3  # on the chance, for each level, since the levels' errors multiply
_COMMON = 8  # a comparison that so many of the first paths cross needs no search
_MOST_SEARCHES = 8  # further comparisons share a search, which finds the likeliest of them
_SLOPE_PATHS, _NUDGE = 16, 0.25  # for the direction of an event; the nudge is wide enough to move a count
_SELDOM = 1e-3  # an event that the noise hits more often needs no importance sampling of its own
_MOST_DIRECTIONS = 3  # each widened direction multiplies the variance of the ordinary paths
_REACHED_AT = 1.5  # widened deviations: nearer gives more hits, and leaves fewer paths for the ordinary outcomes


@dataclass(frozen=True)
class RareEvent:
    formula: str
    chance: float
    most_chance: float  # allowing for the error of the search
    effects: np.ndarray  # what it adds to the functional, on each of the paths
    points: np.ndarray  # (leading bridge coordinates, paths), drawn given the event
    direction: np.ndarray  # in those coordinates, towards it

    @property
    def bound(self) -> float:
        """On what it adds to the mean."""
        return self.most_chance * float(np.abs(self.effects).mean())

    def hit_rate(self, proposal: Proposal | None) -> float:
        """The effective share of paths that hit it."""
        return self.chance / (float(proposal.weights_at(self.points).mean()) + 1e-300 if proposal else 1.0)


def aimed_at(events: list[RareEvent], proposal: Proposal | None) -> Proposal | None:
    """A proposal that also reaches these events, if the given one does not."""
    if all(event.hit_rate(proposal) >= _SELDOM for event in events) or not len(events[0].direction):
        return proposal
    count = len(events[0].direction)
    axes = np.empty((count, 0))
    for event in sorted(events, key=lambda event: -event.bound):
        across = event.direction - axes @ (event.direction @ axes)
        if np.linalg.norm(across) > 0.3 and axes.shape[1] < _MOST_DIRECTIONS:
            axes = np.column_stack([axes, across / np.linalg.norm(across)])
    distances = np.max([np.sqrt(((axes.T @ event.points) ** 2).mean(axis=1)) for event in events], axis=0)
    rotation, triangle = np.linalg.qr(np.hstack([axes, proposal.rotation if proposal else np.eye(count)]))
    widths = np.round(np.maximum(distances / _REACHED_AT, 1.0), 2)
    aimed = Proposal(np.ascontiguousarray(rotation * np.where(np.diag(triangle) < 0, -1, 1)), tuple(widths.tolist()))
    return max(proposal, aimed, key=lambda each: min(event.hit_rate(each) for event in events))


class _Watched:
    """A draw that reads the margins of the state as a functional steps it in place."""

    weights = None

    def __init__(self, walk: Walk, state: np.ndarray, draw: Stored) -> None:
        self._walk, self._state, self._draw = walk, state, draw
        self.first_normals = draw.first_normals
        self._final = sum(block.size for block in walk.layout.final_comparisons)
        #: For each margin its highest value, then for each the highest of its negative.
        self.scores = np.full((2, sum(block.size for block in walk.layout.comparisons), state.shape[1]), -np.inf)

    def chunks(self) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        steps = self._walk.grid.steps
        span = 1 if self._walk.layout.running_comparisons else steps
        for index in range(0, steps, span):
            before = self._state.copy()
            yield index, self._draw.normals[index : index + span], self._draw.uniforms[index : index + span]
            rows = slice(0 if index + span == steps else self._final, None)
            margins = self._walk.margins(index + span - 1, before, self._state)[rows]
            self.scores[:, rows] = np.fmax(self.scores[:, rows], [margins, -margins])


class Search:
    """Subset simulation (Au and Beck, 2001): keep the paths nearest to crossing, copy them, and move the copies.

    A path is a column of standard normals: the bridge's coordinates, then one for each uniform.
    """

    def __init__(self, walk: Walk, functional: Functional, key: tuple[int, ...], leading: int) -> None:
        self._walk, self._functional, self._leading = walk, functional, leading
        self._extras = walk.layout.uniforms[walk.model.step_kernel(functional.linear)]
        self._size = walk.grid.steps * (walk.layout.factors + self._extras)
        room = 2 ** (_MOST_NUMBERS // (self._size + walk.rows)).bit_length() // 2
        self._lanes = min(max(room, _FEWEST_PATHS), _PATHS)
        self._stream = RandomStream(key, self._lanes, walk.model.compiled)

    def events(self, centre: float) -> list[RareEvent]:
        if not self._walk.layout.comparisons or not self._size:
            return []
        noise = self._normals()
        scores = self._run(noise)[1]
        rows = np.flatnonzero(((scores > 0).sum(axis=1) < _COMMON) & np.isfinite(scores).any(axis=1))
        rows = rows[np.sort(np.unique(scores[rows], axis=0, return_index=True)[1])]  # as for c and `not c`
        spreads = np.where(np.isfinite(scores[rows]), scores[rows], 0.0).std(axis=1)
        scales = np.ones(len(scores))
        scales[rows] = np.where(spreads > 0, spreads, 1.0)
        rows = rows[np.argsort(-np.round(scores[rows].max(axis=1) / scales[rows], 6), kind="stable")]
        groups = np.array_split(rows, min(len(rows), _MOST_SEARCHES)) if len(rows) else []
        found = (self._reach(group, scales[group, None], noise, centre) for group in groups)
        return [event for event in found if event]

    def _normals(self) -> np.ndarray:
        noise = np.empty((self._size, self._lanes))
        self._stream.normals(noise)
        return noise

    def _run(self, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The functional, and a score for each side of each comparison that is positive once it is taken."""
        walk, lanes, split = self._walk, noise.shape[1], self._walk.grid.steps * self._walk.layout.factors
        uniforms = np.clip(normcdf(noise[split:]), 1e-300, 1 - 2**-53) if self._extras else noise[split:]
        draw = Stored(bridged(walk, noise[:split].copy()), uniforms.reshape(walk.grid.steps, self._extras, lanes))
        watched = _Watched(walk, state := walk.start(lanes), draw)
        return self._functional(walk, state, watched), watched.scores.reshape(-1, lanes)

    def _reach(self, rows: np.ndarray, scales: np.ndarray, noise: np.ndarray, centre: float) -> RareEvent | None:
        """None if no crossing has a chance within the levels."""

        def score(noise: np.ndarray) -> np.ndarray:
            return (self._run(noise)[1][rows] / scales).max(axis=0)

        scores, chance, safety, stride, bar, bars = score(noise), 1.0, 2.0, 0.6, -math.inf, list[float]()
        for level in range(_LEVELS):
            # A count takes few values, and the bar must stay below the best of them.
            highest = 0.0 if scores.max() > 0 else float(scores[scores < scores.max()].max(initial=bar))
            bar = min(float(np.sort(scores)[int(len(scores) * (1 - _KEPT)) - 1]), highest)
            bars.append(bar)
            kept = np.flatnonzero(scores > bar)
            if not len(kept) or _is_hopeless(bars, _LEVELS - level):
                return None
            chance, safety = chance * len(kept) / len(scores), safety * _SAFETY
            copies = np.resize(kept, len(scores))
            noise, scores = noise[:, copies], scores[copies]
            for _ in range(_MOVES):
                # This move keeps the normal law (preconditioned Crank–Nicolson), so only the bar can reject it.
                moved = math.sqrt(1 - stride**2) * noise + stride * self._normals()
                accepted = (new := score(moved)) > bar
                noise, scores = np.where(accepted, moved, noise), np.where(accepted, new, scores)
                stride = min(stride * math.exp(accepted.mean() - _ACCEPTANCE), 0.9)
            if bar == 0:
                break
        else:
            return None
        values, sides = self._run(noise)
        effects = np.where(np.isfinite(values), values - centre, 0.0)
        formulas = [block.formula for block in self._walk.layout.comparisons for _ in range(block.size)]
        formula = formulas[rows[(sides[rows] > 0).sum(axis=1).argmax()] % len(formulas)]
        points, direction = noise[: self._leading], np.empty(0)
        if self._leading:
            some = noise[:, : min(_SLOPE_PATHS, max(_MOST_NUMBERS // (self._size * self._leading), 1))]
            nudged = np.tile(some, self._leading)
            nudged[: self._leading] += np.repeat(_NUDGE * np.eye(self._leading), some.shape[1], axis=1)
            direction = _direction(points, score(nudged).reshape(self._leading, -1) - scores[: some.shape[1]])
        return RareEvent(formula, chance, safety * chance, effects, points, direction)


def _is_hopeless(bars: list[float], levels_left: int) -> bool:
    """Whether the bar is slowing down, and would not reach 0 in the levels left at three times its present pace."""
    if len(bars) < 4 or bars[-1] == 0:
        return False
    # The bar of a count can rest for a level or two, so the pace is that of the last three.
    slowing = not bars[-1] - bars[-2] > bars[-2] - bars[-3]
    return slowing and not bars[-1] + (bars[-1] - bars[-4]) * levels_left > 0


def _direction(points: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """The score's mean slope, which is far less noisy than the points. An event may lie on both sides of 0."""
    axis = np.linalg.svd(points, full_matrices=False)[0][:, 0]
    slopes = np.where(np.isfinite(slopes), slopes, 0.0)
    lengths = np.linalg.norm(slopes, axis=0)
    total = slopes @ (np.sign(axis @ points[:, : len(lengths)]) / np.where(lengths > 0, lengths, 1.0))
    direction = total if total.any() else axis
    direction = np.round(direction / direction[np.abs(direction).argmax()], 3)
    return direction / np.linalg.norm(direction)
