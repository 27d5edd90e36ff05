"""Every speed figure in one run. Needs the `bench` extra and an otherwise idle machine."""

import accuracy
import kernels
import rivals
import scaling
from common import describe_machine, row, table


def report_rivals():
    steps = kernels.STEPS
    costs = kernels.report(
        {
            "FinancePy": (rivals.financepy_asian(steps), 2**17),
            "QuantLib": (lambda paths: rivals.asian(100.0, paths, steps, "pseudorandom"), 2**15),
            "dal-python": (lambda paths: rivals.dal_asian(paths, steps, 1, False), 2**18),
            "dal-python, compiled": (lambda paths: rivals.dal_asian(paths, steps, 1, True), 2**18),
        }
    )
    table("Speed-up for a path and step", "against", "its ns", "our backend", "1 thread", "2 threads")
    for name in (name for name in costs if isinstance(name, str)):
        backend = "numpy" if name == "textbook NumPy" else "numba"
        row(name, f"{costs[name]:.1f}", backend, *(f"{costs[name] / costs[backend, n]:.1f}×" for n in (1, 2)))


if __name__ == "__main__":
    describe_machine("numexpr", "QuantLib", "financepy", "dal-python")
    report_rivals()
    accuracy.report()
    scaling.report()
