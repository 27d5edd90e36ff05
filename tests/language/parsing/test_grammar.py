"""Precedence, numbers and built-ins, judged by the values that they give."""

import math
import re
import subprocess
import sys
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from lark import Lark
from spec_texts import GALLERY, check, heat, refusal, value_of

from ppdesym.language import tree
from ppdesym.language.parsing import parser
from ppdesym.language.parsing.syntax import KEYWORDS
from ppdesym.language.parsing.tokens import OPENING_WORDS

#: The others have words that are made keywords after the lexer.
PLAIN_GALLERY = [
    path for path in GALLERY if not OPENING_WORDS.keys() & set(re.findall(r"^\w+", path.read_text("utf-8"), re.M))
]


def test_the_grammar_has_no_conflict_and_reads_the_gallery_by_itself():
    strict = Lark(parser.grammar(), strict=True, **parser.OPTIONS)
    words = {terminal.pattern.value for terminal in strict.terminals if terminal.pattern.value.isalpha()}
    assert words == {*KEYWORDS, "and", "or", "not"}
    for path in PLAIN_GALLERY:
        assert len(strict.parse(path.read_text(encoding="utf-8")).children) >= 4


def test_the_language_loads_without_sympy_and_errors_without_lark():
    code = (
        "import sys, ppdesym.errors; assert 'lark' not in sys.modules;"
        "import ppdesym.language; assert 'sympy' not in sys.modules"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_cached_tables_parse_as_fresh_ones_do(tmp_path, monkeypatch):
    monkeypatch.setenv("PPDESYM_CACHE_DIR", str(tmp_path))
    fresh = parser._parser.__wrapped__()
    assert any(path.is_file() for path in tmp_path.rglob("*"))
    loaded = parser._parser.__wrapped__()
    for path in PLAIN_GALLERY:
        text = path.read_text(encoding="utf-8")
        assert loaded.parse(text) == fresh.parse(text)


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("-2^2", -4),
        ("2^3^2", 512),
        ("2**-1*3", 1.5),
        ("2^-2^2", 1 / 16),
        ("1 - 2 - 3", -4),
        ("12/2/3*5", 10),
        ("2*-3 - -1 + +1", -4),
        (".5 + 5. + 6e-2 + 1E+1", 15.56),
        ("0.1 + 0.2 - 0.3", 0),
        ("0e999999999999", 0),
        ("1 < 2 < 3", 1),
        ("3 > 2 > 1", 1),
        ("(3 > 2) > 1", 0),
        ("(1 > 0) + (2 > 0)", 2),
        ("not 1 < 0", 1),
        ("not 0 and 0", 0),
        ("1 or 0 and 0", 1),
        ("-2 and 0.5", 1),
        ("where(-3, 1, 2)", 1),
        ("where(T > 1, 1/(T - 1), 7)", 7),
        ("T > 1 and log(T - 2) > 0", 0),
        ("where([1, 0], [1, 2], 5)", [1, 5]),
        ("max(1, 3, 2) + min([4, 5])", 7),
        ("min([1, 5], 3)", [1, 3]),
        ("sum(eye(3)) + mean([1, 3]) + prod([2, 3]) + norm([3, 4])", 16),
        ("dot([[1, 2], [3, 4]], [1, 1])", [3, 7]),
        ("dot([1, 1], [[1, 2], [3, 4]])", [4, 6]),
        ("outer([1, 2], [3, 4, 5])[2, 3]", 10),
        ("[[1, 2], [3, 4]][2]", [3, 4]),
        ("[[1, 2], [3, 4]][2][1]", 3),
        ("-[1, 2][2]^2", -4),
        ("linspace(0, 1, 0.3/0.1)", [0, 0.5, 1]),
        ("linspace(2, 3, 1)", [2]),
        ("cos(pi) + exp(log(2)) + normcdf(0)", 1.5),
        ("4*atan(1)", math.pi),
    ],
)
def test_value(expression, expected):
    np.testing.assert_allclose(value_of(expression), np.array(expected, dtype=float), rtol=1e-15, strict=True)


_ARITHMETIC = st.recursive(
    st.integers(1, 9).map(str),
    lambda inner: st.one_of(
        st.tuples(inner, st.sampled_from([" + ", " - ", "*", "/"]), inner).map("".join),
        inner.map("-{}".format),
        inner.map("({})".format),
        st.tuples(inner, st.sampled_from(["2", "-1"])).map(lambda pair: f"(({pair[0]})**{pair[1]})"),
    ),
    max_leaves=10,
)


@settings(derandomize=True, database=None, deadline=None, max_examples=60)
@given(_ARITHMETIC)
def test_arithmetic_agrees_with_python_fractions(expression):
    in_python = "".join(f"Fraction({c})" if c.isdigit() else c for c in expression)
    try:
        expected = float(eval(in_python, {"Fraction": Fraction}))
    except ZeroDivisionError:
        assert "division by zero" in refusal(heat(expression)).message
    else:
        assert value_of(expression) == expected


def test_chains_are_flat_and_numbers_exact():
    terminal = check(heat("0.1*x/3*x - x + 2")).terminal
    product, negated, _ = terminal.terms
    assert isinstance(negated, tree.Negate)
    assert (len(product.factors), len(product.divisors)) == (3, 1)
    assert product.factors[0].value == Fraction(1, 10)


def test_line_breaks_mean_nothing():
    one_line = check("terminal u = x - a pde u_t + u_xx = 0 path x = 1 param a = 2 horizon T = 1")
    broken = check("terminal\nu\n=\nx # first\n-\na\npde u_t + u_xx = 0 path x = 1 param\na = 2 horizon T = 1")
    assert one_line.quote(one_line.terminal.span) == broken.quote(broken.terminal.span) == "x - a"


def test_a_keyword_must_be_a_whole_word():
    assert "`paramx`" in refusal("paramx = 1\n" + heat()).message
    assert check(heat("order + letter", "param order = 1, letter = 2, note = 3")).parameters["note"].value == 3
