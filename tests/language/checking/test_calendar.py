"""`origin`, and dates wherever a number can stand."""

import datetime
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from spec_texts import check, heat, refusal, value_of

from ppdesym import Problem, SpecError
from ppdesym.errors import InputError
from ppdesym.language import Source, analyse, parse
from ppdesym.solver.job.options import Options
from ppdesym.symbolic.vocabulary import VOCABULARY

ORIGIN = datetime.date(2025, 1, 6)
DATED = heat("a*x", "origin 2025-01-06 param a = 0")
# x moves at unit speed, so u is its first value plus the time of the fixing.
FIXING = "horizon T = 2026-01-06 path x = 0 pde u_t + u_x + u_xx/1e12 = 0 terminal u = at(x, 2025-03-20)\n"
_DAYS = st.dates(datetime.date(1900, 1, 1), datetime.date(2199, 12, 31))


def solved(problem, **options):
    return problem.solve(backend="numpy", threads=1, **options).value


@settings(derandomize=True, database=None, deadline=None, max_examples=25)
@given(_DAYS, _DAYS)
def test_a_date_is_its_days_from_the_origin_over_365(origin, date):
    spec = check(heat(more=f"param a = {date} origin {origin}"))
    assert spec.origin == origin
    assert spec.values["a"] == (date - origin).days / 365


def test_a_date_is_one_operand():
    spec = check(DATED + "param b = 365*(2025-02-06-2025-01-31), c = 2*2026−01−06^2 start t = 2025-03-20")
    assert (spec.values["b"], spec.values["c"], spec.start_value) == (6, 2, 0.2)


@pytest.mark.parametrize(
    "value",
    [
        *("2025-03-20", ["2025-03-20"], "[2025-03-20]", datetime.date(2025, 3, 20), [datetime.date(2025, 3, 20)]),
        *(datetime.datetime(2025, 3, 20), np.datetime64("2025-03-20"), np.array(["2025-03-20"], "datetime64[ns]")),
    ],
    ids=repr,
)
def test_a_parameter_can_be_set_to_a_date(value):
    text = DATED.replace("a*x", "x")
    assert check(text, {"a": value}).values["a"] == 0.2
    with pytest.raises(InputError, match="origin"):
        check(text.replace("origin 2025-01-06", ""), {"a": value})


def test_a_missing_date_is_refused():
    with pytest.raises(InputError, match="cannot set `a`"):
        check(DATED, {"a": np.datetime64("NaT", "D")})


@pytest.mark.parametrize("at", ["2025-03-20", datetime.date(2025, 3, 20), "1/5", 0.2])
def test_the_start_can_be_a_date_or_a_constant(at):
    assert check(DATED, start=at).start_value == 0.2


def test_a_given_origin_wins_and_reaches_the_kernels():
    problem = Problem.from_string(FIXING + "origin 2025-01-06")
    assert solved(problem) == pytest.approx(73 / 365, abs=1e-4)
    spec, compilation = problem._compiler.configure(None, origin=datetime.date(2025, 3, 10))
    assert spec.horizon_value == 302 / 365
    assert compilation.prepare(spec, Options()).model.setting.named_times.tolist() == [10 / 365]


def test_another_origin_compiles_nothing_where_no_date_is_written():
    compiler = Problem.from_string(DATED)._compiler
    assert compiler.configure(None, origin=datetime.date(2020, 1, 1))[1] is compiler.compilation


@pytest.mark.parametrize("stated", ["", "origin 2020-01-01 # replaced"])
def test_a_problem_keeps_the_origin_that_it_is_made_with(stated):
    problem = Problem.from_string(FIXING + stated, origin="2025-03-10")
    for copy in (problem, pickle.loads(pickle.dumps(problem)), Problem.from_string(problem.pde)):
        assert copy._compiler.spec.origin == datetime.date(2025, 3, 10)
        assert solved(copy) == pytest.approx(10 / 365, abs=1e-4)


def test_dates_without_an_origin_are_one_mistake():
    with pytest.raises(SpecError, match="needs an origin") as caught:
        analyse(parse(Source(FIXING)), VOCABULARY)
    assert len(caught.value.diagnostics) == 1


def test_a_date_on_the_wrong_side_of_the_origin_names_it():
    with pytest.raises(SpecError, match="counted from 2027-01-01"):
        check(FIXING, origin=datetime.date(2027, 1, 1))


@pytest.mark.parametrize("statement", ["origin", "origin = 2025-01-06", "origin 0", "origin 2025-01-06 + 1"])
def test_origin_takes_one_date(statement):
    (found,) = refusal(FIXING + statement).diagnostics
    assert "`origin 2025-01-06`" in found.fix


@pytest.mark.parametrize("origin", ["06/01/2025", "2025-02-30", 2025, datetime.date(1800, 1, 1)])
def test_a_bad_origin_is_refused(origin):
    with pytest.raises(InputError, match="origin must be a date"):
        Problem.from_string(FIXING, origin=origin)


@pytest.mark.parametrize(
    "text",
    ["12/31/2025", "31/12/2025", "2025/12/31", "1/6/2025", "2025-02-30", "2025-11-31", "31-12-2025", "2025-13-01"],
)
def test_what_is_nearly_a_date_is_refused(text):
    assert "not a date" in refusal(heat(more=f"param b = {text}")).message
    with pytest.raises(InputError, match="not a date"):
        check(DATED, {"a": text})


@pytest.mark.parametrize("text", ["2025-6-30", "6/30/25", "2250-01-01", "2025-45-45"])
def test_more_is_refused_among_dates(text):
    assert "not a date" in refusal(DATED + f"param b = {text}").message


@pytest.mark.parametrize(
    ("text", "value"),
    [
        *(("2025 - 01 - 06", 2018), ("2000-50-25", 1925), ("2000-10-5", 1985), ("1000-10-10", 980)),
        *(
            ("12025-10-10", 12005),
            ("2025-10-10.5", 2004.5),
            ("100/5/2000", 0.01),
            ("1/2/10", 0.05),
            ("1 / 2 / 2000", 0.00025),
        ),
    ],
)
def test_arithmetic_stays_arithmetic(text, value):
    assert value_of(text) == value


def test_a_fixing_may_be_divided_by_any_number():
    assert check(heat("at(x, 2025-04-07)/360", "origin 2025-01-06")).has_dates


def test_a_short_date_is_refused_as_the_start_and_in_any_flag_with_an_origin():
    with pytest.raises(InputError, match="not a date"):
        Problem.from_string(heat()).solve(at="5/30/25")
    with pytest.raises(InputError, match="not a date"):
        check(DATED, {"a": "5/30/25"})


@pytest.mark.parametrize("days", ["365", "360", "365.25", "365.0"])
def test_a_difference_of_dates_is_not_divided_into_years_twice(days):
    with pytest.raises(InputError, match=rf"in years.*`\*365/{days}`"):
        check(DATED, {"a": f"(2025-07-07 - 2025-04-07)/{days}"})
    accrual = check(DATED, {"a": f"(2025-07-07 - 2025-04-07)*365/{days}"})
    assert accrual.values["a"] == pytest.approx(91 / float(days))
    assert check(DATED, {"a": f"365*(2025-07-07 - 2025-04-07)/{days}"}).values["a"] == pytest.approx(91 / float(days))
