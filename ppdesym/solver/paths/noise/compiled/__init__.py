"""The Numba forms of the noise. These modules import Numba, so each is imported only when compiled code names it."""

from importlib import import_module
from types import ModuleType


def __getattr__(name: str) -> ModuleType:
    if name not in ("bridge", "quasi", "stream"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return import_module(f"{__name__}.{name}")
