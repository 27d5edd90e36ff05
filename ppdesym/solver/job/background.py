"""Threads that a solve may leave behind when its time is up. They never keep the process from ending."""

import atexit
import contextvars
import ctypes
import threading
import time
from collections.abc import Callable

_NUDGE_SECONDS = 0.02  # shorter ends the process sooner, but breaks into more of a thread's cleaning up


class _Background(threading.Thread):
    """Its class tells it from the program's other threads."""


def start(function: Callable[[], None]) -> None:
    """Run `function` on a new thread, in the caller's context."""
    _Background(target=contextvars.copy_context().run, args=(function,), name="ppdesym", daemon=True).start()


def still_busy(patience: float) -> bool:
    """Whether any is still at work after waiting so many seconds for them."""
    until = time.monotonic() + patience
    for thread in _threads():
        thread.join(max(until - time.monotonic(), 0.0))
    return bool(_threads())


def _threads() -> list[threading.Thread]:
    """But for the calling one, which is of this kind in a child that a solve forked."""
    others = set(threading.enumerate()) - {threading.current_thread()}
    return [thread for thread in others if isinstance(thread, _Background) and thread.is_alive()]


@atexit.register
def _end_all() -> None:
    """LLVM and BLAS free their memory as the process ends, which would crash a thread that is inside them. So end each
    thread as soon as it is back in Python."""
    while still_busy(_NUDGE_SECONDS):
        for thread in _threads():
            ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread.ident or 0), ctypes.py_object(SystemExit))
