"""Numba's decorators for functions that only compiled code calls, and which so need no wrapper for Python."""

from typing import Any

from numba import njit

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}

routine: Any = njit(**_OPTIONS)
helper: Any = njit(forceinline=True, **_OPTIONS)
