"""Starts and pasts to learn from: the problem's own dynamics, widened, and drawn towards the spec's own past."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ppdesym.past.evaluation import Past, Table
from ppdesym.solver.paths.binding import Setting, apply_parameters, checked_start, own_past
from ppdesym.solver.paths.grid import Grid
from ppdesym.solver.paths.kernels import Kernels
from ppdesym.solver.paths.model import bind, recall_past
from ppdesym.solver.paths.noise import sobol
from ppdesym.solver.paths.walk import Walk
from ppdesym.surrogate.request import Request

_PAST_STEPS, _LEVEL_STEPS = 48, 8
_LEVEL_TIME = 0.25  # γ(0) is spread as the path is after this share of the horizon
_WIDEST = 1.6  # the largest factor on the noise
_TREND = 0.6  # the standard deviation that a steady trend adds, in those of the noise
_ON_AN_END = 0.02  # the share of the groups at t = 0, and at each end of a parameter's range
_LATEST = 1 - 1e-4
_RANGE_MARGIN = 0.05


@dataclass(frozen=True)
class Group:
    """Pasts that share their parameters and their times, and so go through the kernels as one batch."""

    varied: np.ndarray
    setting: Setting
    times: np.ndarray
    paths: np.ndarray  # (pasts, dimension, times)

    def pasts(self, kernels: Kernels) -> list[Past]:
        blocks = kernels.layout.paths
        return [[Table(self.times, past[b.rows if b.shape else b.row]) for b in blocks] for past in self.paths]


class Sampler:
    def __init__(self, kernels: Kernels, request: Request) -> None:
        self._kernels, self._request = kernels, request

    def designs(self, key: tuple[int, ...], count: int) -> np.ndarray:
        """For each group its start, as a share of the horizon, then its parameters. Any first few are spread evenly."""
        points = np.empty((1 + len(self._request.vary), count))
        sobol(key, 1, 0, count, 0, points, False, False)
        # More starts near the horizon, where u changes fastest.
        time = np.clip((1 - (1 - points[0]) ** 1.6) * (1 + _ON_AN_END) - _ON_AN_END, 0, _LATEST)
        shares = np.clip(points[1:] * (1 + 2 * _ON_AN_END) - _ON_AN_END, 0, 1)
        varied = [
            low + share * (high - low) for share, (low, high) in zip(shares, self._request.vary.values(), strict=True)
        ]
        return np.column_stack([time, *varied])

    def group(self, design: np.ndarray, count: int, random: np.random.Generator, with_own: bool) -> Group:
        """`with_own`: the first past is the spec's own."""
        request = self._request
        setting = apply_parameters(
            self._kernels, {**request.params, **dict(zip(request.vary, design[1:], strict=True))}
        )
        start = checked_start(setting, design[0] * setting.horizon)
        times = Grid.equal(0.0, start, _PAST_STEPS, setting.named_times).times if start > 0 else np.zeros(1)
        widths = request.spread * _WIDEST * np.sqrt(random.random(count))
        level_times = Grid.equal(0.0, _LEVEL_TIME * setting.horizon, _LEVEL_STEPS, setting.named_times).times
        level_widths = widths * (random.random(count) < 0.8)
        (noisy, still), (moved, unmoved) = self._simulate(
            setting, [(times, widths), (level_times, level_widths)], random
        )
        own, moved, unmoved = self._own(setting, times), moved[..., -1:], unmoved[..., -1:]
        # A third follow the dynamics, a third the spec's past, and the rest lie between.
        pull = np.clip(3 * random.random((count, 1, 1)) - 1, 0, 1)
        positive = self._positive & (still > 0).all(axis=1, keepdims=True) & (unmoved > 0)
        paths = np.where(
            positive,
            noisy * (1 - pull + pull * own / still) * (moved / unmoved),
            noisy + pull * (own - still) + (moved - unmoved),
        )
        if with_own:
            paths[0] = own
        self._move_into_range(paths, random)
        return Group(design[1:], setting, times, paths[np.isfinite(paths).all(axis=(1, 2))])

    @cached_property
    def _positive(self) -> np.ndarray:
        """The coordinates that never turn negative. They are moved by factors, which keeps them so."""
        setting = apply_parameters(self._kernels, self._request.params)
        times = Grid.equal(0.0, setting.horizon, _PAST_STEPS, setting.named_times).times
        ((noisy, _),) = self._simulate(setting, [(times, np.full(256, _WIDEST))], np.random.default_rng(0))
        # A square-root diffusion's steps may dip a little below zero.
        floor = -0.02 * np.nanmax(np.abs(noisy), axis=(0, 2), keepdims=True)
        return ~((noisy < floor).any(axis=(0, 2)) | (self._own(setting, times) < 0).any(axis=1))[:, None]

    def _own(self, setting: Setting, times: np.ndarray) -> np.ndarray:
        pairs = zip(self._kernels.layout.paths, own_past(self._kernels, setting), strict=True)
        return np.vstack([np.broadcast_to(formula(times), (path.size, len(times))) for path, formula in pairs])

    def _simulate(
        self, setting: Setting, runs: list[tuple[np.ndarray, np.ndarray]], random: np.random.Generator
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each run of times and factors on the noise: (paths, dimension, times), and the path with no noise."""
        model = bind(self._kernels, setting, 0.0, recall_past(self._kernels, setting, 0.0, {}))
        layout, results = model.layout, []
        for times, widths in runs:
            walk, lanes = Walk(model, Grid(times)), len(widths) + 1
            steps, state = walk.grid.steps, walk.start(lanes)
            trend = _TREND * random.standard_normal((layout.factors, lanes))
            shares = np.sqrt(walk.grid.lengths / times[-1])[:, None, None]
            normals = (random.standard_normal((steps, layout.factors, lanes)) + shares * trend) * np.append(widths, 0)
            uniforms = 1 - random.random((steps, layout.uniforms[model.step_kernel()], lanes))
            paths = np.empty((lanes, layout.dimension, steps + 1))
            paths[..., 0] = state[: layout.dimension].T
            for index in range(steps):
                walk.advance(state, index, normals[index : index + 1], uniforms[index : index + 1])
                paths[..., index + 1] = state[: layout.dimension].T
            results.append((paths[:-1], paths[-1]))
        return results

    def _move_into_range(self, paths: np.ndarray, random: np.random.Generator) -> None:
        """Spread today's value of each path that has a range evenly over it; the past moves along."""
        for block in self._kernels.layout.paths:
            if block.name in self._request.range:
                (low, high), own = self._request.range[block.name], paths[:, block.rows]
                margin, today = _RANGE_MARGIN * (high - low), own[..., -1:].copy()
                least = max(low - margin, low * (1 - _RANGE_MARGIN)) if low >= 0 else low - margin
                target = random.uniform(least, high + margin, today.shape)
                by_factor = self._positive[block.rows] & (today > 0) & (low >= 0)
                own[:] = np.where(by_factor, own * (target / today), own + (target - today))
