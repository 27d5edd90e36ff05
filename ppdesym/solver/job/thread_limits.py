"""Holds BLAS and numexpr to one thread. Their own threads would compete with ours and change the order of sums."""

import os
import sys
import threading
from typing import Any

# A library that loads during the hold, such as SciPy's own BLAS, reads these as it starts.
_VARIABLES = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS", "NUMEXPR_NUM_THREADS")


class _SingleThreaded:
    """A context that any number of threads may enter. The last one to leave restores the former settings."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._modules_at_scan = 0
        self._libraries: list[Any] = []
        self._former_blas: dict[str, int] = {}
        self._former_numexpr: int | None = None
        self._former_variables: dict[str, str | None] = {}

    def __enter__(self) -> None:
        with self._lock:
            if self._holders == 0:
                self._limit()
            self._holders += 1
        self.limit_this_thread()

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._holders -= 1
            if self._holders == 0:
                self._restore()

    def limit_this_thread(self) -> None:
        """Extend a hold to the calling thread. MKL and OpenMP builds of OpenBLAS keep a setting for each thread."""
        with self._lock:
            for library in self._libraries if self._holders else ():
                _set_threads(library, 1)

    def renew_lock(self) -> None:
        self._lock = threading.Lock()

    def _blas(self) -> list[Any]:
        """The loaded BLAS libraries. A scan takes milliseconds, and only an import can change its answer."""
        if self._modules_at_scan != len(sys.modules):
            from threadpoolctl import ThreadpoolController

            self._modules_at_scan = len(sys.modules)
            self._libraries = ThreadpoolController().select(user_api="blas").lib_controllers
        return self._libraries

    def _limit(self) -> None:
        self._former_variables = {name: os.environ.get(name) for name in _VARIABLES}
        os.environ.update(dict.fromkeys(_VARIABLES, "1"))
        self._former_blas = {library.filepath: library.num_threads or 1 for library in self._blas()}
        numexpr = _numexpr()
        self._former_numexpr = numexpr.set_num_threads(1) if numexpr else None

    def _restore(self) -> None:
        for name, value in self._former_variables.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value
        usual = max(self._former_blas.values(), default=1)
        for library in self._blas():
            _set_threads(library, self._former_blas.get(library.filepath, usual))
        if numexpr := _numexpr():
            numexpr.set_num_threads(self._former_numexpr or min(usual, numexpr.MAX_THREADS))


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
    os.register_at_fork(after_in_child=single_threaded.renew_lock)
