"""The calculus that the later stages need, on expressions with shapes.

Nothing here expands or simplifies, a shared subexpression is visited once, and a vector's length costs nothing.
"""

from ppdesym.symbolic.calculus.derivatives import NotDifferentiable, directional, gradient
from ppdesym.symbolic.calculus.noise import correlation_matrix, covariance, exposure
from ppdesym.symbolic.expressions.algebra import divide

__all__ = ["NotDifferentiable", "correlation_matrix", "covariance", "directional", "divide", "exposure", "gradient"]
