import math
from fractions import Fraction

import pytest
from spec_texts import check, heat, refusal, value_of

from ppdesym.language import limits


def _lets(count, step):
    return heat(f"a{count}", "let a0 = x\n" + "\n".join(f"let a{i + 1} = {step.format(f'a{i}')}" for i in range(count)))


PAST_A_LIMIT = {
    "file": (heat(more="#" * limits.FILE_CHARACTERS), "too large"),
    "name": (heat("a" * 101), "too long"),
    "calls": (heat("sin(" * 2000 + "x" + ")" * 2000), "nested too deeply"),
    "signs": (heat("-" * 2000 + "x"), "nested too deeply"),
    "tower": (heat("x^" * 2000 + "x"), "nested too deeply"),
    "indices": (heat("x" + "[1]" * 2000), "nested too deeply"),
    "chain of lets": (_lets(1500, "sin({})"), "nested too deeply"),
    "chain of renamings": (_lets(1500, "{}"), "nested too deeply"),
    "doubling lets": (_lets(60, "{0}*{0}"), "too large"),
    "dimension": (heat(more="path y[1e9] = 0"), "too large"),
    "total dimension": (heat(more="path y[6000] = 0, z[6000] = 0, w[6000] = 0"), "too large"),
    "dates": (heat("average(x, linspace(0, 1, 1e8))"), "too large"),
    "matrix": (heat("sum(eye(10000))"), "too large"),
    "digits": (heat("0." + "3" * 5000), "too long"),
    "huge literal": (heat("1e999999999999"), "too large"),
    "tiny literal": (heat("1e-999999999999"), "too small"),
    "power": (heat("9^9^9^9"), "too large"),
    "negative power": (heat("9^-9^9"), "too small"),
    "power through a let": (heat("a^a^a", "let a = 9"), "too large"),
    "power of a root": (heat("sqrt(2)^1e9"), "too large"),
    "power of a vector": (heat("sum([0.5, 1]^9^9)"), "too large"),
    "power of a factor": (heat("(3*x)^5000"), "too large"),
    "exponent": (heat("(x + x)^9^9"), "too large"),
    "nested exponents": (heat("((x + x)^1000)^1000"), "too large"),
    "product": (heat("1e300*x*1e300"), "too large"),
    "long fraction": (heat(" + ".join(f"1/{n}" for n in range(1, 3000))), "too large"),
    "exponential": (heat("exp(1e9*log(2))"), "too large"),
    "parameter": (heat(more="param a = 9, b = a^a^a"), "too large"),
}


@pytest.mark.parametrize("case", PAST_A_LIMIT)
def test_past_a_limit(case):
    text, said = PAST_A_LIMIT[case]
    (found,) = refusal(text).diagnostics
    assert said in found.message
    assert "limit" in found.message


@pytest.mark.parametrize(("limit", "value"), [("FILE_TOKENS", 100), ("COMPUTED_ENTRIES", 2000)])
def test_past_a_limit_that_takes_seconds_to_reach(monkeypatch, limit, value):
    monkeypatch.setattr(limits, limit, value)
    (found,) = refusal(heat(more="param " + ", ".join(f"a{i} = eye(10)" for i in range(30)))).diagnostics
    assert f"the limit is {value:,}" in found.message


def test_within_the_limits():
    assert len(check(heat(" + ".join(f"{i}*x" for i in range(2000)))).terminal.terms) == 2000
    assert check(heat("sin(" * limits.DEPTH + "x" + ")" * limits.DEPTH)).terminal.name == "sin"
    assert check(heat("(" * 2000 + "x" + ")" * 2000)).terminal.name == "x"
    assert len(check(_lets(limits.DEPTH, "{} + 1")).lets) == limits.DEPTH + 1


def test_a_long_chain_of_parameters_in_reverse_order():
    chain = ", ".join(f"a{i} = a{i + 1} + 1" for i in range(2000))
    assert check(heat(more=f"param {chain}, a2000 = 0")).values["a0"] == 2000


def test_a_long_cycle_is_named_in_short():
    message = refusal(heat(more="let " + ", ".join(f"a{i} = a{(i + 1) % 2000}" for i in range(2000)))).message
    assert "cycle a0 -> a1 -> " in message
    assert len(message) < 200


@pytest.mark.parametrize(
    ("written", "expected"),
    [
        ("(1 + 0.05/365)^10950", math.exp(10950 * math.log1p(0.05 / 365))),
        ("(1 + 1e-30)^1e30", math.e),
        ("(-1.0001)^-1001", -(1.0001**-1001)),
        ("12^0.123456789", 12**0.123456789),
        ("(-1)^(1e9 + 1)", -1),
    ],
)
def test_a_power_too_long_to_hold_exactly_is_rounded(written, expected):
    assert value_of(written) == pytest.approx(expected, rel=1e-12)


def test_the_factor_under_such_a_power_is_taken_out():
    assert value_of("(-T*(T - 3)/120)^0.123456789") == pytest.approx((2 / 120) ** 0.123456789, rel=1e-14)
    factor, _ = check(heat("(12*x)^0.123456789")).terminal.factors
    assert factor.value == Fraction(repr(12**0.123456789))


@pytest.mark.parametrize(
    ("written", "said"),
    [
        ("x/0", "division by zero"),
        ("x/(0*x)", "division by zero"),
        ("x/(0.1 + 0.2 - 0.3)", "division by zero"),
        ("sum(x/[1, 0])", "division by zero"),
        ("0^-1", "division by zero"),
        ("0^-0.5", "division by zero"),
        ("log(0)", "infinite"),
        ("(-8)^(1/3)", "not a real number"),
        ("sum(sqrt([1, -1]))", "not a real number"),
        ("where(x > 0, 1, log(-1))", "not a real number"),
    ],
)
def test_constants_that_are_no_numbers(written, said):
    assert said in refusal(heat(written)).message


def test_a_comparison_does_not_hide_an_undefined_parameter():
    assert "`log(-T)` is not a real number" in refusal(heat(more="param a = log(-T) > 0")).message
