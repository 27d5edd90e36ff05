"""How much work a training does. It follows from the problem and the request, never from the clock."""

import math
from dataclasses import dataclass

from ppdesym.runtime.layout import Layout
from ppdesym.solver.paths.binding import Setting
from ppdesym.surrogate.request import Request

#: With fewer, the largest miss is not a 95% bound.
FEWEST_CHECKS = 19
_FEWEST_GROUPS = 32
_FEW_ROWS, _FEW_DATES = 8, 24


@dataclass(frozen=True)
class Plan:
    groups: int  # each has one time and one set of parameters
    starts: int  # in a group
    paths: int  # for a label
    steps: int  # of the optimiser, in the last fit
    checks: int  # solves at fresh starts
    check_paths: int
    slope_weight: float = 1.0


def plan_for(layout: Layout, setting: Setting, request: Request) -> Plan:
    """A long state or many dates make a path dearer, and get fewer labels from fewer paths."""
    effort = request.effort
    cost = max(layout.rows / _FEW_ROWS, 1) * max(len(setting.named_times) / _FEW_DATES, 1)
    groups, starts = (1024, 32) if request.vary else (512, 64)
    thinning = _power_of_two(min(math.sqrt(cost), 4))
    return Plan(
        groups=max(round(groups * effort), _FEWEST_GROUPS),
        starts=starts // thinning,
        paths=max(_power_of_two((64 if layout.linear else 8) * thinning / cost), 4),
        steps=max(round(20_000 * effort), 500),
        checks=max(
            round((200 if layout.linear else 24) * min(effort, math.sqrt(effort)) / thinning), FEWEST_CHECKS + 1
        ),
        # In the multilevel method each path is the root of a tree.
        check_paths=(2**14 if layout.linear else 2**13 if layout.features_suffice else 2**11) // thinning,
    )


def _power_of_two(about: float) -> int:
    return 2 ** max(round(math.log2(about)), 0)
