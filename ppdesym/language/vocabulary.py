"""What the language must know about elementwise functions and path operators, which `symbolic` defines."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

# What may follow a path operator's expression. Each depends on parameters only. "start" and "end" are a window's.
Setting = Literal["rate", "time", "lag", "dates", "start", "end"]


@dataclass(frozen=True)
class Vocabulary:
    #: Functions of one argument, such as `exp`, each with its NumPy form for evaluating parameters.
    functions: Mapping[str, Callable[[Any], Any]]
    #: For each path operator, the forms it takes: `running_max` has `()` and `("dates",)`.
    operators: Mapping[str, tuple[tuple[Setting, ...], ...]]
