"""The times that a spec names must fit its horizon."""

import numpy as np

from ppdesym.language import tree
from ppdesym.language.checking.node_table import NodeTable
from ppdesym.language.vocabulary import Setting
from ppdesym.runtime.arrays import SAME_TIME


def within_horizon(time: float, horizon: float) -> bool:
    return -SAME_TIME * horizon <= time <= (1 + SAME_TIME) * horizon


def snap(time: float, horizon: float) -> float:
    """`time`, or the end of [0, horizon] that it is one with."""
    return next((end for end in (0.0, horizon) if abs(time - end) <= SAME_TIME * horizon), time)


def outside(time: float, horizon: float) -> str:
    """Where a time that is not within the horizon lies."""
    where = f"after the horizon {horizon:.12g}" if time > 0 else "before time 0"
    return f"{time:.12g} is {where}"


def check_settings(nodes: NodeTable, operator: tree.PathOperator, horizon: float, remark: str) -> None:
    """`remark` ends a message about a time that is out of range."""
    for sort, node in zip(operator.form, operator.settings, strict=True):
        check_setting(nodes, operator.name, sort, node, horizon, remark)
    if operator.form == ("start", "end"):
        start, end = (float(nodes.evaluator.value(node)) for node in operator.settings)
        if end < start - SAME_TIME * horizon:
            message = f"the window of `{operator.name}` ends at {end:.12g}, before it starts at {start:.12g}{remark}"
            raise nodes.error(operator.settings[1], message, "give its start first, then its end")


def check_setting(nodes: NodeTable, owner: str, sort: Setting, node: tree.Node, horizon: float, remark: str) -> None:
    subject = f"the {sort} of {'the window of ' * (sort in ('start', 'end'))}`{owner}`"
    value = np.ravel(nodes.evaluator.finite(node, "a date" if sort == "dates" else subject))
    if sort == "lag" and value[0] < 0:
        raise nodes.error(node, f"{subject} cannot be negative, but {nodes.has_value(node)}")
    if sort in ("time", "dates", "start", "end"):
        for time in (float(value.min()), float(value.max())):
            if not within_horizon(time, horizon):
                message = f"{subject} must lie between 0 and the horizon, but {outside(time, horizon)}{remark}"
                raise nodes.error(node, message)
    if sort == "dates":
        stalls = np.flatnonzero(np.diff(value) <= SAME_TIME * horizon)
        if stalls.size:
            earlier, later = value[stalls[0] : stalls[0] + 2]
            raise nodes.error(node, f"{subject} must increase strictly, but {later:.12g} follows {earlier:.12g}")
