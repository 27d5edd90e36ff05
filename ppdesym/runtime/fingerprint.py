"""Everything that a kernel's machine code depends on, found without importing Numba."""

import contextlib
import functools
import hashlib
import importlib.util
import os
import sys
from collections.abc import Callable
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any

import numpy as np

_PACKAGE = Path(__file__).parent.parent
# Kernels start no threads and skip Numba's own cache, so these change no machine code.
_IDLE_SETTINGS = ("NUMBA_NUM_THREADS", "NUMBA_THREADING_LAYER", "NUMBA_CACHE_")


def inlined_folders(module: str) -> list[Path]:
    """What a kernel of `module` may inline: the runtime and, in the library, its own subpackage (the noise)."""
    top, *parts = module.split(".")
    own = [_PACKAGE.joinpath(*parts[:-1][:3])] if top == "ppdesym" else []
    return [_PACKAGE / "runtime", *own]


def current_digest(folder: Path) -> str:
    """Of the names and contents of the Python files below `folder`, whichever system checked them out."""
    digest = hashlib.sha256()
    for name in sorted(path.relative_to(folder).as_posix() for path in folder.rglob("*.py")):
        if "/." not in f"/{name}":  # Editors keep their copies hidden.
            with contextlib.suppress(OSError):
                text = (folder / name).read_bytes().replace(b"\r\n", b"\n")
                digest.update(name.encode() + hashlib.sha256(text).digest())
    return digest.hexdigest()


first_digest = functools.cache(current_digest)


def release() -> str:
    """Tells one state of ppdesym's sources from another, which a version number does not."""
    return first_digest(_PACKAGE)[:12]


def behaviour(function: Callable[..., Any]) -> list[object]:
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


def tools() -> list[object]:
    """The versions and settings that shape machine code."""
    import llvmlite

    spec = importlib.util.find_spec("numba")
    try:
        numba_version: object = Path(str(spec and spec.origin)).with_name("_version.py").read_bytes()
    except OSError:
        numba_version = importlib.import_module("numba").__version__
    return [sys.version, np.__version__, llvmlite.__version__, numba_version, _numba_settings()]


def _numba_settings() -> list[object]:
    """Numba reads them from the environment and from a file in the working folder."""
    names = [name for name in os.environ if name.startswith("NUMBA_") and not name.startswith(_IDLE_SETTINGS)]
    settings: list[object] = [(name, os.environ[name]) for name in sorted(names)]
    with contextlib.suppress(OSError):
        settings.append(Path(".numba_config.yaml").read_bytes())
    return settings
