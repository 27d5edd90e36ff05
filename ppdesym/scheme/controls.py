"""A controlled FBSDE, for the kernels that choose nothing."""

from dataclasses import replace

from ppdesym.scheme.patterns import rewrite_all
from ppdesym.symbolic.expressions.functions import Where
from ppdesym.symbolic.expressions.nodes import shaped
from ppdesym.symbolic.fbsde import FBSDE


def at_middle(fbsde: FBSDE) -> FBSDE:
    """With each control held at the middle of its range."""
    if not fbsde.controls:
        return fbsde
    # The horizon is never 0. Testing it hides the number from sympy, which would drop terms at 0, or divide by it.
    held = {
        control.variable: shaped(Where(fbsde.horizon, control.middle, fbsde.horizon), control.variable.extent)
        for control in fbsde.controls
    }
    return replace(rewrite_all(fbsde, held.get), controls=())
