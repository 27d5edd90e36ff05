"""The Picard iterates of an affine driver f = c + αY + β·Z, along paths.

Scale α and β by λ. The solution is then a power series in λ, and iterate m is the sum of its first m terms.
"""

from dataclasses import dataclass

import numpy as np

from ppdesym.solver.paths.draws import Draw
from ppdesym.solver.paths.walk import Walk


class _PaperWeight:
    """The product of (1 + λβ·ΔW)/(1 − λhα) over steps: `count` terms of its series, then its value at λ = 1."""

    def __init__(self, count: int, lanes: int) -> None:
        self.terms = np.zeros((count + 1, lanes))
        self.terms[[0, -1]] = 1.0

    def divide(self, rate: np.ndarray) -> None:
        for k in range(1, len(self.terms) - 1):
            self.terms[k] += rate * self.terms[k - 1]
        self.terms[-1] /= 1 - rate

    def multiply(self, push: np.ndarray) -> None:
        self.terms[1:-1] += push * self.terms[:-2]
        self.terms[-1] *= 1 + push


def _exponential_terms(count: int, linear: np.ndarray, quadratic: np.ndarray) -> np.ndarray:
    """exp(λ·linear − λ²·quadratic/2): `count` terms of its series, by Hermite's recurrence, then its value at λ = 1."""
    terms = np.ones((count + 1, len(linear)))
    for k in range(1, count):
        terms[k] = (linear * terms[k - 1] - (quadratic * terms[k - 2] if k > 1 else 0.0)) / k
    terms[-1] = np.exp(linear - quadratic / 2)
    return terms


def _partial_sums(terms: np.ndarray) -> np.ndarray:
    return np.vstack([np.cumsum(terms[:-1], axis=0), terms[-1]])


def discount_ratios(walk: Walk, count: int) -> np.ndarray | None:
    """Each iterate over the limit, if the driver only discounts: then the ratios are the same on every path."""
    setting, lengths = walk.model.setting, walk.grid.lengths
    rates = walk.model.kernels["discount_rate"](setting.parameters, setting.clock(walk.grid.times))
    if not rates:
        return None
    rate = np.broadcast_to(rates[0], walk.grid.times.shape)
    if walk.model.paper:
        # Newton's identities give the series of Π 1/(1 − λhα) from the power sums of hα.
        steps, terms = lengths * rate[:-1], np.ones(count + 1)
        power_sums = (steps[:, None] ** np.arange(1, count)).sum(axis=0)
        for k in range(1, count):
            terms[k] = power_sums[:k] @ terms[k - 1 :: -1] / k
        terms[-1] = 1 / np.prod(1 - steps)
    else:
        terms = _exponential_terms(count, np.array([lengths @ (rate[:-1] + rate[1:]) / 2]), np.zeros(1))[:, 0]
    return np.cumsum(terms[:-1]) / terms[-1]


def path_iterates(walk: Walk, state: np.ndarray, draw: Draw, count: int) -> np.ndarray:
    """Samples of iterates 1 to `count` and of the limit: (count + 1, lanes). The state ends at the horizon."""
    lanes, lengths = state.shape[1], walk.grid.lengths
    zero = np.zeros(lanes), np.zeros((walk.layout.factors, lanes))
    paper, collected = _PaperWeight(count, lanes), np.zeros((count + 1, lanes))
    terms, linear, quadratic = paper.terms, np.zeros(lanes), np.zeros(lanes)
    (source, rate, tilt), alive = walk.slopes(0, state, *zero), np.ones(lanes)
    for first, normals, uniforms in draw.chunks():
        for k in range(len(normals)):
            h = lengths[first + k]
            push = np.sqrt(h) * (tilt * normals[k]).sum(axis=0)
            walk.advance(state, first + k, normals[k : k + 1], uniforms[k : k + 1])
            later = walk.slopes(first + k + 1, state, *zero)
            outcome = walk.outcome(state)
            early, late = outcome.trapezoid if outcome else (0.5, 0.5)
            if walk.model.paper:
                paper.divide(h * rate)
                collected += terms * (h * source * alive)
                if walk.layout.uses_z:
                    paper.multiply(push)
            else:
                collected += terms * (h * early * source * alive)
                quadratic += h * (tilt**2).sum(axis=0)
                if outcome and np.any(outcome.rebate):
                    at_touch = _exponential_terms(count, linear + outcome.share * h * rate + push, quadratic)
                    collected += at_touch * (outcome.rebate * alive)
                linear += h / 2 * (rate + later[1]) + push
                terms = _exponential_terms(count, linear, quadratic)
                collected += terms * (h * late * later[0] * alive)
            if outcome:
                collected += terms * (outcome.paid * alive)
                alive *= outcome.kept
            source, rate, tilt = later
    return _partial_sums(terms * (alive * walk.terminal(state)) + collected)


@dataclass(frozen=True)
class Iterate:
    """The functional whose mean is iterate number `count`."""

    count: int
    linear = False

    @property
    def effort(self) -> float:
        return 2 + self.count / 4

    def __call__(self, walk: Walk, state: np.ndarray, draw: Draw) -> np.ndarray:
        return path_iterates(walk, state, draw, self.count)[-2]
