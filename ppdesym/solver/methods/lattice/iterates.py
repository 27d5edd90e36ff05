"""The Picard iterates that are shown beside a lattice's result. Coarse lattices give their distances from the limit."""

from collections.abc import Callable, Iterator

import numpy as np

from ppdesym.solver.job.control import Estimate
from ppdesym.solver.job.options import DEFAULT_RTOL
from ppdesym.solver.methods.lattice.plan import Plan
from ppdesym.solver.methods.series import discount_ratios
from ppdesym.solver.paths.model import Model

_MOST_ITERATES = 24  # each costs one more call of the driver on every step
_STEPS_PER_ITERATE = 4  # enough to give their distances from the limit to about a thousandth

#: (level, how many, the share of the horizon on which they iterate) → their values at the start
Solve = Callable[[int, int, float], np.ndarray]


def shown_iterates(model: Model, plan: Plan, levels: range, found: Estimate, work: float, solve: Solve) -> list[float]:
    """From (0, 0) over the whole horizon. If those do not settle, over the longest first part where they do."""

    def distances() -> Iterator[np.ndarray]:
        ratios = discount_ratios(model.walk(plan.base.refined(levels[-1])), _MOST_ITERATES)
        if ratios is not None and not model.layout.statements:
            yield (ratios - 1) * found.value
        for count, window in [(_MOST_ITERATES // 4, 1.0), *((_MOST_ITERATES, 8.0**-k) for k in range(4))]:
            allowed = [n for n in levels[1:] if plan.base.steps << n <= _STEPS_PER_ITERATE * count]
            fine = max((n for n in allowed if plan.array_work(n) * count <= work), default=levels[:2][-1])
            coarse, finer = (solve(level, count, window) for level in (max(fine - 1, levels[0]), fine))
            yield 2 * (finer - finer[-1]) - (coarse - coarse[-1])

    close = max(found.error / 10, DEFAULT_RTOL * 1e-3 * abs(found.value))
    for gaps in distances():
        if abs(gaps[-1] - gaps[-2]) <= close:
            return (found.value + gaps[: np.flatnonzero(np.abs(gaps) > close).max(initial=-1) + 2]).tolist()
    return [found.value]
