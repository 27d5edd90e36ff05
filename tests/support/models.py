"""Short ways from a spec to the solver's own objects."""

from functools import cache
from pathlib import Path

from ppdesym import Problem
from ppdesym.solver.job.options import Options

SPECS = Path(__file__).parents[2] / "specs"
BACKENDS = ("numpy", "numexpr", "numba")


@cache
def gallery(name):
    return Problem.from_file(SPECS / f"{name}.ppde")


def model_of(problem, **options):
    problem = Problem.from_string(problem) if isinstance(problem, str) else problem
    checked = Options.from_keywords(options)
    spec, compilation = problem._compiler.configure(checked.params, checked.at)
    return compilation.prepare(spec, checked).model
