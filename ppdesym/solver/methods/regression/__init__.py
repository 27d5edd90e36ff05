"""Conditional expectations by least squares on the compiler's features. docs/regression.md explains the method."""

from ppdesym.solver.methods.regression.method import Regression

__all__ = ["Regression"]
