"""Links and calls a kernel's machine code with llvmlite alone. Importing and starting Numba takes ten times as long."""

import ctypes
import functools
import itertools
import json
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

import llvmlite.binding as llvm
import numpy as np

ENTRY = "ppdesym_entry"

_C_TYPES: dict[str, Any] = {
    "bool": ctypes.c_bool,
    "float32": ctypes.c_float,
    "float64": ctypes.c_double,
    **{f"{sign}int{bits}": getattr(ctypes, f"c_{sign}int{bits}") for sign in ("", "u") for bits in (8, 16, 32, 64)},
}
_SUCCESS = (0, -2)  # Numba's RETCODE_OK and RETCODE_NONE.
_library_numbers = itertools.count()


class Unsupported(Exception):
    """The kernel can run only under Numba's own dispatcher."""


class Parameter(NamedTuple):
    """The type of an argument: a number, or an array if it has a `layout` (C, F, or A for any)."""

    dtype: str
    layout: str = ""
    dimensions: int = 0
    writable: bool = False


class MachineCode(NamedTuple):
    """An object file, the dtype that its entry returns (if any) and the symbols that it needs from Numba."""

    image: bytes
    returns: str | None
    numba_symbols: list[str]

    def to_bytes(self) -> bytes:
        return json.dumps([self.returns, self.numba_symbols]).encode() + b"\n" + self.image

    @classmethod
    def from_bytes(cls, content: bytes) -> "MachineCode":
        header, _, image = content.partition(b"\n")
        return cls(image, *json.loads(header))


def is_number(dtype: str) -> bool:
    return dtype in _C_TYPES


def describe(argument: object) -> Parameter:
    """The type that Numba would give to `argument`."""
    if type(argument) is np.ndarray and argument.flags.aligned and is_number(str(argument.dtype)):
        layout = "C" if argument.flags.c_contiguous else "F" if argument.flags.f_contiguous else "A"
        return Parameter(str(argument.dtype), layout, argument.ndim, argument.flags.writeable)
    if (isinstance(argument, np.generic) or type(argument) in (bool, int, float)) and is_number(
        dtype := np.asarray(argument).dtype.name
    ):
        return Parameter(dtype)
    raise Unsupported(f"an argument of type {type(argument).__name__}")


def host() -> tuple[str, str, str]:
    """The system, the CPU's name and its features."""
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), features


def link(code: MachineCode, parameters: tuple[Parameter, ...], fail: Callable[..., NoReturn]) -> Callable[..., Any]:
    """A function that runs `code` without the GIL, and calls `fail` if it raises. It does not check its arguments."""
    builder = llvm.JITLibraryBuilder().add_object_img(code.image).add_current_process().export_symbol(ENTRY)
    for name in code.numba_symbols:
        builder.import_symbol(name, _numba_symbol(name))
    try:
        library = builder.link(_linker(), f"kernel{next(_library_numbers)}")
    except RuntimeError as error:
        raise Unsupported(str(error)) from error
    result_type = _C_TYPES[code.returns] if code.returns else ctypes.c_void_p
    argument_types = [ctypes.py_object if each.layout else _C_TYPES[each.dtype] for each in parameters]
    entry = ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.POINTER(result_type), *argument_types)(library[ENTRY])
    entry.library = library  # type: ignore[attr-defined]  # The code is unloaded when this is collected.

    def call(*arguments: Any) -> Any:
        result = result_type()
        if entry(result, *arguments) not in _SUCCESS:
            fail(*arguments)
        return result.value if code.returns else None

    return call


@functools.cache
def _linker() -> Any:
    """ORC, which reports a missing symbol where LLVM's older engine would abort the process."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.create_lljit_compiler(suppress_errors=True)


def _numba_symbol(name: str) -> int:
    from numba.core.registry import cpu_target
    from numba.core.runtime import rtsys

    rtsys.initialize(cpu_target.target_context)
    address = llvm.address_of_symbol(name)
    if not address:
        raise Unsupported(f"the symbol {name} is missing")
    return address
