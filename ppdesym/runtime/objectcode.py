"""Compiles a kernel with Numba to an object file that `native` can link in any later process."""

import ctypes
from collections.abc import Callable
from typing import Any

import llvmlite.binding as llvm
import numba
import numpy as np
from numba.core.compiler_lock import global_compiler_lock

from ppdesym.runtime.native import ENTRY, MachineCode, Parameter, Unsupported, is_number

# Older Numba knows only the intrinsics that exist when a compilation begins, so they cannot wait for their first use.
from ppdesym.runtime.vecmath import intrinsics  # noqa: F401

# The start of NumPy's PyArrayObject, which is part of its ABI: object header, data, rank, shape, strides.
_ARRAY = f"{{[{object.__basicsize__} x i8], ptr, i32, ptr, ptr}}"

# Scratch arrays never leave a kernel, so malloc and free can stand in for Numba's runtime. The header is that of its
# MemInfo: reference count, destructor, destructor's argument, data, size, allocator.
_ALLOCATOR_SYMBOLS = {"NRT_MemInfo_alloc_aligned", "NRT_MemInfo_call_dtor"}
_ALLOCATOR = """
declare ptr @malloc(i64)
declare void @free(ptr)

define ptr @NRT_MemInfo_alloc_aligned(i64 %size, i32 %alignment) {
  %align = zext i32 %alignment to i64
  %reach = add i64 %align, 48
  %total = call i64 @llvm.uadd.sat.i64(i64 %size, i64 %reach)
  %block = call ptr @malloc(i64 %total)
  %failed = icmp eq ptr %block, null
  br i1 %failed, label %done, label %fill
fill:
  %past = getelementptr i8, ptr %block, i64 %reach
  %mask = sub i64 0, %align
  %data = call ptr @llvm.ptrmask.p0.i64(ptr %past, i64 %mask)
  %counted = insertvalue {i64, ptr, ptr, ptr, i64, ptr} zeroinitializer, i64 1, 0
  %placed = insertvalue {i64, ptr, ptr, ptr, i64, ptr} %counted, ptr %data, 3
  %header = insertvalue {i64, ptr, ptr, ptr, i64, ptr} %placed, i64 %size, 4
  store {i64, ptr, ptr, ptr, i64, ptr} %header, ptr %block
  br label %done
done:
  ret ptr %block
}

define void @NRT_MemInfo_call_dtor(ptr %block) {
  call void @free(ptr %block)
  ret void
}

declare i64 @llvm.uadd.sat.i64(i64, i64)
declare ptr @llvm.ptrmask.p0.i64(ptr, i64)
"""


def dispatcher(function: Callable[..., Any], **options: Any) -> Any:
    """`function` under Numba, with the options that all kernels share."""
    return numba.njit(nogil=True, error_model="numpy", **options)(function)


def compile_kernel(function: Callable[..., Any], parameters: tuple[Parameter, ...]) -> MachineCode:
    """The machine code of `function` for these argument types. Raises `Unsupported` if it cannot stand alone."""
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        raise Unsupported("NUMBA_DISABLE_JIT is set")
    if len(parameters) != function.__code__.co_argcount:
        raise Unsupported("default or missing arguments")
    signature = tuple(map(_numba_type, parameters))
    kernel = dispatcher(function, no_cpython_wrapper=True, no_cfunc_wrapper=True)
    with global_compiler_lock:
        kernel.compile(signature)
        compiled = kernel.overloads[signature]
        returns = str(numba.types.unliteral(compiled.signature.return_type))
        if returns != "none" and not is_number(returns):
            raise Unsupported(f"a result of type {returns}")
        if compiled.library.has_dynamic_globals:
            raise Unsupported("the code holds addresses of this process")
        triple, cpu, features = compiled.library.codegen.magic_tuple()
        machine = llvm.Target.from_triple(triple).create_target_machine(cpu, features, opt=3, reloc="pic", jit=True)
        module = _with_entry(compiled.library.get_llvm_str(), compiled.fndesc.llvm_func_name, parameters)
        _keep_only_entry(module, machine)
        needed = _numba_symbols(module)
        if needed and _ALLOCATOR_SYMBOLS.issuperset(needed) and _allocator_fits():
            module.link_in(llvm.parse_assembly(_ALLOCATOR))
            needed = []
        return MachineCode(machine.emit_object(module), None if returns == "none" else returns, needed)


