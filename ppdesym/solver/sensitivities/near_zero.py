"""A parameter near 0 may be small by nature, as a viscosity is, or by chance, as a rate is.

A bump in proportion to it suits the first, and for the second is lost in noise or in rounding. So it gets a twin with
the bumps of a parameter that is 0, and the better finding is reported.
"""

from dataclasses import replace

import numpy as np

from ppdesym.solver.sensitivities.estimates import Finding
from ppdesym.solver.sensitivities.targets import SMALL, Parameter

_TINY = 1e-6  # below this a bump can vanish in a sum with numbers of everyday size, and leave no trace in the error
_DROWNED = 1e-7  # of the value: a parameter whose whole effect seems less than this was not measured by a part of it
_VAGUE, _CLEAR = 0.01, 0.1  # errors, of the largest entry: worth a second try; and small enough to show no sharp bend


def is_tiny(target: Parameter) -> bool:
    return 0 < target.size < _TINY


def is_vague(target: Parameter, found: Finding) -> bool:
    return 0 < target.size < SMALL and found.errors.max() > _VAGUE * np.abs(found.values).max()


def better(target: Parameter, own: Finding, twin: Finding, value: float) -> Finding:
    if not np.isfinite(twin.errors).all():
        return own
    drowned = is_tiny(target) and target.size * np.abs(own.values).max() <= _DROWNED * abs(value)
    agrees = (np.abs(own.values - twin.values) <= 2 * (own.errors + twin.errors)).all()
    sharper = twin.errors.max() < min(own.errors.max(), _CLEAR * np.abs(twin.values).max())
    return replace(twin, aim=max(own.aim, twin.aim)) if drowned or (agrees and sharper) else own
