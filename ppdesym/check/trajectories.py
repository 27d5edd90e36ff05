"""Seeded paths that the problem can take, with every path operator on them to near machine precision.

The solver's own steps give the corners of a broken line, so that it stays where the paths can go. The operators are
then evaluated on that line as on a history, so that any identity between them holds.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from ppdesym.check.subject import Subject
from ppdesym.codegen.module import recall_source
from ppdesym.past.evaluation import Formula, Recalled, Table
from ppdesym.runtime.arrays import SAME_TIME
from ppdesym.runtime.loader import load_module
from ppdesym.solver.paths.binding import own_past
from ppdesym.solver.paths.model import Model, recall_past
from ppdesym.solver.paths.replay import Replayed
from ppdesym.symbolic.expressions.evaluate import evaluate
from ppdesym.symbolic.expressions.nodes import Variable, t

Floats = dict[Variable, Any]

_STEPS, _PIECES = 192, 12
#: The first lanes have plain noise. The others are driven this many standard deviations away, to reach far barriers.
ORDINARY = 8
_STRAIGHT = (2, -2, 4, -4, 8, -8, 16, -16)
_WINDING = (3, 3, 3, 3, 6, 6, 12, 12)


@dataclass(frozen=True)
class Trajectory:
    variables: Sequence[Variable]
    recalled: Recalled

    @property
    def end(self) -> float:
        """When a boundary ends it."""
        ending = self.recalled.ending if isinstance(self.recalled, Replayed) else None
        return ending.time if ending else math.inf

    def at(self, times: np.ndarray) -> list[Floats]:
        signals = [self.recalled.at(index, times) for index in range(len(self.variables))]
        signals = [np.broadcast_to(s, (*v.extent, len(times))) for v, s in zip(self.variables, signals, strict=True)]
        return [
            {t: time, **{v: signal[..., k] for v, signal in zip(self.variables, signals, strict=True)}}
            for k, time in enumerate(times)
        ]


def named_times(subject: Subject, model: Model) -> np.ndarray:
    """All of them, with those that only `exact` names."""
    settings = [state.setting for state in subject.fbsde.states if state.operator.setting in ("dates", "time")]
    times = [model.setting.named_times, *(np.ravel(evaluate(each, subject.parameters)) for each in settings)]
    return np.unique(np.concatenate(times))


def marks(subject: Subject, model: Model) -> np.ndarray:
    """The start, the named times after it, and the horizon."""
    times, tolerance = named_times(subject, model), SAME_TIME * model.horizon
    times = times[(times > model.start + tolerance) & (times < model.horizon - tolerance)]
    return np.concatenate([[model.start], times[np.diff(times, prepend=-np.inf) > tolerance], [model.horizon]])


def trajectories(subject: Subject, model: Model, random: np.random.Generator) -> Iterator[Trajectory]:
    """Each continues the spec's own past from the start to the horizon."""
    fbsde = subject.fbsde
    times, corners = _corners(subject, model, random)
    lags = [float(evaluate(s.setting, subject.parameters)) for s in fbsde.states if s.operator.setting == "lag"]
    # As named times, the corners become edges of the mesh on which the operators are evaluated.
    setting = replace(model.setting, named_times=np.union1d(named_times(subject, model), times), lags=tuple(lags))
    recall, pasts = load_module(recall_source(fbsde)).recall, own_past(model.kernels, model.setting)
    for lane in corners:
        sources = {}
        for block, past in zip(model.layout.paths, pasts, strict=True):
            line = Table(times, lane[block.rows].reshape(*block.shape, -1))
            sources[block.name] = Formula(partial(_joined, past, line)) if model.start > 0 else line
        yield Trajectory(subject.signals, recall_past(model.kernels, setting, model.horizon, sources, recall))


def _joined(past: Formula, line: Table, times: np.ndarray) -> np.ndarray:
    start = line.times[0]
    return np.where(times < start, past(np.minimum(times, start)), line(times))


def _corners(subject: Subject, model: Model, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Times, and the solver's state at them as (lanes, rows, times)."""
    walk = model.walk(model.grid(_STEPS))
    normals = _normals(walk.grid.times, model.layout.factors, random)
    state, channels = walk.start(normals.shape[-1]), model.layout.uniforms[model.step_kernel()]
    indices = np.unique(np.linspace(0, walk.grid.steps, _PIECES + 1).astype(int))
    corners = [state.copy()]
    for first, last in pairwise(indices):
        with np.errstate(all="ignore"):
            walk.advance(state, first, normals[first:last], random.random((last - first, channels, state.shape[1])))
        inside = [_is_inside(subject, model, walk.grid.times[last], lane) for lane in state.T]
        if outcome := walk.outcome(state):  # a lane that has ended tries again from its last corner
            state[:, outcome.kept == 0] = corners[-1][:, outcome.kept == 0]
        corners.append(np.where(inside, state, corners[-1]))
    return walk.grid.times[indices], np.transpose(corners, (2, 1, 0))


def _normals(times: np.ndarray, factors: int, random: np.random.Generator) -> np.ndarray:
    """(steps, factors, lanes). Noise with a drift added leads only where the plain noise could, if seldom."""
    span = times[-1] - times[0]
    progress = ((times[1:] - times[0]) / span)[:, None, None]
    shape = (len(progress), factors)
    straight = np.broadcast_to(_STRAIGHT, (*shape, len(_STRAIGHT)))
    speeds, phases = random.uniform(0, 2 * np.pi, (2, factors, len(_WINDING)))
    winding = 2 * np.array(_WINDING) * np.cos(speeds * progress + phases)
    drifts = np.concatenate([np.zeros((*shape, ORDINARY)), straight, winding], axis=-1)
    return random.standard_normal(drifts.shape) + drifts * np.sqrt(np.diff(times) / span)[:, None, None]


def _is_inside(subject: Subject, model: Model, time: float, rows: np.ndarray) -> bool:
    """Whether b and σ have values, which they lack if a step overshot, as to a negative variance."""
    fbsde, layout = subject.fbsde, model.layout
    values: Floats = {t: time, **subject.parameters, **{each.differential: 1.0 for each in fbsde.brownians}}
    for variable, block in zip(subject.signals, layout.paths + layout.states, strict=False):
        values[variable] = rows[block.rows].reshape(block.shape)
    return all(np.isfinite(evaluate(path.variable + path.drift + path.noise, values)).all() for path in fbsde.paths)
