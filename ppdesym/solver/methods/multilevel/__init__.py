"""Multilevel Picard iteration (E, Hutzenthaler, Jentzen and Kruse): no basis, so any dimension and any memory."""

from ppdesym.solver.methods.multilevel.method import Multilevel

__all__ = ["Multilevel"]
