"""Turns generated source into a module, and its Numba kernels into machine code that is cached on disk."""

import contextlib
import functools
import hashlib
import importlib.util
import linecache
import os
import sys
import threading
import weakref
from collections.abc import Callable
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any, NoReturn

import numpy as np

from ppdesym.errors import InputError
from ppdesym.runtime import cache

MAX_MODULES = 128
_PACKAGE = Path(__file__).parent.parent
_NEEDS_NUMBA = 'the numba backend needs Numba, which {}; run pip install ".[fast]" in a clone of ppdesym'

_modules: weakref.WeakValueDictionary[str, ModuleType] = weakref.WeakValueDictionary()
_loading = threading.RLock()
_compiling = threading.RLock()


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
        raise InputError(_NEEDS_NUMBA.format("is not installed"))
    return Kernel(function)


class Kernel:
    """A function that is compiled, or read from the cache, at its first call with each set of argument types.

    Arguments are positional. Kernels that take or return anything but numbers and, as arguments, arrays of numbers
    run under Numba's own dispatcher and are not cached.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        functools.update_wrapper(self, function)
        self.py_func = function
        self._variants: dict[tuple[Any, ...], Callable[..., Any]] = {}
        # Arrays that differ only in flags that Numba ignores, such as owning their data, share their code.
        self._linked: dict[tuple[Any, ...], Callable[..., Any]] = {}
        # Read now: by the first call the files may no longer be the ones that were imported.
        linecache.checkcache(function.__code__.co_filename)
        self._source = "".join(linecache.getlines(function.__code__.co_filename, function.__globals__))
        self._libraries = [_folder_digest(folder) for folder in _inlined_folders(function)]

    def __call__(self, *arguments: Any) -> Any:
        kinds = tuple([(a.dtype, a.ndim, a.flags.num) if type(a) is np.ndarray else _kind(a) for a in arguments])
        variant = self._variants.get(kinds)
        if variant is None:
            with _compiling:
                variant = self._variants.get(kinds) or self._variants.setdefault(kinds, self._build(arguments))
        return variant(*arguments)

    @functools.cached_property
    def dispatcher(self) -> Any:
        """The same kernel under Numba's own dispatcher, which has `inspect_asm` and the like."""
        return _emit().dispatcher(self.py_func)

    @property
    def _numba_type_(self) -> Any:
        """Lets one kernel call another."""
        return self.dispatcher._numba_type_

    def _build(self, arguments: tuple[Any, ...]) -> Callable[..., Any]:
        try:
            from ppdesym.runtime import native
        except (ImportError, OSError) as error:
            raise InputError(_NEEDS_NUMBA.format(f"does not load ({error})")) from error
        function = self.py_func
        if not self._source or function.__closure__ or len(arguments) != function.__code__.co_argcount:
            return self.dispatcher
        try:
            parameters = tuple(map(native.describe, arguments))
            if parameters not in self._linked:
                identity = (self._source, self._libraries, _behaviour(function), parameters, _tools(), native.host())
                key = hashlib.sha256(ascii(identity).encode()).hexdigest()
                if (content := cache.read(key)) is None:
                    content = _emit().compile_kernel(function, parameters).to_bytes()
                    cache.write(key, content)
                self._linked[parameters] = native.link(native.MachineCode.from_bytes(content), parameters, self._fail)
        except native.Unsupported:
            return self.dispatcher
        return self._linked[parameters]

    def _fail(self, *arguments: Any) -> NoReturn:
        """The machine code raised an exception that only Numba can decode, so meet it again under Numba."""
        self.dispatcher(*arguments)
        raise RuntimeError(f"the kernel {self.py_func.__name__} failed, perhaps for lack of memory")


def _kind(argument: object) -> object:
    """What decides the machine type of an argument that is not an array."""
    if type(argument) is int and not -(2**63) <= argument < 2**63:
        return np.uint64 if 0 < argument < 2**64 else object
    return type(argument)


def _emit() -> ModuleType:
    try:
        from ppdesym.runtime import emit
    except ImportError as error:
        raise InputError(_NEEDS_NUMBA.format(f"does not load ({error})")) from error
    return emit


def _inlined_folders(function: Callable[..., Any]) -> list[Path]:
    """The runtime and, for a kernel of the library, its subpackage (such as solver/noise)."""
    folders = [_PACKAGE / "runtime"]
    home = Path(function.__code__.co_filename).parent
    if home.is_relative_to(_PACKAGE):
        folders.append(_PACKAGE.joinpath(*home.relative_to(_PACKAGE).parts[:2]))
    return folders


@functools.cache
def _folder_digest(folder: Path) -> str:
    digest = hashlib.sha256()
    for path in sorted(folder.rglob("*")):
        if "__pycache__" not in path.parts:
            with contextlib.suppress(OSError):  # A folder, or an editor's passing file.
                digest.update(path.relative_to(folder).as_posix().encode() + hashlib.sha256(path.read_bytes()).digest())
    return digest.hexdigest()


def _behaviour(function: Callable[..., Any]) -> list[object]:
    """The code and constants that the kernel really has, which a stale .pyc file or a reload can set apart from its
    source. Functions that it names are followed within its module."""
    namespace = function.__globals__
    found: list[object] = [function.__qualname__]
    codes, seen = [function.__code__], set()
    for code in codes:
        codes += [each for each in code.co_consts if isinstance(each, CodeType)]
        found += [code.co_code, code.co_names, [each for each in code.co_consts if not isinstance(each, CodeType)]]
        for name in code.co_names:
            value = namespace.get(name)
            value = getattr(value, "py_func", value) if callable(value) else value
            if isinstance(value, np.ndarray):
                found.append((name, value.dtype.str, value.shape, hashlib.sha256(value.tobytes()).hexdigest()))
            elif isinstance(value, int | float | tuple | np.generic):
                found.append((name, value))
            elif isinstance(value, FunctionType) and value.__globals__ is namespace and name not in seen:
                seen.add(name)
                codes.append(value.__code__)
    return found


def _tools() -> list[object]:
    """The versions and settings that shape machine code. Numba's version is read from its file to spare the import."""
    import llvmlite

    spec = importlib.util.find_spec("numba")
    try:
        numba_version: object = Path(str(spec and spec.origin)).with_name("_version.py").read_bytes()
    except OSError:
        numba_version = _emit().numba.__version__
    settings = sorted(item for item in os.environ.items() if item[0].startswith("NUMBA_"))
    return [sys.version, np.__version__, llvmlite.__version__, numba_version, settings]


def _renew_locks() -> None:
    """A forked child must not wait for a thread that stayed in its parent."""
    global _loading, _compiling
    _loading, _compiling = threading.RLock(), threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_locks)
