"""Holds BLAS and numexpr to one thread. Their own threads would compete with ours and change the order of sums."""

import os
import sys
import threading
from collections.abc import Sequence
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any

_LATE_LIBRARIES = ("numexpr", "scipy.linalg")  # SciPy has a BLAS of its own.


class _SingleThreaded:
    """A context that any number of threads may enter. The last one to leave restores the former settings.

    It sets no environment variable, since a process started meanwhile would keep that for life.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._modules_at_scan = 0
        self._libraries: list[Any] = []
        self._former_blas: dict[str, int] = {}
        self._former_numexpr: int | None = None

    def __enter__(self) -> None:
        with self._lock:
            if _LateImports not in sys.meta_path:
                sys.meta_path.insert(0, _LateImports)
            self._holders += 1
        self.limit()

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._holders = max(self._holders - 1, 0)  # A forked child may leave a hold that it no longer has.
            if self._holders == 0:
                self._restore()

    def limit(self) -> None:
        """Extend a hold to libraries loaded since it began, and to the calling thread: MKL and OpenMP builds of
        OpenBLAS keep a setting for each thread."""
        with self._lock:
            if not self._holders:
                return
            for library in self._blas():
                self._former_blas.setdefault(library.filepath, library.num_threads or 1)
                _set_threads(library, 1)
            if self._former_numexpr is None and (numexpr := _numexpr()):
                self._former_numexpr = numexpr.set_num_threads(1)

    def release_after_fork(self) -> None:
        """The solves that hold the limit stayed in the parent."""
        self._lock, self._holders = threading.Lock(), 0
        self._restore()

    def _blas(self) -> list[Any]:
        """The loaded BLAS libraries. A scan takes milliseconds, and only an import can change its answer."""
        if self._modules_at_scan != len(sys.modules):
            from threadpoolctl import ThreadpoolController

            self._modules_at_scan = len(sys.modules)
            self._libraries = ThreadpoolController().select(user_api="blas").lib_controllers
        return self._libraries

    def _restore(self) -> None:
        for library in self._libraries:
            if library.filepath in self._former_blas:
                _set_threads(library, self._former_blas[library.filepath])
        if self._former_numexpr and (numexpr := _numexpr()):
            numexpr.set_num_threads(self._former_numexpr)
        self._former_blas, self._former_numexpr = {}, None


class _LateImports:
    """An import hook that limits a library loaded during a hold, before any thread can use it."""

    @staticmethod
    def find_spec(name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        spec = PathFinder.find_spec(name, path) if name in _LATE_LIBRARIES else None
        if spec and spec.loader:
            execute = spec.loader.exec_module

            def execute_and_limit(module: ModuleType) -> None:
                execute(module)
                single_threaded.limit()

            spec.loader.exec_module = execute_and_limit  # type: ignore[method-assign]
        return spec


def _set_threads(library: Any, count: int) -> None:
    if library.num_threads == count:
        return
    # From release 3.8, threadpoolctl ignores every thread but the first that set OpenBLAS, until that is cleared.
    clear_owner = getattr(library, "clear_controlling_thread", lambda force: None)
    clear_owner(force=True)
    library.set_num_threads(count)
    clear_owner(force=True)


def _numexpr() -> Any:
    """numexpr, if it has been imported to the end."""
    module = sys.modules.get("numexpr")
    return module if hasattr(module, "set_num_threads") else None


single_threaded = _SingleThreaded()

if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=single_threaded.release_after_fork)
