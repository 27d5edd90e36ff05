"""Turns generated source into a module, and its Numba kernels into machine code that is cached on disk."""

import contextlib
import functools
import hashlib
import importlib.util
import linecache
import os
import platform
import re
import sys
import threading
import weakref
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any, NoReturn

import numpy as np

from ppdesym.errors import InputError
from ppdesym.runtime import cache, fingerprint

MAX_MODULES = 128
OLDEST_NUMBA = (0, 62)

_modules: weakref.WeakValueDictionary[str, ModuleType] = weakref.WeakValueDictionary()
_loading = threading.RLock()
_compiling = threading.RLock()


class NumbaUnavailable(InputError):
    """Numba is missing, too old or broken in this process."""


@functools.lru_cache(maxsize=MAX_MODULES)
def load_module(source: str) -> ModuleType:
    """The module with this source, which must be trusted. A process runs each source once while it is in use."""
    name = f"ppdesym_kernels_{hashlib.sha256(source.encode()).hexdigest()[:24]}"
    with _loading:
        module = _modules.get(name)
        if module is None:
            module = ModuleType(name)
            module.__file__ = filename = f"<generated>/{name}.py"
            # With no modification time, the entry survives `linecache.checkcache`.
            linecache.cache[filename] = (len(source), None, source.splitlines(keepends=True), filename)
            weakref.finalize(module, linecache.cache.pop, filename, None).atexit = False
            exec(compile(source, filename, "exec", dont_inherit=True), module.__dict__)
            _modules[name] = module
        return module


def jit(function: Callable[..., Any]) -> "Kernel":
    """Like `numba.njit(nogil=True, error_model="numpy")`, but a cached kernel runs without importing Numba.

    The kernel may use its arguments, its own module, NumPy and `ppdesym.runtime`; one of the library's may also use
    its own subpackage. A change to anything else would go unnoticed by the cache.
    """
    if importlib.util.find_spec("numba") is None:
        raise _needs_numba("is not installed")
    return Kernel(function)


def numba_works() -> bool:
    """Imports Numba to find out."""
    try:
        _compiler()
    except NumbaUnavailable:
        return False
    return True


def can_link() -> bool:
    """Whether cached machine code is run here. That takes llvmlite's ORC linker, which its authors call experimental
    and which has corrupted memory on AArch64."""
    return sys.platform == "linux" and platform.machine() == "x86_64" and sys.maxsize > 2**32


class Kernel:
    """A function that is compiled, or read from the cache, at its first call with each set of argument types.

    Arguments are positional. The cache serves kernels that take numbers and arrays of numbers and return a number or
    nothing. Any other kernel, a closure, and a function with no source run under Numba's own dispatcher, as all
    kernels do where `can_link` is false.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        functools.update_wrapper(self, function)
        self.py_func = function
        # Read now: by the first call the files may no longer be the ones that were imported.
        linecache.checkcache(function.__code__.co_filename)
        self._source = "".join(linecache.getlines(function.__code__.co_filename, function.__globals__))
        folders = fingerprint.inlined_folders(function.__module__ or "")
        self._folders = {folder: fingerprint.first_digest(folder) for folder in folders}
        self._variants: dict[tuple[Any, ...], Callable[..., Any]] = {}
        # Arrays that differ only in flags that Numba ignores, such as owning their data, share their code.
        self._linked: dict[tuple[Any, ...], Callable[..., Any]] = {}

    def __call__(self, *arguments: Any) -> Any:
        kinds = tuple([(a.dtype, a.ndim, a.flags.num) if type(a) is np.ndarray else _kind(a) for a in arguments])
        variant = self._variants.get(kinds)
        if variant is None:
            with _compiling:
                variant = self._variants[kinds] = self._variants.get(kinds) or self._build(arguments)
        return variant(*arguments)

    @functools.cached_property
    def dispatcher(self) -> Any:
        """The same kernel under Numba's own dispatcher, which has `inspect_asm` and the like."""
        return _compiler().dispatcher(self.py_func)

    @property
    def _numba_type_(self) -> Any:
        """Lets one kernel call another."""
        return self.dispatcher._numba_type_

    def _build(self, arguments: tuple[Any, ...]) -> Callable[..., Any]:
        if not can_link() or not self._source or self.py_func.__closure__:
            return self.dispatcher
        with _loading_numba():
            native = importlib.import_module("ppdesym.runtime.native")
            tools = fingerprint.tools(), native.host()
        try:
            parameters = tuple(map(native.describe, arguments))
            if parameters not in self._linked:
                kernel = (self._source, fingerprint.behaviour(self.py_func), parameters, list(self._folders.values()))
                key = hashlib.sha256(ascii((kernel, tools)).encode()).hexdigest()
                code = native.MachineCode.from_bytes(cache.read(key) or self._compile(key, parameters))
                self._linked[parameters] = native.link(code, parameters, self._fail)
        except native.Unsupported:
            return self.dispatcher
        return self._linked[parameters]

    def _compile(self, key: str, parameters: tuple[Any, ...]) -> bytes:
        content = _compiler().compile_kernel(self.py_func, parameters).to_bytes()
        # If ppdesym was upgraded under this process, the code may not be what the key describes.
        if all(fingerprint.current_digest(folder) == digest for folder, digest in self._folders.items()):
            cache.write(key, content)
        return content

    def _fail(self, *arguments: Any) -> NoReturn:
        """The machine code raised an exception that only Numba can decode, so meet it again under Numba."""
        self.dispatcher(*arguments)
        raise RuntimeError(f"the kernel {self.py_func.__name__} failed, perhaps for lack of memory")


def _kind(argument: object) -> object:
    """What decides the machine type of an argument that is not an array."""
    if type(argument) is int and not -(2**63) <= argument < 2**63:
        return np.uint64 if 0 < argument < 2**64 else object
    return type(argument)


def _compiler() -> ModuleType:
    """The module that compiles kernels, once Numba has proved fit for it."""
    with _loading_numba():
        version = importlib.import_module("numba").__version__
    if tuple(map(int, re.findall(r"\d+", version)[:2])) < OLDEST_NUMBA:
        raise _needs_numba(f"is at {version} here, below {'.'.join(map(str, OLDEST_NUMBA))}")
    with _loading_numba():
        return importlib.import_module("ppdesym.runtime.objectcode")


@contextlib.contextmanager
def _loading_numba() -> Iterator[None]:
    """A Numba or llvmlite that does not fit the libraries around it can raise anything as it is imported."""
    try:
        yield
    except Exception as error:
        raise _needs_numba(f"does not load ({' '.join(str(error).split())})") from error


def _needs_numba(state: str) -> NumbaUnavailable:
    return NumbaUnavailable(
        f'the numba backend needs Numba, which {state}; run pip install ".[fast]" in a clone of ppdesym'
    )


def _renew_locks() -> None:
    """A forked child must not wait for a thread that stayed in its parent."""
    global _loading, _compiling
    _loading, _compiling = threading.RLock(), threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_locks)