def _numba_type(parameter: Parameter) -> Any:
    number = numba.from_dtype(np.dtype(parameter.dtype))
    if not parameter.layout:
        return number
    layout: Any = parameter.layout
    return numba.types.Array(number, parameter.dimensions, layout, readonly=not parameter.writable)


def _with_entry(assembly: str, name: str, parameters: tuple[Parameter, ...]) -> Any:
    """The module with an entry that takes NumPy's array objects and calls `name` by Numba's convention."""
    declared = ["ptr %result"]
    body = ["%exception = alloca ptr"]
    passed = ["ptr %result", "ptr %exception"]
    for index, parameter in enumerate(parameters):
        value, dtype = f"%a{index}", np.dtype(parameter.dtype)
        if parameter.layout:
            declared.append(f"ptr {value}")
            passed += _unpack_array(value, parameter.dimensions, dtype.itemsize, body)
        else:
            kind = {"float64": "double", "float32": "float"}.get(parameter.dtype, f"i{8 * dtype.itemsize}")
            declared.append(f"{kind} {value}")
            passed.append(f"{kind} {value}")
    body += [f'%status = call i32 @"{name}"({", ".join(passed)})', "ret i32 %status"]
    module = llvm.parse_assembly("\n".join([assembly, f"define i32 @{ENTRY}({', '.join(declared)}) {{", *body, "}"]))
    # LLVM does not compare a call with its callee, and a release of Numba could change the convention.
    if [str(each.type) for each in module.get_function(name).arguments] != [each.split()[0] for each in passed]:
        raise Unsupported("an unknown calling convention")
    return module


def _unpack_array(array: str, dimensions: int, itemsize: int, body: list[str]) -> list[str]:
    """Add the loads of an array's fields to `body`, and return them as Numba's functions take them."""
    for field, position in (("data", 1), ("shape", 3), ("strides", 4)):
        body.append(f"{array}.{field}.at = getelementptr {_ARRAY}, ptr {array}, i32 0, i32 {position}")
        body.append(f"{array}.{field} = load ptr, ptr {array}.{field}.at")
    extents = [(f"{array}.{field}", axis) for field in ("shape", "strides") for axis in range(dimensions)]
    for field, axis in extents:
        body.append(f"{field}{axis}.at = getelementptr i64, ptr {field}, i64 {axis}")
        body.append(f"{field}{axis} = load i64, ptr {field}{axis}.at")
    count = "1"
    for axis in range(dimensions):
        body.append(f"{array}.count{axis} = mul i64 {count}, {array}.shape{axis}")
        count = f"{array}.count{axis}"
    unowned = ["ptr null", "ptr null"]  # No reference count and no parent: the caller keeps the array alive.
    sizes = [f"i64 {field}{axis}" for field, axis in extents]
    return [*unowned, f"i64 {count}", f"i64 {itemsize}", f"ptr {array}.data", *sizes]


def _keep_only_entry(module: Any, machine: Any) -> None:
    """Drop what the entry does not reach, such as the Python wrappers of inlined helpers."""
    for value in (*module.functions, *module.global_variables):
        if not value.is_declaration and value.name != ENTRY and not value.name.startswith("llvm."):
            value.linkage = "internal"
    passes = llvm.create_new_module_pass_manager()
    passes.add_global_dead_code_eliminate_pass()
    passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))


def _numba_symbols(module: Any) -> list[str]:
    """The symbols that the module uses and that neither Python nor the C library exports."""
    used = [value.name for value in (*module.functions, *module.global_variables) if value.is_declaration]
    return [name for name in used if not name.startswith("llvm.") and not hasattr(ctypes.pythonapi, name)]


def _allocator_fits() -> bool:
    """Whether this release of Numba lays out a MemInfo as `_ALLOCATOR` does."""
    from numba.core.runtime import nrtdynmod

    fields = getattr(getattr(nrtdynmod, "_meminfo_struct_type", None), "elements", ())
    return [getattr(field, "width", "pointer") for field in fields] == [64, "pointer", "pointer", "pointer", 64]
