"""Trial estimates at random nodes show Z's usual size, its directions, the harm of its noise, and any jump in f."""

import math
from dataclasses import replace

import numpy as np

from ppdesym.solver.job.job import Job
from ppdesym.solver.methods.driver_jumps import jump_between
from ppdesym.solver.methods.multilevel.moves import Key
from ppdesym.solver.methods.multilevel.tree import Plan, Tree
from ppdesym.solver.paths.draws import REPLICATES, Noise
from ppdesym.solver.paths.grid import Grid
from ppdesym.solver.paths.model import Model

# Samples in U₁: the bias from their noise falls, and the cost of every level grows, with their number.
FEWEST_LEAVES, _MOST_LEAVES = 4, 256
# A pilot run must see Z through its noise, yet stay cheap beside the solve.
_TRIAL_LEAVES, _MOST_NODES, _MOST_WORK = 32, 256, 1e8
# With fewer factors than the first, Z is quiet enough as it is. Directions are split off only if so few hold this share
# of Z, since the split halves the samples for each part.
_MANY_FACTORS, _MOST_DIRECTIONS, _ENOUGH_SHARE = 8, 4, 0.7
_BEARABLE_BIAS = 0.04  # from the noise in U₁, as a share of the spread of Y


def tuned_for_z(job: Job, plan: Plan, grid: Grid, noise: Noise) -> Plan:
    """Directions that are roughly right quieten Z, so each pilot run shows them better than the last."""
    for number in range(3):
        trial = replace(plan, leaves=_TRIAL_LEAVES)
        cost = 2 * trial.cost(job, grid, 1)
        count = int(np.clip(_MOST_WORK / cost, REPLICATES, _MOST_NODES))
        (plan,) = job.map(_run_pilot, (trial, count, noise.branch(number).key), [grid], count * cost, finish=True)
        if plan.guess.directions is None:
            break
    return plan


def meets_a_jump(model: Model, shared: tuple[Plan, Key], grid: Grid) -> bool:
    """Whether, at some random node, the driver jumps between two independent estimates of Y and Z."""
    tree = Tree(model, shared[0], grid)
    for index, state, pair in tree.pilot_nodes(_MOST_NODES, shared[1]):
        start, end = np.pad(pair, ((0, 0), (0, 1 + model.layout.factors - pair.shape[1]), (0, 0)))
        if jump_between(tree.walk, index, state, start, end).any():
            return True
    return False


def _run_pilot(model: Model, shared: tuple[Plan, int, Key], grid: Grid) -> Plan:
    plan, count, key = shared
    tree, found = Tree(model, plan, grid), []
    for index, state, pair in tree.pilot_nodes(count, key):
        mean = pair.mean(axis=0)
        pooled, _, slopes = tree.walk.slopes(index, state, mean[0], mean[1:])
        apart = np.mean([tree.walk.driver(index, state, each[0], each[1:]) for each in pair], axis=0)
        found.append((pair, slopes, apart - pooled))
    pair, slopes, gaps = (np.concatenate(parts, axis=-1) for parts in zip(*found, strict=True))
    # Averaging the slope over nodes and over noise takes the middle of a kink's two.
    guess = replace(plan.guess, z=_shrunk_mean(pair[:, 1:].mean(axis=0)), tilt=_shrunk_mean(slopes))
    if model.layout.factors < _MANY_FACTORS:
        return replace(plan, guess=guess, leaves=FEWEST_LEAVES)
    # The bias falls like 1/leaves, and pooling the pair halves it.
    bias, bearable = 2 * abs(gaps.mean()) * (model.horizon - model.start), _BEARABLE_BIAS * pair[:, 0].std()
    wanted = np.clip(plan.leaves * bias / bearable if bias > 0 < bearable else 0, FEWEST_LEAVES, _MOST_LEAVES)
    guess = replace(guess, directions=_directions(pair[:, 1:], guess.directions))
    return replace(plan, guess=guess, leaves=2 ** math.ceil(math.log2(wanted)))


def _directions(pair: np.ndarray, earlier: np.ndarray | None) -> np.ndarray | None:
    """The fewest principal directions that hold most of Z. Later pilot runs keep their number."""
    z = pair.mean(axis=0)
    if not z.any() or not np.isfinite(z).all() or z.shape[1] <= len(z) / 2:
        return None
    vectors, sizes, _ = np.linalg.svd(z, full_matrices=False)
    if earlier is not None:
        return vectors.T[: len(earlier)]
    signal = (pair[0] * pair[1]).sum()  # the product of independent estimates is free of their noise
    enough = np.flatnonzero(np.cumsum(sizes[:_MOST_DIRECTIONS] ** 2) >= _ENOUGH_SHARE * signal)
    return vectors.T[: enough[0] + 1] if enough.size else None


def _shrunk_mean(samples: np.ndarray) -> np.ndarray:
    """Each row's mean, drawn to 0 as far as noise could explain the whole vector."""
    mean = samples.mean(axis=1)
    size, noise = mean @ mean, samples.var(axis=1).sum() / samples.shape[1]
    return mean * (1 - noise / size) if math.isfinite(size) and size > noise else np.zeros_like(mean)
