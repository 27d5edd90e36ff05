"""The derivatives of u in its parameters, its Hessian and u_t, from the values of neighbouring models."""

from ppdesym.solver.sensitivities.neighbours import Neighbours
from ppdesym.solver.sensitivities.study import Study

__all__ = ["Neighbours", "Study"]
