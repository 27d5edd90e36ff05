"""Draws a lattice's nodes towards where the best controls take the paths.

Trial paths hold the controls at the ends of their ranges. Under generous ranges that spreads the nodes far too thin.
"""

from collections.abc import Callable

import numpy as np

from ppdesym.solver.methods.lattice.plan import Focus, Plan
from ppdesym.solver.methods.lattice.policy import run_policy
from ppdesym.solver.methods.lattice.sweep import BlowUp
from ppdesym.solver.paths.model import Model

_PILOT_STEPS = 16  # finer pilots would cost more than the first lattices that they serve
_ROUNDS = 5
# A core shrinks by a factor between these in a round. A coarse pilot may see no reason to move at all, so it is not
# followed further; and a smaller change would not repay its nodes.
_LEAST, _MOST = 2.0, 4.0


def focused(model: Model, plan: Plan, check_time: Callable[[], None]) -> Plan:
    """The ends of the axes stay, and no cell widens by much, so what is far is seen as well as before."""
    if not plan.search(0).is_followed:
        return plan
    for _ in range(_ROUNDS):
        level = plan.keepable(((_PILOT_STEPS - 1) // plan.base.steps).bit_length())
        try:
            run = run_policy(model, plan, level, check_time)
        except BlowUp:
            break
        cores = {}
        for number, (period, places) in enumerate(zip(plan.periods, run.places, strict=False)):
            for domain, y in zip(period.domains, places, strict=True):
                low, high = np.nanquantile(y, [0.005, 0.995])
                if (core := max((high - low) / 2, domain.core / _MOST)) < domain.core / _LEAST:
                    cores[number, domain.chart.row] = (low + high) / 2, core
        plan = Plan(
            model, plan.base, plan.reach, Focus((plan.focus.cores if plan.focus else {}) | cores, run.deviation)
        )
        if not cores:
            break
    return plan
