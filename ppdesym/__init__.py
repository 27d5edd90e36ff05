"""A compiler and Picard solver for path-dependent PDEs."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ppdesym.errors import InputError, SpecError

if TYPE_CHECKING:
    from ppdesym.problem import Problem
    from ppdesym.solver.solution import Solution
    from ppdesym.surrogate.surrogate import Surrogate

__all__ = ["InputError", "Problem", "Solution", "SpecError", "Surrogate"]

# Imported on use: generated modules import this package, and must not pull in sympy or lark through it.
_HOMES = {
    "Problem": "ppdesym.problem",
    "Solution": "ppdesym.solver.solution",
    "Surrogate": "ppdesym.surrogate.surrogate",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
