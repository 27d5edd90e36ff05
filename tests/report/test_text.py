import math
import pickle
from dataclasses import replace
from xml.etree import ElementTree

import pytest

from ppdesym import Problem


@pytest.fixture(scope="module")
def solution():
    """A real solution with chosen numbers, so that the expected text does not depend on the solver."""
    solved = Problem.from_string("horizon T = 1 path x = 1 pde u_t + u_xx = 0 terminal u = x^2").solve()
    numbers = {"value": 3.000123, "error": 0.0007, "bias": 0.0003, "exact": 3.0, "iterates": [2.51234, 3.000123]}
    slopes = {"z": [2.8312], "z_error": [0.011], "gradient": [2.0012], "gradient_error": [0.008]}
    run = {"reason": "it is linear", "paths": 4096, "steps": 1, "seconds": 0.1234, "backend": "numpy"}
    return replace(solved, **numbers, **slopes, **run)


def test_the_whole_text(solution):
    assert str(solution).splitlines() == [
        "value     u(0, γ) = 3.0001 ± 0.0007",
        "error     95% interval: sampling 0.0004, bias 0.0003",
        "exact     3, at a distance of 0.00013: inside the interval",
        "hedge     Z = 2.831 ± 0.011",
        "gradient  ∇u = 2.001 ± 0.008",
        "iterates  2.5123, 3.0001",
        "times     start 0, horizon 1",
        "method    linear: it is linear",
        "run       4,096 Sobol paths, 1 step, seed 0, numpy, 0.12 s",
    ]


@pytest.mark.parametrize(
    ("changes", "text"),
    [
        ({"exact": 3.01}, "outside the interval"),
        ({"bias": None}, "the bias was not estimated"),
        ({"error": 0.0}, "the result is certain"),
        ({"z": [math.nan], "z_error": [math.nan]}, "Z = not estimated"),
        ({"z": [1.0] * 1000, "z_error": [0.5] * 1000}, "Z = [1.0 ± 0.5, 1.0 ± 0.5, …, 1.0 ± 0.5]   (1,000 entries)"),
        ({"iterates": [3.0] * 20}, "…, 3.0000, 3.0000   (20 iterates)"),
        ({"converged": False, "message": "time ran out"}, "warning   not converged: time ran out"),
    ],
)
def test_special_cases_are_told(solution, changes, text):
    assert text in str(replace(solution, **changes))


def test_a_failed_run_shows_no_number(solution):
    failed = replace(solution, value=math.nan, error=math.inf, iterates=[], converged=False, message="it blew up")
    assert str(failed).splitlines()[:3] == [
        "value     u(0, γ) = unknown",
        "warning   not converged: it blew up",
        "exact     3",
    ]
    assert "Z =" not in str(failed)


def test_a_pickled_solution_still_prints(solution):
    assert str(pickle.loads(pickle.dumps(solution))) == str(solution)


def test_a_notebook_gets_the_same_rows_with_markup_escaped(solution):
    failed = replace(solution, converged=False, message="x < <b>1</b> & y")
    rows = [(heading.text, content.text) for heading, content in ElementTree.fromstring(failed._repr_html_())]
    assert rows == [tuple(line.split(maxsplit=1)) for line in str(failed).splitlines()]
