"""Conditional expectations by quadrature on a lattice of states. docs/lattice.md explains the method."""

from ppdesym.solver.methods.lattice.method import Lattice
from ppdesym.solver.methods.lattice.plan import TooLarge

__all__ = ["Lattice", "TooLarge"]
