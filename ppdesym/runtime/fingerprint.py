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


def inlined_folders(module: str) -> list[Path]:
    """What a kernel of `module` may inline: the runtime and, in the library, its own subpackage (the noise)."""
    top, *parts = module.split(".")
    own = [_PACKAGE.joinpath(*parts[:-1][:3])] if top == "ppdesym" else []
    return [_PACKAGE / "runtime", *own]


def current_digest(folder: Path) -> str:
    """Of the names and contents of the files below `folder`."""
    digest = hashlib.sha256()
    for path in sorted(folder.rglob("*")):
        if "__pycache__" not in path.parts:
            with contextlib.suppress(OSError):  # A folder, or an editor's passing file.
                digest.update(path.relative_to(folder).as_posix().encode() + hashlib.sha256(path.read_bytes()).digest())
    return digest.hexdigest()


first_digest = functools.cache(current_digest)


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
    settings = sorted(item for item in os.environ.items() if item[0].startswith("NUMBA_"))
    return [sys.version, np.__version__, llvmlite.__version__, numba_version, settings]
