"""The training starts, and their labels as the network's examples."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ppdesym.errors import InputError
from ppdesym.solver.job.workers import Workers
from ppdesym.solver.paths.kernels import Kernels
from ppdesym.surrogate.inputs import Inputs, Reading
from ppdesym.surrogate.labels import Labels, label
from ppdesym.surrogate.network import Network
from ppdesym.surrogate.plan import Plan
from ppdesym.surrogate.request import Request
from ppdesym.surrogate.sampling import Sampler
from ppdesym.surrogate.starts import Starts, recall_starts

Report = Callable[[float], None]

#: What each stream of random numbers is for.
DESIGNS, PASTS, BUMPS, LABELS, WEIGHTS, CHECKS = range(6)
_LEAST_SOUND = 0.8


@dataclass(frozen=True)
class TrainingSet:
    """Groups of starts, each start with one vertical bump along which its slope is labelled."""

    groups: list[Starts]
    directions: list[np.ndarray]
    reading: Reading
    level_rates: np.ndarray
    terminal_rates: np.ndarray
    own: np.ndarray  # which starts are on the spec's own past

    def first(self, groups: int) -> "TrainingSet":
        kept = np.arange(sum(len(starts.times) for starts in self.groups[:groups]))
        arrays = self.level_rates[:, kept], self.terminal_rates[kept], self.own[kept]
        return TrainingSet(self.groups[:groups], self.directions[:groups], self.reading.take(kept), *arrays)


def require_sound(sound: int, total: int, what: str) -> None:
    if sound < _LEAST_SOUND * total:
        raise InputError(
            f"{what} is not a finite number for {1 - sound / total:.0%} of the training starts; "
            "check that `ppdesym solve` works, then keep the starts in the problem's domain with --spread or --range"
        )


def draw_training_set(kernels: Kernels, inputs: Inputs, request: Request, plan: Plan, report: Report) -> TrainingSet:
    sampler, groups, readings, own = Sampler(kernels, request), [], [], []
    designs = sampler.designs((request.seed, DESIGNS), plan.groups)
    designs[0, 0] = 0.0  # the commonest query, which a few groups could miss
    for index, design in enumerate(designs):
        group = sampler.group(design, plan.starts, np.random.default_rng([request.seed, PASTS, index]), with_own=True)
        if count := len(group.paths):
            times, grid = np.full(count, group.times[-1]), request.inputs == "grid"
            starts = recall_starts(kernels, group.setting, times, group.pasts(kernels), grid)
            reading = inputs.read(starts)
            if (sound := np.flatnonzero(np.isfinite(reading.levels).all(axis=0))).size:
                groups.append(starts.take(sound))
                readings.append(reading.take(sound))
                own.append((sound == 0) & (not request.range))
        report((index + 1) / plan.groups)
    require_sound(sum(map(len, own)), plan.groups * plan.starts, "the path's state")
    random = np.random.default_rng([request.seed, BUMPS])
    directions = _directions(groups, readings, kernels.layout.dimension, random)
    level_rates, terminal_rates = zip(*map(inputs.push, groups, directions), strict=True)
    arrays = np.hstack(level_rates), np.hstack(terminal_rates), np.hstack(own)
    return TrainingSet(groups, directions, Reading.joined(readings), *arrays)


def _directions(
    groups: list[Starts], readings: list[Reading], dimension: int, random: np.random.Generator
) -> list[np.ndarray]:
    """Random signs times about the distance that the paths move before the next named time."""
    today = np.hstack([starts.values[:dimension] for starts in groups])
    low, high = np.quantile(today, [0.25, 0.75], axis=1, keepdims=True)
    level = np.abs(high) + np.abs(low)
    spread = np.where(high - low > 1e-6 * level, high - low, np.where(level > 0, level / 20, 1.0))
    positive = (today >= 0).all(axis=1, keepdims=True)
    directions = []
    for starts, reading in zip(groups, readings, strict=True):
        # A bump must not carry a positive path across zero.
        size = np.where(positive, np.clip(2 * starts.values[:dimension], 1e-6 * spread, spread), spread)
        directions.append(size * np.sqrt(reading.closes - reading.time) * random.choice([-1, 1], size.shape))
    return directions


@dataclass(frozen=True)
class Labeller:
    kernels: Kernels
    inputs: Inputs
    paths: int
    key: tuple[int, ...]
    network: Network | None = None  # the guess for a nonlinear driver; before there is one, it is g

    def __call__(self, data: TrainingSet, workers: Workers, report: Report) -> Labels:
        parts = []
        for part in workers.map(Labeller._label, self, enumerate(zip(data.groups, data.directions, strict=True))):
            parts.append(part)
            report(len(parts) / len(data.groups))
        return Labels(np.hstack([part.values for part in parts]), np.hstack([part.slopes for part in parts]))

    def _label(self, task: tuple[int, tuple[Starts, np.ndarray]]) -> Labels:
        (index, (starts, directions)), guess = task, None if self.kernels.layout.linear else self._guess
        with np.errstate(all="ignore"):
            return label(self.kernels, replace(starts, stopped=None), directions, self.paths, (*self.key, index), guess)

    def _guess(self, starts: Starts) -> tuple[np.ndarray, np.ndarray]:
        reading = self.inputs.read(starts)
        if self.network:
            return self.network.evaluate(self.inputs, starts, reading, single=True)
        gradient = self.inputs.pull(starts, np.zeros_like(reading.levels), np.ones_like(reading.time))
        return np.where(np.isfinite(reading.terminal), reading.terminal, 0), np.where(
            np.isfinite(gradient), gradient, 0
        )
