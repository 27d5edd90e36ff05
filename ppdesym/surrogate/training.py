"""A training from end to end: draw starts, label them, fit the network, and measure it against solves."""

import importlib.util
import itertools
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ppdesym.compilation import Compiler
from ppdesym.errors import InputError
from ppdesym.solver.job.workers import open_workers
from ppdesym.solver.paths.binding import apply_parameters
from ppdesym.solver.paths.kernels import Kernels
from ppdesym.surrogate.checking import measure
from ppdesym.surrogate.inputs import Inputs
from ppdesym.surrogate.labels import Labels
from ppdesym.surrogate.network import Encoding, Network, presence
from ppdesym.surrogate.plan import Plan, plan_for
from ppdesym.surrogate.region import Region
from ppdesym.surrogate.request import Request, checked_progress, read_request
from ppdesym.surrogate.storage import Trained
from ppdesym.surrogate.surrogate import Surrogate
from ppdesym.surrogate.training_set import (
    LABELS,
    WEIGHTS,
    Labeller,
    Report,
    TrainingSet,
    draw_training_set,
    require_sound,
)

_FEWEST_ROUNDS, _MOST_ROUNDS = 2, 12
_SETTLED = 0.05  # a rough round that moves u by less than this share of its spread is the last


def require_jax() -> None:
    if not all(map(importlib.util.find_spec, ("jax", "optax"))):
        raise InputError(
            'training needs JAX and Optax, which are not installed; run pip install ".[learn]" in a clone of ppdesym, '
            "or pip install jax optax"
        )


def train(compiler: Compiler, keywords: Mapping[str, Any]) -> Surrogate:
    for event in compiler.compilation.fbsde.events:
        raise InputError(f"`train` does not take a problem with `{event.statement}`")
    request = read_request(compiler, {name: value for name, value in keywords.items() if name != "progress"})
    compiler = compiler.holding_tables(compiler.configure(keywords.get("params"))[0])
    trainer = Trainer(compiler, request, checked_progress(keywords.get("progress")))
    network, region = trainer.learn()
    report = trainer.stage("checking against solves", 0.75, 1.0)
    accuracy, witness = measure(trainer.compilation, trainer.inputs, request, trainer.plan, network, region, report)
    values = {name: value.tolist() for name, value in trainer.spec.values.items()}
    name = os.path.basename(compiler.source.name)
    source = compiler.source
    trained = Trained(source.text, name, values, request, network, region, accuracy, witness, source.tables.held)
    return Surrogate(trained, compiler)


@dataclass(frozen=True)
class _Fit:
    network: Network
    sound: np.ndarray  # the starts whose labels were finite


