"""Kernels → Solution. Nothing here imports sympy or lark, so a module written by `compile -o` runs without them."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ppdesym.solver.solution import Solution

__all__ = ["solve"]


def solve(kernels: Any, **options: Any) -> "Solution":
    """Run a generated module, with the keywords of `Problem.solve`."""
    from ppdesym.solver.driver import solve_module

    return solve_module(kernels, options)
