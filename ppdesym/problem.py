"""The short driver that calls the stages: text → Spec → FBSDE → kernels → Solution."""

import datetime
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from os import PathLike
from typing import TYPE_CHECKING, Any

from ppdesym.compilation import Compiler
from ppdesym.errors import InputError
from ppdesym.language import Source, read_source
from ppdesym.runtime.loader import numba_works
from ppdesym.solver.driver import run
from ppdesym.solver.job.options import Options, check_choice
from ppdesym.solver.solution import Solution
from ppdesym.symbolic.printing import PrintableFBSDE

if TYPE_CHECKING:
    from ppdesym.check import Report
    from ppdesym.surrogate.surrogate import Surrogate
    from ppdesym.sweep.table import Sweep


@dataclass(frozen=True)
class Compiled:
    """A kernel module. Saved as a file it can be imported and solved without sympy or lark."""

    backend: str
    source: str


class Problem:
    """A path-dependent PDE, or its FBSDE. Make one with `from_string` or `from_file`; a mistake raises `SpecError`.

    Their `origin` is the date of t = 0. It replaces the spec's own, and a spec that has dates but no origin needs it.
    """

    def __init__(self, source: Source, origin: datetime.date | str | None = None) -> None:
        self._compiler = Compiler(source, origin)

    @classmethod
    def from_string(cls, text: str, *, origin: datetime.date | str | None = None) -> "Problem":
        if not isinstance(text, str):
            raise InputError(
                f"from_string takes the text of a spec, not a {type(text).__name__}; for a file use from_file"
            )
        return cls(Source(text, "<string>"), origin)

    @classmethod
    def from_file(cls, path: str | PathLike[str], *, origin: datetime.date | str | None = None) -> "Problem":
        problem = cls(read_source(path), origin)
        problem._compiler.configure(None)  # a file's tables are due now; a string's may come with `params`
        return problem

    @property
    def fbsde(self) -> PrintableFBSDE:
        """The equivalent FBSDE. Print it, call its `latex()`, or show it in a notebook."""
        return self._compiler.compilation.derivation.fbsde

    @property
    def pde(self) -> str:
        """The problem as a spec in PDE form."""
        from ppdesym.symbolic.printing.pde import pde_text

        return pde_text(self.fbsde, self._compiler.spec.origin)

    def compile(self, backend: str = "auto") -> Compiled:
        """The kernels for `numpy`, `numexpr` or `numba`; `auto` is Numba where it works, else NumPy."""
        check_choice("backend", backend)
        if backend == "auto":
            backend = "numba" if numba_works() else "numpy"
        return Compiled(backend, self._compiler.compilation.source(backend))

    def solve(self, **options: Any) -> Solution:
        """u(t, γ) with its error. The keywords are the flags of `ppdesym solve`, with `params` for `--set`:

        at, origin, params, history, column, sheet, date_order, decimal, rtol, atol, max_seconds, paths, steps, picard,
        scheme, method, sampler, seed, sensitivities, hessian, backend, threads, cluster; and also `executor`, and
        `progress`, a function that is given the running estimate.
        """
        return self._begin(Options.from_keywords(options))()

    def sweep(self, values: Mapping[str, Any], **options: Any) -> "Sweep":
        """A solve on common noise for every combination of the values, as in `{"K": [90, 100], "t": "0:0.5:6"}`.

        The keywords are those of `solve`, and hold for each row. A row that fails has a `message` and loses no other.
        """
        from ppdesym.sweep.rows import solve_rows
        from ppdesym.sweep.values import read_sweep

        checked = Options.from_keywords(options)
        axes = read_sweep(values, checked, self._compiler.value_reader(checked.origin))
        return solve_rows(self._begin, axes, checked)

    def _begin(self, checked: Options) -> Callable[[], Solution]:
        """Compile and bind now. The function returned solves, and several of those may run at once."""
        began = time.monotonic()
        spec, compilation = self._compiler.configure(checked.params, checked.at, checked.origin)
        prepared = compilation.prepare(spec, checked)
        faster = (lambda: compilation.kernels("numba")) if checked.backend == "auto" else None
        return lambda: replace(run(prepared, checked, began, faster), exact=compilation.exact_at_start(spec, prepared))

    def check(
        self,
        *,
        params: Mapping[str, Any] | None = None,
        at: float | str | datetime.date | None = None,
        origin: datetime.date | str | None = None,
    ) -> "Report":
        """Which of the paper's assumptions hold, and whether `exact` solves the problem. Print it, or read `passed`."""
        from ppdesym.check import check

        checked = Options.from_keywords({"params": params, "at": at, "origin": origin})
        return check(*self._compiler.configure(checked.params, checked.at, checked.origin))

    def train(self, *, origin: datetime.date | str | None = None, **options: Any) -> "Surrogate":
        """Fit a network to u(t, γ), which needs the `learn` extra. The keywords are the flags of `ppdesym train`:

        origin, params, vary, range, spread, inputs, effort, seed; and also `progress`, a function that is given the
        share of the work that is done and a remark.
        """
        from ppdesym.surrogate.training import train

        return train(self._compiler if origin is None else Compiler(self._compiler.source, origin), options)

    def __reduce__(self) -> tuple[Any, ...]:
        return Problem, (self._compiler.source,)

    def _repr_latex_(self) -> str:
        return self.fbsde._repr_latex_()
