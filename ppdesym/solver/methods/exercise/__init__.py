"""Obstacles by regression: a fitted stopping rule gives one bound on u, and its martingale the other."""

from ppdesym.solver.methods.exercise.method import Exercise
from ppdesym.solver.methods.exercise.plan import why_one_sided

__all__ = ["Exercise", "why_one_sided"]
