"""A few trial paths, on noise of their own, from which the guess is made."""

from dataclasses import replace

import numpy as np

from ppdesym.errors import InputError
from ppdesym.solver.job.job import Job
from ppdesym.solver.methods.multilevel.guess import Guess
from ppdesym.solver.methods.multilevel.pilot import FEWEST_LEAVES, meets_a_jump, tuned_for_z
from ppdesym.solver.methods.multilevel.tree import Plan
from ppdesym.solver.methods.node_faults import require_finite_driver
from ppdesym.solver.paths.draws import REPLICATES, Noise
from ppdesym.solver.paths.faults import require_finite
from ppdesym.solver.paths.grid import Grid
from ppdesym.solver.paths.model import Model
from ppdesym.solver.paths.walk import Walk

# The estimate of the levels left out needs three terms; each level costs 8 to 12 times the one before.
FIRST_LEVELS, MOST_LEVELS = 3, 10
#: One sample is the least that a task can hold, and a task must be short for the deadline and Ctrl-C to work.
MOST_SAMPLE_WORK = 4e8
_SHOWN_ITERATES = 6  # listed under the paper's scheme; each adds a row to every estimate in the tree
_MOST_JUMPING_STEPS = 32  # exact moves need a call for each pair of grid points, so on longer grids stepping is cheaper
_TRIAL_STEPS = 32  # for the guess, whose errors cost time but never accuracy
_MOST_NUMBERS = 2**23  # kept of the trial paths: 64 MB
_TRIAL_POINTS = 32  # for each replicate; the guess needs only rough means
_MOST_LOG_GROWTH = 30.0  # a guess that grows faster has run away, and its discount would swamp every sample


def has_exact_weight(model: Model) -> bool:
    """Whether ΔW/h gives Z over a step of any length. For an affine driver in Z the layout speaks of other paths."""
    return model.layout.exact_weight and not (model.layout.linear and model.layout.uses_z)


def can_jump(model: Model, steps: int) -> bool:
    exact = model.layout.exact_steps and not model.paper and model.grid(1).steps == 1
    return exact and steps <= _MOST_JUMPING_STEPS and (has_exact_weight(model) or not model.layout.uses_z)


def make_plan(job: Job, base: Grid, noise: Noise) -> Plan:
    plan, layout = _guessed(job, base, noise), job.model.layout
    if layout.continuous or layout.linear:
        return plan
    (found,) = job.map(meets_a_jump, (plan, noise.branch(2).key), [base], plan.cost(job, base, 1), finish=True)
    return replace(plan, discontinuous=found)


def _guessed(job: Job, base: Grid, noise: Noise) -> Plan:
    model, options, layout = job.model, job.options, job.model.layout
    # The noise in an estimate of Z grows with the number of its entries.
    leaves = max(FEWEST_LEAVES, min(layout.factors // 8 * 2, 64)) if layout.uses_z else FEWEST_LEAVES
    plan = Plan(Guess.constant(0.0, layout.factors), can_jump(model, base.steps), leaves)
    plan = _trimmed(job, plan, base)
    if (cost := plan.cost(job, base, FIRST_LEVELS)) > 4 * MOST_SAMPLE_WORK:
        raise InputError(
            f"the multilevel method needs about {cost:.1e} operations for a single sample on {base.steps:,} steps in "
            f"{layout.dimension:,} dimensions, which is too many; use fewer steps or dates, or the regression method"
        )
    if options.picard or model.paper:
        return replace(plan, iterates=1 + min(options.picard or _SHOWN_ITERATES, MOST_LEVELS))
    grid = base if base.steps >= _TRIAL_STEPS else model.grid(_TRIAL_STEPS)
    work = REPLICATES * _TRIAL_POINTS * job.path_cost(grid)
    (guess,) = job.map(_mean_field, noise.branch(0), [grid], work, finish=True)
    if options.steps:
        # On a fixed grid the linear part would change the result, so only the start is taken.
        return replace(plan, guess=replace(guess, rate=0 * guess.rate))
    plan = replace(plan, guess=guess)
    return _trimmed(job, tuned_for_z(job, plan, base, noise.branch(1)), base) if layout.uses_z else plan


def _trimmed(job: Job, plan: Plan, base: Grid) -> Plan:
    while plan.leaves > 2 and plan.cost(job, base, FIRST_LEVELS) > MOST_SAMPLE_WORK / 8:
        plan = replace(plan, leaves=plan.leaves // 4 * 2)
    return plan


def _mean_field(model: Model, noise: Noise, grid: Grid) -> Guess:
    """Solve y′ = −E f(t, X, y, 0) back from E g, by exponential Euler steps, which no stiffness upsets."""
    walk, factors = model.walk(grid), model.layout.factors
    states, terminal, outcomes = _trial_paths(walk, noise)
    lanes = states[0].shape[1]
    y, rate, z = np.full(grid.steps + 1, terminal), np.zeros(grid.steps + 1), np.zeros((factors, lanes))
    for index in range(grid.steps, 0, -1):
        later = y[index] if not outcomes else outcomes[index - 1][0] + outcomes[index - 1][1] * y[index]
        values, slopes, _ = walk.slopes(index - 1, states[index - 1], np.full(lanes, later), z)
        if not np.isfinite(values).all():
            # Either the guess is at fault and a plainer one will do, or the problem is.
            plain = np.full(lanes, terminal)
            for point, state in enumerate(states):
                require_finite_driver(walk, point, walk.driver(point, state, plain, z), plain)
            return Guess.constant(terminal, factors)
        h, slope = grid.lengths[index - 1], float(np.where(np.isfinite(slopes), slopes, 0.0).mean())
        rate[index - 1 : index + 1] = slope, (rate[index] + slope) / 2 if index < grid.steps else slope
        y[index - 1] = later + values.mean() * (np.expm1(h * slope) / slope if slope else h)
    if not np.isfinite(y).all() or np.maximum(rate[:-1], 0.0) @ grid.lengths > _MOST_LOG_GROWTH:
        return Guess.constant(terminal, factors)
    return Guess(grid.times, y, rate, np.zeros(factors), np.zeros(factors))


def _trial_paths(walk: Walk, noise: Noise) -> tuple[list[np.ndarray], float, list[tuple[float, float]]]:
    """The states at the beginning of each step, the mean of g, and with events each step's mean cash and survival."""
    layout = walk.layout
    numbers = REPLICATES * (walk.grid.steps * (layout.rows + layout.factors) + walk.rows)
    points = min(max(_MOST_NUMBERS // numbers, 1), _TRIAL_POINTS)
    draw, state, states = noise.stored(walk, 0, points), walk.start(REPLICATES * points), []
    outcomes, going = [], np.ones(state.shape[1], bool)
    for index in range(walk.grid.steps):
        states.append(state[: layout.rows].copy())
        walk.advance(state, index, draw.normals[index : index + 1], draw.uniforms[index : index + 1])
        if outcome := walk.outcome(state):
            outcomes.append((float(outcome.cash()[going].mean()), float(outcome.kept[going].mean())))
            going = outcome.kept > 0 if outcome.kept.any() else going
    values = walk.terminal(state)
    require_finite(walk, state, values, draw, linear=False)
    return states, float(values[going].mean()), outcomes
