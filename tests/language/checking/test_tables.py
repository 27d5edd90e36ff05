"""The `table` statement: where its data may come from, and what holds them afterwards."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from commands import run

from ppdesym import InputError, Problem, SpecError, Surrogate
from ppdesym.runtime.loader import load_module

#: u is the integral of the rate.
SPEC = 'horizon T = 1 path x = 0 pde u_t + u_xx + rate(t) = 0 terminal u = 0 table rate(t) = "{}"'


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("desk/data").mkdir(parents=True)
    Path("desk/data/#1 rates.csv").write_text("t,rate\n0,1\n6M,3\n")
    Path("other.csv").write_text("0,4\n1,6\n")


def problem_for(file="data/#1 rates.csv", text=SPEC):
    Path("desk/spec.ppde").write_text(text.format(file), encoding="utf-8")
    return Problem.from_file("desk/spec.ppde")


def value(problem, **options):
    return problem.solve(backend="numpy", method="linear", threads=1, **options).value


@pytest.mark.parametrize("file", ["data/#1 rates.csv", "data\\#1 rates.csv", "../desk/data/#1 rates.csv"])
def test_a_file_under_the_spec(file):
    assert value(problem_for(file)) == pytest.approx(2.5)


def test_curly_quotes_and_a_statement_after_the_name():
    assert value(problem_for(text=SPEC.replace('"{}"', '“{}” origin 2025-01-01 # a " here'))) == pytest.approx(2.5)


def test_no_file_outside_the_folder_is_read_or_revealed():
    Path("desk/link.csv").symlink_to("../other.csv")
    for file in ("../other.csv", "../absent.csv", Path("other.csv").resolve(), "link.csv"):
        with pytest.raises(SpecError, match="outside the spec's folder"):
            problem_for(file)
    solved = run("solve desk/spec.ppde --set rate=other.csv --json --backend numpy")
    assert json.loads(solved.out)["value"] == pytest.approx(5)


def test_a_string_names_no_file_but_takes_one():
    problem = Problem.from_string(SPEC.format("other.csv"))
    for use in (problem.solve, problem.compile, problem.check, lambda: problem.solve(params={"T": 2})):
        with pytest.raises(SpecError, match="can name no file"):
            use()
    assert value(problem, params={"rate": "other.csv"}) == pytest.approx(5)
    with pytest.raises(SpecError, match="unknown name"):
        Problem.from_string(SPEC.replace("u = 0", "u = y"))


def test_replacements_of_one_size_compile_nothing():
    problem = problem_for()
    for given, expected in [(Path("other.csv"), 5), ("[2, 6]", 5), ([0, 4], 3), ("0.5", 0.5), (([0, 2], [0, 4]), 1)]:
        assert value(problem, params={"rate": given}) == pytest.approx(expected)
        assert problem._compiler.configure({"rate": given})[1] is problem._compiler.compilation
    assert value(problem, params={"rate": ([0, 0.5, 1], [0, 4, 0])}) == pytest.approx(2)
    for given, phrase in [([1, 2, 3], "vector of length 2"), ("absent.csv", "absent.csv"), ("4%", "fraction")]:
        with pytest.raises(InputError, match=phrase):
            value(problem, params={"rate": given})


def test_dates_follow_the_origin():
    Path("desk/dated.csv").write_text("2025-01-01,0\n2027-01-01,2\n")
    with pytest.raises(SpecError, match="needs an origin"):
        problem_for("dated.csv")
    problem = problem_for("dated.csv", f"origin 2025-01-01 {SPEC}")
    assert [value(problem), value(problem, origin="2026-01-01")] == pytest.approx([0.5, 1.5])


def test_modules_pickles_and_printed_specs_need_no_file():
    problem = problem_for()
    assert run("compile desk/spec.ppde -o", "desk/data/#1 rates.csv").status == 2
    source, pickled, text = problem.compile("numpy").source, pickle.dumps(problem), problem.pde
    Path("desk/data/#1 rates.csv").unlink()
    module = load_module(source)
    assert "csv" not in source + text
    assert [value(pickle.loads(pickled)), value(Problem.from_string(text)), module.solve().value] == pytest.approx(
        [2.5] * 3
    )
    assert module.solve(params={"rate": [2, 6]}).value == pytest.approx(5)


def test_code_does_not_grow_with_a_table():
    def lines(size):
        knots = np.arange(size)
        np.savetxt("desk/grid.csv", np.c_[knots, np.ones((size, size))], header=" ".join(["t", *map(str, knots)]))
        text = 'table v(t, x) = "{}" horizon T = 1 path x = 0 pde u_t + v(t, x)*u_xx = 0 terminal u = x'
        source = problem_for("grid.csv", text).compile("numba").source
        return source[source.index("def times(") :].count("\n")

    assert lines(100) == lines(5)


def test_a_model_holds_the_table_that_it_was_trained_with():
    pytest.importorskip("optax")
    text = SPEC.replace("u = 0", "u = interp(x, [-9, 9], [-9, 9])")
    problem = problem_for(text=text)
    problem.train(params={"rate": "other.csv"}, effort=0.02).save("model")
    expected = value(problem, params={"rate": "other.csv"}, at=0.5, atol=0.01)
    for file in ("other.csv", "desk/data/#1 rates.csv"):
        Path(file).unlink()
    model = Surrogate.load("model")
    assert b"csv" not in Path("model").read_bytes()
    assert model.predict(at=0.5).value == pytest.approx(expected, abs=0.1)
    with pytest.raises(InputError, match="one value of rate"):
        model.predict(params={"rate": [1, 2]})