class Trainer:
    def __init__(self, compiler: Compiler, request: Request, progress: Callable[[float, str], None]) -> None:
        self.spec, compilation = compiler.configure(request.params)
        for control in compilation.fbsde.controls:
            raise InputError(
                f"`train` does not take the control `{control.variable.name}`: it needs every control to be in the "
                "drift or the driver alone, with a formula for its optimum"
            )
        require_jax()
        self.compilation = compilation.as_written
        self._request, self._progress = request, progress
        self._kernels: Kernels = self.compilation.kernels("numpy")
        self._random, self._rounds = np.random.default_rng([request.seed, WEIGHTS]), itertools.count()
        self.inputs = Inputs(self.compilation.fbsde, self._kernels.layout, list(request.vary))
        self.plan: Plan = plan_for(self._kernels.layout, apply_parameters(self._kernels, request.params), request)

    def stage(self, remark: str, first: float, last: float) -> Report:
        return lambda share: self._progress(first + share * (last - first), remark)

    def learn(self) -> tuple[Network, Region]:
        plan = self.plan
        with np.errstate(all="ignore"):
            data = draw_training_set(
                self._kernels, self.inputs, self._request, plan, self.stage("drawing pasts", 0, 0.1)
            )
            self._region = Region.around(data.reading, self.inputs, data.own)
            self._encoding = Encoding.fitted(data.reading, self.inputs, grid=False)
            linear = self._kernels.layout.linear
            guess, done = (None, 0.1) if linear else (self._iterate(data), 0.35)
            labels = self._label(data, plan.paths, guess, self.stage("labelling", done, done + 0.15))
            if self._request.inputs == "grid":
                guess, self._encoding = None, Encoding.fitted(data.reading, self.inputs, grid=True)
            last = self._fit(data, labels, plan.steps, guess, self.stage("fitting", done + 0.15, 0.75))
        return last.network, Region.around(data.reading.take(last.sound), self.inputs, data.own[last.sound])

    def _iterate(self, data: TrainingSet) -> Network:
        """Picard's iteration, with the network as the conditional expectation: rough rounds, then a finer one."""
        plan, few, network = self.plan, data.first(max(self.plan.groups // 8, 32)), None
        values = np.zeros(len(few.own))
        for number in range(1, _MOST_ROUNDS + 1):
            report = self.stage(f"Picard iterate {number}", *[0.1 + 0.1 * number / _MOST_ROUNDS] * 2)
            labels = self._label(few, max(plan.paths // 2, 2), network, report)
            network = self._fit(few, labels, max(plan.steps // 25, 200), network, report).network
            fitted = [network.evaluate(self.inputs, starts, self.inputs.read(starts))[0] for starts in few.groups]
            before, values = values, np.hstack(fitted)
            if number >= _FEWEST_ROUNDS and np.nanmean(np.abs(values - before)) <= _SETTLED * network.output[1]:
                break
        some = data.first(max(plan.groups // 2, 32))
        labels = self._label(some, max(plan.paths // 2, 2), network, self.stage("refining the iterate", 0.2, 0.27))
        return self._fit(some, labels, plan.steps // 5, network, self.stage("refining the iterate", 0.27, 0.35)).network

    def _label(self, data: TrainingSet, paths: int, guess: Network | None, report: Report) -> Labels:
        labeller = Labeller(self._kernels, self.inputs, paths, (self._request.seed, LABELS, next(self._rounds)), guess)
        with open_workers() as workers:
            return labeller(data, workers, report)

    def _fit(self, data: TrainingSet, labels: Labels, steps: int, earlier: Network | None, report: Report) -> _Fit:
        from ppdesym.surrogate.fitting import Examples, fit, initial_weights

        reading, share = data.reading, presence(data.reading)
        # N's part of u, where the rest is g's.
        values = (labels.values - (1 - share) * np.where(share < 1, reading.terminal, 0)) / share
        slopes = (labels.slopes - (1 - share) * np.where(share < 1, data.terminal_rates, 0)) / share
        sound = np.isfinite(values) & np.isfinite(slopes) & np.isfinite(data.level_rates).all(axis=0)
        require_sound(int(sound.sum()), len(sound), "the solution")
        # Remote starts have large values and noisy labels, and must not outweigh the ordinary ones.
        weights = (share**2 / (1 + self._region.remoteness(reading)))[sound]
        weights /= weights.mean()
        centre = np.average(values[sound], weights=weights)
        scale = np.sqrt(np.average((values[sound] - centre) ** 2, weights=weights))
        scale = max(scale, 1e-6 * abs(centre), 1e-100)
        encoded, rounding = self._encoding(reading)
        rates = self._encoding.push(encoded, rounding, data.level_rates)
        targets = (values[sound] - centre) / scale, slopes[sound] / scale
        examples = Examples(encoded.T[sound], rates.T[sound], *targets, weights, self.plan.slope_weight * weights)
        first = earlier.weights if earlier else initial_weights(len(encoded), self._random)
        fitted = fit(first, examples, steps, self._random, report)
        return _Fit(Network(self._encoding, fitted, np.array([centre, scale])), sound)
