"""Every speed figure in one run. Needs the `bench` extra and an otherwise idle machine."""

import accuracy
import kernels
import rivals
import scaling
from common import describe_machine, row, table


def report_rivals(costs):
    quantlib = kernels.nanoseconds(lambda n: rivals.asian(100.0, n, kernels.STEPS, "pseudorandom"), 2**15, 3)
    financepy = kernels.nanoseconds(rivals.financepy_asian(kernels.STEPS), 2**17)
    arrays = min(("numpy", "numexpr"), key=lambda backend: costs[backend, 2])
    table("Speed-up for a path and step", "against", "its ns", "our backend", "2 threads", "1 thread")
    races = (
        ("FinancePy", financepy, "numba"),
        ("QuantLib", quantlib, "numba"),
        ("textbook NumPy", costs["textbook"], arrays),
    )
    for name, theirs, backend in races:
        row(name, f"{theirs:.1f}", backend, *(f"{theirs / costs[backend, threads]:.1f}×" for threads in (2, 1)))
    row(
        "ourselves on 1 thread",
        f"{costs['numba', 1]:.2f}",
        "numba",
        f"{costs['numba', 1] / costs['numba', 2]:.2f}×",
        "",
    )


if __name__ == "__main__":
    describe_machine("numexpr", "QuantLib", "financepy")
    report_rivals(kernels.report())
    accuracy.report()
    scaling.report()
