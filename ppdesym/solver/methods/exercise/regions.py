"""Where a fitted rule stops, for a picture."""

from functools import partial

import numpy as np

from ppdesym.results import DecisionMap
from ppdesym.solver.methods.decisions import Frame, map_decisions
from ppdesym.solver.methods.exercise.legs import FAR, Fresh, travel
from ppdesym.solver.methods.exercise.rule import Policy
from ppdesym.solver.paths.grid import Grid
from ppdesym.solver.paths.model import Model

_LANES = 1024  # enough to find the range that paths reach
_MOST_FRAMES = 64
_MOST_ENTRIES = 16  # of a vector, that compete to be drawn; each costs a reading of the rule at every time
_NOISE_LABEL = 2**16 + 2  # apart from those of the solver


def exercise_maps(model: Model, policy: Policy, grid: Grid) -> list[DecisionMap]:
    walk, rule, layout = model.walk(grid), policy.rule_for(grid), model.layout
    blocks = [block for block in layout.paths if block.name in layout.relevant_paths] + list(layout.states)
    rows = [row for block in blocks for row in range(block.row, block.row + min(block.size, _MOST_ENTRIES))]
    places, state, source, frames = rule.places(walk), walk.start(_LANES), Fresh(walk, (_NOISE_LABEL,)), []

    def decide(number: int, shift: np.ndarray, state: np.ndarray) -> np.ndarray:
        state = walk.touch(index := places[number], state)
        y = walk.terminal(state) if index == places[-1] else rule.read(walk, number, index, state)[0]
        return np.sign(np.clip(y, *(walk.obstacles(index, state)[:2] + shift)) - y)[None]

    with np.errstate(all="ignore"):
        for number in range(1, len(places)):
            leg = travel(walk, state, source.between(places[number - 1], places[number], np.arange(_LANES)))
            limits, going = np.array([leg.floor, leg.ceiling])[:, leg.growth != 0], state[:, leg.growth != 0]
            is_due = (np.abs(limits) < FAR).any(axis=1, keepdims=True)
            if is_due.any() and not (len(places) - 1 - number) % -(-len(places) // _MOST_FRAMES):
                # A payment written after an obstacle is lost by stopping.
                shift = np.median(limits - walk.obstacles(places[number], going)[:2], axis=1, keepdims=True)
                spread = going[rows].std(axis=1, keepdims=True) + 1e-300
                distance = np.abs((going[rows] - np.median(going[rows], axis=1, keepdims=True)) / spread).sum(axis=0)
                going[:, 0] = going[:, distance.argmin()]
                frames.append(Frame(float(grid.times[places[number]]), going, partial(decide, number, shift * is_due)))
        return map_decisions([None], frames, {row: model.layout.name_of(row) for row in rows})
