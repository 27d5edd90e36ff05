"""A driver quadratic in Z, made linear by the exponential (Cole–Hopf) transform."""

from ppdesym.solver.methods.exponential.method import Exponential
from ppdesym.solver.methods.exponential.transform import can_transform

__all__ = ["Exponential", "can_transform"]
