"""Every speed figure in one run. Needs the `bench` extra and an otherwise idle machine."""

import accuracy
import kernels
import rivals
import scaling
from common import describe_machine, row, table


def report_rivals(costs):
    quantlib = kernels.nanoseconds(lambda n: rivals.asian(100.0, n, kernels.STEPS, "pseudorandom"), 2**15, 3)
    financepy = kernels.nanoseconds(rivals.financepy_asian(kernels.STEPS), 2**17)
    dal = min(
        kernels.nanoseconds(lambda n, c=c: rivals.dal_asian(n, kernels.STEPS, 1, c), 2**18) for c in (False, True)
    )
    table("Speed-up for a path and step", "against", "its ns", "our backend", "1 thread", "2 threads")
    races = (
        ("FinancePy", financepy, "numba"),
        ("QuantLib", quantlib, "numba"),
        ("dal-python", dal, "numba"),
        ("textbook NumPy", costs["textbook"], "numpy"),
    )
    for name, theirs, backend in races:
        row(name, f"{theirs:.1f}", backend, *(f"{theirs / costs[backend, threads]:.1f}×" for threads in (1, 2)))


if __name__ == "__main__":
    describe_machine("numexpr", "QuantLib", "financepy", "dal-python")
    report_rivals(kernels.report())
    accuracy.report()
    scaling.report()
