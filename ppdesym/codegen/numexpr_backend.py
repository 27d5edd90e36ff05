"""Prints chains of arithmetic as numexpr expressions, and the rest as NumPy.

numexpr calls the C library for each element of an `exp` or a `maximum`, where NumPy has vector loops.
"""

from ppdesym.codegen import numpy_backend
from ppdesym.codegen.graph import Value
from ppdesym.codegen.kernel import Kernel
from ppdesym.codegen.names import Names
from ppdesym.codegen.numpy_backend import NumpyWriter
from ppdesym.codegen.syntax import Code, elementwise

_ARITHMETIC = frozenset(["+", "-", "*", "/", "negative"])
_SHORTEST_CHAIN = 3  # operations; fewer save no temporary array, and so cannot repay the call


class NumexprWriter(NumpyWriter):
    """Short lines also keep each expression well below numexpr's limit on operands."""

    def __init__(self, names: Names | None = None) -> None:
        super().__init__(names)
        self._operands: dict[Value, tuple[str, ...]] = {}  # of the values that are still chains

    def assign(self, value: Value, text: str, wish: str | None = None) -> None:
        super().assign(value, text, wish)
        self._operands.pop(value, None)

    def code(self, value: Value) -> Code:
        if value not in self._operands or self.codes[value].weight < _SHORTEST_CHAIN:
            return super().code(value)
        names = "".join(f", {name}={name}" for name in self._operands[value])
        return Code(f'ops.evaluate("{self.codes[value].text}"{names})', weight=self.codes[value].weight)

    def express(self, value: Value) -> Code:
        if value.op not in _ARITHMETIC:
            return super().express(value)
        args, operands = [], list[str]()
        for arg in value.args:
            if arg in self._operands:
                operands += self._operands[arg]
            elif arg.op != "number":
                if not self.text(arg).isidentifier():
                    self.assign(arg, self.text(arg))
                operands.append(self.text(arg))
            args.append(NumpyWriter.code(self, arg))
        self._operands[value] = tuple(dict.fromkeys(operands))
        return elementwise(value, args, "", None)


def print_kernel(kernel: Kernel) -> list[str]:
    return numpy_backend.print_kernel(kernel, NumexprWriter)
