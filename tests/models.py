"""Short ways from a spec to the solver's own objects."""

from functools import cache
from pathlib import Path

from ppdesym import Problem
from ppdesym.solver.options import Options

SPECS = Path(__file__).parent.parent / "specs"
BACKENDS = ("numpy", "numexpr", "numba")


@cache
def gallery(name):
    return Problem.from_file(SPECS / f"{name}.ppde")


def model_of(problem, **options):
    problem = Problem.from_string(problem) if isinstance(problem, str) else problem
    checked = Options.from_keywords(options)
    spec, compilation = problem._with(checked.params, checked.at)
    return compilation.prepare(spec, checked).model
