"""Fits the network's weights to labels of u and of its slopes, with JAX and Optax."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from ppdesym.surrogate.network import forward

_HIDDEN = (64, 64, 64)
_BATCH = 256
_STEPS_AT_ONCE = 100
_RATE = 0.02
# In the same number of steps Muon leaves about half of Adam's error, in u and in its slopes.
_OPTIMISER = optax.contrib.muon(1.0)


class Examples(NamedTuple):
    """What N should give, a row for each start, and how much each miss counts."""

    inputs: Any
    rates: Any  # of the inputs, along the bump
    values: Any
    slopes: Any
    value_weights: Any
    slope_weights: Any


def initial_weights(width: int, random: np.random.Generator) -> tuple[np.ndarray, ...]:
    weights = [np.zeros(width)]
    for before, after in zip((width, *_HIDDEN), _HIDDEN, strict=False):
        weights += [random.standard_normal((before, after)) / math.sqrt(before), 0.1 * random.standard_normal(after)]
    return tuple(weight.astype(np.float32) for weight in (*weights, np.zeros(_HIDDEN[-1]), np.zeros(())))


def _loss(weights: Any, batch: Examples) -> Any:
    values, slopes = jax.jvp(lambda x: forward(weights, x, jax.nn.silu), (batch.inputs,), (batch.rates,))
    misses = batch.value_weights * (values - batch.values) ** 2 + batch.slope_weights * (slopes - batch.slopes) ** 2
    return jnp.mean(misses)


@jax.jit
def _descend(weights: Any, memory: Any, batches: Examples, rates: Any) -> Any:
    def step(carried: Any, given: Any) -> Any:
        (weights, memory), (batch, rate) = carried, given
        updates, memory = _OPTIMISER.update(jax.grad(_loss)(weights, batch), memory, weights)
        return (jax.tree.map(lambda weight, update: weight + rate * update, weights, updates), memory), None

    return jax.lax.scan(step, (weights, memory), (batches, rates))[0]


def fit(
    weights: tuple[np.ndarray, ...],
    examples: Examples,
    steps: int,
    random: np.random.Generator,
    report: Callable[[float], None],
) -> tuple[np.ndarray, ...]:
    """The rate rises briefly, then falls to 0, so that the last steps average the labels' noise."""
    runs, count = math.ceil(steps / _STEPS_AT_ONCE), len(examples.values)
    progress = (np.arange(runs * _STEPS_AT_ONCE) + 0.5) / (runs * _STEPS_AT_ONCE)
    rates = (_RATE * np.minimum(progress / 0.03, 1) * (1 - progress) ** 1.5).astype(np.float32).reshape(runs, -1)
    columns = [np.ascontiguousarray(column, dtype=np.float32) for column in examples]
    memory, order = _OPTIMISER.init(weights), np.empty(0, dtype=int)
    for run in range(runs):
        while len(order) < _STEPS_AT_ONCE * _BATCH:
            order = np.append(order, random.permutation(count))
        chosen, order = np.split(order, [_STEPS_AT_ONCE * _BATCH])
        batches = Examples(*(column[chosen.reshape(-1, _BATCH)] for column in columns))
        weights, memory = jax.block_until_ready(_descend(weights, memory, batches, rates[run]))
        report((run + 1) / runs)
    return tuple(map(np.array, weights))
