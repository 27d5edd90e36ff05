"""The solver's only view of a problem: the names that a kernel module defines. docs/architecture.md lists them."""

import inspect
from collections.abc import Callable, Mapping
from functools import lru_cache
from types import ModuleType
from typing import Any

from ppdesym.errors import InputError
from ppdesym.runtime.layout import FORMAT, Layout
from ppdesym.runtime.loader import MAX_MODULES, load_module

#: (kernels, whether in their tables too, backend) → a module with their adjoints, or None if one has none.
AdjointSource = Callable[[tuple[str, ...], bool, str], str | None]


class Kernels:
    """A generated or hand-written module. It travels to other processes as its source."""

    def __init__(
        self,
        module: ModuleType | Mapping[str, Any],
        source: str | None = None,
        adjoint_source: AdjointSource | None = None,
    ) -> None:
        self._module = module  # keeps it alive
        self._names = module if isinstance(module, Mapping) else vars(module)
        self._source = source
        #: Only the compiler's own process has it; a module on its own has no adjoints.
        self.adjoint_source = adjoint_source
        version = self._names.get("FORMAT")
        if not isinstance(version, int) or "LAYOUT" not in self._names:
            raise InputError("this is not a kernel module; write one with `ppdesym compile SPEC -o FILE.py`")
        if version > FORMAT:
            raise InputError(
                f"these kernels have format {version}, from a newer ppdesym; this one reads up to {FORMAT}"
            )
        self.format = version
        self.layout: Layout = self._names["LAYOUT"]
        self.backend: str = self._names["BACKEND"]
        self.parameter_shapes: dict[str, tuple[int, ...]] = self._names["PARAMETER_SHAPES"]
        self.sizes: dict[str, Any] = self._names["SIZES"]
        #: The rough cost of each kernel for a path and step, in multiplications.
        self.operations: dict[str, int] = self._names["OPERATIONS"]
        #: In operations as written, which is what compiling costs.
        self.longest_kernel: int = self._names["LONGEST_KERNEL"]

    def __contains__(self, name: str) -> bool:
        return name in self._names

    def __getitem__(self, name: str) -> Callable[..., Any]:
        return self._names[name]

    @property
    def source(self) -> str:
        if self._source is None:
            self._source = "".join(inspect.findsource(self["parameters"])[0])
        return self._source

    def __reduce__(self) -> tuple[Any, ...]:
        return load_kernels, (self.source,)


@lru_cache(maxsize=MAX_MODULES)
def load_kernels(source: str) -> Kernels:
    return Kernels(load_module(source), source)
